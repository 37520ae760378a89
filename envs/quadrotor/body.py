"""A rigid body on four rotors.

The state is the position, the attitude as a quaternion (w, x, y, z) from the body to the world, the
velocity, and the body rates. z is up. The numbers are those of the Agilicious "Kingfisher" of the
University of Zurich's Robotics and Perception Group, from its parameter file kingfisher.yaml.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

GRAVITY = 9.81  # m/s^2
MASS = 0.75  # kg
INERTIA = np.array([2.5e-3, 2.1e-3, 4.3e-3])  # kg m^2, the diagonal
# Front right, back left, back right and front left, m.
ROTORS = np.array([[0.0775, -0.1, 0], [-0.0775, 0.1, 0], [-0.0775, -0.1, 0], [0.0775, 0.1, 0]])
YAW_TORQUES = 0.022 * np.array([-1.0, -1.0, 1.0, 1.0])  # N m for each N of thrust
MAX_THRUST = 8.5  # N a rotor
ROTOR_LAG = 0.033  # s
# From the four thrusts to their sum and the torques about the body's axes.
MIXER = np.array([np.ones(4), ROTORS[:, 1], -ROTORS[:, 0], YAW_TORQUES])

POSITION, ATTITUDE, VELOCITY, SPIN = slice(0, 3), slice(3, 7), slice(7, 10), slice(10, 13)
STATES = 13


class Body(NamedTuple):
    mass: ArrayLike  # kg
    inertia: ArrayLike  # (3,), kg m^2
    drag: ArrayLike  # (3,), N s/m along the body's axes
    wind: ArrayLike  # (3,), m/s


def rotation(attitude: jax.Array) -> jax.Array:
    """The matrix whose columns are the body's axes."""
    w, x, y, z = attitude
    return jnp.array(
        [
            [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
            [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
            [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
        ]
    )


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """Of two quaternions."""
    vector = a[0] * b[1:] + b[0] * a[1:] + jnp.cross(a[1:], b[1:])
    return jnp.append(a[0] * b[0] - jnp.sum(a[1:] * b[1:]), vector)


def state_rate(x: jax.Array, thrusts: jax.Array, body: Body, force: ArrayLike = 0.0) -> jax.Array:
    """`force` is any further one, in the body's frame."""
    axes, spin = rotation(x[ATTITUDE]), x[SPIN]
    # Sums of products, which XLA fuses, where it would call a matrix routine for each `@`.
    wrench = jnp.sum(MIXER * thrusts, axis=1)
    airspeed = jnp.sum(axes.T * (x[VELOCITY] - body.wind), axis=1)
    in_body = np.array([0.0, 0.0, 1.0]) * wrench[0] - body.drag * airspeed + force
    acceleration = jnp.sum(axes * in_body, axis=1) / body.mass - np.array([0.0, 0.0, GRAVITY])
    turning = product(x[ATTITUDE], jnp.append(0.0, spin)) / 2
    spin_rate = (wrench[1:] - jnp.cross(spin, body.inertia * spin)) / body.inertia
    return jnp.concatenate([x[VELOCITY], turning, acceleration, spin_rate])
