"""The linear task's closed-loop rollout, through the public `tg.solve`."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from turns import Run, in_turns, timed

import turbompc_gym as tg

STEPS = 50

Controller = Callable[[np.ndarray], np.ndarray]
"""From a state to its first control."""


class Case(NamedTuple):
    """The defaults are the nominal sizes."""

    batch: int = 64
    horizon: int = 40
    states: int = 8
    controls: int = 4
    u_max: float = 1.0
    tolerance: float = 1e-5

    def task(self, seed: int = 0) -> Any:
        sizes = {"state_dim": self.states, "control_dim": self.controls}
        return tg.make_task("linear", **sizes, u_max=self.u_max, system_seed=seed)

    def starts(self) -> np.ndarray:
        return np.resize(self.task().evaluation_options["state"], (self.batch, self.states))


class Timing(NamedTuple):
    microseconds: float  # for one step of one problem
    costs: np.ndarray  # minus the return of each lane that ran
    compile_seconds: float = 0.0
    buffer_bytes: int = 0


class Compiled(NamedTuple):
    run: Run
    costs: np.ndarray
    compile_seconds: float
    buffer_bytes: int


def rollout_costs(case: Case, warm: bool = True, **options: Any) -> Callable[..., jax.Array]:
    """Maps the MPC's weights and the starts to each lane's cost: NaN if a solve failed."""
    task = case.task()
    problem = task.mpc(horizon=case.horizon).problem
    settings = tg.Options(tolerance=case.tolerance, **options)

    def lane(theta: jax.Array, start: jax.Array) -> jax.Array:
        def solve(x: jax.Array, guess: tg.Solution | None) -> tg.Solution:
            return tg.solve(problem, x, {"state": theta}, guess, options=settings)

        def step(carry: Any, _: None) -> tuple[Any, jax.Array]:
            x, guess = carry
            plan = solve(x, guess if warm else None)
            x, u = task.advance(x, plan.controls[0]), plan.controls[0]
            cost = jnp.where(plan.status == tg.Status.SOLVED, x @ x + u @ u, jnp.nan)
            return (x, plan.shift()), cost

        # A guess that is not finite acts as none.
        shapes = jax.eval_shape(solve, start, None)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        blank = blank._replace(states=blank.states + jnp.nan)
        return jax.lax.scan(step, (start, blank), length=STEPS)[1].sum()

    return jax.vmap(lane, (None, 0))


def compile_ours(case: Case, gradient: bool = False, **options: Any) -> Compiled:
    """The whole batch's closed loop as one call."""
    costs = rollout_costs(case, **options)

    def mean_cost(theta: jax.Array, starts: jax.Array) -> tuple[jax.Array, jax.Array]:
        each = costs(theta, starts)
        return each.mean(), each

    function = jax.grad(mean_cost, has_aux=True) if gradient else mean_cost
    arguments = jnp.ones(case.states), jnp.asarray(case.starts())
    began = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    compile_seconds = time.perf_counter() - began
    result, each = compiled(*arguments)
    if not np.all(np.isfinite(result)):
        raise RuntimeError(f"a solve or its derivative failed in {case}")
    run = timed(lambda: compiled(*arguments), case.batch * STEPS)
    buffers = compiled.memory_analysis().temp_size_in_bytes
    return Compiled(run, np.asarray(each), compile_seconds, buffers)


def time_ours(case: Case, gradient: bool = False, **options: Any) -> Timing:
    """With no peer to take turns with."""
    run, *others = compile_ours(case, gradient, **options)
    return Timing(in_turns({"ours": run})["ours"], *others)


def lane_by_lane(case: Case) -> Run:
    """The same problems with no batch: a call is one lane's closed loop."""
    costs, theta = jax.jit(rollout_costs(case)), jnp.ones(case.states)
    starts = [jnp.asarray(start[None]) for start in case.starts()]
    if not np.isfinite([costs(theta, start) for start in starts]).all():
        raise RuntimeError(f"a solve failed in {case}")
    return timed(lambda: [costs(theta, start) for start in starts], case.batch * STEPS)


class StepByStep:
    """Our solver as the peers are called: from Python, for one step of one problem."""

    def __init__(self, case: Case) -> None:
        problem, theta = case.task().mpc(horizon=case.horizon).problem, np.ones(case.states)
        options = tg.Options(tolerance=case.tolerance)

        def step(x: jax.Array, guess: tg.Solution | None) -> tuple[jax.Array, tg.Solution]:
            plan = tg.solve(problem, x, {"state": theta}, guess, options=options)
            return jnp.where(plan.status == tg.Status.SOLVED, plan.controls, jnp.nan), plan.shift()

        self._step, self._guess = jax.jit(step), None
        self.planned = np.zeros(0)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        controls, self._guess = self._step(x, self._guess)
        self.planned = np.asarray(controls)
        return self.planned[0]


def closed_loop(case: Case, control: Controller, lanes: int | None = None) -> Timing:
    """Runs the first `lanes` lanes, one after another. Only the controller is timed."""
    task, costs, spent = case.task(), [], 0.0
    for x in case.starts()[:lanes]:
        costs.append(0.0)
        for _ in range(STEPS):
            began = time.perf_counter()
            u = control(x)
            spent += time.perf_counter() - began
            x = task.advance(x, u)
            costs[-1] += x @ x + u @ u
    return Timing(1e6 * spent / len(costs) / STEPS, np.array(costs))


def active_share(case: Case) -> float:
    """Of the closed loop's QPs, those whose plan has a control within 0.1% of its bound."""
    ours, active = StepByStep(case), []

    def control(x: np.ndarray) -> np.ndarray:
        u = ours(x)
        active.append(np.abs(ours.planned).max() > 0.999 * case.u_max)
        return u

    closed_loop(case, control)
    return float(np.mean(active))
