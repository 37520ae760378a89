"""Runs elementwise arithmetic and whole-array reductions as one native call.

XLA compiles a kernel for each reduction and for each number that a loop carries, and runs it on
every lane. A formula needs no compilation, stays in cache, and skips the lanes that have finished.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from turbompc_gym.common.trees import Tree

from ...runtime.batching import Shape, call_batched, call_native, map_lanes
from ..flatten import Depends, Operation, Value, flatten, needed_for, run
from ..graph import ZERO, Graph
from ..rules.signs import apply_exactly
from ..rules.table import has_rule
from .encode import encode

_ELEMENTWISE = {
    *("add", "sub", "mul", "neg", "max", "min", "abs", "sqrt", "square", "integer_pow"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "select_n", "div", "is_finite"),
    "convert_element_type",
}
_UNCHANGED = {"broadcast_in_dim", "reshape", "squeeze", "slice", "copy"}
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_or"}


def fused(
    function: Callable[[], Tree], wanted: ArrayLike = True, otherwise: Tree | None = None
) -> Tree:
    """`function()`, with no derivative. A lane that is not wanted gets `otherwise`, or anything.

    What is neither elementwise nor a reduction of a whole array runs in XLA first.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    known = {Value(jax.typeof(array), Depends.POINT): array for array in closed.consts}
    operations: list[Operation] = []
    outputs = flatten(closed, [], operations, constants=list(known))
    inside = needed_for(outputs, operations, _fits)
    made = {result for operation in inside for result in operation.results}
    used = dict.fromkeys([*(x for operation in inside for x in operation.operands), *outputs])
    inputs = [value for value in used if value not in made and not _is_literal(value)]
    arrays = [jnp.asarray(wanted), *run(operations, known, inputs)]

    fallbacks = [-1] * len(outputs)
    for i, fallback in enumerate(jax.tree.leaves(otherwise)):
        if (fallback.shape, fallback.dtype) != (outputs[i].aval.shape, outputs[i].aval.dtype):
            raise TypeError(f"result {i} is {outputs[i].aval}, unlike its fallback")
        if not any(fallback is array for array in arrays):
            arrays.append(fallback)
        fallbacks[i] = next(k for k, array in enumerate(arrays) if fallback is array)
    results = call_batched(_Formula(inside, inputs, outputs, fallbacks), *arrays)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@dataclass(frozen=True, eq=False, repr=False)
class _Formula:
    operations: Sequence[Operation]
    inputs: Sequence[Value]  # the call's arrays from the second on; the first is `wanted`
    outputs: Sequence[Value]
    fallbacks: Sequence[int]

    @property
    def shapes(self) -> Sequence[Shape]:
        return [jax.ShapeDtypeStruct(value.aval.shape, value.aval.dtype) for value in self.outputs]

    def run(self, platform: str, rank: int, *arrays: jax.Array) -> Sequence[jax.Array]:
        if platform != "cpu":
            return map_lanes(self._in_xla, rank, *arrays)
        graph = _ArrayGraph()
        nodes = {value: graph.array(i, value.size) for i, value in enumerate(self.inputs, 1)}

        def read(value: Value) -> int:
            return nodes[value] if value in nodes else graph.constant(value.constant)

        for operation in self.operations:
            nodes[operation.results[0]] = graph.result(operation, *map(read, operation.operands))
        results = [read(value) for value in self.outputs]
        sizes = graph.sizes()
        program = encode(graph.nodes, sizes, results)
        tables = [program.words, program.constants, np.array(self.fallbacks, np.int32)]
        # An odd number of cache lines, so that the registers do not compete for the same ones.
        register_size = 8 * ((max(sizes) // 8 + 1) | 1)
        layout = {
            "registers": np.int64(program.registers),
            "register_size": np.int64(register_size),
        }
        return call_native("turbompc_run_formula", self.shapes, rank, tables, arrays, **layout)

    def _in_xla(self, *arrays: jax.Array) -> list[jax.Array]:
        results = run(
            self.operations, dict(zip(self.inputs, arrays[1:], strict=False)), self.outputs
        )
        return [
            jnp.asarray(result) if source < 0 else jnp.where(arrays[0], result, arrays[source])
            for result, source in zip(results, self.fallbacks, strict=True)
        ]


class _ArrayGraph(Graph):
    """Each node is a whole array, or one number that stands for all entries of one."""

    def __init__(self) -> None:
        super().__init__()
        self._sizes: list[int] = []

    def array(self, source: int, size: int) -> int:
        return self.load(source, 0, size) if size else ZERO

    def sizes(self) -> list[int]:
        for kind, *details in self.nodes[len(self._sizes) :]:
            if kind in ("constant", "sum", "greatest"):
                self._sizes.append(1)
            else:
                size = details[-1] if kind == "load" else max(self._sizes[x] for x in details)
                self._sizes.append(size)
        return self._sizes

    def result(self, operation: Operation, *operands: int) -> int:
        name = operation.name
        if name in _UNCHANGED:
            return operands[0]
        if name in _REDUCTIONS:
            return self._reduced(name, operands[0], operation.operands[0].size)
        if name == "div":
            return self.apply("div", *operands)
        return int(apply_exactly(self, operation, *map(np.array, operands))[0])

    def _reduced(self, name: str, node: int, count: int) -> int:
        if count == 0:
            return self.constant(-math.inf) if name == "reduce_max" else ZERO
        if self.sizes()[node] > 1:
            return self.apply("sum" if name == "reduce_sum" else "greatest", node)
        if name != "reduce_sum" or count == 1:
            return node
        with self.exactly():
            return self.add(self.mul(node, self.constant(count)), ZERO)


def _is_literal(value: Value) -> bool:
    return value.constant is not None and value.size == 1


def _fits(operation: Operation) -> bool:
    name, result = operation.name, operation.results[0]
    types = [value.aval.dtype for value in (*operation.operands, result)]
    if any(dtype not in (np.float64, np.int64, np.bool_) for dtype in types):
        return False
    if not has_rule(operation) or (name == "select_n" and len(operation.operands) != 3):
        return False
    if name in _REDUCTIONS:
        return result.size == 1
    if name == "div" and types[-1] != np.float64:
        return False
    if name == "convert_element_type" and not np.can_cast(*types):
        return False
    if name == "reshape" and operation.equation.params["dimensions"] is not None:
        return False
    same_size = all(operand.size in (1, result.size) for operand in operation.operands)
    return same_size and (name in _ELEMENTWISE or name in _UNCHANGED)
