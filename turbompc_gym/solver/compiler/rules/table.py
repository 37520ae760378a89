"""JAX's primitives on arrays of graph nodes.

A rule takes the parameters that it needs. It is only called if `primitives.obstacle` has accepted
every parameter of the equation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..flatten import Operation
from ..graph import MAX_NODES, NEGATIVE_ZERO, ONE, ZERO, Graph, Unsupported
from . import integers, linalg, ordering
from .indexing import MISSING, gather_addresses, scatter_addresses

Nodes = np.ndarray
Axes = Sequence[int]  # a number for each
Rule = Callable[..., Any]  # (graph, *operands, **the primitive's parameters)

_FEW = 32  # entries that are quicker to visit one by one than to search for zeros
_SAME_NAME = (
    *("max", "min", "abs", "sign", "sqrt", "sin", "cos", "tan", "exp", "log", "log1p", "expm1"),
    *("tanh", "sinh", "cosh", "asin", "acos", "atan", "atan2", "erf", "cbrt", "floor", "ceil"),
    *("asinh", "acosh", "atanh", "erfc", "exp2", "log2", "logistic", "lt", "le", "eq"),
)


def each_entry(function: Callable[..., int], *operands: Nodes) -> Nodes:
    alike = all(operand.shape == operands[0].shape for operand in operands)
    arrays = operands if alike else np.broadcast_arrays(*operands)
    nodes = list(map(function, *(array.ravel().tolist() for array in arrays)))
    return np.array(nodes, int).reshape(arrays[0].shape)


def _elementwise(function: Callable[..., int]) -> Rule:
    return lambda graph, *operands, **_: each_entry(functools.partial(function, graph), *operands)


def _named(name: str) -> Callable[..., int]:
    return lambda graph, *nodes: graph.apply(name, *nodes)


def is_nonzero(nodes: Nodes) -> np.ndarray:
    """False where a node is the constant zero."""
    return (nodes != ZERO) & (nodes != NEGATIVE_ZERO)


def _multiply(graph: Graph, a: Nodes, b: Nodes, **_: object) -> Nodes:
    if max(a.size, b.size) <= _FEW:
        return each_entry(graph.mul, a, b)
    a, b = np.broadcast_arrays(a, b)
    product, present = np.zeros(a.shape, int), (is_nonzero(a) & is_nonzero(b)) | graph.exact
    product[present] = each_entry(graph.mul, a[present], b[present])
    return product


def _add(graph: Graph, a: Nodes, b: Nodes, **_: object) -> Nodes:
    if max(a.size, b.size) <= _FEW:
        return each_entry(graph.add, a, b)
    a, b = np.broadcast_arrays(a, b)
    total, both = np.array(a + b), ((a != ZERO) & (b != ZERO)) | graph.exact
    total[both] = each_entry(graph.add, a[both], b[both])
    return total


def _polynomial(graph: Graph, x: int, *coefficients: int) -> int:
    return functools.reduce(lambda y, c: graph.add(graph.mul(y, x), c), reversed(coefficients))


def _round(
    graph: Graph, x: Nodes, *, rounding_method: jax.lax.RoundingMethod, **_: object
) -> Nodes:
    name = {"AWAY_FROM_ZERO": "round", "TO_NEAREST_EVEN": "rint"}[rounding_method.name]
    return each_entry(functools.partial(graph.apply, name), x)


def _pow(graph: Graph, base: int, exponent: int) -> int:
    value = graph.values.get(exponent)
    if value is not None and value.is_integer() and abs(value) <= 16:
        return graph.power(base, int(value))
    return graph.apply("pow", base, exponent)


def _reduction(combine: Rule, identity: float) -> Rule:
    def rule(graph: Graph, x: Nodes, *, axes: tuple[int, ...], **_: object) -> Nodes:
        moved = np.moveaxis(x, axes, range(len(axes)))
        kept = moved.shape[len(axes) :]
        if x.size == 0:
            return np.full(kept, graph.constant(identity))
        return functools.reduce(functools.partial(combine, graph), moved.reshape(-1, *kept))

    return rule


def _extreme(name: str, identity: float) -> Rule:
    """Entries that tie share the slope equally."""

    def rule(graph: Graph, x: Nodes, *, axes: tuple[int, ...], **_: object) -> Nodes:
        extreme = _reduction(_elementwise(_named(name)), identity)(graph, x, axes=axes)
        ties = each_entry(functools.partial(graph.apply, "eq"), x, np.expand_dims(extreme, axes))
        tied = each_entry(graph.select, ties, np.array(ZERO), x)
        total, count = (_reduction(_add, 0.0)(graph, part, axes=axes) for part in (tied, ties))
        return each_entry(graph.sloped, extreme, each_entry(graph.div, total, count))

    return rule


def _clamp(graph: Graph, low: int, a: int, high: int) -> int:
    """Unlike a maximum and a minimum, it has no slope in a tie."""
    less = functools.partial(graph.apply, "lt")
    cases = (low, less(a, low), less(low, high)), (a, less(low, a), less(a, high))
    parts = [graph.select(graph.mul(first, second), ZERO, x) for x, first, second in cases]
    strict = functools.reduce(graph.add, parts, graph.select(less(high, a), ZERO, high))
    return graph.sloped(graph.apply("min", graph.apply("max", a, low), high), strict)


def _dot_general(
    graph: Graph, a: Nodes, b: Nodes, *, dimension_numbers: jax.lax.DotDimensionNumbers, **_: object
) -> Nodes:
    (a_sum, b_sum), (a_batch, b_batch) = dimension_numbers
    a = np.moveaxis(a, (*a_sum, *a_batch), range(len(a_sum) + len(a_batch)))
    b = np.moveaxis(b, (*b_sum, *b_batch), range(len(b_sum) + len(b_batch)))
    shared = len(a_sum) + len(a_batch)
    left = a.reshape(a.shape + (1,) * (b.ndim - shared))
    right = b.reshape(b.shape[:shared] + (1,) * (a.ndim - shared) + b.shape[shared:])
    if np.broadcast(left, right).size > 30 * MAX_NODES:
        raise Unsupported("a large matrix product")
    if np.count_nonzero(is_nonzero(left) & is_nonzero(right)) > MAX_NODES // 2:
        raise Unsupported("a large matrix product")
    return _reduction(_add, 0.0)(graph, _multiply(graph, left, right), axes=range(len(a_sum)))


def _broadcast_in_dim(
    graph: Graph, x: Nodes, *, shape: Axes, broadcast_dimensions: Axes, **_: object
) -> Nodes:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(
    graph: Graph, x: Nodes, *, start_indices: Axes, limit_indices: Axes, strides: Axes, **_: object
) -> Nodes:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(
    graph: Graph, x: Nodes, fill: Nodes, *, padding_config: Sequence[Axes], **_: object
) -> Nodes:
    for axis, (before, after, between) in enumerate(padding_config):
        x = np.moveaxis(x, axis, 0)
        length = before + after + len(x) + max(len(x) - 1, 0) * between
        places = before + np.arange(len(x)) * (between + 1)
        inside = (places >= 0) & (places < length)
        padded = np.full((length, *x.shape[1:]), fill)
        padded[places[inside]] = x[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


def _iota(graph: Graph, *, shape: Axes, dimension: int, **_: object) -> Nodes:
    return constant_nodes(graph, np.indices(shape)[dimension])


def _select(graph: Graph, which: Nodes, *cases: Nodes, **_: object) -> Nodes:
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        reached = (
            RULES["ge"](graph, which, np.array(graph.constant(number))) if number > 1 else which
        )
        chosen = each_entry(graph.select, reached, chosen, case)
    return chosen


def _window(graph: Graph, shape: Axes, starts: Sequence[Nodes], sizes: Axes) -> tuple[slice, ...]:
    firsts = [int(constant_values(graph, start)) for start in starts]
    firsts = np.clip(firsts, 0, np.subtract(shape, sizes)).tolist()
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _dynamic_slice(graph: Graph, x: Nodes, *starts: Nodes, slice_sizes: Axes, **_: object) -> Nodes:
    return x[_window(graph, x.shape, starts, slice_sizes)]


def _dynamic_update_slice(
    graph: Graph, x: Nodes, update: Nodes, *starts: Nodes, **_: object
) -> Nodes:
    result = x.copy()
    result[_window(graph, x.shape, starts, update.shape)] = update
    return result


def _gather(
    graph: Graph, x: Nodes, indices: Nodes, *, fill_value: float | None, **params: object
) -> Nodes:
    addresses = gather_addresses(x.shape, constant_values(graph, indices).astype(int), params)
    if np.all(addresses != MISSING):
        return x.ravel()[addresses]
    if fill_value is None:
        raise Unsupported("an index that is out of range")
    return np.append(x, graph.constant(fill_value))[addresses]


def _scatter(combine: Callable[[Graph, int, int], int]) -> Rule:
    def rule(graph: Graph, x: Nodes, indices: Nodes, updates: Nodes, **params: object) -> Nodes:
        places = constant_values(graph, indices).astype(int)
        addresses = scatter_addresses(x.shape, places, updates.shape, params)
        result = x.ravel().tolist()
        for address, update in zip(addresses.flat, updates.ravel().tolist(), strict=True):
            if address != MISSING:
                result[address] = combine(graph, result[address], update)
        return np.array(result, int).reshape(x.shape)

    return rule


def _reshape(
    graph: Graph, x: Nodes, *, new_sizes: Axes, dimensions: Axes | None, **_: object
) -> Nodes:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _cumulative(combine: Rule) -> Rule:
    def rule(graph: Graph, x: Nodes, *, axis: int, reverse: bool, **_: object) -> Nodes:
        totals = np.moveaxis(x, axis, 0).copy()
        ordered = totals[::-1] if reverse else totals
        for i in range(1, len(ordered)):
            ordered[i] = combine(graph, ordered[i - 1], ordered[i])
        return np.moveaxis(totals, 0, axis)

    return rule


def constant_nodes(graph: Graph, values: np.ndarray) -> Nodes:
    bits, where = np.unique(np.array(values, float).view(np.int64), return_inverse=True)
    nodes = np.array([graph.constant(value) for value in bits.view(float).tolist()], int)
    return nodes[where].reshape(np.shape(values))


def constant_values(graph: Graph, nodes: Nodes) -> np.ndarray:
    try:
        return np.reshape([graph.values[node] for node in nodes.ravel().tolist()], nodes.shape)
    except KeyError:
        raise Unsupported("an index that is only known during the solve") from None


def _convert(graph: Graph, x: Nodes, old: np.dtype, new: np.dtype) -> Nodes:
    if new == np.bool_ and old != np.bool_:
        return RULES["ne"](graph, x, np.array(ZERO))
    if old.kind == "f" and new.kind != "f":
        return each_entry(functools.partial(integers.to_integer, graph, np.iinfo(new)), x)
    if new.kind == "u" and old.kind == "i":
        return each_entry(functools.partial(integers.unsigned, graph), x)
    # As a double, an integer's zero may have picked up a sign.
    return _add(graph, x, np.array(ZERO)) if old.kind == "i" else x


# These only move numbers.
MOVES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "slice": _slice,
    "pad": _pad,
    "copy": lambda graph, x, **_: x,
    "stop_gradient": lambda graph, x, **_: x,
    "squeeze": lambda graph, x, *, dimensions, **_: x.squeeze(tuple(dimensions)),
    "transpose": lambda graph, x, *, permutation, **_: x.transpose(permutation),
    "rev": lambda graph, x, *, dimensions, **_: np.flip(x, tuple(dimensions)),
    "tile": lambda graph, x, *, reps, **_: np.tile(x, reps),
    "concatenate": lambda graph, *xs, dimension, **_: np.concatenate(xs, dimension),
    "stack": lambda graph, *xs, axis, **_: np.stack(xs, axis),
    "unstack": lambda graph, x, *, axis, **_: list(np.moveaxis(x, axis, 0)),
    "split": lambda graph, x, *, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),
}

SCATTERS: dict[str, Callable[[Graph, int, int], int]] = {
    "scatter": lambda graph, old, new: new,
    "scatter-add": Graph.add,
    "scatter-sub": Graph.sub,
    "scatter-mul": Graph.mul,
}

INDEXING: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    **{name: _scatter(SCATTERS[name]) for name in ("scatter", "scatter-add", "scatter-sub")},
}

# Each entry of the result depends on the same entry of each operand alone.
ELEMENTWISE: dict[str, Rule] = {
    **{name: _elementwise(_named(name)) for name in _SAME_NAME},
    "add": _add,
    "add_any": _add,
    "mul": _multiply,
    "sub": _elementwise(Graph.sub),
    "neg": _elementwise(Graph.neg),
    "div": _elementwise(Graph.div),
    "rem": _elementwise(_named("fmod")),
    "select_n": _select,
    "gt": _elementwise(lambda graph, a, b: graph.apply("lt", b, a)),
    "ge": _elementwise(lambda graph, a, b: graph.apply("le", b, a)),
    "ne": _elementwise(lambda graph, a, b: graph.sub(ONE, graph.apply("eq", a, b))),
    "and": _multiply,
    "or": _elementwise(_named("max")),
    "xor": _elementwise(lambda graph, a, b: graph.sub(ONE, graph.apply("eq", a, b))),
    "not": _elementwise(lambda graph, a: graph.sub(ONE, a)),
    "is_finite": _elementwise(
        lambda graph, a: graph.apply("lt", graph.apply("abs", a), graph.constant(np.inf))
    ),
    "pow": _elementwise(_pow),
    "square": _elementwise(lambda graph, a: graph.mul(a, a)),
    "one_minus_square": _elementwise(
        lambda graph, a: graph.mul(graph.add(ONE, a), graph.sub(ONE, a))
    ),
    "polynomial": _elementwise(_polynomial),
    "fmuladd": _elementwise(lambda graph, a, b, c: graph.add(graph.mul(a, b), c)),
    "rsqrt": _elementwise(lambda graph, a: graph.div(ONE, graph.apply("sqrt", a))),
    "clamp": _elementwise(_clamp),
    "lt_to": _elementwise(ordering.sorts_before),
    "le_to": _elementwise(lambda graph, a, b: graph.sub(ONE, ordering.sorts_before(graph, b, a))),
    "round": _round,
    "bit_and": _elementwise(_named("bit_and")),  # no primitive: see idioms.py
    "integer_pow": lambda graph, x, *, y, **_: each_entry(lambda a: graph.power(a, y), x),
}

# Their work grows faster than their operands do.
COSTLY: dict[str, Rule] = {
    "cholesky": linalg.cholesky,
    "lu": linalg.lu,
    "triangular_solve": linalg.triangular_solve,
    "sort": ordering.sort,
}

RULES: dict[str, Rule] = {
    **MOVES,
    **COSTLY,
    **INDEXING,
    **ELEMENTWISE,
    "iota": _iota,
    "dot_general": _dot_general,
    "cumsum": _cumulative(_add),
    "cumprod": _cumulative(_multiply),
    "scatter-mul": _scatter(Graph.mul),
    "argmax": ordering.position_of(greatest=True),
    "argmin": ordering.position_of(greatest=False),
    "reduce_sum": _reduction(_add, 0.0),
    "reduce_prod": _reduction(_multiply, 1.0),
    "reduce_max": _extreme("max", -np.inf),
    "reduce_min": _extreme("min", np.inf),
    "reduce_and": _reduction(_multiply, 1.0),
    "reduce_or": _reduction(_elementwise(_named("max")), 0.0),
}

# On integers these mean something else than they do on floats and booleans.
_FOR_INTEGERS = {
    "div": _elementwise(integers.whole_quotient),
    "rem": _elementwise(integers.whole_remainder),
}
_NOT_FOR_INTEGERS = frozenset({"and", "or", "xor", "not", "reduce_and", "reduce_or"})
# What `searchsorted` does to unsigned integers.
_FOR_UNSIGNED = frozenset({*MOVES, "add", "sub", "div", "select_n", "convert_element_type"})
# On booleans these mean something else than they do on 0 and 1.
_NOT_FOR_BOOLEANS = frozenset(
    {"dot_general", "scatter-add", "scatter-sub", "reduce_max", "reduce_min", "cumsum"}
)


def is_real(dtype: object) -> bool:
    """Whether nodes can hold values of this type. Complex numbers and random keys are not."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _is_number(dtype: np.dtype) -> bool:
    """Whether the rules' arithmetic in doubles is that of this type."""
    return dtype in (np.float64, np.bool_, np.int64, np.int32)


def has_rule(operation: Operation) -> bool:
    name = operation.name
    if name not in RULES and name != "convert_element_type":
        return False
    unsigned = (np.uint32,) if name in _FOR_UNSIGNED else ()
    if not all(_is_number(x.aval.dtype) or x.aval.dtype in unsigned for x in operation.results):
        return False
    if not all(is_real(value.aval.dtype) for value in operation.operands):
        return False
    kind = operation.results[0].aval.dtype.kind
    return name not in {"i": _NOT_FOR_INTEGERS, "b": _NOT_FOR_BOOLEANS}.get(kind, ())


def apply_rule(graph: Graph, operation: Operation, *operands: Nodes) -> list[Nodes]:
    """The nodes of the results of an operation that `has_rule`."""
    equation, dtype = operation.equation, operation.results[0].aval.dtype
    if operation.name == "convert_element_type":
        results: Any = _convert(graph, operands[0], operation.operands[0].aval.dtype, dtype)
    else:
        rules = _FOR_INTEGERS if dtype.kind in "iu" and operation.name in _FOR_INTEGERS else RULES
        results = rules[str(operation.name)](graph, *operands, **equation.params)
    if dtype.kind == "u" and operation.name in ("add", "sub"):
        results = each_entry(functools.partial(integers.unsigned, graph), results)
    results = [
        np.asarray(r) for r in (results if equation.primitive.multiple_results else [results])
    ]
    if dtype.kind == "i":
        for nodes in results:
            integers.check_integers(
                [graph.values.get(node, 0) for node in nodes.ravel().tolist()], dtype
            )
    return results
