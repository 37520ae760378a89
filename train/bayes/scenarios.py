"""Score sets of parameters on fixed scenarios, with one compiled rollout for all."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from turbompc_gym.common.trees import stack, take
from turbompc_gym.envs.faces.lanes import lane_options, reset_lane
from turbompc_gym.envs.task import ResetOptions, State, Task
from turbompc_gym.policies.costs import Parameters
from turbompc_gym.policies.policy import MpcPolicy
from turbompc_gym.policies.rollout import rollout_from
from turbompc_gym.solver.runtime.closures import jit_with_data


class Scenarios(NamedTuple):
    """A row for each scenario."""

    starts: State
    keys: jax.Array  # of the disturbances


class Scores(NamedTuple):
    """A row for each set of parameters, and a column for each scenario."""

    returns: np.ndarray
    terminated: np.ndarray
    failed_solves: np.ndarray


def draw_scenarios(task: Task, key: jax.Array, count: int, options: ResetOptions) -> Scenarios:
    reset_keys, step_keys = jax.random.split(key, (2, count))
    reset = jit_with_data(jax.vmap(lambda key, options: reset_lane(task, key, options)))
    return Scenarios(reset(reset_keys, lane_options(task, options, count)), step_keys)


class Scorer:
    """Plays every pair of parameters and scenario, `lanes` episodes to a call."""

    def __init__(self, policy: MpcPolicy, lanes: int, steps: int) -> None:
        def play(parameters: Parameters, scenario: Scenarios) -> tuple[jax.Array, ...]:
            episode = rollout_from(policy, parameters, scenario.starts, scenario.keys, steps)
            return episode.rewards.sum(), episode.terminated.any(), episode.failed.sum()

        self.lanes = lanes
        self._play = jit_with_data(jax.vmap(play))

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
            calls.append(self._play(take(parameters, rows), take(scenarios, columns)))
        return Scores(*(np.concatenate(p)[:pairs].reshape(shape) for p in zip(*calls, strict=True)))
