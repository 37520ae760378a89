"""The residuals with all of their terms, from the matrices of a linearisation.

The line search has no Jacobians, so it only bounds the residuals from above. Where huge terms
cancel, that bound can stay above the tolerance for the sake of rounding errors alone.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..transcription.evaluation import Arrays, at_every_stage
from ..transcription.scaled_problem import PrimalDual, ScaledProblem
from .context import SolveContext
from .residuals import Residuals, ResidualScales, Terms, residuals

Entrywise = Callable[[jax.Array], jax.Array]


def full_residuals(
    context: SolveContext,
    scales: ResidualScales,
    point: PrimalDual,
    arrays: Arrays,
    wanted: jax.Array,
) -> Residuals:
    nlp, size = context.nlp, jnp.abs(point.z)
    hessian, cross = jnp.abs(at_every_stage(nlp, arrays["hessian"])), jnp.abs(arrays["cross"])
    cost = jnp.abs(arrays["gradient"]) + _times(hessian, size)
    if len(cross):
        cost += _at_nodes(_times(cross, size[1:]), _transposed_times(cross, size[:-1]))

    general, following = jnp.abs(arrays["general"]), size[1:, : nlp.states]
    if nlp.implicit:
        following = _times(jnp.abs(arrays["next_dynamics"]), size[1:])
    bounds = ((0, 0), (0, len(nlp.bounded)))
    terms = Terms(
        defects=_times(jnp.abs(arrays["dynamics"]), size[:-1]) + following,
        values=jnp.abs(arrays["values"]) + jnp.pad(_times(general, size), bounds),
        cost=cost,
        constraint_gradient=_transposed_jacobian_times(nlp, point, arrays, jnp.abs),
    )
    slopes = jnp.broadcast_to(general.sum(axis=2), (len(size), nlp.general))
    more = {
        "constraint_gradient": _transposed_jacobian_times(nlp, point, arrays, jnp.asarray),
        "row_slopes": jnp.pad(slopes, bounds),
    }
    return context.fused(
        lambda: residuals(scales, point, arrays | more, context.bounds, terms), wanted
    )


def _transposed_jacobian_times(
    nlp: ScaledProblem, point: PrimalDual, arrays: Arrays, entry: Entrywise
) -> jax.Array:
    """The rows' Jacobian, transposed, times their multipliers, with `entry` applied to both."""
    costates, multipliers = entry(point.costates), entry(point.multipliers)
    arriving = jnp.pad(entry(-point.costates), ((0, 0), (0, nlp.variables - nlp.states)))
    if nlp.implicit:
        arriving = _transposed_times(entry(arrays["next_dynamics"]), costates)
    total = _at_nodes(_transposed_times(entry(arrays["dynamics"]), costates), arriving)
    total += _transposed_times(entry(arrays["general"]), multipliers[:, : nlp.general])
    return total + multipliers[:, nlp.general :] @ np.eye(nlp.variables)[list(nlp.bounded)]


def _at_nodes(leaving: jax.Array, arriving: jax.Array) -> jax.Array:
    return jnp.pad(leaving, ((0, 1), (0, 0))) + jnp.pad(arriving, ((1, 0), (0, 0)))


def _times(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    return jnp.sum(matrices * vectors[:, None, :], axis=2)


def _transposed_times(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    return jnp.sum(matrices * vectors[:, :, None], axis=1)
