"""Small array operations, written as XLA runs them best."""

import jax
import jax.numpy as jnp
import numpy as np


def largest(array: jax.Array) -> jax.Array:
    """The infinity norm, and NaN if an entry is NaN."""
    return jnp.max(jnp.abs(array), initial=0.0)


def norm(array: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(array**2))


def as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """A slice for consecutive indices, which XLA handles far better than a gather."""
    first = int(indices[0]) if len(indices) else 0
    consecutive = np.array_equal(indices, np.arange(first, first + len(indices)))
    return slice(first, first + len(indices)) if consecutive else indices


def scaled(value: jax.Array, scale: np.ndarray) -> jax.Array:
    """XLA would spend a pass over the array on a vector of ones."""
    return value * scale if np.any(scale != 1) else value


def times(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    return jnp.sum(matrices * vectors[:, None, :], axis=2)


def transposed_times(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    return jnp.sum(matrices * vectors[:, :, None], axis=1)
