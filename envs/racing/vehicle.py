"""A single-track car with Fiala tyres, in coordinates that follow the track.

Left is positive for the yaw rate, the sideslip, the offset, the course error, the steering angle
and the curvature. The model needs a positive speed and curvature * offset < 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

GRAVITY = 9.81  # m/s^2
MASS = 2000.0  # kg
YAW_INERTIA = 3900.0  # kg m^2
FRONT_ARM = 1.38  # m, from the centre of mass to the front axle
REAR_ARM = 1.49  # m
WHEELBASE = FRONT_ARM + REAR_ARM
MASS_HEIGHT = 0.5  # m
WHEEL_RADIUS = 0.36  # m
DRIVELINE_INERTIA = 8.0  # kg m^2
FRONT_STIFFNESS = 150_000.0  # N per unit slip
REAR_STIFFNESS = 230_000.0  # N per unit slip
LOAD_LAG = 0.1  # s
DRAG = 0.45  # N s^2/m^2

# Steering (rad), rear torque and front brake torque (N m).
CONTROL_LOWER = np.array([-0.5, -1500.0, -4000.0])
CONTROL_UPPER = np.array([0.5, 3000.0, 0.0])


class Motion(NamedTuple):
    """The state x, entry by entry."""

    yaw_rate: jax.Array  # r, rad/s
    speed: jax.Array  # v, m/s
    sideslip: jax.Array  # beta, rad
    wheel_speed: jax.Array  # omega, rad/s, of the rear axle
    load_transfer: jax.Array  # dFz, N, from the front axle to the rear
    offset: jax.Array  # e, m from the centre line
    course_error: jax.Array  # dphi, rad from the centre line's tangent to the velocity
    time: jax.Array  # t, s


class Control(NamedTuple):
    """The control u, entry by entry."""

    steering: jax.Array  # delta, rad
    rear_torque: jax.Array  # tau_r, N m
    front_torque: jax.Array  # tau_f <= 0, N m


class Car(NamedTuple):
    """What a plant may change."""

    mass: float | jax.Array = MASS
    yaw_inertia: float | jax.Array = YAW_INERTIA
    front_stiffness: float | jax.Array = FRONT_STIFFNESS
    rear_stiffness: float | jax.Array = REAR_STIFFNESS
    drag: float | jax.Array = DRAG


NOMINAL = Car()


class Axle(NamedTuple):
    """The force on an axle in the body frame, N, and how hard its tyres work."""

    x: jax.Array
    y: jax.Array
    # Fiala's z: the force is the share 1 - (1 - z)^3 of the grip, and the tyre slides beyond 1.
    saturation: jax.Array


def axles(
    motion: Motion,
    control: Control,
    front_friction: float | jax.Array,
    rear_friction: float | jax.Array,
    car: Car = NOMINAL,
) -> tuple[Axle, Axle]:
    """The front and the rear."""
    r, v, beta, omega, load, *_ = motion
    forward, sideways = v * jnp.cos(beta), v * jnp.sin(beta)
    front_grip = front_friction * (car.mass * GRAVITY * REAR_ARM / WHEELBASE - load)
    rear_grip = rear_friction * (car.mass * GRAVITY * FRONT_ARM / WHEELBASE + load)
    return (
        _front(forward, sideways + FRONT_ARM * r, control, front_grip, car.front_stiffness),
        _rear(forward, sideways - REAR_ARM * r, omega, rear_grip, car.rear_stiffness),
    )


def rates(
    motion: Motion,
    control: Control,
    curvature: ArrayLike,
    front_friction: float | jax.Array,
    rear_friction: float | jax.Array,
    car: Car = NOMINAL,
) -> tuple[Motion, jax.Array]:
    """The time derivatives of the state and of the distance along the track."""
    r, v, beta, _, load, offset, course, _ = motion
    cos_beta, sin_beta = jnp.cos(beta), jnp.sin(beta)
    front, rear = axles(motion, control, front_friction, rear_friction, car)
    (front_x, front_y, _), (rear_x, rear_y, _) = front, rear
    total_x, total_y = front_x + rear_x, front_y + rear_y
    turn = (total_y * cos_beta - total_x * sin_beta) / (car.mass * v)
    progress = v * jnp.cos(course) / (1 - curvature * offset)
    derivative = Motion(
        yaw_rate=(FRONT_ARM * front_y - REAR_ARM * rear_y) / car.yaw_inertia,
        speed=(total_x * cos_beta + total_y * sin_beta - car.drag * v**2) / car.mass,
        sideslip=turn - r,
        wheel_speed=(control.rear_torque - WHEEL_RADIUS * rear_x) / DRIVELINE_INERTIA,
        load_transfer=(MASS_HEIGHT * total_x / WHEELBASE - load) / LOAD_LAG,
        offset=v * jnp.sin(course),
        course_error=turn - curvature * progress,
        time=jnp.ones_like(v),
    )
    return derivative, progress


def _front(
    forward: jax.Array, sideways: jax.Array, control: Control, grip: jax.Array, stiffness: ArrayLike
) -> Axle:
    """From the axle's velocity in the body frame."""
    cos, sin = jnp.cos(control.steering), jnp.sin(control.steering)
    # Braking takes at most 95% of the grip, so some is always left for steering.
    share = 0.95 * jnp.tanh(control.front_torque / (0.95 * WHEEL_RADIUS * grip))
    slip = (sideways * cos - forward * sin) / jnp.sqrt((forward * cos + sideways * sin) ** 2 + 1)
    along = share * grip
    gain, z = _force_per_slip(stiffness, grip * jnp.sqrt(1 - share**2), slip**2)
    across = -gain * slip
    return Axle(along * cos - across * sin, along * sin + across * cos, z)


def _rear(
    forward: jax.Array,
    sideways: jax.Array,
    wheel_speed: jax.Array,
    grip: jax.Array,
    stiffness: ArrayLike,
) -> Axle:
    rolling = jnp.sqrt(forward**2 + 1)  # the 1 keeps the slips finite at rest
    slip_x, slip_y = (WHEEL_RADIUS * wheel_speed - forward) / rolling, sideways / rolling
    gain, z = _force_per_slip(stiffness, grip, slip_x**2 + slip_y**2)
    return Axle(gain * slip_x, -gain * slip_y, z)


def _force_per_slip(
    stiffness: ArrayLike, grip: jax.Array, slip_squared: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Fiala's force over the total slip, and z. The branches meet to the second derivative."""
    z = stiffness * jnp.sqrt(slip_squared + 1e-6) / (3 * grip)
    return jnp.where(z < 1, 1 - z + z**2 / 3, 1 / (3 * z)) * stiffness, z
