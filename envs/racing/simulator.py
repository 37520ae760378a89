"""One control period of the car, integrated in time."""

import jax
import jax.numpy as jnp

from turbompc_gym.envs.integration import integrate
from turbompc_gym.envs.racing.track import Track
from turbompc_gym.envs.racing.vehicle import (
    CONTROL_LOWER,
    CONTROL_UPPER,
    NOMINAL,
    Car,
    Control,
    Motion,
    rates,
)

PERIOD = 0.1  # s
# The wheel speed's eigenvalue is about -3800 / v, so RK4 is stable down to 3.4 m/s with this step.
SUBSTEP = 0.0025  # s
RAMP = 3.0  # m over which the control moves to the action


def advance(
    track: Track,
    x: jax.Array,
    position: jax.Array,
    control: jax.Array,
    target: jax.Array,
    friction: jax.Array,
    car: Car = NOMINAL,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The state, position and control one period later, as the control ramps to `target`."""

    def control_at(now: jax.Array) -> jax.Array:
        share = jnp.clip((now - position) / RAMP, 0.0, 1.0)
        return jnp.clip(control + share * (target - control), CONTROL_LOWER, CONTROL_UPPER)

    def slope(y: jax.Array, _: jax.Array) -> jax.Array:
        curvature = track.look_up(track.curvature, y[-1])
        applied = Control(*control_at(y[-1]))
        derivative, progress = rates(Motion(*y[:-1]), applied, curvature, friction, friction, car)
        return jnp.stack([*derivative, progress])

    y = integrate(slope, jnp.append(x, position), PERIOD, round(PERIOD / SUBSTEP))
    return y[:-1], y[-1], control_at(y[-1])
