"""A lane with its own random stream and clock, and what the two Gymnasium faces share."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.spaces import Box

from turbompc_gym.common.arguments import Arguments, check_known, whole_number
from turbompc_gym.common.caches import enable_compilation_cache
from turbompc_gym.envs.faces.lanes import observe_lane, reset_lane, step_lane
from turbompc_gym.envs.registry import TaskLike, make_task
from turbompc_gym.envs.task import State, Task

RENDER_MODES = ["rgb_array"]
MAX_SEED = 2**64 - 1

Info = dict[str, Any]
Array: TypeAlias = Any
"""NumPy's or JAX's, as `to_numpy` decides when the environment is made."""


class Lane(NamedTuple):
    state: State
    stream: jax.Array  # a random key's raw data, which pickles and converts to NumPy
    steps: jax.Array  # taken in this episode


class TimeStep(NamedTuple):
    observation: jax.Array
    reward: jax.Array
    terminated: jax.Array
    info: dict[str, jax.Array]


def seeded_stream(seed: int) -> np.ndarray:
    return np.array(divmod(whole_number("seed", seed, 0, MAX_SEED), 2**32), np.uint32)


def random_streams(generator: np.random.Generator, *lanes: int) -> np.ndarray:
    return generator.integers(2**32, size=(*lanes, 2), dtype=np.uint32)


def draw_key(stream: jax.Array) -> tuple[jax.Array, jax.Array]:
    following, key = jax.random.split(jax.random.wrap_key_data(stream, impl="threefry2x32"))
    return jax.random.key_data(following), key


def begin(
    task: Task, stream: jax.Array, options: Mapping[str, jax.Array]
) -> tuple[Lane, jax.Array]:
    stream, key = draw_key(stream)
    state = reset_lane(task, key, options)
    return Lane(state, stream, jnp.zeros((), int)), observe_lane(task, state)


def advance(task: Task, lane: Lane, action: jax.Array) -> tuple[Lane, TimeStep]:
    stream, key = draw_key(lane.stream)
    state, reward, terminated, info = step_lane(task, lane.state, action, key)
    time_step = TimeStep(observe_lane(task, state), reward, terminated, info)
    return Lane(state, stream, lane.steps + 1), time_step


def own_spaces(task: Task) -> tuple[Box, Box]:
    """Copies of the observation and action spaces: a space holds a random generator."""
    for name in ("observation_space", "action_space"):
        space = getattr(task, name, None)
        if not isinstance(space, Box) or len(space.shape) != 1:
            raise ValueError(f"{type(task).__name__}.{name} must be a Box with one axis")
    return copy.deepcopy(task.observation_space), copy.deepcopy(task.action_space)


class CompiledFace:
    """Drops the compiled functions when pickled; `_compile` makes them again."""

    def _compile(self) -> None:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if not k.startswith("_compiled")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._compile()


class TaskFace(CompiledFace):
    """A task, and the states that its lanes have visited if they are to be rendered."""

    metadata: Info = {"render_modes": RENDER_MODES}  # noqa: RUF012

    def __init__(self, task: TaskLike, render_mode: str | None, arguments: Arguments) -> None:
        enable_compilation_cache()
        self.task = make_task(task, **arguments)
        check_known("render mode", [] if render_mode is None else [render_mode], RENDER_MODES)
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "render_fps": 1 / self.task.dt}
        self._history: list[State] = []

    def _can_render(self) -> bool:
        """Gymnasium's rules: with no render mode a warning, and before the first reset an error."""
        if self.render_mode is None:
            gym.logger.warn('render() needs an environment made with render_mode="rgb_array"')
        elif not self._history:
            raise gym.error.ResetNeeded("call reset before render")
        return self.render_mode is not None
