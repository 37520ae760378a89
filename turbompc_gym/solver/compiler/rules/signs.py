"""Keeps the sign of a zero, and the last bit of a quotient, wherever a result can show them.

arctan2(-0, -1) is -pi, and 1 / -0 is -inf. Elsewhere -0 acts as 0, and the graph's shortcuts are
safe. So only what leads to such an operand is built exactly.
"""

from collections.abc import Sequence

import numpy as np

from ..flatten import Depends, Operation, Value
from ..graph import NEGATIVE_ZERO, ZERO, Graph
from .table import MOVES, Nodes, apply_rule, is_nonzero

# The operands whose zeros' signs change the result by more than a sign of zero.
_OBSERVED = {"atan2": slice(2), "div": slice(1, 2), "pow": slice(1), "rsqrt": slice(1)}
# The result is the same for an operand of -0 as for one of 0.
_EVEN = {"abs", "square", "cos", "cosh", "exp", "exp2", "log", "log2", "logistic", "acos", "erfc"}
# A jump, where a quotient that should be whole and is not would land on the wrong side.
_JUMPS = {"floor", "ceil", "round", "rem", "eq", "ne", "lt", "le", "gt", "ge"}


def exact_operations(operations: Sequence[Operation]) -> set[Operation]:
    observed: set[Value] = set()
    exact: set[Operation] = set()
    for operation in reversed(operations):
        name, operands = operation.name, operation.operands
        if name in _OBSERVED:
            observed.update(operands[_OBSERVED[name]])
        elif name == "integer_pow" and _is_odd_and_negative(operation.equation.params["y"]):
            observed.update(operands)
        elif name in _JUMPS:
            exact.update(filter(None, map(_quotient, operands)))
        if operation.results[0].aval.dtype.kind == "f" and not observed.isdisjoint(
            operation.results
        ):
            exact.add(operation)
            if name not in _EVEN and not _is_long_sum(operation):
                observed.update(operands)
    return exact


def apply_exactly(graph: Graph, operation: Operation, *operands: Nodes) -> list[Nodes]:
    """`apply_rule`, with each zero signed as in compiled JAX."""
    if _is_long_sum(operation):
        (total,) = apply_rule(graph, operation, *operands)
        return [_plus_zero(graph, total)]
    if operation.name in ("add", "sub", "scatter-add"):
        operands = _without_added_zeros(operation, operands)
    with graph.exactly():
        return apply_rule(graph, operation, *operands)


def _quotient(value: Value) -> Operation | None:
    """The division that gave a value its digits, if one did."""
    while value.made_by and value.made_by.name in ("abs", "neg", *MOVES):
        value = value.made_by.operands[0]
    return value.made_by if value.made_by and value.made_by.name == "div" else None


def _is_odd_and_negative(exponent: int) -> bool:
    return exponent < 0 and exponent % 2 == 1


def _is_long_sum(operation: Operation) -> bool:
    """XLA starts a sum of several terms from +0, so no term's sign of zero is left in it."""
    name, params = operation.name, operation.equation.params
    if name == "dot_general":
        axes = params["dimension_numbers"][0][0]
    elif name in ("reduce_sum", "cumsum"):
        axes = params["axes"] if name == "reduce_sum" else [params["axis"]]
    else:
        return False
    return any(operation.operands[0].aval.shape[axis] > 1 for axis in axes)


def _plus_zero(graph: Graph, nodes: Nodes) -> Nodes:
    with graph.exactly():
        sums = [
            node if _is_positive(graph, node) else graph.add(node, ZERO)
            for node in nodes.ravel().tolist()
        ]
    return np.array(sums, int).reshape(nodes.shape)


def _is_positive(graph: Graph, node: int) -> bool:
    """Whether it is a square, or a square plus something. Neither is ever -0."""
    kind, *operands = graph.nodes[node]
    candidates = operands if kind == "add" else [node]
    return any(graph.nodes[x][0] == "mul" and len(set(graph.nodes[x][1:])) == 1 for x in candidates)


def _without_added_zeros(operation: Operation, operands: Sequence[Nodes]) -> tuple[Nodes, ...]:
    """XLA drops an added constant that is all zeros, although -0 + 0 is 0."""
    neutral = ZERO if operation.name == "sub" else NEGATIVE_ZERO
    replaced = list(operands)
    if operation.results[0].depends != Depends.NOTHING:
        for i in (0, 1) if operation.name == "add" else (-1,):
            if (
                operation.operands[i].depends == Depends.NOTHING
                and not is_nonzero(operands[i]).any()
            ):
                replaced[i] = np.full_like(operands[i], neutral)
    return tuple(replaced)
