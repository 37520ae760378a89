"""Where a solve starts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.common.trees import select

from ..transcription.scaled_problem import PrimalDual, ScaledProblem, as_slice
from ..transcription.smoothness import functions_of, is_kinked
from .context import SolveContext
from .residuals import Box, free_variables

_NUDGE = 0.1  # in scaled variables
_INSET = 1e-15  # of a bound, or of one


def origin(nlp: ScaledProblem) -> PrimalDual:
    nodes = nlp.horizon + 1
    shapes = (nodes, nlp.variables), (nlp.horizon, nlp.states), (nodes, nlp.rows)
    return PrimalDual(*map(jnp.zeros, shapes))


def cold_start(context: SolveContext) -> PrimalDual:
    """The given first stage held over the horizon, with other controls as near zero as allowed."""
    nlp, bounds = context.nlp, context.bounds
    zero = origin(nlp)
    shape = zero.z.shape
    lower, upper = jnp.full(shape, -jnp.inf), jnp.full(shape, jnp.inf)
    rows = np.flatnonzero(np.array(nlp.bounded, int) >= context.pinned)
    if len(rows):
        variables, columns = as_slice(np.array(nlp.bounded)[rows]), as_slice(nlp.general + rows)
        lower = lower.at[:, variables].max(bounds.lower[:, columns])
        upper = upper.at[:, variables].min(bounds.upper[:, columns])
    nearest = jnp.clip(0.0, lower, upper)
    held = jnp.broadcast_to(jnp.pad(context.pinned_values, (0, shape[1] - context.pinned)), shape)
    return zero._replace(z=held + jnp.where(jnp.isfinite(nearest), nearest, 0.0))


def first_point(
    context: SolveContext, cold: PrimalDual, guess: PrimalDual | None, usable: jax.Array
) -> PrimalDual:
    """The guess with its first stage replaced, unless it failed or is not finite."""
    if guess is None:
        return cold
    finite = jnp.isfinite(sum(jnp.sum(array) for array in guess))
    point = select(usable & finite, guess, cold)
    return point._replace(z=jnp.where(free_variables(context.nlp, context.pinned), point.z, cold.z))


def trial_box(context: SolveContext) -> Box:
    """Where SQP may evaluate the functions: inside the hard simple bounds.

    A model that saturates at a bound has a kink there, and the slope that counts is the inner one.
    So if any function has a kink, the box is a rounding error smaller.
    """
    box = context.box
    if not any(map(is_kinked, functions_of(context.nlp))):
        return box

    def margin(bound: jax.Array) -> jax.Array:
        inward = jnp.minimum(_INSET * jnp.maximum(jnp.abs(bound), 1.0), (box.upper - box.lower) / 2)
        return jnp.where(jnp.isfinite(bound) & (inward > 0), inward, 0.0)

    return context.fused(lambda: Box(box.lower + margin(box.lower), box.upper - margin(box.upper)))


def nudged(context: SolveContext, z: jax.Array, signs: Any = 1.0) -> jax.Array:
    """z, moved off any symmetry or singularity, and away from a hard bound that is in the way."""
    box, free = context.box, free_variables(context.nlp, context.pinned)
    stage, entry = (jax.lax.broadcasted_iota(float, free.shape, axis) for axis in (0, 1))
    pattern = jnp.where(free, 1.0 + 0.5 * jnp.sin(0.1 * stage + np.sqrt(2.0) * entry), 0.0)
    room = jnp.where(box.upper - box.lower < 4 * _NUDGE, (box.upper - box.lower) / 4, _NUDGE)
    z, step = box.clip(z), signs * room * pattern
    return box.clip(jnp.where(box.clip(z + step) == z + step, z + step, z - step))
