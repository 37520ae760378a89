"""Closed-loop episodes of an environment that is stepped from Python."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from turbompc_gym.envs.foreign import ForeignTask, flat_observation
from turbompc_gym.envs.task import Episode
from turbompc_gym.policies.costs import Parameters
from turbompc_gym.policies.policy import MpcPolicy, predict_with

MAX_STEPS = 100_000  # of an episode that only the environment can end


def check_playable(task: ForeignTask, steps: int | None) -> None:
    if not isinstance(task.env, gym.Env | VectorEnv):
        raise ValueError(f"training and evaluation need a Gymnasium environment, not {task.env!r}")
    limit = task.arguments.get("max_episode_steps", -1)
    if steps is not None and 0 < limit < steps:
        raise ValueError(
            f"{task.id} ends an episode after {limit} steps: for {steps}, "
            "give gym.make a larger max_episode_steps"
        )


def play(
    policy: MpcPolicy,
    parameters: Parameters,
    seeds: Sequence[int],
    options: Mapping[str, Any] | None = None,
    steps: int | None = None,
) -> Episode:
    """An episode for each seed, padded to the longest.

    They run in the user's own environment, since a copy would lose what was changed in it after
    it was made. A vector environment runs one in each lane.
    """
    assert isinstance(policy.task, ForeignTask)
    check_playable(policy.task, steps)
    env = policy.task.env
    lanes = env.num_envs if isinstance(env, VectorEnv) else 1
    groups = np.resize(seeds, (-(-len(seeds) // lanes), lanes)).tolist()
    episodes = [x for group in groups for x in _play(policy, parameters, group, options, steps)]
    longest = max(len(rows) for _, rows in episodes)

    def column(index: int) -> np.ndarray:
        series = [np.array([row[index] for row in rows]) for _, rows in episodes[: len(seeds)]]
        room = [[(0, longest - len(x))] + [(0, 0)] * (x.ndim - 1) for x in series]
        mode: Any = "edge" if index == 0 else "constant"
        return np.stack([np.pad(x, width, mode) for x, width in zip(series, room, strict=True)])

    first = np.stack([start for start, _ in episodes[: len(seeds)]])
    observations = np.concatenate([first[:, None], column(0)], axis=1)
    return Episode(observations, observations, *map(column, range(1, 6)), {})  # type: ignore[arg-type,call-arg]


def _play(
    policy: MpcPolicy,
    parameters: Parameters,
    seeds: list[int],
    options: Mapping[str, Any] | None,
    steps: int | None,
) -> list[tuple[np.ndarray, list[tuple]]]:
    """For each lane its first observation, and a row a step of `Episode`'s later fields."""
    task: Any = policy.task
    env, lanes = task.env, len(seeds)
    seed = seeds if isinstance(env, VectorEnv) else seeds[0]
    observation, _ = env.reset(seed=seed, options=dict(options) if options else None)
    first = np.array(flat_observation(task, observation)).reshape(lanes, -1)
    state, running = None, np.ones(lanes, bool)
    rows: list[list[tuple]] = [[] for _ in seeds]
    for _ in range(steps or MAX_STEPS):
        action, state = predict_with(policy, parameters, observation, state)
        observation, reward, terminated, truncated, info = env.step(action)
        seen = np.array(flat_observation(task, observation)).reshape(lanes, -1)
        ended = np.reshape(terminated | truncated, lanes)
        if isinstance(env, VectorEnv) and "final_obs" in info:
            seen[ended] = [flat_observation(task, last) for last in info["final_obs"][ended]]
        flags = (np.reshape(x, lanes) for x in (reward, running, terminated, state.failed))
        for lane, row in enumerate(zip(seen, action.reshape(lanes, -1), *flags, strict=True)):
            rows[lane] += [row] * bool(running[lane])
        if not (running := running & ~ended).any():
            break
        if ended.any() and env.metadata.get("autoreset_mode") == AutoresetMode.DISABLED:
            observation, _ = env.reset(options={"reset_mask": ended})
    if steps is None and running.any():
        raise ValueError(
            f"an episode of {task.id} has not ended after {MAX_STEPS:,} steps: give it a TimeLimit"
        )
    return list(zip(first, rows, strict=True))
