"""A warm solve of each nonlinear task to the default tolerance, beside Fatrop and IPOPT."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import jax
import numpy as np
from peers.stagewise_casadi import StagewiseProgram
from turns import in_turns, timed

import turbompc_gym as tg

BATCH = 64
TOLERANCE = tg.Options().tolerance
# The environment, and the closed-loop step whose problems are solved: for the humanoid, mid-push.
SCENES = {"drone": ("Drone-v0", 10), "humanoid": ("Humanoid-v0", 23), "racing": ("Racing-v0", 30)}
_NEAR = {"bound_push": 1e-7, "bound_frac": 1e-7}
SETTINGS = {
    "fatrop": [
        {"print_level": 0, "tol": TOLERANCE, "mu_init": mu} | near
        for mu, near in ((1e-1, {}), (1e-4, _NEAR), (1e-7, _NEAR))
    ],
    "ipopt": [{"print_level": 0, "sb": "yes", "tol": TOLERANCE, "mu_init": 1e-7} | _NEAR],
}


def warm_problems(name: str) -> tuple[tg.Problem, tg.Inputs, tg.Solution]:
    """Each lane's inputs, with the converged plan of the step before, shifted, as its guess."""
    env_id, steps = SCENES[name]
    env = gym.make_vec(f"turbompc_gym/{env_id}", num_envs=BATCH)
    policy, state = tg.make_policy(env), None
    observations = [env.reset(seed=0)[0]]
    for _ in range(steps):
        action, state = policy.predict(observations[-1], state)
        observations.append(env.step(action)[0])

    def inputs(observation: jax.Array) -> tg.Inputs:
        return policy.mpc.inputs(observation, policy.weights(policy.parameters, observation))

    before, now = (jax.jit(jax.vmap(inputs))(each) for each in observations[-2:])
    converged = solver(policy.mpc.problem)(before, state.plan)
    return policy.mpc.problem, now, jax.vmap(policy.mpc.shift)(converged, *observations[-2:])


def solver(problem: tg.Problem) -> Any:
    return jax.jit(jax.vmap(lambda at, guess: tg.solve(problem, at.x0, at.params, guess, at.u0)))


def compare(name: str) -> dict[str, tuple[float, float]]:
    """Microseconds and iterations for each solve, by solver. A peer gets its fastest settings.

    Ours starts from the shifted plan and its multipliers; the peers get the plan alone.
    """
    problem, inputs, guesses = warm_problems(name)
    solve = solver(problem)
    given = jax.device_get((inputs, guesses))
    lanes = [jax.tree.map(lambda array, i=i: array[i], given) for i in range(BATCH)]
    singles = jax.device_put(jax.tree.map(lambda array: array[None], lanes))
    calls = {
        "ours": lambda: [solve(inputs, guesses)],
        "ours, alone": lambda: [jax.block_until_ready(solve(*single)) for single in singles],
    }
    runs, iterations = {}, {}
    for label, call in calls.items():
        ours = jax.tree.map(lambda *parts: np.concatenate(parts), *call())
        if np.any(ours.status != tg.Status.SOLVED):
            raise RuntimeError(ours.summary())
        runs[label], iterations[label] = timed(call, BATCH), ours.iterations.mean()

    program = StagewiseProgram(problem, lanes[0][0].params)
    arguments = [program.arguments(*lane) for lane in lanes]
    with tempfile.TemporaryDirectory() as folder:
        for peer, candidates in SETTINGS.items():
            solvers = [program.solver(peer, s, Path(folder) / "stages.so") for s in candidates]
            trials = [(_run(each, arguments, ours.cost), each) for each in solvers * 2]
            if not (right := [trial for trial in trials if trial[0]]):
                raise RuntimeError(f"the costs of {peer} differ from ours on {name}")
            (_, iterations[peer]), fastest = min(right, key=lambda trial: trial[0])
            runs[peer] = lambda fastest=fastest: _run(fastest, arguments, ours.cost)[0]
        return {label: (time, iterations[label]) for label, time in in_turns(runs).items()}


def _run(peer: Any, arguments: list[Any], costs: np.ndarray) -> tuple[float, float] | None:
    seconds, iterations = [], []
    for lane, expected in zip(arguments, costs, strict=True):
        cost, stats = float(peer(**lane)["f"]), peer.stats()
        if not (stats["success"] and np.isclose(cost, expected, rtol=1e-4, atol=1e-4)):
            return None
        seconds.append(stats["t_wall_total"])
        iterations.append(stats.get("n_call_nlp_hess_l") or stats["fatrop"]["eval_hess_count"])
    return 1e6 * float(np.mean(seconds)), float(np.mean(iterations))


if __name__ == "__main__":
    for task in sys.argv[1:] or SCENES:
        print(task, compare(task), flush=True)
