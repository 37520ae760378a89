"""Where a solve starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from turbompc_gym.common.trees import select

from ..qp.data import PrimalDual
from ..qp.optimality import Box
from ..transcription.scaled_problem import ScaledProblem
from ..transcription.smoothness import is_kinked
from .constants import START
from .context import SolveContext


class Start(NamedTuple):
    guess: PrimalDual | None
    usable: jax.Array
    converged: jax.Array  # its multipliers come from a converged solve


def origin(nlp: ScaledProblem) -> PrimalDual:
    nodes = nlp.horizon + 1
    shapes = (nodes, nlp.variables), (nlp.horizon, nlp.states), (nodes, nlp.rows)
    return PrimalDual(*map(jnp.zeros, shapes))


def cold_start(context: SolveContext) -> PrimalDual:
    """x0, and any u0, held over the horizon, with other controls as near zero as allowed."""
    pinned, guessed = context.inputs.pinned, context.inputs.guessed
    known = pinned if guessed is None else jnp.concatenate([pinned, guessed])
    zero, unknown = origin(context.nlp), context.index(1) >= len(known)
    all_hard = context.bounds._replace(inverse_weight=zero.multipliers)
    nearest = all_hard.hard_box(context.nlp.bounded, unknown).clip(zero.z)
    held = jnp.pad(known, (0, context.nlp.variables - len(known)))
    return zero._replace(z=held + jnp.where(jnp.isfinite(nearest), nearest, 0.0))


def is_usable(start: Start) -> jax.Array:
    return start.usable & jnp.isfinite(sum(jnp.sum(array) for array in start.guess or ()))


def first_point(context: SolveContext, cold: PrimalDual, start: Start) -> PrimalDual:
    """The guess with its pinned entries replaced, unless it failed or is not finite."""
    if start.guess is None:
        return cold
    point = select(is_usable(start), start.guess, cold)
    return point._replace(z=jnp.where(context.free(), point.z, cold.z))


def trial_box(context: SolveContext) -> Box:
    """Where SQP may evaluate the functions: inside the hard simple bounds.

    A model that saturates at a bound has a kink there, and the slope that counts is the inner one.
    So if any function has a kink, the box is a rounding error smaller.
    """
    box = context.box
    if not any(map(is_kinked, context.nlp.functions)):
        return box

    def margin(bound: jax.Array) -> jax.Array:
        inward = START.inset * jnp.maximum(jnp.abs(bound), 1.0)
        inward = jnp.minimum(inward, (box.upper - box.lower) / 2)
        return jnp.where(jnp.isfinite(bound) & (inward > 0), inward, 0.0)

    return Box(box.lower + margin(box.lower), box.upper - margin(box.upper))


def nudged(context: SolveContext, z: jax.Array, signs: ArrayLike = 1.0) -> jax.Array:
    """z, moved off any symmetry or singularity, and away from a hard bound that is in the way."""
    box, stage, entry = context.box, context.index(0), context.index(1)
    wave = 1.0 + 0.5 * jnp.sin(0.1 * stage + np.sqrt(2.0) * entry)
    pattern = jnp.where(context.free(), wave, 0.0)
    gap = box.upper - box.lower
    room = jnp.where(gap < 4 * START.nudge, gap / 4, START.nudge)
    z, step = box.clip(z), signs * room * pattern
    return box.clip(jnp.where(box.clip(z + step) == z + step, z + step, z - step))
