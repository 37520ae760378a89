"""The states and controls that follow a track's centre line at a moderate speed."""

import numpy as np

from turbompc_gym.envs.racing import vehicle as car
from turbompc_gym.envs.racing.pace import Sweep, squared_speeds
from turbompc_gym.envs.racing.track import Track

TOP_SPEED = 30.0  # m/s
CORNERING = 0.6 * car.GRAVITY  # m/s^2
ACCELERATION = 2.5  # m/s^2
BRAKING = 4.0  # m/s^2
FRONT_BRAKE_SHARE = 0.7


def reference(track: Track) -> tuple[np.ndarray, np.ndarray]:
    """Tables of states, (n, 8), and controls, (n, 3)."""
    sweeps = [Sweep(1, ACCELERATION), Sweep(-1, BRAKING)]
    squared = squared_speeds(track, np.array([CORNERING]), TOP_SPEED, sweeps)[:, 0]
    smooth = np.convolve(np.pad(squared, 4, mode="wrap"), np.full(9, 1 / 9), mode="valid")
    return steady_cornering(track, smooth, 1.0)


def steady_cornering(
    track: Track, squared: np.ndarray, friction: float
) -> tuple[np.ndarray, np.ndarray]:
    """The states and controls along the centre line at these squared speeds."""
    curvature = track.curvature
    speed = np.sqrt(squared)
    acceleration = (np.roll(squared, -1) - np.roll(squared, 1)) / (4 * track.spacing)

    # Fiala's law, inverted: the share of an axle's stiffness that is left at this cornering force.
    z = 1 - np.cbrt(1 - np.minimum(squared * np.abs(curvature) / (friction * car.GRAVITY), 0.95))
    softening = 1 - z + z**2 / 3
    front_force = car.MASS * squared * curvature * car.REAR_ARM / car.WHEELBASE
    rear_force = car.MASS * squared * curvature * car.FRONT_ARM / car.WHEELBASE
    front_slip = front_force / (car.FRONT_STIFFNESS * softening)
    rear_slip = rear_force / (car.REAR_STIFFNESS * softening)
    resistance = car.DRAG * squared + front_force * front_slip + rear_force * rear_slip
    push = car.MASS * acceleration + resistance
    front_push = FRONT_BRAKE_SHARE * np.minimum(push, 0)
    rear_push = push - front_push

    sideslip = car.REAR_ARM * curvature - rear_slip
    rim_speed = speed * np.cos(sideslip) * (1 + rear_push / (car.REAR_STIFFNESS * softening))
    load_transfer = car.MASS_HEIGHT * car.MASS * acceleration / car.WHEELBASE
    steering = car.WHEELBASE * curvature + front_slip - rear_slip
    states = [speed * curvature, speed, sideslip, rim_speed / car.WHEEL_RADIUS, load_transfer]
    controls = [steering, car.WHEEL_RADIUS * rear_push, car.WHEEL_RADIUS * front_push]
    return np.column_stack([*states, np.zeros((len(speed), 3))]), np.column_stack(controls)
