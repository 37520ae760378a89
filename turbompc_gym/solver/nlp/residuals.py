"""How far a point is from the KKT conditions. docs/method.md defines the two residuals.

native/core/qp/residuals.hpp measures a QP's in the same way.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..transcription.scaled_problem import PrimalDual, RowBounds, ScaledProblem, as_slice

ROUNDING = 1e-14  # of a residual's terms: what float64 cannot resolve
# An entry whose own terms are small must come within this many tolerances of them.
_OWN_TERMS = 100.0
_NEGLIGIBLE = 1e-12  # of the cost's size: smaller terms count as this large
# Multipliers explain rounding only while their terms are within this factor of the cost's.
_LARGEST_LEVERAGE = 1e6


def largest(array: jax.Array) -> jax.Array:
    """The infinity norm, and NaN if an entry is NaN."""
    return jnp.max(jnp.abs(array), initial=0.0)


def violation(values: jax.Array, bounds: RowBounds) -> jax.Array:
    return jnp.maximum(jnp.maximum(bounds.lower - values, values - bounds.upper), 0.0)


def hard_violation(values: jax.Array, bounds: RowBounds) -> jax.Array:
    return jnp.where(bounds.inverse_weight == 0, violation(values, bounds), 0.0)


def slack_penalty(slacks: jax.Array, bounds: RowBounds) -> jax.Array:
    soft = bounds.inverse_weight > 0
    return jnp.sum(
        jnp.where(soft, slacks**2 / jnp.where(soft, 2 * bounds.inverse_weight, 1.0), 0.0)
    )


def row_residuals(values: jax.Array, multipliers: jax.Array, bounds: RowBounds) -> jax.Array:
    """A row that has a multiplier must lie on that bound, moved by its slack; any other, inside."""
    inside = jnp.clip(values, bounds.lower, bounds.upper)
    nearest = jnp.where(
        multipliers > 0, bounds.upper, jnp.where(multipliers < 0, bounds.lower, inside)
    )
    return jnp.abs(values - bounds.inverse_weight * multipliers - nearest)


def cost_unit(slope: jax.Array, curvature: jax.Array) -> jax.Array:
    """One, unless the whole cost is smaller."""
    size = jnp.maximum(slope, curvature)
    return jnp.where(size > 0, jnp.minimum(size, 1.0), 1.0)


class DualTerms(NamedTuple):
    """What the entries of the Lagrangian's gradient are judged against."""

    own: jax.Array  # each variable's curvature, or else its slope; zero if it has no cost
    terms: jax.Array  # the sum of the sizes of each entry's terms, or a lower bound of that
    cost_terms: jax.Array  # the largest such sum over the cost's terms alone


def largest_cost_term(terms: jax.Array, multipliers: jax.Array, bounds: RowBounds) -> jax.Array:
    """A soft row's multiplier is a slope of the cost too."""
    return jnp.maximum(
        jnp.max(terms), largest(jnp.where(bounds.inverse_weight > 0, multipliers, 0.0))
    )


def dual_residual(imbalance: jax.Array, sizes: DualTerms, unit: jax.Array) -> jax.Array:
    own = jnp.maximum(jnp.maximum(sizes.own, sizes.terms), _least_size(sizes, unit))
    noise = ROUNDING * jnp.minimum(sizes.terms, _LARGEST_LEVERAGE * sizes.cost_terms)
    excess = (jnp.abs(imbalance) - noise) / jnp.minimum(_OWN_TERMS * own, unit)
    return jnp.maximum(jnp.max(excess), 0.0)


def _least_size(sizes: DualTerms, unit: jax.Array) -> jax.Array:
    least = -jnp.max(jnp.where(sizes.own > 0, -sizes.own, -jnp.inf))
    return jnp.maximum(least, _NEGLIGIBLE * unit)


def free_variables(nlp: ScaledProblem, pinned: int) -> jax.Array:
    shape = (nlp.horizon + 1, nlp.variables)
    stage, entry = (jax.lax.broadcasted_iota(int, shape, axis) for axis in (0, 1))
    return (stage > 0) | (entry >= pinned)


class Box(NamedTuple):
    """Bounds on each variable."""

    lower: jax.Array
    upper: jax.Array

    def clip(self, z: jax.Array) -> jax.Array:
        return jnp.clip(z, self.lower, self.upper)


def hard_box(bounds: RowBounds, bounded: tuple[int, ...], free: jax.Array) -> Box:
    """What the hard simple bounds, which are the last rows, allow the free variables. A bound that
    is NaN allows anything."""
    lower, upper = jnp.full(free.shape, -jnp.inf), jnp.full(free.shape, jnp.inf)
    if bounded:
        low, high, inverse_weight = (part[:, -len(bounded) :] for part in bounds)
        variables = as_slice(np.array(bounded))
        lower = lower.at[:, variables].max(
            jnp.where((inverse_weight == 0) & ~jnp.isnan(low), low, -jnp.inf)
        )
        upper = upper.at[:, variables].min(
            jnp.where((inverse_weight == 0) & ~jnp.isnan(high), high, jnp.inf)
        )
    return Box(jnp.where(free, lower, -jnp.inf), jnp.where(free, upper, jnp.inf))


class ResidualScales(NamedTuple):
    """What residuals are measured against. Each array has the shape of what it measures."""

    free: jax.Array  # one for a variable that is not pinned, else zero
    curvature: jax.Array  # the cost's at the start, which for a quadratic cost is everywhere
    defect_units: jax.Array
    row_units: jax.Array

    @classmethod
    def of(cls, nlp: ScaledProblem, pinned: int, curvature: jax.Array) -> "ResidualScales":
        """A row counts in the user's units or in scaled ones, whichever is stricter."""

        def units(scale: np.ndarray, stages: int) -> jax.Array:
            stricter = np.maximum(scale, 1.0)
            return jnp.tile(stricter, (stages, 1)) if any(scale > 1) else jnp.ones(())

        free = free_variables(nlp, pinned).astype(float)
        return cls(
            free,
            _usable(curvature, free),
            units(nlp.scale[: nlp.states], nlp.horizon),
            units(nlp.row_scale, nlp.horizon + 1),
        )


class Residuals(NamedTuple):
    primal: jax.Array
    dual: jax.Array
    least_dual: jax.Array  # what `dual` could fall to, if its terms were all known
    relative_dual: jax.Array  # where the cost is steep, in hundredths of its slope


class Terms(NamedTuple):
    """For each entry of a residual, the sum of the sizes of its terms."""

    defects: jax.Array
    values: jax.Array
    cost: jax.Array  # of the Lagrangian's gradient: from the slope, and the curvature times z
    constraint_gradient: jax.Array  # and from the multipliers


def residuals(
    scales: ResidualScales,
    point: PrimalDual,
    arrays: Mapping[str, jax.Array],
    bounds: RowBounds,
    terms: Terms | None = None,
) -> Residuals:
    """Without `terms`, which take the Jacobians to find, the two residuals are upper bounds."""
    slopes = jnp.abs(jnp.where(scales.free > 0, arrays["gradient"], 0.0))
    curvature = scales.curvature
    if "curvature" in arrays:
        curvature = _usable(arrays["curvature"], scales.free)
    if terms is None:
        defect_terms = jnp.abs(point.z[1:, : point.costates.shape[1]])
        value_terms = jnp.abs(arrays["values"])
        of_cost = of_all = slopes + curvature * jnp.abs(point.z)
    else:
        defect_terms, value_terms = terms.defects, terms.values
        of_cost = jnp.where(scales.free > 0, terms.cost, 0.0)
        of_all = of_cost + jnp.where(scales.free > 0, terms.constraint_gradient, 0.0)

    defects = (jnp.abs(arrays["defects"]) - ROUNDING * defect_terms) * scales.defect_units
    rows = row_residuals(arrays["values"], point.multipliers, bounds) - ROUNDING * value_terms
    if "row_slopes" in arrays:
        steep = jnp.minimum(_OWN_TERMS * arrays["row_slopes"], 1.0)
        rows /= jnp.where(steep > 0, steep, 1.0)
    primal = jnp.maximum(jnp.max(defects), jnp.max(rows * scales.row_units, initial=0.0))

    imbalance = jnp.where(scales.free > 0, arrays["gradient"] + arrays["constraint_gradient"], 0.0)
    unit = cost_unit(jnp.max(slopes), jnp.max(curvature))
    own = jnp.where(curvature > 0, curvature, slopes)
    sizes = DualTerms(own, of_all, largest_cost_term(of_cost, point.multipliers, bounds))
    least = (largest(imbalance) - ROUNDING * _LARGEST_LEVERAGE * sizes.cost_terms) / unit
    dual = dual_residual(imbalance, sizes, unit)
    if "degenerate_gradient" in arrays:
        void = arrays["degenerate_gradient"][0] / jnp.minimum(
            _OWN_TERMS * _least_size(sizes, unit), unit
        )
        dual, least = jnp.maximum(dual, void), jnp.maximum(least, void)
    return Residuals(primal, dual, least, dual / jnp.maximum(jnp.max(slopes) / 100, 1.0))


def _usable(curvature: jax.Array, free: jax.Array) -> jax.Array:
    return jnp.where((free > 0) & jnp.isfinite(curvature), jnp.abs(curvature), 0.0)
