"""Reads and writes at indices that are only known during the solve.

A table in memory is read at the index. An array of nodes has no address, so each entry that the
index may name is tried.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ..flatten import Depends, Operation
from ..graph import MAX_NODES, ONE, ZERO, Graph, Unsupported
from .indexing import gather_addresses, scatter_addresses, scatter_window
from .table import SCATTERS, Nodes

READS = ("dynamic_slice", "gather")
_INDICES = {
    **dict.fromkeys(READS, slice(1, None)),
    **dict.fromkeys(SCATTERS, slice(1, 2)),
    "dynamic_update_slice": slice(2, None),
}

Table = Callable[[int, int], int]  # the entry at an index (a node) plus an element (a number)


class _Start(NamedTuple):
    """Where a window begins in a flattened array."""

    offset: int  # a node
    inside: int  # a node: whether the window had to be moved to fit
    steps: list[range]  # what each axis may add to the offset

    def cases(self, graph: Graph) -> list[tuple[int, int]]:
        """Each offset, and a node for whether it is the one."""
        if math.prod(map(len, self.steps)) > MAX_NODES // 10:
            raise Unsupported("an index into a large array that depends on x or u")
        offsets = map(sum, itertools.product(*self.steps))
        return [(x, graph.apply("eq", self.offset, graph.constant(x))) for x in offsets]


def has_unknown_index(operation: Operation) -> bool:
    indices = operation.operands[_INDICES.get(str(operation.name), slice(0))]
    return any(value.depends != Depends.NOTHING for value in indices)


def read(graph: Graph, operation: Operation, array: Nodes | Table, *indices: Nodes) -> Nodes:
    params, shape = operation.equation.params, operation.operands[0].aval.shape
    window, fill = params["slice_sizes"], None
    if operation.name == "dynamic_slice":
        elements, starts = _block(graph, shape, window, indices)
    else:
        numbers = params["dimension_numbers"]
        elements = gather_addresses(shape, np.zeros_like(indices[0]), params)
        starts = _starts(graph, shape, window, numbers.start_index_map, indices[0])
        starts = np.expand_dims(starts, numbers.offset_dims)
        if params["mode"].name == "FILL_OR_DROP":
            fill = graph.constant(params["fill_value"])

    def entry(element: int, start: _Start) -> int:
        if callable(array):
            found = array(start.offset, element)
        else:
            cases = [(chosen, int(array.flat[element + x])) for x, chosen in start.cases(graph)]
            found = reduce(lambda old, x: graph.select(x[0], old, x[1]), cases[1:], cases[0][1])
        return found if fill is None else graph.select(start.inside, fill, found)

    entries = [entry(int(element), start) for element, start in np.broadcast(elements, starts)]
    return np.array(entries, int).reshape(elements.shape)


def write(graph: Graph, operation: Operation, array: Nodes, *operands: Nodes) -> Nodes:
    params, combine = operation.equation.params, SCATTERS.get(str(operation.name))
    if combine is None:
        updates, dropping, combine = operands[0], False, SCATTERS["scatter"]
        elements, starts = _block(graph, array.shape, updates.shape, operands[1:])
    else:
        (indices, updates), numbers = operands, params["dimension_numbers"]
        elements = scatter_addresses(array.shape, np.zeros_like(indices), updates.shape, params)
        window = scatter_window(array.ndim, updates.shape, numbers)
        starts = _starts(graph, array.shape, window, numbers.scatter_dims_to_operand_dims, indices)
        starts = np.expand_dims(starts, numbers.update_window_dims)
        dropping = params["mode"].name != "CLIP"
    result = array.ravel().tolist()
    for element, start, update in np.broadcast(elements, starts, updates):
        for offset, chosen in start.cases(graph):
            old = result[element + offset]
            chosen = graph.mul(chosen, start.inside if dropping else ONE)
            result[element + offset] = graph.select(chosen, old, combine(graph, old, int(update)))
    return np.array(result, int).reshape(array.shape)


def _block(
    graph: Graph, shape: Sequence[int], window: Sequence[int], starts: Sequence[Nodes]
) -> tuple[np.ndarray, np.ndarray]:
    elements = np.tensordot(_strides(shape), np.indices(tuple(window)), 1)
    return elements, _starts(graph, shape, window, range(len(shape)), np.array(starts))


def _strides(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def _starts(
    graph: Graph, shape: Sequence[int], window: Sequence[int], axes: Sequence[int], indices: Nodes
) -> np.ndarray:
    """A `_Start` for each row of the indices."""
    starts = np.empty(indices.shape[:-1], object)
    start = partial(_start, graph, np.subtract(shape, window).tolist(), _strides(shape), axes)
    for row in np.ndindex(starts.shape):
        starts[row] = start(indices[row].tolist())
    return starts


def _start(
    graph: Graph, room: list[int], strides: list[int], axes: Sequence[int], indices: list[int]
) -> _Start:
    offset, inside, steps = ZERO, ONE, []
    for axis, index in zip(axes, indices, strict=True):
        first, last, stride = 0, room[axis], strides[axis]
        above = graph.select(graph.apply("lt", ZERO, index), ZERO, index)
        below_last = graph.apply("lt", above, graph.constant(last))
        clamped = graph.select(below_last, graph.constant(last), above) if last else ZERO
        if clamped in graph.values:
            first = last = int(graph.values[clamped])
        offset = graph.add(offset, graph.mul(clamped, graph.constant(stride)))
        inside = graph.mul(inside, graph.apply("eq", clamped, index))
        steps.append(range(first * stride, last * stride + 1, stride))
    return _Start(offset, inside, steps)
