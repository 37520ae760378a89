"""The model that the MPC predicts with: one rigid body on two point feet.

The state is (position, roll/pitch/yaw, velocity, angular velocity) and the control is the force
of the floor on the left and on the right foot, in the world frame.
"""

import jax
import jax.numpy as jnp
import numpy as np

MASS = 33.34  # kg
GRAVITY = 9.81  # m/s^2
INERTIA = np.array([3.695, 3.421, 0.470])  # kg m^2, the diagonal
FEET = np.array([[0.0, 0.1185, 0.0], [0.0, -0.1185, 0.0]])  # m

REST_STATE = np.array([0.0, 0.0, 0.7032, *[0.0] * 9])
REST_FORCES = np.tile([0.0, 0.0, MASS * GRAVITY / 2], 2)
# A box in place of each foot's friction cone.
MIN_FORCES = np.tile([-240.0, -240.0, 0.0], 2)
MAX_FORCES = np.tile([240.0, 240.0, 400.0], 2)

_GYROSCOPIC = (np.roll(INERTIA, 1) - np.roll(INERTIA, -1)) / INERTIA  # (Iz - Iy) / Ix, and so on


def state_rate(state: jax.Array, forces: jax.Array, mass: float | jax.Array = MASS) -> jax.Array:
    position, angles, velocity, spin = state.reshape(4, 3)
    left, right = forces.reshape(2, 3)
    total = left + right
    acceleration = total / mass - np.array([0.0, 0.0, GRAVITY])
    # As in the paper, the torque is not rotated into the body frame.
    torque = jnp.cross(FEET[0], left) + jnp.cross(FEET[1], right) - jnp.cross(position, total)
    # Euler's equations. Each product of two variables adds to the Hessian's cost, so none repeats.
    spin_rate = torque / INERTIA - _GYROSCOPIC * (jnp.roll(spin, 1) * jnp.roll(spin, -1))
    return jnp.concatenate([velocity, _angle_rates(angles, spin), acceleration, spin_rate])


def _angle_rates(angles: jax.Array, spin: jax.Array) -> jax.Array:
    """The rates of ZYX Euler angles; singular at a pitch of 90 degrees."""
    roll, pitch, _ = angles
    yaw_rate = (jnp.sin(roll) * spin[1] + jnp.cos(roll) * spin[2]) / jnp.cos(pitch)
    pitch_rate = jnp.cos(roll) * spin[1] - jnp.sin(roll) * spin[2]
    return jnp.stack([spin[0] + jnp.sin(pitch) * yaw_rate, pitch_rate, yaw_rate])
