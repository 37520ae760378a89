"""Finds the wrappers that stand between an MPC and its task's own observations and actions."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from gymnasium import vector, wrappers

TRANSFORMS = (
    gym.ObservationWrapper,
    gym.ActionWrapper,
    vector.VectorObservationWrapper,
    vector.VectorActionWrapper,
)
_CHANGING = (
    *TRANSFORMS,
    wrappers.FrameStackObservation,
    wrappers.MaxAndSkipObservation,
    wrappers.RepeatAction,
)
# An observation is flat already, and a policy's action is within its limits.
_HARMLESS = (
    wrappers.FlattenObservation,
    wrappers.ClipAction,
    wrappers.vector.FlattenObservation,
    wrappers.vector.ClipAction,
)


def warn_of_wrappers(env: object) -> None:
    """For a public function that works on the task inside `env`. The warning names its caller."""
    if names := changing_wrappers(env):
        warnings.warn(
            f"this environment's observations or actions are changed by {' and '.join(names)}, "
            "but an MPC works with the task's own, in physical units: leave the wrapper out",
            stacklevel=3,
        )


def changing_wrappers(env: object) -> list[str]:
    return list(dict.fromkeys(_changing(env)))


def _changing(layer: object) -> Iterator[str]:
    """Such wrappers' names. One is known by its class, or by a space unlike the one inside it."""
    if isinstance(layer, vector.SyncVectorEnv):
        for lane in layer.envs:
            yield from _changing(lane)
    elif isinstance(layer, vector.AsyncVectorEnv):
        # Its lanes are in other processes, and a wrapper may hold what cannot be sent from there.
        names = re.findall(r"<(\w+)", "".join(layer.call("__str__")))
        known = {kind.__name__ for kind in _subclasses(gym.Wrapper) if _is_changing(kind)}
        yield from (name for name in names if name in known)
    elif (inner := _inside(layer)) is not None:
        normalises = vars(layer).get("norm_obs")  # Stable-Baselines3's VecNormalize
        new_spaces = lane_spaces(layer) != lane_spaces(inner) and type(layer) not in _HARMLESS
        if _is_changing(type(layer)) or normalises or new_spaces:
            yield type(layer).__name__
        yield from _changing(inner)


def _inside(layer: object) -> object:
    """What a wrapper of Gymnasium or of Stable-Baselines3 wraps. None for anything else."""
    attributes = getattr(layer, "__dict__", {})
    inner = attributes.get("env", attributes.get("venv"))
    return inner if hasattr(layer, "unwrapped") and hasattr(inner, "unwrapped") else None


def _is_changing(kind: type) -> bool:
    return issubclass(kind, _CHANGING) and kind not in _HARMLESS


def lane_spaces(layer: Any) -> tuple[gym.Space, gym.Space]:
    """The observation and action spaces of one lane."""
    if isinstance(layer, vector.VectorEnv):
        return layer.single_observation_space, layer.single_action_space
    return layer.observation_space, layer.action_space


def _subclasses(kind: type[object]) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield child
        yield from _subclasses(child)
