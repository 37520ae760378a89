"""The racing MPC at long horizons: a real-time iteration beside OSQP's, and a cold solve.

Run: python benchmarks/racing_horizon.py [--horizons N ...] [--cold N]

The car drives on the oval with the tuned weights, and every solver gets the same plan at each step.
OSQP needs a convex QP, so the comparison uses the cost's Hessian, as the paper does; the column
"default" is the policy as it is, with the Lagrangian's. Times are medians, in milliseconds.
"""

import argparse
import dataclasses
import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from peers.racing_osqp import OsqpIteration

import turbompc_gym as tg

TASK = tg.make_task("racing")
START = TASK.reset(jax.random.key(0), {"friction": np.array(1.05)})
DRIVE = jax.jit(lambda state, action: TASK.step(state, action, jax.random.key(0)).state)
AGREEMENT = 1e-3  # of the two plans, in scaled variables
TIGHT = {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 4000}
COLUMNS = (
    "N",
    "default",
    "cost's Hessian",
    "with OSQP",
    "of which in OSQP",
    "ratio",
    "OSQP's iterations",
    "plans differ by",
    "with OSQP at 1e-6",
)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - began


def compare(horizon: int, steps: int) -> list[str]:
    policy = tg.make_policy(TASK, weights="tuned", horizon=horizon)
    mpc, weights = policy.mpc, policy.weights(policy.parameters, TASK.observe(START))

    def iteration(options: tg.Options) -> Callable[..., Any]:
        def run(plan: tg.Solution, planned_at: jax.Array, observation: jax.Array) -> Any:
            inputs = mpc.inputs(observation, weights)
            guess = mpc.shift(plan, planned_at, observation)
            solution = tg.solve(mpc.problem, inputs.x0, inputs.params, guess, inputs.u0, options)
            return solution, inputs, guess

        return jax.jit(run)

    default = iteration(policy.options)
    convex = iteration(dataclasses.replace(policy.options, hessian="gauss_newton"))
    state, observation = START, TASK.observe(START)
    plan = jax.jit(policy.initial_state)(observation).plan
    plan, inputs, _ = iteration(dataclasses.replace(policy.options, **mpc.first_options))(
        plan, observation, observation
    )
    osqp = OsqpIteration(mpc.problem, inputs, plan)
    rows, checked = [], np.nan
    for step in range(steps + 1):  # the first compiles, warms OSQP up and checks the answers
        state = DRIVE(state, mpc.action(plan))
        arguments = plan, observation, (observation := jax.block_until_ready(TASK.observe(state)))
        (plan, inputs, guess), default_time = timed(default, *arguments)
        (ours, _, _), our_time = timed(convex, *arguments)
        if not (policy.succeeded(plan) and policy.succeeded(ours)):
            raise SystemExit(f"N = {horizon}: an iteration failed\n{ours.summary()}")
        inputs, guess, ours = jax.device_get((inputs, guess, ours))
        if step == 0:
            with osqp.settings(**TIGHT):
                checked = osqp.distance(osqp(inputs, guess, policy.options.step_length), ours)
            if not checked < AGREEMENT:
                raise SystemExit(f"N = {horizon}: the two plans differ by {checked:.1e}")
            continue
        theirs, their_time = timed(osqp, inputs, guess, policy.options.step_length)
        times = 1e3 * np.array([default_time, our_time, their_time, osqp.solver_seconds])
        rows.append([*times, osqp.iterations, osqp.distance(theirs, ours)])
    *times, iterations, distance = np.median(rows, axis=0)
    cells = [horizon, *(f"{value:.3g}" if value < 1000 else f"{value:.0f}" for value in times)]
    cells += [f"{times[2] / times[1]:.0f}", f"{iterations:.0f}", f"{distance:.0e}"]
    return [*map(str, cells), f"{checked:.0e}"]


def cold_solve(horizon: int) -> dict[str, Any]:
    """From the reference to the solver's default tolerance. The peak is the whole process's."""
    policy = tg.make_policy(TASK, weights="tuned", horizon=horizon, options=tg.Options())
    solve, arguments = jax.jit(policy.plan), (policy.parameters, TASK.observe(START))
    _, first = timed(solve, *arguments)
    solution, seconds = timed(solve, *arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "horizon": horizon,
        "status": tg.Status(int(solution.status)).name,
        "sqp_iterations": int(solution.iterations),
        "qp_iterations": int(solution.qp_iterations),
        "seconds": round(seconds, 3),
        "compile_seconds": round(first - seconds, 1),
        "peak_gib": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30, 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--horizons", type=int, nargs="*", default=[16, 128, 1024, 8192])
    parser.add_argument("--steps", type=int, default=9, help="timed iterations at each horizon")
    parser.add_argument("--cold", type=int, default=8192, help="the cold solve's N; 0 for none")
    options = parser.parse_args()
    if options.cold:  # first, so that the peak memory is its own
        print("cold solve:", json.dumps(cold_solve(options.cold)), end="\n\n", flush=True)
    if options.horizons:
        print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    for horizon in options.horizons:
        print(f"| {' | '.join(compare(horizon, options.steps))} |", flush=True)


if __name__ == "__main__":
    main()
