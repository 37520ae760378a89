"""Any task as a `gymnasium.Env`."""

from collections.abc import Mapping
from functools import partial
from types import MappingProxyType

import gymnasium as gym
import numpy as np

from turbompc_gym.common.arguments import float_array
from turbompc_gym.common.forks import refuse_forked_process
from turbompc_gym.common.trees import to_host
from turbompc_gym.envs.faces import stepping
from turbompc_gym.envs.faces.lanes import lane_options
from turbompc_gym.envs.registry import TaskLike
from turbompc_gym.envs.task import ResetOptions
from turbompc_gym.solver.runtime.closures import jit_with_data


class TaskEnv(stepping.TaskFace, gym.Env):
    """One lane, with NumPy in and out. `gym.make` adds the time limit."""

    _plant: Mapping[str, np.ndarray] = MappingProxyType({})

    def __init__(self, task: TaskLike, render_mode: str | None = None, **arguments: object) -> None:
        super().__init__(task, render_mode, arguments)
        self.observation_space, self.action_space = stepping.own_spaces(self.task)
        self._lane: stepping.Lane | None = None
        self._compile()

    def _compile(self) -> None:
        self._compiled_reset = jit_with_data(partial(stepping.begin, self.task))
        self._compiled_step = jit_with_data(partial(stepping.advance, self.task))

    def reset(
        self, *, seed: int | None = None, options: ResetOptions | None = None
    ) -> tuple[np.ndarray, stepping.Info]:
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
        self._history, self._plan = [], None
        self._keep(lane)
        self._plant = to_host(lane.plant)
        return np.array(observation), self._plant_info()

    def step(self, action: object) -> tuple[np.ndarray, float, bool, bool, stepping.Info]:
        if self._lane is None:
            raise gym.error.ResetNeeded("call reset before step")
        action = float_array("the action", action, self.task.action_space.shape)
        lane, time_step = self._compiled_step(self._lane, action)
        self._keep(lane)
        observation, reward, terminated, info = to_host(time_step)
        info = {name: value[()] for name, value in info.items()}
        return observation, float(reward), bool(terminated), False, info | self._plant_info()

    def render(self) -> stepping.Array:
        return self._frame(self._history) if self._can_render() else None

    def _plant_info(self) -> stepping.Info:
        values = {name: value.copy()[()] for name, value in self._plant.items()}
        return {"plant": values} if values else {}

    def _keep(self, lane: stepping.Lane) -> None:
        self._lane = lane
        if self.render_mode is not None:
            self._history.append(to_host(lane.state))
