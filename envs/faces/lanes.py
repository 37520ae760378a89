"""What every face and rollout does around a task's own functions."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.common.arguments import check_known, check_shape, float_array
from turbompc_gym.common.trees import PyTree, strongly_typed
from turbompc_gym.envs.task import ResetOptions, State, Task, Transition

MAX_LANES = 2**20


def lane_options(task: Task, options: ResetOptions | None, lanes: int) -> dict[str, np.ndarray]:
    """Check reset options, each given once or for every lane, and give each a row a lane."""
    options = options or {}
    check_known("reset option", options, task.reset_options)
    rows = {}
    for name, value in options.items():
        shape = tuple(task.reset_options[name])
        array = float_array(f"the reset option {name!r}", value, shape, (lanes, *shape))
        rows[name] = np.broadcast_to(array, (lanes, *shape))
    task.check_options(rows)
    return rows


def traced_options(task: Task, options: ResetOptions | None) -> dict[str, jax.Array]:
    """One lane's reset options inside JAX, where only names and shapes can be checked."""
    arrays = {name: jnp.asarray(value, jnp.float64) for name, value in (options or {}).items()}
    check_known("reset option", arrays, task.reset_options)
    for name, array in arrays.items():
        check_shape(f"the reset option {name!r}", array, tuple(task.reset_options[name]))
    return arrays


def reset_lane(task: Task, key: jax.Array, options: Mapping[str, jax.Array]) -> State:
    return strongly_typed(task.reset(key, options))


def step_lane(task: Task, state: State, action: jax.Array, key: jax.Array) -> PyTree:
    """One step, as a `Transition` of arrays. The actuators saturate at the action space's edge."""
    low, high = task.action_space.low, task.action_space.high
    # jnp.clip would halve the derivative of an action that lies exactly on a bound.
    action = jnp.where(action < low, low, jnp.where(action > high, high, action))
    result, name = task.step(state, action, key), f"{type(task).__name__}.step"
    if not isinstance(result, Transition):
        raise ValueError(f"{name} must return a tg.Transition, not a {type(result).__name__}")
    following, reward, terminated, info = result
    for field, value in (("reward", reward), ("terminated", terminated)):
        if jnp.shape(value) != ():
            raise ValueError(f"{name} gives {field} the shape {jnp.shape(value)}; expected ()")
    return Transition(
        jax.tree.map(partial(_like, name), state, following),
        jnp.asarray(reward, jnp.float64),
        jnp.asarray(terminated, bool),
        strongly_typed(dict(info or {})),
    )


def _like(source: str, old: jax.Array, new: object) -> jax.Array:
    """A leaf of the next state, in the type that `reset` gave it."""
    new = jnp.asarray(new)
    truncates = jnp.issubdtype(new.dtype, jnp.floating) and old.dtype.kind in "biu"
    if new.shape != old.shape or truncates:
        raise ValueError(
            f"{source} gives a state with {new.dtype} of shape {new.shape}, "
            f"where reset gave {old.dtype} of shape {old.shape}"
        )
    return jnp.asarray(new, old.dtype)


def observe_lane(task: Task, state: State) -> jax.Array:
    observation = jnp.asarray(task.observe(state), task.observation_space.dtype)
    if observation.shape != task.observation_space.shape:
        raise ValueError(
            f"{type(task).__name__}.observe gives shape {observation.shape}, "
            f"but its observation_space has {task.observation_space.shape}"
        )
    return observation
