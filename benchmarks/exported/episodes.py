"""What a policy does in Python, for an export to do again."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np

import turbompc_gym as tg


class Recording(NamedTuple):
    starts: np.ndarray
    observations: np.ndarray
    actions: np.ndarray
    status: np.ndarray
    failed: np.ndarray


def record(env: gym.Env, policy: tg.MpcPolicy, least_steps: int) -> Recording:
    """Whole episodes, until there have been so many steps."""
    (observation, _), state, starts, rows = env.reset(seed=0), None, True, []
    while len(rows) < least_steps or not starts:
        action, state = policy.predict(observation, state, starts)
        rows.append((starts, observation, action, state.status, state.failed))
        observation, _, terminated, truncated, _ = env.step(action)
        if starts := terminated or truncated:
            observation, _ = env.reset()
    return Recording(*map(np.array, zip(*rows, strict=True)))
