"""Finds the entries of a function's arrays that cannot change its result.

An entry is unused if it is never read, or if it is only multiplied by a constant zero. A graph
drops it. Whole-array code keeps it, and turns it into 0 * NaN if it is undefined. The guards found
here let `guards.py` make such code agree with the graph.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np

from turbompc_gym.common.trees import PyTree

from ..runtime.jax_internals import Jaxpr, bind
from .constants import Constants
from .flatten import Depends, Operation, Place, Value, flatten, needed_for
from .graph import Graph, Unsupported
from .idioms import flag_position
from .primitives import PLAIN_CALLS, is_on_arrays
from .rules.table import (
    COSTLY,
    ELEMENTWISE,
    INDEXING,
    MOVES,
    Nodes,
    apply_rule,
    has_rule,
    is_nonzero,
)

# An operation on more entries than this is taken to use all of them.
_LARGEST_FOLLOWED = 4096

# Their derivatives do not involve their operands' values, so they need no guard.
_LINEAR = {
    *MOVES,
    *INDEXING,
    *("add", "add_any", "sub", "neg", "select_n", "reduce_sum", "cumsum", "convert_element_type"),
}
# With all their derivatives, these are finite wherever their operands are.
_REGULAR = {"mul", "dot_general", "square", "sin", "cos", "tanh", "atan", "abs", "max", "min"}
# The nodes through which no derivative passes.
_WITHOUT_SLOPE = ("lt", "le", "eq", "sign", "floor", "ceil", "round", "rint")
# These work entry by entry too, though a graph has no rule for them.
_SPECIAL = {
    *("lgamma", "digamma", "polygamma", "igamma", "igammac", "regularized_incomplete_beta"),
    *("erf_inv", "bessel_i0e", "bessel_i1e", "zeta"),
}


class Guard(NamedTuple):
    """For one operation. A mask of None is all true."""

    used: list[np.ndarray | None]  # for each operand; an elementwise one's have the result's shape
    zeroed: np.ndarray | None = None  # for an elementwise one: the entries that are a constant zero
    fixed: np.ndarray | None = None  # the used entries that do not depend on the point, if any
    flag: int | None = None  # for a product: the factor that is a boolean


def find_guards(
    jaxpr: Jaxpr, constants: Sequence[Value], inputs: Sequence[Value]
) -> dict[Place, Guard]:
    """The operations that need a guard. There are none in a function too large for a graph."""
    operations: list[Operation] = []
    outputs = flatten(jaxpr, inputs, operations, constants, calls=PLAIN_CALLS)
    if not all(is_on_arrays(operation.equation) for operation in operations):
        return {}
    flow = _Flow(inputs)
    try:
        for operation in needed_for(outputs, operations, _is_followed):
            flow.follow(operation)
        guards = flow.guards([flow.read(output) for output in outputs])
    except Unsupported:
        return {}
    for operation in needed_for(outputs, operations):
        if (flag := flag_position(operation)) is not None:
            guard = guards.get(operation.place, Guard([None, None]))
            guards[operation.place] = guard._replace(flag=flag)
    return guards


class _FlowGraph(Graph):
    """Only says what depends on what, so one node may stand for many numbers."""

    def __init__(self) -> None:
        super().__init__()
        self.point, self.parameter = self.fresh(), self.fresh()

    def fresh(self, *operands: int) -> int:
        self.nodes.append(("fresh", *operands))
        return len(self.nodes) - 1

    def select(self, condition: int, if_false: int, if_true: int) -> int:
        if condition in self.values or if_false in self.values:
            return super().select(condition, if_false, if_true)
        return self.fresh(condition, if_false, if_true)

    def marked(self, nodes: Nodes, where: np.ndarray) -> Nodes:
        """With a new node for each chosen entry, which is used only if this copy of it is."""
        marks = np.array(nodes)
        marks[where] = [self.fresh(node) for node in marks[where].tolist()]
        return marks

    def is_varying(self, nodes: Nodes) -> np.ndarray:
        flags = [node not in self.values for node in nodes.ravel().tolist()]
        return np.array(flags, bool).reshape(nodes.shape)

    def leading_to(self, results: Sequence[Nodes], but_through: Collection[str] = ()) -> np.ndarray:
        found = [False] * len(self.nodes)
        for node in {node for nodes in results for node in nodes.ravel().tolist()}:
            found[node] = True
        for node in reversed(range(len(found))):
            if found[node] and self.nodes[node][0] not in ("constant", *but_through):
                for operand in self.nodes[node][1:]:
                    found[operand] = True
        return np.array(found)

    def following_the_point(self) -> np.ndarray:
        found = {self.point}
        for node, (_, *operands) in enumerate(self.nodes):
            if node not in self.values and not found.isdisjoint(operands):
                found.add(node)
        return np.isin(np.arange(len(self.nodes)), list(found))


class _Flow:
    def __init__(self, inputs: Sequence[Value]) -> None:
        self._graph, self._constants = _FlowGraph(), Constants()
        self._nodes: dict[Value, Nodes] = {}
        # The point and the stage are finite. Parameters need not be.
        self._finite = {value for value in inputs if value.depends != Depends.PARAMETERS}
        self._entries: dict[Operation, Nodes] = {}  # of the results of elementwise operations
        self._marks: dict[Operation, list[Nodes | None]] = {}  # of the operands of the others

    def read(self, value: Value) -> Nodes:
        if value not in self._nodes:
            graph = self._graph
            node = graph.point if value.depends == Depends.POINT else graph.parameter
            self._nodes[value] = np.broadcast_to(node, value.aval.shape)
            if value.depends == Depends.NOTHING:
                with suppress(Unsupported):
                    self._nodes[value] = self._constants.nodes(graph, value)
        return self._nodes[value]

    def follow(self, operation: Operation) -> None:
        operands = [self.read(value) for value in operation.operands]
        linear = operation.name in _LINEAR or self._is_scaling(operation)
        finite = (linear or _is_regular(operation)) and all(
            map(self._is_finite, operation.operands)
        )
        if finite:
            self._finite.update(operation.results)
        differentiable = any(_is_float(value) for value in operation.results)
        if linear or finite or not differentiable:
            results = self._results(operation, operands)
        elif _is_small_and_elementwise(operation):
            (entries,) = self._results(operation, operands)
            results = [self._graph.marked(entries, self._graph.is_varying(entries))]
            self._entries[operation] = results[0]
        else:
            marks = [
                self._marks_of(operation, *pair)
                for pair in zip(operation.operands, operands, strict=True)
            ]
            self._marks[operation] = marks
            operands = [
                x if mark is None else mark for x, mark in zip(operands, marks, strict=True)
            ]
            results = self._results(operation, operands)
        self._nodes.update(zip(operation.results, results, strict=True))

    def guards(self, results: Sequence[Nodes]) -> dict[Place, Guard]:
        graph, guards = self._graph, {}
        used, moving = graph.leading_to(results), graph.following_the_point()
        differentiated = graph.leading_to(results, but_through=_WITHOUT_SLOPE)
        for operation, entries in self._entries.items():
            # JAX itself leaves out the derivative of an array that is only compared.
            needed = differentiated if differentiated[entries].any() else used
            mask, fixed = needed[entries] & graph.is_varying(entries), None
            if operation.results[0].depends == Depends.POINT and not _is_regular(operation):
                fixed = mask & ~moving[entries]
            fixed = fixed if fixed is not None and fixed.any() else None
            zeroed = ~is_nonzero(entries)
            if operation.results[0].depends == Depends.NOTHING and not zeroed.any():
                continue
            if not mask.all() or fixed is not None:
                guards[operation.place] = Guard([mask] * len(operation.operands), zeroed, fixed)
        for operation, marks in self._marks.items():
            masks = [None if x is None else used[x] | ~is_nonzero(x) for x in marks]
            masks = [None if mask is None or mask.all() else mask for mask in masks]
            if any(mask is not None for mask in masks):
                guards[operation.place] = Guard(masks)
        return guards

    def _marks_of(self, operation: Operation, value: Value, nodes: Nodes) -> Nodes | None:
        followed = _is_traceable(operation) or operation.name == "custom_jvp_call"
        if not followed or not _is_float(value) or value.size > _LARGEST_FOLLOWED:
            return None
        if value.depends == Depends.NOTHING and self._is_finite(value):
            return None
        return self._graph.marked(nodes, is_nonzero(nodes))

    def _results(self, operation: Operation, operands: Sequence[Nodes]) -> list[Nodes]:
        if _is_traceable(operation) and _is_worth_following(operation, operands):
            with suppress(Unsupported):
                return apply_rule(self._graph, operation, *operands)
        if operation.name in _SPECIAL and _is_small_and_elementwise(operation):
            return [np.vectorize(self._graph.fresh, [int])(*operands)]
        if (
            operation.name == "custom_jvp_call"
            and 1 < operation.results[0].size <= _LARGEST_FOLLOWED
        ):
            with suppress(Exception):  # the rule may refuse arguments that the solver never moves
                return self._with_tangents(operation, operands)
        hub = self._graph.fresh(*{node for x in operands for node in np.unique(x).tolist()})
        return [np.broadcast_to(hub, value.aval.shape) for value in operation.results]

    def _with_tangents(self, operation: Operation, operands: Sequence[Nodes]) -> list[Nodes]:
        """A custom derivative may use entries that the value does not, so it is followed too.

        So is the second: that of `sinc` at zero is the first to use its operand.
        """
        first = operation.equation.params["num_consts"]
        moved = [i for i, x in enumerate(operation.operands) if i >= first and _is_float(x)]

        def values_and_tangents(*arrays: jax.Array) -> PyTree:
            def call(*replaced: jax.Array) -> list[jax.Array]:
                given = dict(zip(moved, replaced, strict=True))
                return bind(operation.equation, *(given.get(i, x) for i, x in enumerate(arrays)))

            primals = [arrays[i] for i in moved]
            return jax.jvp(lambda *at: jax.jvp(call, at, at), primals, primals)

        avals = [value.aval for value in operation.operands]
        inputs = [Value(aval, Depends.POINT) for aval in avals]
        steps: list[Operation] = []
        outputs = flatten(jax.make_jaxpr(values_and_tangents)(*avals), inputs, steps)
        self._nodes.update(zip(inputs, operands, strict=True))
        for step in needed_for(outputs, steps, _is_followed):
            results = self._results(step, [self.read(value) for value in step.operands])
            self._nodes.update(zip(step.results, results, strict=True))
        nodes, count = [self.read(value) for value in outputs], len(operation.results)
        join = np.vectorize(self._graph.fresh, [int])
        return [join(*nodes[i::count]) for i in range(count)]

    def _numbers(self, value: Value) -> np.ndarray:
        """The distinct numbers in a constant, or NaN."""
        if value.depends != Depends.NOTHING:
            return np.array([np.nan])
        return np.array(
            [self._graph.values.get(x, np.nan) for x in np.unique(self.read(value)).tolist()]
        )

    def _is_finite(self, value: Value) -> bool:
        if value in self._finite or not _is_float(value):
            return True
        return bool(np.isfinite(self._numbers(value)).all())

    def _is_scaling(self, operation: Operation) -> bool:
        factors = {"mul": operation.operands, "div": operation.operands[1:]}.get(
            str(operation.name), []
        )
        return any(np.all(np.isfinite(x) & (x != 0)) for x in map(self._numbers, factors))


def _is_traceable(operation: Operation) -> bool:
    """JAX's derivative of a factorisation reads entries that its value does not."""
    return has_rule(operation) and operation.name not in COSTLY


def _is_followed(operation: Operation) -> bool:
    """JAX computes the other constants."""
    return _is_traceable(operation) or operation.results[0].depends != Depends.NOTHING


def _is_float(value: Value) -> bool:
    return bool(jax.dtypes.issubdtype(value.aval.dtype, np.inexact))


def _is_regular(operation: Operation) -> bool:
    if operation.name == "integer_pow":
        return bool(operation.equation.params["y"] >= 0)
    return operation.name in _REGULAR


def _is_small_and_elementwise(operation: Operation) -> bool:
    known = operation.name in _SPECIAL or (
        operation.name in ELEMENTWISE and _is_traceable(operation)
    )
    return known and operation.results[0].size <= _LARGEST_FOLLOWED


def _is_worth_following(operation: Operation, operands: Sequence[Nodes]) -> bool:
    """Moving numbers makes no nodes. A large product only drops entries if it holds zeros."""
    if operation.name in MOVES or all(x.size <= _LARGEST_FOLLOWED for x in operands):
        return True
    return operation.name == "dot_general" and not all(is_nonzero(x).all() for x in operands)
