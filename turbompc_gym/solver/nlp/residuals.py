"""How far a point is from the KKT conditions. docs/method.md defines the two residuals.

The line search has no Jacobians, so it only bounds the residuals from above. Where huge terms
cancel, that bound can stay above the tolerance for the sake of rounding errors alone. Then
`full_residuals` adds up all the terms, from the matrices of a linearisation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..qp.data import PrimalDual
from ..qp.optimality import LARGEST_LEVERAGE, OWN_TERMS, ROUNDING, DualTerms, RowBounds, cost_unit
from ..runtime.arrays import largest, times, transposed_times
from ..transcription.evaluation import Evaluation, at_every_stage
from ..transcription.scaled_problem import ScaledProblem
from .context import SolveContext


class ResidualScales(NamedTuple):
    """What residuals are measured against. Each array has the shape of what it measures."""

    free: jax.Array  # one for a variable that is not pinned, else zero
    curvature: jax.Array  # the cost's at the start, which for a quadratic cost is everywhere
    defect_units: ArrayLike
    row_units: ArrayLike
    bounds: RowBounds

    @classmethod
    def at(cls, context: SolveContext, start: PrimalDual) -> "ResidualScales":
        """A row counts in the user's units or in scaled ones, whichever is stricter."""

        def units(scale: np.ndarray, stages: int) -> ArrayLike:
            return jnp.tile(np.maximum(scale, 1.0), (stages, 1)) if any(scale > 1) else 1.0

        nlp, free = context.nlp, context.free().astype(float)
        curvature = _usable(context.evaluate(["curvature"], start).curvature, free)
        of_defects = units(nlp.scale[: nlp.states], nlp.horizon)
        of_rows = units(nlp.row_scale, nlp.horizon + 1)
        return cls(free, curvature, of_defects, of_rows, context.bounds)

    def on_free(self, array: jax.Array) -> jax.Array:
        return jnp.where(self.free > 0, array, 0.0)


class Residuals(NamedTuple):
    primal: jax.Array
    dual: jax.Array
    least_dual: jax.Array  # what `dual` could fall to, if its terms were all known
    relative_dual: jax.Array  # where the cost is steep, in hundredths of its slope


def residuals(
    scales: ResidualScales, point: PrimalDual, arrays: Evaluation, terms: Evaluation | None = None
) -> Residuals:
    """`terms` holds, for each entry of the residuals' arrays, the sum of the sizes of its terms."""
    slopes, curvature = jnp.abs(scales.on_free(arrays.gradient)), scales.curvature
    if arrays.curvature is not None:
        curvature = _usable(arrays.curvature, scales.free)
    if terms is None:
        defect_terms = jnp.abs(point.z[1:, : point.costates.shape[1]])
        value_terms = jnp.abs(arrays.values)
        of_cost = of_all = slopes + curvature * jnp.abs(point.z)
    else:
        defect_terms, value_terms = terms.defects, terms.values
        of_cost = scales.on_free(terms.gradient)
        of_all = of_cost + scales.on_free(terms.constraint_gradient)

    defects = (jnp.abs(arrays.defects) - ROUNDING * defect_terms) * scales.defect_units
    rows = scales.bounds.residuals(arrays.values, point.multipliers)
    rows -= ROUNDING * scales.bounds.cones.total(value_terms)
    if arrays.row_slopes is not None:
        steep = jnp.minimum(OWN_TERMS * scales.bounds.cones.total(arrays.row_slopes), 1.0)
        rows /= jnp.where(steep > 0, steep, 1.0)
    primal = jnp.maximum(jnp.max(defects), jnp.max(rows * scales.row_units, initial=0.0))

    imbalance = scales.on_free(arrays.gradient + arrays.constraint_gradient)
    unit = cost_unit(jnp.max(slopes), jnp.max(curvature))
    own = jnp.where(curvature > 0, curvature, slopes)
    cost_terms = scales.bounds.largest_cost_term(of_cost, point.multipliers)
    sizes = DualTerms(own, of_all, cost_terms, unit)
    least = (largest(imbalance) - ROUNDING * LARGEST_LEVERAGE * sizes.cost_terms) / unit
    dual = sizes.residual(imbalance)
    if arrays.degenerate_gradient is not None:
        extra = arrays.degenerate_gradient[0] / jnp.minimum(OWN_TERMS * sizes.least_size(), unit)
        dual, least = jnp.maximum(dual, extra), jnp.maximum(least, extra)
    return Residuals(primal, dual, least, dual / jnp.maximum(jnp.max(slopes) / 100, 1.0))


def full_residuals(
    context: SolveContext, scales: ResidualScales, at: PrimalDual, data: Evaluation
) -> Residuals:
    nlp, (size, sizes) = context.nlp, jax.tree.map(jnp.abs, (at, data))
    cost = sizes.gradient + times(at_every_stage(nlp, sizes.hessian), size.z)
    if len(cross := sizes.cross):
        cost += _at_nodes(times(cross, size.z[1:]), transposed_times(cross, size.z[:-1]))
    following = size.z[1:, : nlp.states]
    if nlp.implicit:
        following = times(sizes.next_dynamics, size.z[1:])
    padding = ((0, 0), (0, len(nlp.bounded)))
    terms = Evaluation(
        defects=times(sizes.dynamics, size.z[:-1]) + following,
        values=sizes.values + jnp.pad(times(sizes.general, size.z), padding),
        gradient=cost,
        constraint_gradient=_constraint_gradient(nlp, size, sizes, arriving=size.costates),
    )
    slopes = jnp.broadcast_to(sizes.general.sum(axis=2), (len(at.z), nlp.general))
    gradient = _constraint_gradient(nlp, at, data, arriving=-at.costates)
    data = data._replace(constraint_gradient=gradient, row_slopes=jnp.pad(slopes, padding))
    return residuals(scales, at, data, terms)


def _constraint_gradient(
    nlp: ScaledProblem, point: PrimalDual, data: Evaluation, arriving: jax.Array
) -> jax.Array:
    """`arriving` is what explicit dynamics add at the next state."""
    _, costates, multipliers = point
    arriving = jnp.pad(arriving, ((0, 0), (0, nlp.variables - nlp.states)))
    if nlp.implicit:
        arriving = transposed_times(data.next_dynamics, costates)
    total = _at_nodes(transposed_times(data.dynamics, costates), arriving)
    total += transposed_times(data.general, multipliers[:, : nlp.general])
    return total + multipliers[:, nlp.general :] @ np.eye(nlp.variables)[list(nlp.bounded)]


def _at_nodes(leaving: jax.Array, arriving: jax.Array) -> jax.Array:
    return jnp.pad(leaving, ((0, 1), (0, 0))) + jnp.pad(arriving, ((1, 0), (0, 0)))


def _usable(curvature: jax.Array, free: jax.Array) -> jax.Array:
    return jnp.where((free > 0) & jnp.isfinite(curvature), jnp.abs(curvature), 0.0)
