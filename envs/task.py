"""The contract of a task: pure JAX functions for one lane.

Batching, seeding, autoreset, the time limit, policies, trainers and the command line are written
once, against this file and `mpc.py`.
"""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import jax
import numpy as np
from gymnasium.spaces import Box
from jax.typing import ArrayLike

from turbompc_gym.common.arguments import Arguments, build
from turbompc_gym.common.figures import rasterise
from turbompc_gym.common.trees import PyTree
from turbompc_gym.envs.mpc import Mpc

if TYPE_CHECKING:
    from matplotlib.figure import Figure

State: TypeAlias = PyTree
"""One lane's state: a pytree of arrays, with the same shapes from `reset` and from `step`."""
ResetOptions = Mapping[str, np.typing.ArrayLike]
"""Each option is one value for all lanes, or has a row for each."""


class Transition(NamedTuple):
    """The result of one step. `info` holds arrays, under the same keys at every step."""

    state: State
    reward: ArrayLike
    terminated: ArrayLike = False
    info: Mapping[str, ArrayLike] | None = None


class Episode(NamedTuple):
    """T closed-loop steps. In a batch of episodes, every array has one more axis in front."""

    states: State  # T + 1 rows; held still after termination
    observations: jax.Array  # T + 1 rows
    actions: jax.Array
    rewards: jax.Array
    alive: jax.Array  # the step was really taken: no earlier one terminated
    terminated: jax.Array  # true at the terminating step alone
    failed: jax.Array  # the step's solve failed
    info: dict[str, jax.Array]


class Task(ABC):
    """An environment's physics, reward and default MPC.

    The constructor's arguments are those of `gym.make` and become command-line flags. They are
    kept in `arguments`, from which pickles and policy files rebuild the task, so they must be
    numbers, text, paths, arrays or lists and dicts of these. A constructor may replace an entry
    of `arguments` by an equivalent that lasts longer, such as a file's contents for its path.
    """

    observation_space: Box
    action_space: Box
    arguments: dict[str, Any]

    episode_steps: int = 100
    """The time limit. Set it on the class: Gymnasium's registry reads it there."""
    dt: float = 0.1
    """Seconds a step, for videos and plots."""
    reset_options: Mapping[str, tuple[int, ...]] = MappingProxyType({})
    """The name and shape, for one lane, of each option that `reset` understands."""
    differentiable: bool = True
    """Whether `jax.grad` may pass through `step`."""
    reward_after_termination: float = 0.0
    """What each step that is left of a terminated episode scores in a rollout."""

    trainer: str = "apg"
    """The default trainer's name."""
    training: Mapping[str, Arguments] = MappingProxyType({})
    """For each trainer's name, the settings that this task changes from their defaults."""
    evaluation_episodes: int = 64
    evaluation_options: ResetOptions = MappingProxyType({})
    """Reset options of the evaluation episodes."""
    tuning_scenarios: Mapping[str, np.ndarray | list] = MappingProxyType({})
    """Reset options, each with a row a scenario, on which Bayesian optimisation scores a trial."""

    def __new__(cls, *values: object, **arguments: object) -> Self:
        task = super().__new__(cls)
        names = list(inspect.signature(cls.__init__).parameters)[1:]
        task.arguments = dict(zip(names, values, strict=False)) | arguments
        return task

    def __reduce__(self) -> tuple[object, ...]:
        return build, (type(self), self.arguments)

    @abstractmethod
    def reset(self, key: jax.Array, options: Mapping[str, jax.Array]) -> State:
        """A starting state. `options` holds only those that were given, as float arrays."""

    @abstractmethod
    def step(self, state: State, action: jax.Array, key: jax.Array) -> Transition:
        """Advance one period. For physics outside JAX, see `turbompc_gym.envs.host.on_host`."""

    def observe(self, state: State) -> jax.Array:
        """A vector that starts with the MPC's state x. By default, the state itself."""
        return state

    def mpc(self) -> Mpc:
        """The task's MPC. An override's keyword arguments become arguments of `make_policy`."""
        raise NotImplementedError(f"{type(self).__name__} defines no mpc(), so it has no policy")

    def check_options(self, options: Mapping[str, np.ndarray]) -> None:  # noqa: B027
        """Raise `ValueError` for senseless reset options. Each has a row for every lane."""

    def demonstration_observations(
        self, random: np.random.Generator, count: int
    ) -> np.ndarray | None:
        """Where imitation asks the task's own MPC for plans. By default, along its episodes."""
        return None

    def summarise(self, episodes: Episode) -> dict[str, float]:
        """The task's own figures for a batch of evaluation episodes, given as NumPy arrays."""
        return {}

    def draw(self, figure: "Figure", states: State) -> None:
        """Draw one lane's episode so far: NumPy arrays with time along the first axis."""
        observations, axes = np.asarray(jax.vmap(self.observe)(states)), figure.subplots()
        axes.plot(self.dt * np.arange(len(observations)), observations, marker="o", markevery=[-1])
        axes.set(xlabel="time, s", ylabel="observation")
        axes.grid(alpha=0.3)

    def render(self, states: State) -> np.ndarray:
        """An RGB frame of the last of `states`. By default, what `draw` draws."""
        return rasterise(lambda figure: self.draw(figure, states))
