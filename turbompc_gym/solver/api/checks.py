"""The one argument check that has to know about tracing."""

from typing import Any

import jax
import numpy as np

from turbompc_gym.common.arguments import check_numbers


def known_value(name: str, value: Any) -> np.ndarray | None:
    """The numbers in `value`, or None if they are only known when the problem is solved."""
    if callable(value) or any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    if value is None:  # NumPy would read it as NaN
        raise TypeError(f"{name} must be a number or an array of numbers, not None")
    return check_numbers(name, value).copy(order="K")
