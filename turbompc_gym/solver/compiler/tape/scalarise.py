"""Writes one term out in scalars.

What does not depend on the point and is not cheap arithmetic (a table look-up by t, the exponential
of a weight) is left to XLA, and enters the tape as a further input.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..constants import Constants
from ..flatten import Depends, Operation, Value, flatten, needed_for, run
from ..graph import MAX_NODES, Graph, Unsupported
from ..idioms import recognise_idioms
from ..primitives import is_on_arrays, obstacle
from ..rules import MOVES, RULES, Nodes, apply_rule, has_rule, is_real
from ..signs import apply_exactly, exact_operations
from ..terms import WINDOW_SOURCES, ParameterLeaves, Point, Term, Window

# These move numbers, or do arithmetic through which zeros survive.
_CHEAP = {
    *MOVES,
    *(
        "add",
        "add_any",
        "mul",
        "sub",
        "neg",
        "div",
        "select_n",
        "dot_general",
        "reduce_sum",
        "cumsum",
    ),
}
_KNOWN = {*RULES, "convert_element_type"}

BY_POSITION = -1


class ScalarTerm:
    """`parts` holds the graph nodes of the term's results. Further inputs are numbered from
    `first_input`, and `further_inputs` computes them."""

    def __init__(self, term: Term, leaves: ParameterLeaves, point: Point, first_input: int) -> None:
        self.stages, self.graph = term.stages, Graph()
        rows: list[Any] = [
            jax.ShapeDtypeStruct(point[i].shape[1:], np.float64) for i, _ in WINDOW_SOURCES
        ]
        stage = jax.ShapeDtypeStruct((), np.int64)
        jaxpr, shapes = jax.make_jaxpr(term.function, return_shape=True)(
            tuple(leaves), Window(*rows), stage
        )
        self._leaves = [Value(leaf, Depends.PARAMETERS) for leaf in leaves]
        self._stage = Value(stage, Depends.STAGE)
        window = [Value(row, Depends.POINT) for row in rows]
        self._operations: list[Operation] = []
        outputs = flatten(jaxpr, [*self._leaves, *window, self._stage], self._operations)

        self._first_input = first_input
        self._further: list[Value] = []
        self._nodes = {
            value: self._loads(field, shift, value)
            for value, (field, shift) in zip(window, WINDOW_SOURCES, strict=True)
        }
        self._constants = Constants(self.graph, self._operations)
        if not all(is_on_arrays(operation.equation) for operation in self._operations):
            raise Unsupported("a mutable array")
        recognise_idioms(self._operations)
        on_tape = needed_for(outputs, self._operations, _belongs_on_tape)
        exact = exact_operations(on_tape)
        for operation in on_tape:
            results = self._apply(operation, operation in exact)
            self._nodes.update(zip(operation.results, results, strict=False))
        self.parts = jax.tree.unflatten(jax.tree.structure(shapes), map(self._read, outputs))

    @property
    def further_count(self) -> int:
        return len(self._further)

    def further_inputs(self, leaves: Sequence[jax.Array]) -> list[jax.Array]:
        """For one lane: arrays of a row for each of the term's stages, or of one row for all."""

        def at_stage(t: jax.Array) -> list[jax.Array]:
            known: dict[Value, jax.Array] = {
                self._stage: t,
                **dict(zip(self._leaves, leaves, strict=True)),
            }
            values = run(self._operations, known, self._further)
            return [jnp.asarray(value, jnp.float64).ravel() for value in values]

        if not self._further:
            return []
        axes = [0 if value.depends == Depends.STAGE else None for value in self._further]
        return [
            jnp.atleast_2d(x) for x in jax.vmap(at_stage, out_axes=axes)(jnp.asarray(self.stages))
        ]

    def _loads(self, source: int, shift: int, value: Value) -> Nodes:
        nodes = [self.graph.load(source, shift, element) for element in range(value.size)]
        return np.array(nodes, int).reshape(value.aval.shape)

    def _read(self, value: Value) -> Nodes:
        if value not in self._nodes:
            if value.depends == Depends.NOTHING:
                self._nodes[value] = self._constants.nodes(value)
            elif is_real(value.aval.dtype):
                source = self._first_input + len(self._further)
                self._further.append(value)
                self._nodes[value] = self._loads(source, BY_POSITION, value)
            else:
                raise Unsupported(f"numbers of type {value.aval.dtype}")
        return self._nodes[value]

    def _apply(self, operation: Operation, exact: bool) -> list[Nodes]:
        if not has_rule(operation):
            raise Unsupported(_without_a_rule(operation))
        try:
            if any(
                value.size > 10 * MAX_NODES for value in (*operation.operands, *operation.results)
            ):
                raise Unsupported("a large array")
            operands = [self._read(operand) for operand in operation.operands]
            return (apply_exactly if exact else apply_rule)(self.graph, operation, *operands)
        except Unsupported as reason:
            if operation.results[0].depends == Depends.NOTHING:
                return []  # JAX computes it, if it is read
            raise Unsupported(f"{reason}, at the operation {operation}") from None


def _without_a_rule(operation: Operation) -> str:
    equation = operation.equation
    if equation.primitive.name in _KNOWN and obstacle(equation):
        return f"the operation {operation} with its parameter `{obstacle(equation)}`"
    dtypes = {str(value.aval.dtype) for value in (*operation.operands, *operation.results)}
    unusual = sorted(dtypes - {"float64", "bool"}) if operation.name in _KNOWN else []
    return f"the operation {operation}" + (f" on {' and '.join(unusual)}" if unusual else "")


def _belongs_on_tape(operation: Operation) -> bool:
    result = operation.results[0]
    if result.depends == Depends.POINT:
        return True
    if result.depends == Depends.NOTHING:
        return has_rule(operation)
    return result.aval.dtype == np.float64 and operation.name in _CHEAP and has_rule(operation)
