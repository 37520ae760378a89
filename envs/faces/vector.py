"""Any task as a `gymnasium.vector.VectorEnv`: one compiled call a step for all lanes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from turbompc_gym.common.arguments import check_choice, check_known, float_array, whole_number
from turbompc_gym.common.forks import refuse_forked_process
from turbompc_gym.common.trees import PyTree, select, take, to_host
from turbompc_gym.envs.faces import stepping
from turbompc_gym.envs.faces.batch import (
    Batch,
    masked,
    plant_info,
    reset_batch,
    step_batch,
    with_final_objects,
)
from turbompc_gym.envs.faces.lanes import MAX_LANES, lane_options, option_shapes
from turbompc_gym.envs.faces.stepping import Array, Info, TaskFace
from turbompc_gym.envs.faces.window import Window
from turbompc_gym.envs.registry import TaskLike
from turbompc_gym.envs.task import ResetOptions
from turbompc_gym.solver.runtime.closures import jit_with_data

Seeds = int | Sequence[int | None] | None


class TaskVectorEnv(TaskFace, VectorEnv):
    """Lanes of one task, with any of Gymnasium's autoreset modes.

    After `reset(seed=s)`, lane i runs as a single environment does after `reset(seed=s + i)`.
    With `to_numpy=False`, results are JAX arrays and no step waits for the device.
    """

    metadata = {  # noqa: RUF012
        "render_modes": [*stepping.RENDER_MODES, "human"],
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    _window: Window | None = None

    def __init__(
        self,
        task: TaskLike,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        to_numpy: bool = True,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **arguments: object,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs, 1, MAX_LANES)
        super().__init__(task, render_mode, arguments)
        limit = self.task.episode_steps if max_episode_steps is None else max_episode_steps
        self.max_episode_steps = whole_number("max_episode_steps", limit, 1, 2**62)
        self.to_numpy = to_numpy
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        check_choice("autoreset_mode", mode, [known.value for known in AutoresetMode])
        self.metadata["autoreset_mode"] = AutoresetMode(mode)
        if render_mode == "human":
            self._window = Window(type(self.task).__name__, self.num_envs, self.task.dt)
        self.single_observation_space, self.single_action_space = stepping.own_spaces(self.task)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._batch: Batch | None = None
        self._compile()

    def _compile(self) -> None:
        self._compiled_reset = jit_with_data(partial(reset_batch, self.task))
        self._compiled_merge = jax.jit(select)
        step = partial(step_batch, self.task, self.max_episode_steps, self.autoreset_mode)
        self._compiled_step = jit_with_data(step)

    @property
    def autoreset_mode(self) -> AutoresetMode:
        return self.metadata["autoreset_mode"]

    def reset(
        self, *, seed: Seeds = None, options: ResetOptions | None = None
    ) -> tuple[Array, Info]:
        """Reset all lanes, or those of `options["reset_mask"]`.

        Any other option is one value for all lanes, or a row for each. It holds for this reset
        alone, not for the automatic ones after it.
        """
        refuse_forked_process()
        options = dict(options or {})
        check_known("reset option", options, [*option_shapes(self.task), "reset_mask"])
        mask = self._checked_mask(options.pop("reset_mask", None))
        chosen = lane_options(self.task, options, self.num_envs)
        batch = self._compiled_reset(self._streams(seed), chosen)
        if mask is None:
            self._history, self._plan = [], None
        else:
            batch = self._compiled_merge(mask, batch, self._batch)
        self._keep(batch, mask)
        reported = np.ones(self.num_envs, bool) if mask is None else mask
        return self._deliver((batch.observations, masked(plant_info(batch.lanes), reported)))

    def step(self, actions: object) -> tuple[Array, Array, Array, Array, Info]:
        if self._batch is None:
            raise gym.error.ResetNeeded("call reset before step")
        shape = (self.num_envs, *self.task.action_space.shape)
        if isinstance(actions, jax.Array) and not self.to_numpy and actions.shape == shape:
            actions = jnp.asarray(actions, jnp.float64)
        else:
            actions = float_array("the batch of actions", actions, shape)
        if self.autoreset_mode == AutoresetMode.DISABLED and np.any(self._batch.ended):
            raise gym.error.ResetNeeded(
                f"autoreset is disabled, and lane {np.argmax(self._batch.ended)} has ended: "
                'reset it with options={"reset_mask": ...}'
            )
        batch, results = self._compiled_step(self._batch, actions)
        self._keep(batch)
        observations, rewards, terminated, truncated, info = self._deliver(results)
        info = with_final_objects(info) if self.to_numpy else info
        return observations, rewards, terminated, truncated, info

    def render(self) -> tuple[Array, ...] | None:
        """A frame for each lane. None in the mode "human", whose window follows every step."""
        return self._frames() if self._can_render() and self._window is None else None

    def close_extras(self, **_: object) -> None:
        if self._window is not None:
            self._window.close()

    def _frames(self) -> tuple[np.ndarray, ...]:
        return tuple(self._frame(states, lane) for lane, states in enumerate(self._history))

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
        shown = self.num_envs if self._window is None else self._window.lanes
        self._history = self._history or [[] for _ in range(shown)]
        for lane in range(shown) if changed is None else np.flatnonzero(changed[:shown]):
            del self._history[lane][lanes.steps[lane] :]
            self._history[lane].append(take(lanes.state, lane))
        if self._window is not None:
            self._window.show(self._frames())

    def _deliver(self, tree: PyTree) -> PyTree:
        return to_host(tree) if self.to_numpy else tree
