"""The integrator of the plants that are simulated in continuous time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

# RK4's stages: how far each looks along the last slope, and its weight.
_STAGES = np.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]])


def integrate(
    slope: Callable[[jax.Array, jax.Array], jax.Array], y: jax.Array, period: float, substeps: int
) -> jax.Array:
    """y' = slope(y, time) from time 0 to `period`, by classical Runge-Kutta steps."""
    length = period / substeps

    def substep(y: jax.Array, start: jax.Array) -> tuple[jax.Array, None]:
        # A loop over the stages compiles the model once, not four times.
        def stage(carry: tuple[jax.Array, jax.Array], row: jax.Array) -> tuple[tuple, None]:
            last, total = carry
            new = slope(y + row[0] * last, start + row[0])
            return (new, total + row[1] * new), None

        return jax.lax.scan(stage, (jnp.zeros_like(y), y), length * _STAGES)[0][1], None

    return jax.lax.scan(substep, y, jnp.asarray(length * np.arange(substeps)))[0]
