"""The time of one `policy.predict` call from Python, for one lane in its environment's loop."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import jax
import numpy as np
from harness import pinned, print_table

import turbompc_gym as tg
from turbompc_gym.envs.registry import TASKS

CALLS = 2000


def call_times(name: str, calls: int = CALLS) -> np.ndarray:
    """Microseconds, in a row for `predict` and one for an empty jitted call, taken in turns.

    Each episode's first, cold solve counts. The calls that compile do not. The empty call also
    takes an observation and returns a NumPy array, and it too follows a step of the environment.
    """
    env = gym.make(TASKS[name].id)
    policy, empty = tg.make_policy(env), jax.jit(lambda observation: observation)
    (observation, _), state, ended, times = env.reset(seed=0), None, True, []
    for _ in range(2 + calls):
        began = time.perf_counter()
        action, state = policy.predict(observation, state, ended)
        predicted = time.perf_counter() - began
        observation, _, terminated, truncated, _ = env.step(action)
        if ended := terminated or truncated:
            observation, _ = env.reset()
        began = time.perf_counter()
        np.array(empty(observation))
        times.append((predicted, time.perf_counter() - began))
    return 1e6 * np.transpose(times[2:])


def report(names: Sequence[str] = tuple(TASKS)) -> None:
    times = {name: pinned(call_times, name) for name in names}
    rows: list[list[Any]] = [
        [name, *np.percentile(predicts, [50, 99, 100])] for name, (predicts, _) in times.items()
    ]
    title = f"One call of `predict` from Python: microseconds, over {CALLS:,} calls"
    print_table(title, ["Task", "Median", "99th percentile", "Worst"], rows)
    if "point-mass" in times:
        predict, empty = np.median(times["point-mass"], axis=1)
        print(f"\nThe point mass over an empty jitted call ({empty:.1f}): {predict / empty:.1f}.")
