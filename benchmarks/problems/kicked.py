"""Nonlinear closed loops whose plant is kicked at each step, through the public `tg.solve`.

The kicks make bounds come and go, and keep every solve from starting at its answer. A lane is one
such loop. It begins with a converged plan, and each solve starts from the last plan, shifted.

To profile our side:

    loop = LOOPS["quadrotor"]()
    run, lanes = batched(loop, "converged"), loop.lanes(64)
    jax.block_until_ready(run(loop.params, lanes))
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import turbompc_gym as tg
from problems import larger
from turbompc_gym.envs.drone import START
from turbompc_gym.envs.humanoid.rigid_body import REST_STATE

STEPS = 40
TOLERANCE = 1e-6
LARGEST_GAP = 1e-3  # between closed loops that agree
ONE_ITERATION, CONVERGED = MODES = "one-iteration", "converged"
OPTIONS = MappingProxyType(
    {
        # The Hessian decides this step, and solvers regularise the exact one each in its own way.
        ONE_ITERATION: tg.Options(
            tolerance=TOLERANCE, max_iterations=1, step_length=1.0, hessian="gauss_newton"
        ),
        CONVERGED: tg.Options(tolerance=TOLERANCE),
    }
)


class Lanes(NamedTuple):
    """Each field has a leading axis of lanes."""

    plan: tg.Solution  # converged, at the start
    kicks: jax.Array  # (STEPS, states)
    place: jax.Array  # (), where the lane starts, in stages along a track


class Record(NamedTuple):
    """Each field has an entry for each step."""

    states: jax.Array  # after the kick
    controls: jax.Array  # the first of the plan that is made there
    status: jax.Array
    iterations: jax.Array
    active: jax.Array  # how many of the plan's rows have a multiplier


@dataclass(frozen=True)
class Loop:
    """A problem whose plant is its own model."""

    problem: tg.Problem
    start: np.ndarray
    params: Any
    kick: np.ndarray  # the size of each state's; the start has one too
    dt: float | None = None  # of a stage, if the dynamics are one step of `tg.rk4`
    guess: tg.Guess | None = None  # for the first plan

    def inputs(self, params: Any, x: jax.Array, u: jax.Array, place: jax.Array) -> tg.Inputs:
        """`u` is the control that the last plan has for this moment."""
        return tg.Inputs(x, params)

    def advance(self, x: jax.Array, plan: tg.Solution) -> jax.Array:
        return self.problem.dynamics.step(x, plan.controls[0], self.params, 0)

    def first_plan(self, offset: jax.Array, place: jax.Array) -> tg.Solution:
        return tg.solve(self.problem, self.start + offset, self.params, self.guess)

    def lanes(self, count: int) -> Lanes:
        """Each kick also takes back the one before. Kicks that add up to a random walk, and are
        large enough to reach the bounds, topple the unstable plants."""
        noise = np.random.default_rng(0).uniform(-1, 1, (count, STEPS + 1, len(self.kick)))
        kicks = jnp.asarray(self.kick * np.diff(noise, axis=1, prepend=0.0))
        places = jnp.arange(count, dtype=float)
        plans = jax.jit(jax.vmap(self.first_plan))(kicks[:, 0], places)
        if np.any(plans.status != tg.Status.SOLVED):
            raise RuntimeError(f"a first plan failed: {plans.summary()}")
        return Lanes(plans, kicks[:, 1:], places)


@dataclass(frozen=True, kw_only=True)
class Lap(Loop):
    """The racing MPC, which moves one node along the track at each step.

    Its dynamics are implicit, so the plant takes the plan's next state.
    """

    mpc: tg.Mpc

    def inputs(self, params: Any, x: jax.Array, u: jax.Array, place: jax.Array) -> tg.Inputs:
        observation = jnp.concatenate([x, u, self.mpc.spacing * place[None]])
        return self.mpc.inputs(observation, params)._replace(x0=x)

    def advance(self, x: jax.Array, plan: tg.Solution) -> jax.Array:
        return plan.states[1]

    def reference(self, place: jax.Array) -> Any:
        """The problem's parameters for a horizon that starts there."""
        return self.inputs(self.params, self.start, jnp.zeros(3), place).params

    def first_plan(self, offset: jax.Array, place: jax.Array) -> tg.Solution:
        ahead = self.reference(place)
        at = tg.Inputs(ahead.states[0] + offset, ahead, ahead.controls[0])
        return tg.solve(self.problem, at.x0, at.params, self.mpc.cold_guess(at), at.u0)


def closed_loop(loop: Loop, mode: str) -> Callable[[Any, Lanes], Record]:
    """One lane's, as a pure function of the MPC's parameters and the lane."""

    def run(params: Any, lane: Lanes) -> Record:
        def step(carry: tuple, kick: jax.Array) -> tuple[tuple, Record]:
            x, plan, place = carry
            x, place = loop.advance(x, plan) + kick, place + 1
            at = loop.inputs(params, x, plan.controls[1], place)
            plan = tg.solve(loop.problem, at.x0, at.params, plan.shift(), at.u0, OPTIONS[mode])
            active = jnp.count_nonzero(plan.multipliers)
            return (x, plan, place), Record(
                x, plan.controls[0], plan.status, plan.iterations, active
            )

        return jax.lax.scan(step, (lane.plan.states[0], lane.plan, lane.place), lane.kicks)[1]

    return run


def batched(loop: Loop, mode: str) -> Callable[[Any, Lanes], Record]:
    """All lanes' closed loops, as one compiled call."""
    return jax.jit(jax.vmap(closed_loop(loop, mode), (None, 0)))


def check_solved(record: Record, mode: str) -> None:
    allowed = [tg.Status.SOLVED] + [tg.Status.MAX_ITERATIONS] * (mode == ONE_ITERATION)
    if (failed := ~np.isin(record.status, allowed)).any():
        names = sorted({tg.Status(status).name for status in np.asarray(record.status)[failed]})
        raise RuntimeError(f"{failed.sum()} of our solves ended as {' or '.join(names)}")


def gaps(states: np.ndarray, expected: np.ndarray, lanes: Iterable[int] = ()) -> np.ndarray:
    """Each lane's largest difference at any step, as a share of that state's range in all lanes.

    `states` holds the given `lanes` of `expected`, or by default all.
    """
    differences = np.abs(states - expected[list(lanes) or slice(None)])
    return np.max(differences / np.ptp(expected, axis=(0, 1)), axis=(1, 2))


def cart_pole() -> Loop:
    return Loop(*larger.cart_pole(), kick=np.array([0.03, 0.05, 0.3, 1.5]), dt=0.05)


def quadrotor() -> Loop:
    return Loop(*larger.quadrotor(), kick=np.repeat([0.15, 0.0, 0.8, 2.0], [3, 4, 3, 3]), dt=0.05)


def chain() -> Loop:
    return Loop(*larger.chain(), kick=np.repeat([0.003, 0.15], [12, 9]), dt=0.05)


def drone() -> Loop:
    task = tg.make_task("drone")
    mpc, start = task.mpc(), np.append(START, np.zeros(3))
    guess, kick = mpc.cold_guess(tg.Inputs(start)), np.repeat([0.005, 0.003], 3)
    return Loop(mpc.problem, start, _default_weights(mpc), kick, guess=guess)


def humanoid() -> Loop:
    task = tg.make_task("humanoid")
    mpc, kick = task.mpc(), np.repeat([0.002, 0.005, 0.1, 0.7, 0.3], [3, 3, 2, 1, 3])
    guess = mpc.cold_guess(tg.Inputs(REST_STATE))
    return Loop(mpc.problem, REST_STATE, _default_weights(mpc), kick, task.dt, guess)


def racing() -> Loop:
    mpc, kick = tg.make_task("racing").mpc(), np.array([0.02, 0.05, 0.002, 0, 0, 0.05, 0.005, 0])
    return Lap(mpc.problem, np.zeros(8), _default_weights(mpc), kick, mpc=mpc)


def _default_weights(mpc: tg.Mpc) -> dict[str, np.ndarray]:
    return {name: np.asarray(weight.value, float) for name, weight in mpc.weights.items()}


LOOPS: dict[str, Callable[[], Loop]] = {
    "cart-pole": cart_pole,
    "quadrotor": quadrotor,
    "chain": chain,
    "drone": drone,
    "humanoid": humanoid,
    "racing": racing,
}
