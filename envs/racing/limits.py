"""What the adaptive MPC and the offline lap share: driving at the limit, node by node."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from turbompc_gym.envs.racing import vehicle
from turbompc_gym.envs.racing.track import Track
from turbompc_gym.envs.racing.vehicle import NOMINAL, Car, Control, Motion
from turbompc_gym.solver.runtime.closures import as_data

# The share of each state's slope that is taken at an interval's end. The trapezoid rule would let
# the wheel speed and the load transfer ring, so those two take backward Euler steps.
_AT_THE_END = np.array([0.5, 0.5, 0.5, 1.0, 1.0, 0.5, 0.5, 0.5])
REACH = 0.7  # of the way to a turn's centre, where offsets lose their meaning


def defect(
    start: tuple[jax.Array, jax.Array],
    end: tuple[jax.Array, jax.Array],
    length: jax.Array | float,
    curvature: jax.Array,
    friction: jax.Array,
    car: Car = NOMINAL,
) -> jax.Array:
    """Zero where the state and control `end` follow from `start`, over an interval of the track."""

    def per_metre(x: jax.Array, u: jax.Array) -> jax.Array:
        rates, progress = vehicle.rates(Motion(*x), Control(*u), curvature, friction, friction, car)
        return jnp.stack(rates) / progress

    slope = (1 - _AT_THE_END) * per_metre(*start) + _AT_THE_END * per_metre(*end)
    return end[0] - start[0] - length * slope


def saturations(x: jax.Array, u: jax.Array, friction: jax.Array, car: Car = NOMINAL) -> jax.Array:
    """The squares of both axles' `saturation`, which are smooth where a tyre does not slip."""
    axles = vehicle.axles(Motion(*x), Control(*u), friction, friction, car)
    return jnp.stack([axle.saturation**2 for axle in axles])


class Road:
    """A track, as seen from nodes that are any distance apart."""

    def __init__(self, track: Track) -> None:
        self.track, self._mean = track, np.array([track.curvature.mean()])
        # The heading, less the lap's even share of it, so that the table is periodic.
        excess = track.curvature - self._mean
        self._turned = track.spacing * (np.cumsum(excess) - excess / 2)
        reach = REACH / np.maximum(track.curvature[:, None] * [-1, 1], 1e-9)
        self._widths = np.minimum(track.widths, reach)

    def curvature(self, places: ArrayLike) -> jax.Array:
        """The mean over each interval, which cannot miss a turn between two nodes."""
        turns = jnp.diff(self.track.look_up(self._turned, places))
        return turns / jnp.diff(places) + as_data(self._mean)[0]

    def room(self, places: ArrayLike) -> jax.Array:
        """Metres to the right and to the left of each node."""
        return self.track.look_up(self._widths, places)
