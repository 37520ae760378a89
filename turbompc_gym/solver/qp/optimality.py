"""The parts of the KKT conditions that a QP and the nonlinear program share.

docs/method.md defines the residuals, and native/core/qp/residuals.hpp measures them the same way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..runtime.arrays import largest
from .cones import Cones

ROUNDING = 1e-14  # of a residual's terms: what float64 cannot resolve
# An entry whose own terms are small must come within this many tolerances of them.
OWN_TERMS = 100.0
_NEGLIGIBLE = 1e-12  # of the cost's size: smaller terms count as this large
# Multipliers explain rounding only while their terms are within this factor of the cost's.
LARGEST_LEVERAGE = 1e6


class Box(NamedTuple):
    """Bounds on each variable."""

    lower: jax.Array
    upper: jax.Array

    def clip(self, z: jax.Array) -> jax.Array:
        return jnp.clip(z, self.lower, self.upper)


class RowBounds(NamedTuple):
    """Each (N + 1, rows). A row is free outside its stages.

    A violation s costs price s + s² / (2 inverse_weight). A row with a price and no weight has a
    huge inverse weight, so that alone says whether a row is hard.

    A cone counts as the row b - |a| >= 0, in the place of b. That row has the cone's bounds,
    violation and slack. The rows of a have no bounds, and a copy of its weight and price.
    """

    lower: jax.Array
    upper: jax.Array
    inverse_weight: jax.Array  # 1 / slack weight, so zero on a hard row
    price: jax.Array | None = None  # None if no row has one; zero on a hard row
    cones: Cones = Cones()

    @property
    def hard(self) -> jax.Array:
        return self.inverse_weight == 0

    @property
    def soft(self) -> jax.Array:
        return self.inverse_weight > 0

    def violation(self, values: jax.Array) -> jax.Array:
        values = self._bounded(values)
        return jnp.maximum(jnp.maximum(self.lower - values, values - self.upper), 0.0)

    def hard_violation(self, values: jax.Array) -> jax.Array:
        return jnp.where(self.hard, self.violation(values), 0.0)

    def slacks(self, values: jax.Array, multipliers: jax.Array) -> jax.Array:
        """At a solution. There a weight's multiplier gives them more accurately than the value."""
        slacks = self.inverse_weight * jnp.abs(multipliers)
        if self.price is not None:
            paid = jnp.where(self.paying(values, multipliers), self.violation(values), 0.0)
            slacks = jnp.where(self.price > 0, paid, slacks)
        return jnp.where(self.cones.tails(slacks), 0.0, slacks) if self.cones else slacks

    def paying(self, values: jax.Array, multipliers: jax.Array) -> jax.Array:
        """The rows that have a price, and lie beyond their bound and not on it."""
        assert self.price is not None
        slack, lack = self._complements(values, multipliers)
        return (self.price > 0) & (slack > lack) & ~self.cones.tails(values)

    def slack_penalty(self, slacks: jax.Array) -> jax.Array:
        each = slacks**2 / jnp.where(self.soft, 2 * self.inverse_weight, 1.0)
        if self.price is not None:
            each += self.price * slacks
        return jnp.sum(jnp.where(self.soft, each, 0.0))

    def active(self, multipliers: jax.Array, otherwise: ArrayLike) -> jax.Array:
        """The bound that each multiplier's sign points to."""
        if self.cones:
            multipliers = jnp.where(self.cones.tails(multipliers), 0.0, multipliers)
        return jnp.where(
            multipliers > 0, self.upper, jnp.where(multipliers < 0, self.lower, otherwise)
        )

    def partial_multipliers(self, old: jax.Array, new: jax.Array, length: jax.Array) -> jax.Array:
        """After this share of an SQP step. Their signs carry the active set, and that is the QP's
        however short the step."""
        agree = self.cones.head(old * new > 0)
        return jnp.where(agree, old + length * (new - old), length * new)

    def residuals(self, values: jax.Array, multipliers: jax.Array) -> jax.Array:
        """A row with a multiplier must lie on that bound, moved by its slack; any other, inside.
        A cone's tail must lie along its multipliers, or be zero if those are inside their ball."""
        if self.price is None:
            bounded = self._bounded(values)
            nearest = self.active(multipliers, jnp.clip(bounded, self.lower, self.upper))
            residuals = jnp.abs(bounded - self.inverse_weight * multipliers - nearest)
        else:
            residuals = jnp.abs(jnp.minimum(*self._complements(values, multipliers)))
        if not (cones := self.cones):
            return residuals
        subgradient, point, reach = cones.alignment(values, multipliers)
        miss = reach * jnp.abs(subgradient - point / jnp.maximum(cones.tail_norm(point), 1.0))
        miss = jnp.where(cones.head(multipliers) < 0, miss, jnp.where(multipliers == 0, 0.0, 1.0))
        return jnp.where(cones.tails(values), miss, residuals)

    def _bounded(self, values: jax.Array) -> jax.Array:
        """What the bounds apply to."""
        if not self.cones:
            return values
        return jnp.where(self.cones.heads(values), values - self.cones.tail_norm(values), values)

    def _complements(self, values: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The slack, and what the multiplier lacks to pay for it. Neither may be negative, and one
        must be zero."""
        assert self.price is not None
        bounded = self._bounded(values)
        gap = bounded - self.active(y, jnp.clip(bounded, self.lower, self.upper))
        slack = jnp.where(y > 0, gap, jnp.where(y < 0, -gap, jnp.abs(gap)))
        lack = slack - self.inverse_weight * (jnp.abs(y) - self.price)
        noise = ROUNDING * self.inverse_weight * self.price
        unit = 1 + self.inverse_weight * jnp.minimum(self.price, 1.0)
        return slack, (lack - jnp.clip(lack, -noise, noise)) / unit

    def largest_cost_term(self, terms: jax.Array, multipliers: jax.Array) -> jax.Array:
        """A soft row's multiplier is a slope of the cost too."""
        return jnp.maximum(jnp.max(terms), largest(jnp.where(self.soft, multipliers, 0.0)))

    def hard_box(self, bounded: tuple[int, ...], free: jax.Array) -> Box:
        """What the hard simple bounds, which are the last rows, allow the free variables. A bound
        that is NaN allows anything."""
        lower, upper = jnp.full(free.shape, -jnp.inf), jnp.full(free.shape, jnp.inf)
        # Each pass takes one more row of every variable. A scatter would be a kernel of its own.
        left = dict(enumerate(bounded, start=self.lower.shape[1] - len(bounded)))
        while left:
            rows = np.full(free.shape[1], -1)
            rows[list(left.values())] = list(left)
            low, high, hard = (part[:, rows] for part in (*self[:2], self.hard))
            lower = jnp.where(hard & (rows >= 0) & (low > lower), low, lower)
            upper = jnp.where(hard & (rows >= 0) & (high < upper), high, upper)
            left = {row: variable for row, variable in left.items() if row not in rows}
        return Box(jnp.where(free, lower, -jnp.inf), jnp.where(free, upper, jnp.inf))


def cost_unit(slope: jax.Array, curvature: jax.Array) -> jax.Array:
    """One, unless the whole cost is smaller."""
    size = jnp.maximum(slope, curvature)
    return jnp.where(size > 0, jnp.minimum(size, 1.0), 1.0)


class DualTerms(NamedTuple):
    """What the entries of the Lagrangian's gradient are judged against."""

    own: jax.Array  # each variable's curvature, or else its slope; zero if it has no cost
    terms: jax.Array  # the sum of the sizes of each entry's terms, or a lower bound of that
    cost_terms: jax.Array  # the largest such sum over the cost's terms alone
    unit: jax.Array

    def least_size(self) -> jax.Array:
        least = -jnp.max(jnp.where(self.own > 0, -self.own, -jnp.inf))
        return jnp.maximum(least, _NEGLIGIBLE * self.unit)

    def residual(self, imbalance: jax.Array) -> jax.Array:
        own = jnp.maximum(jnp.maximum(self.own, self.terms), self.least_size())
        noise = ROUNDING * jnp.minimum(self.terms, LARGEST_LEVERAGE * self.cost_terms)
        excess = (jnp.abs(imbalance) - noise) / jnp.minimum(OWN_TERMS * own, self.unit)
        return jnp.maximum(jnp.max(excess), 0.0)
