"""The partial derivatives of each kind of node. At a kink or a tie they are those of JAX."""

import math
from collections.abc import Callable

from ..graph import ONE, ZERO, Graph

# Through these no derivative passes.
FLAT = frozenset({"lt", "le", "eq", "sign", "floor", "ceil", "round", "rint", "trunc", "bit_and"})
# These have a value but no slope, or no curvature, where their first operand has this size. For
# atan2, both must.
SINGULAR = {"sqrt": 0, "cbrt": 0, "pow": 0, "atan2": 0, "asin": 1, "acos": 1, "acosh": 1}

Slope = Callable[..., int]  # (graph, the result, *the operands)


def _times(g: Graph, factor: float, a: int) -> int:
    return g.mul(g.constant(factor), a)


def _one_minus_square(g: Graph, a: int) -> int:
    return g.mul(g.add(ONE, a), g.sub(ONE, a))


def _inverse_root(g: Graph, a: int) -> int:
    return g.div(ONE, g.apply("sqrt", a))


def _bell(g: Graph, a: int) -> int:
    return _times(g, 2 / math.sqrt(math.pi), g.apply("exp", g.neg(g.mul(a, a))))


def _share(g: Graph, result: int, own: int, other: int) -> int:
    """Of a maximum or a minimum: one, zero, or a half in a tie."""
    split = g.select(g.apply("eq", other, result), ONE, g.constant(0.5))
    return g.select(g.apply("eq", own, result), ZERO, split)


def _in_base(g: Graph, result: int, a: int, b: int) -> int:
    base = g.select(b, g.select(a, ONE, a), a)  # 0^0 has no slope, and not 0 / 0
    return g.mul(b, g.apply("pow", base, g.sub(b, ONE)))


def _in_exponent(g: Graph, result: int, a: int, b: int) -> int:
    return g.mul(result, g.apply("log", g.select(g.apply("eq", a, ZERO), a, ONE)))


def _in_divisor_of_remainder(g: Graph, result: int, a: int, b: int) -> int:
    return g.neg(g.apply("trunc", g.apply("div", a, b)))


def _squared_radius(g: Graph, a: int, b: int) -> int:
    return g.add(g.mul(a, a), g.mul(b, b))


SLOPES: dict[str, tuple[Slope, ...]] = {
    "div": (lambda g, y, a, b: g.div(ONE, b), lambda g, y, a, b: g.neg(g.div(y, b))),
    "max": (_share, lambda g, y, a, b: _share(g, y, b, a)),
    "min": (_share, lambda g, y, a, b: _share(g, y, b, a)),
    "pow": (_in_base, _in_exponent),
    "fmod": (lambda g, y, a, b: ONE, _in_divisor_of_remainder),
    "atan2": (
        lambda g, y, a, b: g.div(b, _squared_radius(g, a, b)),
        lambda g, y, a, b: g.neg(g.div(a, _squared_radius(g, a, b))),
    ),
    "abs": (lambda g, y, a: g.select(g.apply("le", ZERO, a), g.constant(-1), ONE),),
    "sqrt": (lambda g, y, a: g.div(g.constant(0.5), y),),
    "cbrt": (lambda g, y, a: _times(g, 1 / 3, g.power(y, -2)),),
    "sin": (lambda g, y, a: g.apply("cos", a),),
    "cos": (lambda g, y, a: g.neg(g.apply("sin", a)),),
    "tan": (lambda g, y, a: g.add(ONE, g.mul(y, y)),),
    "asin": (lambda g, y, a: _inverse_root(g, _one_minus_square(g, a)),),
    "acos": (lambda g, y, a: g.neg(_inverse_root(g, _one_minus_square(g, a))),),
    "atan": (lambda g, y, a: g.div(ONE, _squared_radius(g, ONE, a)),),
    "sinh": (lambda g, y, a: g.apply("cosh", a),),
    "cosh": (lambda g, y, a: g.apply("sinh", a),),
    "tanh": (lambda g, y, a: _one_minus_square(g, y),),
    "asinh": (lambda g, y, a: _inverse_root(g, _squared_radius(g, ONE, a)),),
    "acosh": (lambda g, y, a: _inverse_root(g, g.neg(_one_minus_square(g, a))),),
    "atanh": (lambda g, y, a: g.div(ONE, _one_minus_square(g, a)),),
    "exp": (lambda g, y, a: y,),
    "exp2": (lambda g, y, a: _times(g, math.log(2), y),),
    "expm1": (lambda g, y, a: g.add(y, ONE),),
    "log": (lambda g, y, a: g.div(ONE, a),),
    "log2": (lambda g, y, a: g.div(g.constant(1 / math.log(2)), a),),
    "log1p": (lambda g, y, a: g.div(ONE, g.add(ONE, a)),),
    "logistic": (lambda g, y, a: g.mul(y, g.sub(ONE, y)),),
    "erf": (lambda g, y, a: _bell(g, a),),
    "erfc": (lambda g, y, a: g.neg(_bell(g, a)),),
}
