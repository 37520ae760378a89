"""The primitives that only move numbers. Most give a view, and no code.

A rule takes the code, the result's shape, the operands, and the parameters that it needs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ...graph import Unsupported
from ...rules.indexing import scatter_window
from ..unit import literal
from .array import Array, address, assign, blank, computed, copied, in_memory
from .code import Code, Index, Position, Shape, plus, times

Axes = Sequence[int]


def with_position(index: Index, axis: int, position: Position) -> Index:
    return (*index[:axis], position, *index[axis:])


def row_of(array: Array, position: Position, axis: int = 0) -> Array:
    shape = array.shape[:axis] + array.shape[axis + 1 :]
    return array.viewed(shape, lambda index: with_position(index, axis, position))


def _window(array: Array, shape: Shape, starts: Sequence[Position], steps: Axes = ()) -> Array:
    def source(index: Index) -> Index:
        return tuple(map(plus, starts, map(times, steps or [1] * len(shape), index)))

    return array.viewed(shape, source)


def _along(array: Array, axis: int, first: int, size: int) -> Array:
    shape = (*array.shape[:axis], size, *array.shape[axis + 1 :])
    return _window(array, shape, [first * (k == axis) for k in range(len(shape))])


def _broadcast(
    code: Code, shape: Shape, x: Array, *, broadcast_dimensions: Axes, **_: Any
) -> Array:
    if math.prod(shape) == math.prod(x.shape):
        return _reshape(code, shape, x)
    axes = list(zip(broadcast_dimensions, x.shape, strict=True))
    return computed(code, x).viewed(shape, lambda i: tuple(i[k] if n > 1 else 0 for k, n in axes))


def _reshape(code: Code, shape: Shape, x: Array, *, order: Axes | None = None, **_: Any) -> Array:
    if order is not None:
        x = _transpose(code, tuple(x.shape[k] for k in order), x, permutation=order)
    if x.pointer or [n for n in shape if n != 1] != [n for n in x.shape if n != 1]:
        return in_memory(shape, address(code, x))

    def source(index: Index) -> Index:
        positions = (position for position, n in zip(index, shape, strict=True) if n != 1)
        return tuple(next(positions) if n != 1 else 0 for n in x.shape)

    return x.viewed(shape, source)


def _transpose(code: Code, shape: Shape, x: Array, *, permutation: Axes, **_: Any) -> Array:
    return x.viewed(shape, lambda index: tuple(index[k] for k in np.argsort(permutation)))


def _slice(
    code: Code, shape: Shape, x: Array, *, start_indices: Axes, strides: Axes, **_: Any
) -> Array:
    return _window(x, shape, start_indices, strides or ())


def _rev(code: Code, shape: Shape, x: Array, *, dimensions: Axes, **_: Any) -> Array:
    starts = [n - 1 if k in dimensions else 0 for k, n in enumerate(shape)]
    return _window(x, shape, starts, [-1 if k in dimensions else 1 for k in range(len(shape))])


def _tile(code: Code, shape: Shape, x: Array, **_: Any) -> Array:
    def source(index: Index) -> Index:
        return tuple(f"({i} % {n})" for i, n in zip(index, x.shape, strict=True))

    return computed(code, x).viewed(shape, source)


def _split(code: Code, shape: Shape, x: Array, *, sizes: Axes, axis: int, **_: Any) -> list[Array]:
    return [_along(x, axis, int(sum(sizes[:i])), int(size)) for i, size in enumerate(sizes)]


def _unstack(code: Code, shape: Shape, x: Array, *, axis: int, **_: Any) -> list[Array]:
    return [row_of(x, i, axis) for i in range(x.shape[axis])]


def _stack(code: Code, shape: Shape, *parts: Array, axis: int, **_: Any) -> Array:
    whole = blank(code, shape)
    for i, part in enumerate(parts):
        assign(code, row_of(whole, i, axis), part)
    return whole


def _concatenate(code: Code, shape: Shape, *parts: Array, dimension: int, **_: Any) -> Array:
    whole, first = blank(code, shape), 0
    for part in parts:
        assign(code, _along(whole, dimension, first, part.shape[dimension]), part)
        first += part.shape[dimension]
    return whole


def _pad(
    code: Code, shape: Shape, x: Array, fill: Array, *, padding_config: Sequence[Axes], **_: Any
) -> Array:
    """Negative padding cuts entries off."""
    whole, skipped, sizes, starts = assign(code, blank(code, shape), fill), [], [], []
    for (before, _after, between), old, new in zip(padding_config, x.shape, shape, strict=True):
        places = before + (between + 1) * np.arange(old)
        inside = places[(places >= 0) & (places < new)]
        skipped.append(int(np.sum(places < 0)))
        sizes.append(len(inside))
        starts.append(int(inside[0]) if len(inside) else 0)
    steps = [between + 1 for *_, between in padding_config]
    assign(code, _window(whole, tuple(sizes), starts, steps), _window(x, tuple(sizes), skipped))
    return whole


def _moved_into_range(code: Code, start: str, room: int) -> str:
    return code.let(f"clamped({start}, {room})", "int")


def _block(code: Code, x: Array, shape: Shape, starts: Sequence[Array]) -> Array:
    def source(index: Index) -> Index:
        rooms = zip(starts, np.subtract(x.shape, shape).tolist(), strict=True)
        firsts = [_moved_into_range(code, at.entry(()), room) if room else 0 for at, room in rooms]
        return tuple(map(plus, firsts, index))

    starts = [computed(code, start) for start in starts]
    return x.viewed(shape, source)


def _dynamic_slice(code: Code, shape: Shape, x: Array, *starts: Array, **_: Any) -> Array:
    return _block(code, x, shape, starts)


def _dynamic_update(
    code: Code, shape: Shape, x: Array, new: Array, *starts: Array, **_: Any
) -> Array:
    result = copied(code, x)
    assign(code, _block(code, result, new.shape, starts), new)
    return result


def _addressed(
    code: Code, shape: Shape, indices: Array, index: Index, window: Axes, numbers: Sequence[Axes]
) -> tuple[Index, str]:
    """Which entry of the operand one entry of a gather's result or a scatter's updates belongs to,
    and whether its window was inside. Both list their dimension numbers in the same order."""
    window_axes, collapsed, indexed, batched, batching = numbers
    batch = tuple(x for k, x in enumerate(index) if k not in window_axes)
    within = iter(index[k] for k in window_axes)
    place = [0 if k in (*collapsed, *batched) else next(within) for k in range(len(shape))]
    for axis, source in zip(batched, batching, strict=True):
        place[axis] = batch[source]
    inside = ["true"]
    for column, axis in enumerate(indexed):
        start = indices.entry((*batch, column))
        first = _moved_into_range(code, start, shape[axis] - window[axis])
        place[axis] = plus(place[axis], first)
        inside.append(f"{first} == {start}")
    return tuple(place), " && ".join(inside[len(inside) > 1 :])


def _gather(code: Code, shape: Shape, x: Array, indices: Array, **params: Any) -> Array:
    x, indices = computed(code, x), computed(code, indices)
    numbers, fills = params["dimension_numbers"], params["mode"].name == "FILL_OR_DROP"
    if fills and params["fill_value"] is None:
        raise Unsupported("an index that may be out of range")

    def entry(index: Index) -> str:
        place, inside = _addressed(code, x.shape, indices, index, params["slice_sizes"], numbers)
        if not fills:
            return x.entry(place)
        return code.let(f"{inside} ? {x.entry(place)} : {literal(params['fill_value'])}")

    return Array(shape, entry, 1)


def _scatter(operator: str) -> Callable[..., Array]:
    def rule(
        code: Code, shape: Shape, x: Array, indices: Array, new: Array, **params: Any
    ) -> Array:
        numbers: jax.lax.ScatterDimensionNumbers = params["dimension_numbers"]
        result, indices = copied(code, x), computed(code, indices)
        window = scatter_window(len(shape), new.shape, numbers)
        with code.loops(new.shape) as index:
            place, inside = _addressed(code, shape, indices, index, window, numbers)
            value, test = new.entry(index), f"if ({inside}) " * (params["mode"].name != "CLIP")
            code.line(f"{test}{result.entry(place)} {operator} {value};")
        return result

    return rule


MOVES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("copy", "stop_gradient"), lambda code, shape, x, **_: x),
    "broadcast_in_dim": _broadcast,
    "reshape": lambda code, shape, x, *, dimensions, **_: _reshape(
        code, shape, x, order=dimensions
    ),
    "squeeze": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "rev": _rev,
    "tile": _tile,
    "split": _split,
    "unstack": _unstack,
    "stack": _stack,
    "concatenate": _concatenate,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter("="),
}

SCATTERS = {
    "scatter-add": _scatter("+="),
    "scatter-sub": _scatter("-="),
    "scatter-mul": _scatter("*="),
}
