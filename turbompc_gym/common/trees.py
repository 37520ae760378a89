"""Pytrees of arrays."""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

PyTree: TypeAlias = Any
"""Arrays in nested tuples, lists and dicts, in a structure that only the caller knows."""
Tree = TypeVar("Tree")


def select(condition: ArrayLike, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` on two pytrees, by one flag or by a flag for each row of their leaves."""
    shape = np.shape(condition)

    def choose(a: jax.Array, b: jax.Array) -> jax.Array:
        if a is b:
            return a
        flags = jnp.reshape(condition, shape + (1,) * (a.ndim - len(shape))) if shape else condition
        return jnp.where(flags, a, b)

    return jax.tree.map(choose, if_true, if_false)


def take(tree: Tree, index: object) -> Tree:
    """`leaf[index]` of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: Sequence[Tree]) -> Tree:
    """One pytree of NumPy arrays, with a row for each of `trees`."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def zeros_for(shapes: Tree, lanes: tuple[int, ...]) -> Tree:
    """NumPy zeros for a result of `jax.eval_shape`, with the axes `lanes` in front."""
    return jax.tree.map(lambda leaf: np.zeros(lanes + leaf.shape, leaf.dtype), shapes)


def strongly_typed(tree: Tree) -> Tree:
    """A weakly typed leaf turns strong after one step, which would cost a second trace."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), tree)


def to_host(tree: PyTree) -> PyTree:
    """Writable NumPy copies: wrappers edit observations in place."""
    return jax.tree.map(np.array, tree)
