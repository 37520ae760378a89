"""Turns a user's functions into pure ones, whose every traced input is an explicit argument."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from . import structure

# The numeric leaves of `params`, then the values that the problem's functions close over.
Theta = tuple[jax.Array, ...]

# Smaller constants stay inside the functions, where their zeros can be folded away.
_LARGEST_INLINE_CONSTANT = 4096


class Params:
    """A pytree's numeric leaves, apart from its structure and its other leaves."""

    def __init__(self, params: Any) -> None:
        leaves, self._structure = jax.tree.flatten(params)
        self._others = {i: leaf for i, leaf in enumerate(leaves) if not _is_numeric(leaf)}
        self.numbers: Theta = tuple(_widened(leaf) for leaf in leaves if _is_numeric(leaf))

    def rebuild(self, numbers: Sequence[jax.Array]) -> Any:
        remaining = iter(numbers)
        count = len(self._others) + len(self.numbers)
        leaves = [self._others[i] if i in self._others else next(remaining) for i in range(count)]
        return jax.tree.unflatten(self._structure, leaves)

    def signature(self) -> Hashable:
        """Equal for two pytrees that trace alike."""
        others = tuple(
            (i, leaf if isinstance(leaf, Hashable) else object())
            for i, leaf in self._others.items()
        )
        return self._structure, others, tuple((leaf.shape, leaf.dtype) for leaf in self.numbers)


@dataclass(frozen=True, eq=False)
class Traced:
    """A pure function of `(theta, *vectors, t)` with one array as its result."""

    name: str  # what messages call it
    jaxpr: core.Jaxpr
    constants: tuple[int | np.ndarray, ...]  # each is a value, or its place in theta
    leaves: int

    def __call__(self, theta: Theta, *arguments: jax.Array) -> jax.Array:
        constants = [theta[c] if isinstance(c, int) else c for c in self.constants]
        return jax.core.eval_jaxpr(self.jaxpr, constants, *theta[: self.leaves], *arguments)[0]

    @property
    def size(self) -> int:
        return int(np.prod(self.jaxpr.outvars[0].aval.shape))  # type: ignore[attr-defined]

    @property
    def polynomial(self) -> structure.Polynomial:
        vectors = len(self.jaxpr.invars) - self.leaves - 1
        inputs = [structure.CONSTANT] * self.leaves + [structure.VARIABLE] * vectors
        return structure.analyse(self.jaxpr, [*inputs, structure.TIME])[0]


class Tracing:
    """Traces the functions of one problem, and gathers what they close over."""

    def __init__(self, params: Params) -> None:
        self._params = params
        self.closed_over: list[Any] = []

    def trace(self, name: str, function: Callable[..., jax.Array], *sizes: int) -> Traced:
        """Traces `function(*vectors, p, t)` for vectors of these sizes."""

        def flat(numbers: Theta, vectors: list[jax.Array], t: jax.Array) -> jax.Array:
            return jnp.asarray(function(*vectors, self._params.rebuild(numbers), t), jnp.float64)

        numbers = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self._params.numbers)
        vectors = [jax.ShapeDtypeStruct((size,), np.float64) for size in sizes]
        closed = jax.make_jaxpr(flat)(numbers, vectors, jax.ShapeDtypeStruct((), np.int64))
        return Traced(name, closed.jaxpr, tuple(map(self._place, closed.consts)), len(numbers))

    def _place(self, constant: Any) -> int | np.ndarray:
        if not isinstance(constant, jax.core.Tracer) and _is_small_and_plain(constant):
            return np.array(constant)
        if not any(constant is known for known in self.closed_over):
            self.closed_over.append(constant)
        place = next(i for i, known in enumerate(self.closed_over) if constant is known)
        return len(self._params.numbers) + place


def _is_small_and_plain(constant: Any) -> bool:
    is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.extended)
    return not is_key and np.size(constant) <= _LARGEST_INLINE_CONSTANT


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, bool | int | float) or hasattr(leaf, "aval")


def _widened(leaf: Any) -> Any:
    if isinstance(leaf, bool | int | float | np.generic):
        leaf = np.asarray(leaf)
    narrow = jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype != np.float64
    return leaf.astype(np.float64) if narrow else leaf
