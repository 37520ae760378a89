"""Any task as a `gymnasium.Env`."""

from functools import partial
from typing import Any

import gymnasium as gym
import jax
import numpy as np

from turbompc_gym.common.arguments import float_array
from turbompc_gym.common.forks import refuse_forked_process
from turbompc_gym.common.trees import stack, to_host
from turbompc_gym.envs.faces import stepping
from turbompc_gym.envs.faces.lanes import lane_options
from turbompc_gym.envs.registry import make_task
from turbompc_gym.envs.task import State, Task


class TaskEnv(stepping.CompiledFace, gym.Env):
    """One lane, with NumPy in and out. `gym.make` adds the time limit."""

    metadata = {"render_modes": stepping.RENDER_MODES}  # noqa: RUF012

    def __init__(
        self, task: str | Task | type[Task], render_mode: str | None = None, **arguments: Any
    ) -> None:
        self.task = make_task(task, **arguments)
        self.observation_space, self.action_space = stepping.own_spaces(self.task)
        self.render_mode = stepping.checked_render_mode(render_mode)
        self.metadata = {**self.metadata, "render_fps": 1 / self.task.dt}
        self._lane: stepping.Lane | None = None
        self._history: list[State] = []
        self._compile()

    def _compile(self) -> None:
        self._compiled_reset = jax.jit(partial(stepping.begin, self.task))
        self._compiled_step = jax.jit(partial(stepping.advance, self.task))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        refuse_forked_process()
        chosen = {name: rows[0] for name, rows in lane_options(self.task, options, 1).items()}
        if seed is not None:
            stream = stepping.seeded_stream(seed)
        elif self._lane is None:
            stream = stepping.random_streams(self.np_random)
        else:
            stream = np.asarray(self._lane.stream)
        super().reset(seed=None if seed is None else int(seed))
        lane, observation = self._compiled_reset(stream, chosen)
        self._history = []
        self._keep(lane)
        return np.array(observation), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._lane is None:
            raise gym.error.ResetNeeded("call reset before step")
        action = float_array("the action", action, self.task.action_space.shape)
        lane, time_step = self._compiled_step(self._lane, action)
        self._keep(lane)
        observation, reward, terminated, info = to_host(time_step)
        info = {name: value[()] for name, value in info.items()}
        return observation, float(reward), bool(terminated), False, info

    def render(self) -> Any:
        if not stepping.can_render(self.render_mode, self._lane is not None):
            return None
        return self.task.render(stack(self._history))

    def _keep(self, lane: stepping.Lane) -> None:
        self._lane = lane
        if self.render_mode is not None:
            self._history.append(to_host(lane.state))
