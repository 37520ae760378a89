"""The residuals with all of their terms, from the matrices of a linearisation.

The line search has no Jacobians, so it only bounds the residuals from above. Where huge terms
cancel, that bound can stay above the tolerance for the sake of rounding errors alone.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..transcription.evaluation import Arrays, at_every_stage
from ..transcription.scaled_problem import Model, Point
from .context import Instance
from .residuals import Gauge, Residuals, Terms, residuals

Entrywise = Callable[[jax.Array], jax.Array]


def full_residuals(
    instance: Instance, gauge: Gauge, point: Point, arrays: Arrays, wanted: jax.Array
) -> Residuals:
    model, size = instance.model, jnp.abs(point.z)
    hessian, cross = jnp.abs(at_every_stage(model, arrays["hessian"])), jnp.abs(arrays["cross"])
    cost = jnp.abs(arrays["gradient"]) + _times(hessian, size)
    if len(cross):
        cost += _at_nodes(_times(cross, size[1:]), _transposed_times(cross, size[:-1]))

    general, following = jnp.abs(arrays["general"]), size[1:, : model.states]
    if model.implicit:
        following = _times(jnp.abs(arrays["next_dynamics"]), size[1:])
    bounds = ((0, 0), (0, len(model.bounded)))
    terms = Terms(
        defects=_times(jnp.abs(arrays["dynamics"]), size[:-1]) + following,
        values=jnp.abs(arrays["values"]) + jnp.pad(_times(general, size), bounds),
        cost=cost,
        forces=_forces(model, point, arrays, jnp.abs),
    )
    slopes = jnp.broadcast_to(general.sum(axis=2), (len(size), model.general))
    more = {
        "forces": _forces(model, point, arrays, jnp.asarray),
        "row_slopes": jnp.pad(slopes, bounds),
    }
    return instance.fused(
        lambda: residuals(gauge, point, arrays | more, instance.limits, terms), wanted
    )


def _forces(model: Model, point: Point, arrays: Arrays, entry: Entrywise) -> jax.Array:
    """The rows' Jacobian, transposed, times their multipliers, with `entry` applied to both."""
    costates, multipliers = entry(point.costates), entry(point.multipliers)
    arriving = jnp.pad(entry(-point.costates), ((0, 0), (0, model.variables - model.states)))
    if model.implicit:
        arriving = _transposed_times(entry(arrays["next_dynamics"]), costates)
    total = _at_nodes(_transposed_times(entry(arrays["dynamics"]), costates), arriving)
    total += _transposed_times(entry(arrays["general"]), multipliers[:, : model.general])
    return total + multipliers[:, model.general :] @ np.eye(model.variables)[list(model.bounded)]


def _at_nodes(leaving: jax.Array, arriving: jax.Array) -> jax.Array:
    return jnp.pad(leaving, ((0, 1), (0, 0))) + jnp.pad(arriving, ((1, 0), (0, 0)))


def _times(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    return jnp.sum(matrices * vectors[:, None, :], axis=2)


def _transposed_times(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    return jnp.sum(matrices * vectors[:, :, None], axis=1)
