"""CPU seconds from the end of the imports to a first result, each in a new process.

`python benchmarks/first_results.py NAME` is one such process. NAME is a task, for its first
action, or a model of problems/larger.py, for its first gradient.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings

import gymnasium as gym
import jax
import jax.numpy as jnp
from problems import larger

import turbompc_gym as tg
from turbompc_gym.envs.registry import TASKS

MODELS = ("race_car", "race_car_table", "quadrotor", "mjx_cart_pole", "mjx_reacher", "network")
CLOSED_LOOP, STEPS = "quadrotor", 40
_IN_XLA = "/jax/core/compile/backend_compile_duration"


def cold_and_warm(name: str) -> list[dict[str, float]]:
    """With empty caches, and then with those that this leaves."""
    environment = {key: value for key, value in os.environ.items() if "_CACHE" not in key}
    with tempfile.TemporaryDirectory() as home:
        command, environment["XDG_CACHE_HOME"] = [sys.executable, __file__, name], home
        outputs = [subprocess.check_output(command, env=environment) for _ in range(2)]
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def first_action(name: str) -> None:
    env = gym.make(TASKS[name].id)
    action, state = tg.make_policy(env).predict(env.reset(seed=0)[0])
    assert not state.failed and env.action_space.contains(action)


def first_gradient(name: str) -> None:
    problem, x0, p = getattr(larger, name)()

    def of_a_plan(p: jax.Array) -> tuple[jax.Array, jax.Array]:
        plan = tg.solve(problem, x0, p)
        return jnp.sum(plan.states**2), plan.status

    def of_a_closed_loop(p: jax.Array) -> tuple[jax.Array, jax.Array]:
        def step(carry: tuple[jax.Array, tg.Solution], _: None) -> tuple[tuple, tuple]:
            x, last = carry
            plan = tg.solve(problem, x, p, last.shift())
            x = problem.dynamics.step(x, plan.controls[0], 1.1, 0)
            return (x, plan), (x @ x, plan.status)

        first = x0, tg.solver.blank_solution(problem, x0, p)
        costs, statuses = jax.lax.scan(step, first, length=STEPS)[1]
        return costs.sum(), statuses

    loss = of_a_closed_loop if name == CLOSED_LOOP else of_a_plan
    slope, status = jax.jit(jax.grad(loss, has_aux=True))(p)
    assert jnp.isfinite(slope) and jnp.all(status == tg.Status.SOLVED)


def _measure(name: str) -> dict[str, float]:
    if "mjx" in name or name == "humanoid":
        __import__("mujoco.mjx" if "mjx" in name else "mujoco")
    warnings.simplefilter("ignore", tg.SlowPathWarning)
    in_xla: list[float] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: in_xla.append(seconds * (event == _IN_XLA))
    )
    began = time.process_time()
    (first_action if name in TASKS else first_gradient)(name)
    return {"total": time.process_time() - began, "xla": sum(in_xla)}


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1])))
