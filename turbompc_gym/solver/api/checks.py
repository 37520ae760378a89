"""The argument checks that have to let traced values through."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from turbompc_gym.common.arguments import check_numbers

from ..runtime.jax_internals import is_traced

Numbers = ArrayLike | Sequence["Numbers"]


def known_value(name: str, value: object) -> np.ndarray | None:
    """The numbers in `value`, or None if they are only known when the problem is solved."""
    if callable(value) or is_traced(value):
        return None
    if value is None:  # NumPy would read it as NaN
        raise TypeError(f"{name} must be a number or an array of numbers, not None")
    return check_numbers(name, value).copy(order="K")


def real_array(name: str, value: Any) -> jax.Array:
    if not hasattr(value, "dtype"):
        value = (jnp if is_traced(value) else np).asarray(value)
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{name} must hold real numbers, not {value!r}")
    return value if value.dtype == np.float64 else value.astype(np.float64)


def real_vector(name: str, value: object, size_name: str, size: int) -> jax.Array:
    vector = real_array(name, value)
    if vector.shape == () and size == 1:
        return vector.reshape(1)
    if vector.shape != (size,):
        hint = "; for a batch, use jax.vmap" if vector.shape[-1:] == (size,) else ""
        raise ValueError(f"{name} has shape {vector.shape}, but {size_name} is {size}{hint}")
    return vector
