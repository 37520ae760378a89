"""The primitives that compute. Sums have loops of their own, and the rest use a graph's rules."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from ...flatten import Operation
from ...graph import ZERO, Unsupported
from ...idioms import flag_position
from ...rules.table import COSTLY, ELEMENTWISE, apply_rule, constant_nodes, has_rule, is_real
from ...sloped import ALIASES, SlopedGraph
from ..nodes import expression, statements
from ..unit import literal
from .array import Array, assign, blank, computed, copied
from .code import Code, Index, Shape, plus
from .moves import SCATTERS, Axes, row_of

_MOST_FUSED = 24  # operations, beyond which an array is stored
_OVERFLOWING = {"add", "sub", "mul", "square", "integer_pow", "dot_general", "reduce_sum"}
_OVERFLOWING |= {"reduce_prod", "cumsum", "cumprod"}


def compute(code: Code, operation: Operation, operands: Sequence[Array]) -> list[Array]:
    name, result = str(operation.name), operation.results[0].aval
    real = all(is_real(value.aval.dtype) for value in operation.operands)
    in_float32 = real and result.dtype == np.float32
    entrywise = name in ELEMENTWISE or name == "convert_element_type"
    if not has_rule(operation) and not (in_float32 and (entrywise or name in _LOOPS)):
        raise Unsupported(_without_a_rule(operation))
    if entrywise:
        found = _elementwise(code, operation, operands)
    elif name in _LOOPS:
        found = _LOOPS[name](code, result.shape, *operands, **operation.equation.params)
    else:
        return _written_out(code, operation, [computed(code, x) for x in operands])
    if in_float32:
        found = _each(code, "double(float({}))", found)
    elif result.dtype.kind == "i" and name in _OVERFLOWING:
        found = _each(code, f"within({{}}, {min(np.iinfo(result.dtype).max, 2**53 - 1)}.0)", found)
    return [copied(code, found) if found.work > _MOST_FUSED else found]


def _without_a_rule(operation: Operation) -> str:
    types = [value.aval.dtype for value in (*operation.results, *operation.operands)]
    odd = [dtype for dtype in types if dtype not in (np.float64, np.bool_)]
    return f"no rule prints it{f' for numbers of type {odd[0]}' if odd else ''}"


def _each(code: Code, form: str, array: Array) -> Array:
    return Array(array.shape, lambda i: code.let(form.format(array.entry(i))), array.work + 1)


def _elementwise(code: Code, operation: Operation, operands: Sequence[Array]) -> Array:
    """Its rule is applied once, to a single entry of each operand."""
    graph, shape = SlopedGraph(), operation.results[0].aval.shape
    operands = [x if x.shape == shape else computed(code, x) for x in operands]

    def node_of(position: int, x: Array) -> np.ndarray:
        if x.numbers is not None and len(np.unique(x.numbers.view(np.int64))) == 1:
            return np.array(graph.constant(x.numbers.flat[0]))
        return np.array(graph.load(position, 0, 0))

    nodes = [node_of(*pair) for pair in enumerate(operands)]
    with graph.exactly():
        if (flag := flag_position(operation)) is not None:
            result = graph.select(int(nodes[flag]), ZERO, int(nodes[1 - flag]))
        else:
            result = int(apply_rule(graph, operation, *nodes)[0])
    needed = graph.leading_to([result], with_slopes=False)

    def entry(index: Index) -> str:
        names: dict[int, str] = {}
        for node in needed:
            kind, *details = graph.nodes[node]
            if kind == "constant":
                names[node] = literal(details[0])
            elif kind == "load":
                names[node] = operands[details[0]].spread(index)
            elif kind in ALIASES:
                names[node] = names[details[0]]
            else:
                names[node] = code.let(expression(kind, [names[x] for x in details]))
        return names[result]

    own = sum(graph.nodes[node][0] not in ("constant", "load") for node in needed)
    return Array(shape, entry, own + sum(x.work for x in operands))


def _accumulated(
    code: Code,
    shape: Shape,
    inner: Shape,
    kind: str,
    identity: float,
    term: Callable[[Index, Index], str],
) -> Array:
    """Each entry combines `term(its index, an inner one)` over all inner indices."""
    result = blank(code, shape)
    with code.loops(shape) as outer:
        code.line(f"double total = {literal(identity)};")
        with code.loops(inner) as index:
            code.line(f"total = {expression(kind, ['total', term(outer, index)])};")
        code.line(f"{result.entry(outer)} = total;")
    return result


def _merged(rank: int, axes: Axes, along: Index, others: Index) -> Index:
    rest = iter(others)
    return tuple(along[list(axes).index(k)] if k in axes else next(rest) for k in range(rank))


def reduced(
    kind: str, identity: float, code: Code, shape: Shape, x: Array, *, axes: Axes, **_: Any
) -> Array:
    def term(outer: Index, inner: Index) -> str:
        return x.entry(_merged(len(x.shape), axes, inner, outer))

    return _accumulated(code, shape, tuple(x.shape[k] for k in axes), kind, identity, term)


def any_entry(code: Code, flags: Array) -> Array:
    return reduced("max", 0.0, code, (), flags, axes=range(len(flags.shape)))


def _dot(
    code: Code,
    shape: Shape,
    a: Array,
    b: Array,
    *,
    dimension_numbers: jax.lax.DotDimensionNumbers,
    **_: Any,
) -> Array:
    (a_sum, b_sum), (a_batch, b_batch) = dimension_numbers
    a, b, batched, split = (
        computed(code, a),
        computed(code, b),
        len(a_batch),
        len(a.shape) - len(a_sum),
    )

    def term(outer: Index, inner: Index) -> str:
        shared = (*inner, *outer[:batched])
        left = a.entry(_merged(len(a.shape), (*a_sum, *a_batch), shared, outer[batched:split]))
        right = b.entry(_merged(len(b.shape), (*b_sum, *b_batch), shared, outer[split:]))
        return f"{left} * {right}"

    return _accumulated(code, shape, tuple(a.shape[k] for k in a_sum), "add", 0.0, term)


def _running(
    kind: str, code: Code, shape: Shape, x: Array, *, axis: int, reverse: bool, **_: Any
) -> Array:
    result = copied(code, x)
    with code.loops([shape[axis] - 1]) as (turn,):
        now = f"({shape[axis] - 2} - {turn})" if reverse else plus(turn, 1)
        row, before = (
            row_of(result, now, axis),
            row_of(result, plus(now, 1 if reverse else -1), axis),
        )
        total = Array(row.shape, lambda i: expression(kind, [before.entry(i), row.entry(i)]))
        assign(code, row, total)
    return result


def _written_out(code: Code, operation: Operation, operands: Sequence[Array]) -> list[Array]:
    """With a statement for each scalar operation; for a batch of matrices, those of one."""
    shape = operands[0].shape
    batch = shape[:-2] if operation.name in COSTLY and operation.name != "sort" else ()
    results, graph = [blank(code, value.aval.shape) for value in operation.results], SlopedGraph()
    places = [list(np.ndindex(x.shape[len(batch) :])) for x in operands]
    nodes = [
        constant_nodes(graph, x.numbers)
        if x.numbers is not None and not batch
        else np.reshape([graph.load(k, 0, i) for i in range(len(places[k]))], x.shape[len(batch) :])
        for k, x in enumerate(operands)
    ]
    found = apply_rule(graph, operation, *nodes)
    operands = [x if x.pointer else copied(code, x) for x in operands]
    with code.loops(batch) as outer:
        stores = [
            (int(node), f"{result.entry((*outer, *index))} =")
            for result, own in zip(results, found, strict=True)
            for index, node in np.ndenumerate(own)
        ]
        for line in statements(
            graph, stores, lambda x: operands[x[1]].entry((*outer, *places[x[1]][x[3]]))
        ):
            code.line(line)
    return results


_LOOPS: dict[str, Callable[..., Array]] = {
    **SCATTERS,
    "dot_general": _dot,
    "reduce_sum": partial(reduced, "add", 0.0),
    "reduce_prod": partial(reduced, "mul", 1.0),
    "reduce_and": partial(reduced, "mul", 1.0),
    "reduce_or": partial(reduced, "max", 0.0),
    "reduce_max": partial(reduced, "max", -math.inf),
    "reduce_min": partial(reduced, "min", math.inf),
    "cumsum": partial(_running, "add"),
    "cumprod": partial(_running, "mul"),
}
