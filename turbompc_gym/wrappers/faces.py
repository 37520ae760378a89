"""What the wrappers share: a controller for one lane, run in a single or a vector environment."""

import warnings
from typing import Any, NamedTuple, Protocol, SupportsFloat

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from turbompc_gym.common.arguments import float_array
from turbompc_gym.common.trees import PyTree, to_host, zeros_for
from turbompc_gym.envs.faces.stepping import Array, CompiledFace, Info, TaskFace
from turbompc_gym.envs.faces.wrapping import (
    TRANSFORMS,
    changing_wrappers,
    lane_spaces,
    warn_of_wrappers,
)
from turbompc_gym.envs.foreign import (
    ForeignTask,
    flat_observation,
    shaped_action,
    shown_spaces,
    wrappers_in_words,
)
from turbompc_gym.envs.registry import make_task
from turbompc_gym.envs.task import draws_plan
from turbompc_gym.policies.costs import Parameters
from turbompc_gym.policies.making import make_policy
from turbompc_gym.policies.policy import MpcPolicy, PolicyState


class ControlInputs(NamedTuple):
    parameters: Parameters
    observation: jax.Array
    state: PolicyState
    episode_start: jax.Array
    action: jax.Array  # the agent's


class Controller(Protocol):
    """Turns an agent's action into the plant's. Both methods are pure, for one lane."""

    policy: MpcPolicy
    action_space: Box

    def initial_state(self, observation: jax.Array) -> PolicyState: ...

    def apply(self, now: ControlInputs) -> tuple[jax.Array, PolicyState, dict[str, jax.Array]]:
        """The plant's action, the next state, and entries for `info`."""


def checked_policy(env: object, policy: MpcPolicy | None) -> MpcPolicy:
    """The given policy or the default one, if `env` shows it the plant as it expects."""
    if not isinstance(env, gym.Env | VectorEnv):
        raise TypeError(f"expected a Gymnasium environment, single or vector, not {env!r}")
    policy = make_policy(make_task(env)) if policy is None else policy
    if not isinstance(policy, MpcPolicy):
        raise TypeError(f"policy must come from make_policy or load_policy, not {policy!r}")
    # An MPC for a foreign environment was written for what that shows, wrappers and all.
    layer, written_for = env, policy.task.env if isinstance(policy.task, ForeignTask) else None
    allowed = changing_wrappers(written_for)
    while isinstance(layer, gym.Wrapper | VectorWrapper):
        if isinstance(layer, TRANSFORMS) and type(layer).__name__ not in allowed:
            raise ValueError(
                "the MPC needs the task's own observations and actions: "
                f"put {type(layer).__name__} outside this wrapper"
            )
        layer = layer.env
    names = ("observation_space", "action_space")
    for name, found, expected in zip(
        names, lane_spaces(env), shown_spaces(policy.task), strict=True
    ):
        if found != expected:
            raise ValueError(f"the environment's {name} is {found}, but the MPC's is {expected}")
    if written_for is None:
        warn_of_wrappers(env)
    elif (present := changing_wrappers(env)) != allowed:
        warnings.warn(
            f"the policy was made for an environment with {wrappers_in_words(allowed)}, "
            f"and this one has {wrappers_in_words(present)}",
            stacklevel=3,
        )
    return policy


class Face(CompiledFace):
    """Holds the warm starts, and the observation that the next action answers."""

    action_space: Any
    env: Any

    def _attach(self, controller: Controller, *lanes: int) -> None:
        self._controller, self._lanes = controller, lanes
        self._observation: Array = None
        self._state: PolicyState | None = None
        self._starts: Array = np.ones(lanes, bool)
        self._compile()

    @property
    def policy(self) -> MpcPolicy:
        """The MPC. New `parameters` take effect at the next step."""
        return self._controller.policy

    def _compile(self) -> None:
        batched = jax.vmap(self._control, (None, 0, 0, 0, 0))
        self._compiled = jax.jit(batched if self._lanes else self._control)

    def _control(self, *arguments: PyTree) -> tuple[PolicyState, dict[str, jax.Array]]:
        action, state, info = self._controller.apply(ControlInputs(*arguments))
        solve = {"mpc_status": state.status, "mpc_failed": state.failed}
        return state, {"applied_action": shaped_action(self.policy.task, action), **solve, **info}

    def _act(self, action: object) -> Info:
        """Entries for `info`, the plant's action among them, of the observations' array type."""
        if self._observation is None:
            raise gym.error.ResetNeeded("call reset before step")
        on_device, shape = isinstance(self._observation, jax.Array), self.action_space.shape
        if on_device and isinstance(action, jax.Array) and action.shape == shape:
            action = jnp.asarray(action, jnp.float64)
        else:
            action = float_array("the action", action, shape)
        if self._state is None:
            blank = np.zeros(self._observation.shape[-1:])
            shapes = jax.eval_shape(self._controller.initial_state, blank)
            self._state = zeros_for(shapes, self._lanes)
        self._state, info = self._compiled(
            self.policy.parameters, self._observation, self._state, self._starts, action
        )
        inner = self.env.unwrapped
        if isinstance(inner, TaskFace) and inner.render_mode and draws_plan(inner.task):
            inner.show_plan(self.policy.path(self._state))
        return info if on_device else to_host(info)

    def _see(self, observation: Array, starts: Array) -> None:
        # A copy, because wrappers further out may edit observations in place.
        observation = flat_observation(self.policy.task, observation)
        on_device = isinstance(observation, jax.Array)
        self._observation = observation if on_device else np.array(observation)
        self._starts = starts


class SingleFace(Face, gym.Wrapper):
    def _wrap(self, env: gym.Env, controller: Controller) -> None:
        gym.Wrapper.__init__(self, env)
        self.action_space = controller.action_space
        self._attach(controller)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._see(observation, np.array(True))
        return observation, info

    def step(self, action: object) -> tuple[Array, SupportsFloat, bool, bool, Info]:
        own = {name: value[()] for name, value in self._act(action).items()}
        observation, reward, terminated, truncated, info = self.env.step(own["applied_action"])
        self._see(observation, np.array(False))
        return observation, reward, terminated, truncated, _merged(own, info)


class VectorFace(Face, VectorWrapper):
    def _wrap(self, env: VectorEnv, controller: Controller) -> None:
        VectorWrapper.__init__(self, env)
        self.single_action_space = controller.action_space
        self.action_space = batch_space(controller.action_space, env.num_envs)
        self._mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._resetting: Array = np.zeros(env.num_envs, bool)  # the next step ignores these actions
        self._attach(controller, env.num_envs)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Array, Info]:
        mask = (options or {}).get("reset_mask", True)
        observations, info = self.env.reset(seed=seed, options=options and dict(options))
        self._resetting = self._resetting & ~np.asarray(mask)
        self._see(observations, self._starts | np.asarray(mask))
        return observations, info

    def step(self, actions: object) -> tuple[Array, Array, Array, Array, Info]:
        own = self._act(actions)
        observations, rewards, terminated, truncated, info = self.env.step(own["applied_action"])
        resetting, ended = self._resetting, terminated | truncated
        if self._mode == AutoresetMode.NEXT_STEP:
            self._resetting = ended
            self._see(observations, resetting)
        else:
            self._see(observations, ended)
        # As in Gymnasium, a lane that was only reset has zeros, and is masked out.
        where = jnp.where if isinstance(self._observation, jax.Array) else np.where
        for name, value in list(own.items()):
            own[name] = where(resetting, value.dtype.type(0), value.T).T
            own[f"_{name}"] = ~resetting
        return observations, rewards, terminated, truncated, _merged(own, info)


def _merged(own: Info, inner: Info) -> Info:
    """Of two stacked wrappers, the inner one knows what the plant got. Either's failure counts."""
    info = own | inner
    if "mpc_failed" in inner:
        failed = own["mpc_failed"]
        info["mpc_failed"] = failed | inner["mpc_failed"]
        info["mpc_status"] = failed * own["mpc_status"] + ~failed * inner["mpc_status"]
    return info
