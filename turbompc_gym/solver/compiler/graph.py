"""A graph of scalar operations that folds constants and shares equal nodes as it is built."""

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

Node = tuple[Any, ...]  # a kind, and then its operands, or the details of a constant or a load

# Beyond this many operations a stage, a function is left to XLA.
MAX_NODES = 150_000

ZERO, ONE, NEGATIVE_ZERO = 0, 1, 2
ZEROS = (ZERO, NEGATIVE_ZERO)

_FOLD: dict[str, Callable[..., Any]] = {
    "div": np.divide,
    "max": lambda a, b: a + b if a == b == 0 else np.maximum(a, b),
    "min": lambda a, b: -(-a - b) if a == b == 0 else np.minimum(a, b),
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "sign": lambda a: a and np.sign(a),
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "erf": math.erf,
    "erfc": math.erfc,
    "pow": np.float_power,  # np.power takes x ** 0.5 as sqrt(x)
    "round": lambda a: np.copysign(np.trunc(a) + np.sign(a) * (abs(np.fmod(a, 1)) >= 0.5), a),
    "bit_and": lambda a, mask: (np.array(a).view(np.int64) & int(mask)).view(np.float64),
}


class Unsupported(Exception):
    """The function cannot be written as a graph. The message is the reason."""


class DenseProducts(Unsupported):
    """The function is mostly large matrix products, which XLA runs better than a graph would."""


class Graph:
    """Nodes are numbered in order of creation, so operands come before their users.

    Zero times anything folds to zero, which is what keeps a Jacobian sparse. That and some other
    shortcuts lose the sign of a zero, so they are not taken while `exact` is set.
    """

    def __init__(self) -> None:
        self.values = {ZERO: 0.0, ONE: 1.0, NEGATIVE_ZERO: -0.0}  # of the constant nodes
        self.nodes: list[Node] = [("constant", x) for x in self.values.values()]
        self.exact = False
        self.limit: float = MAX_NODES
        self._numbers = {self.nodes[ONE]: ONE}

    @contextmanager
    def exactly(self) -> Iterator[None]:
        self.exact = True
        try:
            yield
        finally:
            self.exact = False

    def constant(self, value: float) -> int:
        if value == 0:
            return ZERO if math.copysign(1, value) > 0 else NEGATIVE_ZERO
        value = math.nan if math.isnan(value) else float(value)
        node = self._node(("constant", value))
        self.values[node] = value
        return node

    def load(self, source: Hashable, shift: int, element: int) -> int:
        return self._node(("load", source, shift, element))

    def add(self, a: int, b: int) -> int:
        if a in self.values and b in self.values:
            return self.constant(self.values[a] + self.values[b])
        neutral = (NEGATIVE_ZERO,) if self.exact else ZEROS
        if a in neutral or b in neutral:
            return b if a in neutral else a
        if self.nodes[a][0] == "neg":
            return self.sub(b, self.nodes[a][1])
        if self.nodes[b][0] == "neg":
            return self.sub(a, self.nodes[b][1])
        return self._node(("add", a, b) if a < b else ("add", b, a))

    def sub(self, a: int, b: int) -> int:
        if b in self.values or self.nodes[b][0] == "neg":
            return self.add(a, self.neg(b))
        if not self.exact and a in ZEROS:
            return self.neg(b)
        if not self.exact and self.nodes[a][0] == "neg":
            return self.neg(self.add(self.nodes[a][1], b))
        return self._node(("sub", a, b))

    def neg(self, a: int) -> int:
        if a in self.values:
            return ZERO if a == ZERO and not self.exact else self.constant(-self.values[a])
        return self.nodes[a][1] if self.nodes[a][0] == "neg" else self._node(("neg", a))

    def mul(self, a: int, b: int) -> int:
        if not self.exact and (a in ZEROS or b in ZEROS):
            return ZERO
        if a == ONE or b == ONE:
            return b if a == ONE else a
        if a in self.values and b in self.values:
            return self.constant(self.values[a] * self.values[b])
        # Signs move outwards, where an addition absorbs them.
        if self.nodes[a][0] == "neg":
            return self.neg(self.mul(self.nodes[a][1], b))
        if self.nodes[b][0] == "neg":
            return self.neg(self.mul(a, self.nodes[b][1]))
        return self._node(("mul", a, b) if a < b else ("mul", b, a))

    def div(self, a: int, b: int) -> int:
        """A Jacobian divides many numbers by few, and a reciprocal is shared."""
        if not self.exact and a in ZEROS:
            return ZERO
        # Like XLA, it multiplies by the reciprocal of a constant.
        if (a in self.values and b in self.values) or (self.exact and b not in self.values):
            return self.apply("div", a, b)
        return self.mul(a, self.apply("div", ONE, b))

    def select(self, condition: int, if_false: int, if_true: int) -> int:
        if condition in self.values or if_false == if_true:
            return if_false if condition in ZEROS else if_true
        if self.nodes[condition][0] == "eq" and self.nodes[condition][2] == ZERO:
            return self.select(self.nodes[condition][1], if_true, if_false)
        return self._node(("select", condition, if_false, if_true))

    def sloped(self, a: int, b: int) -> int:
        """The value of a, with the slope of b. Only a graph that is differentiated minds b."""
        return a

    def power(self, a: int, exponent: int) -> int:
        if exponent < 0:
            return self.power(self.div(ONE, a), -exponent)
        if exponent <= 1:
            return a if exponent else ONE
        if a in ZEROS:
            return a if exponent % 2 else ZERO
        half = self.power(a, exponent // 2)
        return self.mul(self.mul(half, half), self.power(a, exponent % 2))

    def apply(self, operation: str, *operands: int) -> int:
        if all(operand in self.values for operand in operands):
            fold = _FOLD.get(operation) or getattr(np, operation)
            with np.errstate(all="ignore"):
                return self.constant(fold(*(self.values[operand] for operand in operands)))
        return self._node((operation, *operands))

    def _node(self, key: Node) -> int:
        number = self._numbers.setdefault(key, len(self.nodes))
        if number == len(self.nodes):
            if number > self.limit:
                raise Unsupported(f"more than {MAX_NODES:,} operations for each stage")
            self.nodes.append(key)
        return number
