"""Score sets of parameters on fixed scenarios, with one compiled rollout for all."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.common.trees import stack
from turbompc_gym.envs.faces.lanes import lane_options, reset_lane
from turbompc_gym.envs.task import State, Task
from turbompc_gym.policies.costs import Parameters
from turbompc_gym.policies.policy import MpcPolicy
from turbompc_gym.policies.rollout import rollout_from


class Scenarios(NamedTuple):
    """A row for each scenario."""

    starts: State
    keys: jax.Array  # of the disturbances


class Scores(NamedTuple):
    """A row for each set of parameters, and a column for each scenario."""

    returns: Any
    terminated: Any
    failed_solves: Any


def draw_scenarios(task: Task, key: jax.Array, count: int, options: Mapping[str, Any]) -> Scenarios:
    reset_keys, step_keys = jax.random.split(key, (2, count))
    reset = jax.jit(jax.vmap(lambda key, options: reset_lane(task, key, options)))
    return Scenarios(reset(reset_keys, lane_options(task, options, count)), step_keys)


class Scorer:
    """Plays every pair of parameters and scenario, `lanes` episodes to a call."""

    def __init__(self, policy: MpcPolicy, lanes: int, steps: int) -> None:
        def play(parameters: Parameters, scenario: Scenarios) -> Scores:
            episode = rollout_from(policy, parameters, scenario.starts, scenario.keys, steps)
            return Scores(episode.rewards.sum(), episode.terminated.any(), episode.failed.sum())

        self.lanes = lanes
        self._play = jax.jit(jax.vmap(play))

    def __call__(self, candidates: Sequence[Parameters], scenarios: Scenarios) -> Scores:
        shape = (len(candidates), len(scenarios.keys))
        pairs = shape[0] * shape[1]
        parameters = stack(candidates)
        calls = []
        for first in range(0, pairs, self.lanes):
            # The last pair fills the lanes that are over.
            rows, columns = np.divmod(
                np.minimum(first + np.arange(self.lanes), pairs - 1), shape[1]
            )
            calls.append(self._play(_rows(parameters, rows), _rows(scenarios, columns)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:pairs].reshape(shape), *calls)


def _rows(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], tree)
