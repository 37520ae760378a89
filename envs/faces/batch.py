"""The pure functions under a vector environment: all lanes' reset, step and autoreset."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.vector import AutoresetMode
from jax.typing import ArrayLike

from turbompc_gym.common.trees import PyTree, select
from turbompc_gym.envs.faces import stepping
from turbompc_gym.envs.faces.stepping import Info, Lane
from turbompc_gym.envs.task import Task


class Batch(NamedTuple):
    lanes: Lane
    observations: jax.Array
    ended: jax.Array  # the lane's episode is over, and it has not been reset yet


def reset_batch(task: Task, streams: jax.Array, options: Mapping[str, jax.Array]) -> Batch:
    lanes, observations = jax.vmap(partial(stepping.begin, task))(streams, options)
    return Batch(lanes, observations, jnp.zeros(len(streams), bool))


def step_batch(
    task: Task, limit: int, mode: AutoresetMode, batch: Batch, actions: jax.Array
) -> tuple[Batch, tuple]:
    """The next batch, and what `step` returns."""
    advance = jax.vmap(partial(stepping.advance, task))
    lanes, (observations, rewards, terminated, info) = advance(batch.lanes, actions)
    truncated = lanes.steps >= limit
    after, final = Batch(lanes, observations, terminated | truncated), {}
    resetting = batch.ended
    if mode == AutoresetMode.NEXT_STEP:
        after = _reset_some(task, resetting, batch.lanes.stream, after)
        rewards, terminated, truncated = _zeros_where(resetting, (rewards, terminated, truncated))
    elif mode == AutoresetMode.SAME_STEP:
        resetting = after.ended
        last = {"final_obs": observations, "final_info": info | plant_info(lanes)}
        final = masked(_zeros_where(~resetting, last), resetting)
        after = _reset_some(task, resetting, lanes.stream, after)
    info = masked(_zeros_where(resetting, info), ~resetting) | final
    info |= masked(plant_info(after.lanes), jnp.ones_like(resetting))
    return after, (after.observations, rewards, terminated, truncated, info)


def _reset_some(task: Task, which: jax.Array, streams: jax.Array, batch: Batch) -> Batch:
    return jax.lax.cond(
        which.any(), lambda: select(which, reset_batch(task, streams, {}), batch), lambda: batch
    )


def _zeros_where(which: jax.Array, tree: PyTree) -> PyTree:
    return select(which, jax.tree.map(jnp.zeros_like, tree), tree)


def plant_info(lanes: Lane) -> Info:
    return {"plant": lanes.plant} if lanes.plant else {}


def masked(info: Info, mask: ArrayLike) -> Info:
    """Gymnasium's form: beside each entry, at every level, the lanes that have it."""
    entries = {k: masked(v, mask) if isinstance(v, dict) else v for k, v in info.items()}
    return entries | {f"_{name}": mask for name in info}


def with_final_objects(info: Info) -> Info:
    """Gymnasium's form on the host: last observations as objects, and only if there is one."""
    if "_final_obs" not in info or "_final_info" not in info:
        return info
    if not (ended := info["_final_obs"]).any():
        final = ("final_obs", "final_info")
        return {name: value for name, value in info.items() if name.lstrip("_") not in final}
    observations = np.full(len(ended), None, object)
    for lane in np.flatnonzero(ended):
        observations[lane] = info["final_obs"][lane]
    return info | {"final_obs": observations}
