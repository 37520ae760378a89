"""Integer arithmetic on a graph, whose nodes are doubles."""

import math

import numpy as np

from ..graph import ZERO, Graph, Unsupported


def to_integer(graph: Graph, limits: np.iinfo, a: int) -> int:
    """As in XLA, NaN becomes zero and the result saturates. Doubles count no further than 2^53."""
    if not math.isnan(graph.values.get(a, math.nan)):
        return graph.constant(np.clip(np.trunc(graph.values[a]), limits.min, limits.max) + 0)
    low, high = graph.constant(max(limits.min, -(2**52))), graph.constant(min(limits.max, 2**52))
    above = graph.select(graph.apply("lt", a, low), a, low)
    inside = graph.select(graph.apply("lt", high, a), above, high)
    return graph.select(graph.apply("eq", a, a), ZERO, graph.apply("trunc", inside))


def unsigned(graph: Graph, a: int) -> int:
    """An integer modulo 2^32."""
    turns = graph.apply("floor", graph.mul(a, graph.constant(2.0**-32)))
    return graph.sub(a, graph.mul(turns, graph.constant(2.0**32)))


def whole_quotient(graph: Graph, a: int, b: int) -> int:
    halving = math.frexp(graph.values.get(b, 0.0))[0] == 0.5  # its reciprocal is exact
    quotient = graph.div(a, b) if halving else graph.apply("div", a, b)
    return graph.select(b, graph.constant(-1), graph.apply("trunc", quotient))


def whole_remainder(graph: Graph, a: int, b: int) -> int:
    return graph.sub(a, graph.mul(b, whole_quotient(graph, a, b)))


def check_integers(values: np.ndarray | list[float], dtype: np.dtype) -> None:
    """Doubles hold integers up to 2^53, and do not wrap round."""
    if np.any(np.abs(np.asarray(values, float)) > min(np.iinfo(dtype).max, 2**53 - 1)):
        raise Unsupported("a very large integer")
