"""An array whose entries are computed where they are read, unless it has been stored.

Every entry is a double, as on a graph.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..unit import Unit, literal
from .code import Code, Index, Shape, flat


class Array(NamedTuple):
    shape: Shape
    entry: Callable[[Index], str]  # an expression that needs no brackets; it may add lines
    work: int = 0  # operations for each entry
    pointer: Callable[[], str] | None = None  # if it is in memory, row-major
    numbers: np.ndarray | None = None  # if it is constant

    def viewed(self, shape: Shape, source: Callable[[Index], Index]) -> "Array":
        """`source` finds where each entry of the view lies in this array."""
        return Array(tuple(shape), lambda index: self.entry(source(index)), self.work)

    def spread(self, index: Index) -> str:
        """As an operand of an elementwise operation, where a size of one is broadcast."""
        return self.entry(tuple(x if n > 1 else 0 for x, n in zip(index, self.shape, strict=False)))


def in_memory(shape: Shape, pointer: Callable[[], str]) -> Array:
    return Array(shape, lambda index: f"{pointer()}[{flat(index, shape)}]", 0, pointer)


def constant(unit: Unit, numbers: np.ndarray) -> Array:
    """Its table leaves out any axis along which it repeats."""
    least = numbers = np.array(numbers, float)
    for axis in range(numbers.ndim if numbers.size else 0):
        first = np.take(least, [0], axis)
        least = first if np.all(first.view(np.int64) == least.view(np.int64)) else least

    def entry(index: Index) -> str:
        if least.size <= 1:
            return literal(least.item() if least.size else 0.0)
        if not any(isinstance(x, str) for x in index):
            return literal(numbers[tuple(map(int, index))])
        return f"{unit.table(least)}[{flat(index, least.shape)}]"

    return Array(numbers.shape, entry, 0, lambda: unit.table(numbers), numbers)


def blank(code: Code, shape: Shape) -> Array:
    """Scratch memory for an array."""
    buffer = code.buffer(math.prod(shape))
    return in_memory(tuple(shape), lambda: code.pointer(buffer))


def assign(code: Code, target: Array, source: Array) -> Array:
    """Returns the target, which is in memory or a view of what is."""
    if math.prod(target.shape):
        with code.loops(target.shape) as index:
            value = source.spread(index)
            code.line(f"{target.entry(index)} = {value};")
    return target


def copied(code: Code, array: Array) -> Array:
    return assign(code, blank(code, array.shape), array)


def computed(code: Code, array: Array) -> Array:
    """For an array whose entries are going to be read more than once."""
    return copied(code, array) if array.work else array


def address(code: Code, array: Array) -> Callable[[], str]:
    pointer = array.pointer or copied(code, array).pointer
    assert pointer
    return pointer
