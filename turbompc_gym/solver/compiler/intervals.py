"""Bounds on the values in a function, by interval arithmetic (Moore, 1966).

They show that a smoothed norm, such as sqrt(v**2 + 1e-6), never meets the root's singular point.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .flatten import Operation, Value
from .rules.table import MOVES

Interval = tuple[float, float]  # holds every entry of an array, NaN aside

_ANYTHING = (-math.inf, math.inf)


def _hull(*numbers: float) -> Interval:
    return _ANYTHING if any(map(math.isnan, numbers)) else (min(numbers), max(numbers))


def _size(a: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


def _product(a: Interval, b: Interval) -> Interval:
    return _hull(*(x * y for x, y in itertools.product(a, b)))


def _square(a: Interval) -> Interval:
    low, high = _size(a)
    return low * low, high * high


_RULES: dict[str | None, Callable[..., Interval]] = {
    **dict.fromkeys(MOVES, lambda *parts: _hull(*itertools.chain(*parts))),
    **dict.fromkeys(("sin", "cos", "tanh"), lambda a: (-1.0, 1.0)),
    "add": lambda a, b: _hull(a[0] + b[0], a[1] + b[1]),
    "sub": lambda a, b: _hull(a[0] - b[1], a[1] - b[0]),
    "mul": _product,
    "max": lambda a, b: (max(a[0], b[0]), max(a[1], b[1])),
    "min": lambda a, b: (min(a[0], b[0]), min(a[1], b[1])),
    "abs": _size,
    "square": _square,
    "reduce_sum": lambda a: (0.0, math.inf) if a[0] >= 0 else _ANYTHING,
}


def operand_intervals(operations: Sequence[Operation]) -> dict[Operation, list[Interval]]:
    found: dict[Value, Interval] = {}

    def read(value: Value) -> Interval:
        if value.constant is None or value.aval.dtype != np.float64 or not value.size:
            return found.get(value, _ANYTHING)
        return _hull(float(np.min(value.constant)), float(np.max(value.constant)))

    for operation in operations:
        operands = [read(value) for value in operation.operands]
        found.update(dict.fromkeys(operation.results, _of_result(operation, operands)))
    return {operation: [read(x) for x in operation.operands] for operation in operations}


def _of_result(operation: Operation, operands: list[Interval]) -> Interval:
    name, values = operation.name, [*operation.operands, *operation.results]
    if any(getattr(value.aval, "dtype", None) != np.float64 for value in values):
        return _ANYTHING
    if name == "convert_element_type":
        return operands[0]
    if name == "integer_pow" and operation.equation.params["y"] == 2:
        return _square(operands[0])
    if name == "mul" and values[0] is values[1]:
        return _square(operands[0])
    if name == "dot_general" and values[0] is values[1] and len(values[0].aval.shape) == 1:
        return _ANYTHING if values[2].aval.shape else (0.0, math.inf)
    return _RULES[name](*operands) if name in _RULES else _ANYTHING
