"""Any task as a `gymnasium.vector.VectorEnv`: one compiled call a step for all lanes."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from turbompc_gym.common.arguments import check_known, float_array, whole_number
from turbompc_gym.common.forks import refuse_forked_process
from turbompc_gym.common.trees import PyTree, select, stack, take, to_host
from turbompc_gym.envs.faces import stepping
from turbompc_gym.envs.faces.lanes import MAX_LANES, lane_options
from turbompc_gym.envs.faces.stepping import Array, Info, Lane, TaskFace
from turbompc_gym.envs.registry import TaskLike
from turbompc_gym.envs.task import ResetOptions, Task
from turbompc_gym.solver.runtime.closures import jit_with_data

Seeds = int | Sequence[int | None] | None


class Batch(NamedTuple):
    lanes: Lane
    observations: jax.Array
    ended: jax.Array  # the lane's episode is over, so its next step resets it


def reset_batch(task: Task, streams: jax.Array, options: Mapping[str, jax.Array]) -> Batch:
    lanes, observations = jax.vmap(partial(stepping.begin, task))(streams, options)
    return Batch(lanes, observations, jnp.zeros(len(streams), bool))


def step_batch(task: Task, limit: int, batch: Batch, actions: jax.Array) -> tuple[Batch, tuple]:
    """Step the running lanes, and reset those whose episode ended at the last step."""
    before, _, ended = batch
    lanes, time_step = jax.vmap(partial(stepping.advance, task))(before, actions)
    stepped = (lanes, time_step.observation)
    lanes, observations = jax.lax.cond(
        ended.any(),
        lambda: select(ended, reset_batch(task, before.stream, {})[:2], stepped),
        lambda: stepped,
    )
    results = (time_step.reward, time_step.terminated, lanes.steps >= limit, time_step.info)
    rewards, terminated, truncated, info = select(
        ended, jax.tree.map(jnp.zeros_like, results), results
    )
    info |= {f"_{name}": ~ended for name in info}
    batch = Batch(lanes, observations, terminated | truncated)
    return batch, (observations, rewards, terminated, truncated, info)


class TaskVectorEnv(TaskFace, VectorEnv):
    """Lanes of one task, with next-step autoreset.

    After `reset(seed=s)`, lane i runs as a single environment does after `reset(seed=s + i)`.
    With `to_numpy=False`, results are JAX arrays and no step waits for the device.
    """

    metadata = TaskFace.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        task: TaskLike,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        to_numpy: bool = True,
        **arguments: object,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs, 1, MAX_LANES)
        super().__init__(task, render_mode, arguments)
        limit = self.task.episode_steps if max_episode_steps is None else max_episode_steps
        self.max_episode_steps = whole_number("max_episode_steps", limit, 1, 2**62)
        self.to_numpy = to_numpy
        self.single_observation_space, self.single_action_space = stepping.own_spaces(self.task)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._batch: Batch | None = None
        self._compile()

    def _compile(self) -> None:
        self._compiled_reset = jit_with_data(partial(reset_batch, self.task))
        self._compiled_merge = jax.jit(select)
        self._compiled_step = jit_with_data(partial(step_batch, self.task, self.max_episode_steps))

    def reset(
        self, *, seed: Seeds = None, options: ResetOptions | None = None
    ) -> tuple[Array, Info]:
        """Reset all lanes, or those of `options["reset_mask"]`.

        Any other option is one value for all lanes, or a row for each. It holds for this reset
        alone, not for the automatic ones after it.
        """
        refuse_forked_process()
        options = dict(options or {})
        check_known("reset option", options, [*self.task.reset_options, "reset_mask"])
        mask = self._checked_mask(options.pop("reset_mask", None))
        chosen = lane_options(self.task, options, self.num_envs)
        batch = self._compiled_reset(self._streams(seed), chosen)
        if mask is None:
            self._history = []
        else:
            batch = self._compiled_merge(mask, batch, self._batch)
        self._keep(batch, mask)
        return self._deliver(batch.observations), {}

    def step(self, actions: object) -> tuple[Array, Array, Array, Array, Info]:
        if self._batch is None:
            raise gym.error.ResetNeeded("call reset before step")
        shape = (self.num_envs, *self.task.action_space.shape)
        if isinstance(actions, jax.Array) and not self.to_numpy and actions.shape == shape:
            actions = jnp.asarray(actions, jnp.float64)
        else:
            actions = float_array("the batch of actions", actions, shape)
        batch, results = self._compiled_step(self._batch, actions)
        self._keep(batch)
        return self._deliver(results)

    def render(self) -> tuple[Array, ...] | None:
        """A frame for each lane."""
        frames = (self.task.render(stack(states)) for states in self._history)
        return tuple(frames) if self._can_render() else None

    def _checked_mask(self, mask: object) -> np.ndarray | None:
        if mask is None:
            return None
        mask = np.asarray(mask)
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise ValueError(
                f"reset_mask must be {self.num_envs} booleans, not {mask.dtype} of {mask.shape}"
            )
        if self._batch is None and not mask.all():
            raise gym.error.ResetNeeded("the first reset must include every lane")
        return None if mask.all() else mask

    def _streams(self, seed: Any) -> np.ndarray:
        """Each lane's random stream: seeded anew, or carried on."""
        if seed is not None and np.ndim(seed) == 0:
            first = whole_number("seed", seed, 0, stepping.MAX_SEED)
            super().reset(seed=first)
            seed = range(first, first + self.num_envs)
        if seed is not None and len(seed) != self.num_envs:
            raise ValueError(f"got {len(seed)} seeds for {self.num_envs} lanes")
        if self._batch is None:
            streams = stepping.random_streams(self.np_random, self.num_envs)
        else:
            lanes, _, _ = self._batch
            streams = np.array(lanes.stream)
        for lane, lane_seed in enumerate(() if seed is None else seed):
            if lane_seed is not None:
                streams[lane] = stepping.seeded_stream(lane_seed)
        return streams

    def _keep(self, batch: Batch, changed: np.ndarray | None = None) -> None:
        self._batch = batch
        if self.render_mode is None:
            return
        lanes = to_host(batch.lanes)
        self._history = self._history or [[] for _ in range(self.num_envs)]
        for lane in range(self.num_envs) if changed is None else np.flatnonzero(changed):
            del self._history[lane][lanes.steps[lane] :]
            self._history[lane].append(take(lanes.state, lane))

    def _deliver(self, tree: PyTree) -> PyTree:
        return to_host(tree) if self.to_numpy else tree
