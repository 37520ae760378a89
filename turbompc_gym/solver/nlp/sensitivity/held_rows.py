"""The rows of a solution with their states held: as equalities, hard or soft, or as free rows.

A row with a price is hard until it pays. A cone is free inside, and all its rows are held at the
apex. On its side it is turned (`Cones.turn`): the first row is held, and the others are soft, with
the cone's curvature m / |a| as their weight. The derivative's unknowns are the turned multipliers.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ...qp.cones import ratio_or_zero
from ...qp.optimality import RowBounds


class HeldRows:
    def __init__(
        self,
        bounds: RowBounds,
        y: jax.Array,
        values: Callable[[], jax.Array],
        resting: jax.Array | None = None,
    ) -> None:
        """Only prices and cones need the rows' values. `resting` gives the side, as a sign, of hard
        rows that are held even without a multiplier."""
        self._bounds, self._y, cones = bounds, y, bounds.cones
        self._side = y if resting is None else jnp.where(y == 0, resting, y)
        self.active = (self._side != 0) | (bounds.lower == bounds.upper)
        self.inverse_weight = bounds.inverse_weight
        self._force = y  # the part of the multiplier that the slack weight makes
        if bounds.price is None and not cones:
            return
        at = values()
        if bounds.price is not None:
            self._slacks, self.paying = bounds.slacks(at, y), bounds.paying(at, y)
            self.inverse_weight = jnp.where(bounds.price > 0, 0.0, bounds.inverse_weight)
            self.inverse_weight = jnp.where(self.paying, bounds.inverse_weight, self.inverse_weight)
            paid = jnp.sign(y) * ratio_or_zero(self._slacks, bounds.inverse_weight)
            self._force = jnp.where(bounds.price > 0, paid, y)
        if cones:
            pull, tails, point = -cones.head(y), cones.tails(y), cones.alignment(at, y)[1]
            length = cones.tail_norm(point)
            side = (pull > 0) & (length > 1)
            self._axes = jnp.where(side, ratio_or_zero(point, length), 0.0)
            bend = jnp.where(side, ratio_or_zero(cones.tail_norm(at), pull), 0.0)
            self.active = jnp.where(tails, pull > 0, self.active)
            self.inverse_weight = jnp.where(tails, bend, self.inverse_weight)
            self._force = jnp.where(tails, 0.0, self._force)

    def on_active(self, per_row: jax.Array) -> jax.Array:
        return jnp.where(self.active, per_row, 0.0)

    def turn(self, per_row: jax.Array) -> jax.Array:
        cones = self._bounds.cones
        return cones.turn(self._axes, per_row) if cones else per_row

    def turn_back(self, per_row: jax.Array) -> jax.Array:
        cones = self._bounds.cones
        return cones.turn_back(self._axes, per_row) if cones else per_row

    def turn_jacobian(self, general: jax.Array) -> jax.Array:
        if not (cones := self._bounds.cones):
            return general
        axes = self._axes[:, : general.shape[1]]
        whole = jnp.broadcast_to(general, (len(axes), *general.shape[1:]))
        return jax.vmap(cones.turn, (None, 2), 2)(axes, whole)

    def gaps(self, moved: RowBounds, values: jax.Array) -> jax.Array:
        """From each active row's bound to its value, at other parameters."""
        bound = jnp.where(self._side > 0, moved.upper, moved.lower)
        if moved.cones:
            bound = jnp.where(moved.cones.members(values), 0.0, bound)
        return self.on_active(values - bound)

    def slacks(self, moved: RowBounds) -> jax.Array:
        """With their signs, if the parameters move and the multipliers do not."""
        slacks = moved.inverse_weight * self._force
        if moved.price is not None and self._bounds.price is not None:
            dearer = jnp.sign(self._y) * (moved.price - self._bounds.price)
            slacks -= jnp.where(self._heads(), self.inverse_weight * dearer, 0.0)
        return self.on_active(slacks)

    def work(self, moved: RowBounds, values: jax.Array) -> jax.Array:
        """The rows' part of the Lagrangian, as far as the parameters reach it."""
        of_weights = self.on_active(moved.inverse_weight * self._force) * self._force / 2
        work = jnp.sum(self._y * self.gaps(moved, values) - of_weights)
        return work if moved.price is None else work + jnp.sum(moved.price * self._slacks)

    def slacks_dot(
        self, y_dot: jax.Array, held_dot: jax.Array, gaps_dot: Callable[[], jax.Array]
    ) -> jax.Array:
        """From the changes of the turned multipliers, of `slacks`, and of the turned `gaps`."""
        slacks_dot = self.inverse_weight * y_dot + held_dot
        if self._bounds.price is not None:  # with no weight, that is a difference of huge numbers
            slacks_dot = jnp.where(self.paying, gaps_dot(), slacks_dot)
        return jnp.sign(self._y) * jnp.where(self._heads(), slacks_dot, 0.0)

    def _heads(self) -> jax.Array:
        """The rows that have a slack of their own."""
        return jnp.asarray(~self._bounds.cones.tails(self._y))
