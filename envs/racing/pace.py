"""A point mass's fastest speeds along the centre line."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from turbompc_gym.envs.racing import vehicle as car
from turbompc_gym.envs.racing.track import Track

DRIVE = car.CONTROL_UPPER[1] / car.WHEEL_RADIUS / car.MASS  # m/s^2
BRAKES = -car.CONTROL_LOWER[1:].sum() / car.WHEEL_RADIUS / car.MASS  # m/s^2
DRAG = car.DRAG / car.MASS  # 1/m


class Sweep(NamedTuple):
    """Forwards, what the car can accelerate to; backwards, what it can brake from."""

    direction: int
    limit: float | np.ndarray  # m/s^2, on a straight
    drag: float = 0.0  # 1/m; it helps a backward sweep and hinders a forward one


def squared_speeds(
    track: Track, grips: np.ndarray, top_speed: float, sweeps: Iterable[Sweep]
) -> np.ndarray:
    """The cornering limit, lowered by each sweep within a friction ellipse.

    There is a column for each grip, in m/s^2.
    """
    curvature = np.abs(track.curvature)[:, None]
    squared = np.minimum(top_speed**2, grips / np.maximum(curvature, 1e-6))
    count = len(squared)
    for direction, limit, drag in sweeps:
        # No sweep lowers the slowest place, so one lap from there is enough.
        slowest = int(squared[:, 0].argmin())
        for step in range(count):
            here = (slowest + direction * step) % count
            ahead, now = (here + direction) % count, squared[here]
            room = np.sqrt(np.maximum(0.0, 1 - (now * curvature[here] / grips) ** 2))
            reached = now + 2 * track.spacing * (limit * room - direction * drag * now)
            squared[ahead] = np.minimum(squared[ahead], reached)
    return squared


def braking_speeds(track: Track, frictions: np.ndarray) -> np.ndarray:
    """The highest from which the car can brake for all that lies ahead, a column a friction."""
    grips = car.GRAVITY * frictions
    return np.sqrt(squared_speeds(track, grips, np.sqrt(DRIVE / DRAG), [_braking(grips)]))


def lap_speeds(track: Track, friction: float) -> np.ndarray:
    """Of a flying lap. The driven axle carries about half of the weight."""
    grips = np.array([car.GRAVITY * friction])
    sweeps = [_braking(grips), Sweep(1, np.minimum(DRIVE, grips / 2), DRAG)]
    return np.sqrt(squared_speeds(track, grips, np.sqrt(DRIVE / DRAG), sweeps)[:, 0])


def _braking(grips: np.ndarray) -> Sweep:
    return Sweep(-1, np.minimum(BRAKES, grips), DRAG)
