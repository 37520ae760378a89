"""A circuit's fastest flying lap, solved offline as one periodic problem.

The car has all of the road and of its tyres' grip. Its first state is free. A constant copy of
that state runs beside it, and both ends of the lap must equal the copy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.envs.racing import limits, vehicle
from turbompc_gym.envs.racing.controller import CONTROL_SCALE, OFFSET, STATE_SCALE, TIME
from turbompc_gym.envs.racing.pace import lap_speeds
from turbompc_gym.envs.racing.reference import steady_cornering
from turbompc_gym.envs.racing.track import Track
from turbompc_gym.envs.racing.vehicle import Control, Motion
from turbompc_gym.solver import (
    Constraint,
    Guess,
    Options,
    Problem,
    Status,
    control_bounds,
    implicit,
    solve,
    state_bounds,
)

STATES = 8
SPACING = 3.0  # m, about
# In seconds. Without it, the controls that do not matter to the time would be undetermined.
SMOOTHING = np.array([0.02, 0.001, 0.001]) / CONTROL_SCALE**2
# Within what ends an episode or costs a reward.
LOWER = np.append([-np.inf, 4.0, -0.55, -np.inf, -np.inf, -np.inf, -1.0], np.full(STATES, -np.inf))
UPPER = np.append([np.inf, np.inf, 0.55, np.inf, np.inf, np.inf, 1.0], np.full(STATES, np.inf))
# A lap's line and speeds move much further from their guess than an MPC's do.
LAP_STATE_SCALE = STATE_SCALE * np.array([1, 3, 1, 3, 3, 20, 3, 20])
LAP_CONTROL_SCALE = CONTROL_SCALE * np.array([1, 5, 5])
DEFECT_UNITS = np.array([1.0, 1.0, 1.0, 1.0, 1000.0, 1.0, 1.0, 1.0])  # the load transfer's is in kN
SATURATION = 0.9  # 99.9% of the grip; at 1, the force has no slope left
# Hard rows can leave a hairpin's linearisation all but infeasible. These give under a millimetre.
SLACK_WEIGHT = 1e3
GUESS_SHARE = 0.7  # of the friction
OPTIONS = Options(tolerance=1e-3, max_iterations=500)


class Lap(NamedTuple):
    """It is a local minimum if the status is `SOLVED`, and otherwise no lap at all."""

    time: float  # s
    status: Status
    positions: np.ndarray  # (N + 1,), m along the centre line
    states: np.ndarray  # (N + 1, 8)
    controls: np.ndarray  # (N + 1, 3)


class Params(NamedTuple):
    friction: jax.Array
    length: jax.Array  # m, of an interval
    curvature: jax.Array  # (N,)
    room: jax.Array  # (N + 1, 2)


def _defect(
    x: jax.Array, u: jax.Array, x_next: jax.Array, u_next: jax.Array, p: Params, t: jax.Array
) -> jax.Array:
    start, end = (x[:STATES], u), (x_next[:STATES], u_next)
    moved = limits.defect(start, end, p.length, p.curvature[t], p.friction)
    return jnp.concatenate([moved / DEFECT_UNITS, x_next[STATES:] - x[STATES:]])


def _weaving(x: jax.Array, u: jax.Array, p: Params, t: jax.Array) -> jax.Array:
    """The brakes are weaker than the tyres, so a lap gains a little by weaving as it slows.

    Where it weaves hardly matters, which leaves the solver many nearly equal minima. This charge,
    in seconds, keeps it straight, and is no part of the lap's time.
    """
    braking = Control(*u).front_torque / vehicle.CONTROL_LOWER[2]
    return braking * Motion(*x[:STATES]).sideslip ** 2


def lap_problem(intervals: int) -> Problem:
    entries = np.arange(STATES + TIME)
    return Problem(
        horizon=intervals,
        state_dim=len(entries),
        control_dim=3,
        dynamics=implicit(_defect),
        cost=_weaving,
        terminal_cost=lambda x, u, p, t: x[TIME],
        coupling_cost=lambda x, u, x_next, u_next, p, t: SMOOTHING @ (u_next - u) ** 2,
        constraints=[
            state_bounds(
                lambda p, t: jnp.where(entries == OFFSET, -p.room[t, 0], LOWER),
                lambda p, t: jnp.where(entries == OFFSET, p.room[t, 1], UPPER),
                slack_weight=SLACK_WEIGHT,
            ),
            control_bounds(vehicle.CONTROL_LOWER, vehicle.CONTROL_UPPER),
            Constraint(
                lambda x, u, p, t: limits.saturations(x[:STATES], u, p.friction),
                upper=SATURATION**2,
                slack_weight=SLACK_WEIGHT,
                name="tyres",
            ),
            Constraint(
                lambda x, u, p, t: (x[:TIME] - x[STATES:]) / STATE_SCALE[:TIME],
                lower=0.0,
                upper=0.0,
                stages=[0, -1],
                name="periodic",
            ),
        ],
        state_scale=np.append(LAP_STATE_SCALE, LAP_STATE_SCALE[:TIME]),
        control_scale=LAP_CONTROL_SCALE,
        free_initial=entries[entries != TIME].tolist(),
    )


def minimum_lap(track: Track, friction: float) -> Lap:
    intervals = round(track.length / SPACING)
    places, length = np.linspace(0, track.length, intervals + 1, retstep=True)
    road = limits.Road(track)
    params = Params(
        jnp.array(friction), jnp.array(length), road.curvature(places), road.room(places)
    )
    speeds = lap_speeds(track, GUESS_SHARE * friction)
    tables = steady_cornering(track, speeds**2, friction)
    states, controls = (np.array(track.look_up(table, places)) for table in tables)
    states[1:, TIME] = np.cumsum(length / states[1:, 1])
    states = np.hstack([states, np.tile(states[0, :TIME], (intervals + 1, 1))])
    guess = Guess(states, np.clip(controls, vehicle.CONTROL_LOWER, vehicle.CONTROL_UPPER))
    found = solve(lap_problem(intervals), states[0], params, guess, options=OPTIONS)
    states, status = np.array(found.states[:, :STATES]), Status(int(found.status))
    return Lap(float(states[-1, TIME]), status, places, states, np.array(found.controls))
