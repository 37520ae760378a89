"""What SQP does when a linearisation has no feasible point, which the problem may still have.

It then relaxes the hard rows into soft ones, and raises their weight whenever the violation stops
falling. Once the violation has halved, it tries the hard rows again. A violation that the largest
weight cannot reduce is called infeasible, if the hard rows then still have no solution nearby.
No iterate leaves the bounds on the controls, since the dynamics may mean nothing outside them. But
in the QP they give a little: within them, an unstable linearisation can grow beyond all use.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...qp.optimality import RowBounds

# Weights are relative to the size of the cost.
_FIRST_WEIGHT = 10.0
_WEIGHT_GROWTH = 10.0
_LARGEST_WEIGHT = 1e10
_CONTROL_GIVE = 1e-2
_PATIENCE = 3  # iterations without progress at the largest weight


class Restoration(NamedTuple):
    active: jax.Array
    weight: jax.Array
    cost_size: jax.Array
    entry_violation: jax.Array
    violation: jax.Array
    stalls: jax.Array

    @classmethod
    def idle(cls) -> "Restoration":
        zero = jnp.zeros(())
        return cls(jnp.zeros((), bool), zero + _FIRST_WEIGHT, zero + 1, zero, zero, zero)

    @property
    def spent(self) -> jax.Array:
        """The largest weight has had its turn, so the next QP has hard rows again."""
        return self.stalls >= _PATIENCE

    @property
    def relaxing(self) -> jax.Array:
        return self.active & ~self.spent

    def relax(self, bounds: RowBounds, on_controls: np.ndarray) -> RowBounds:
        """`on_controls` marks the rows that are bounds on a control."""
        give = jnp.where(self.relaxing, 1 / (self.weight * self.cost_size), 0.0)
        give *= jnp.broadcast_to(np.where(on_controls, _CONTROL_GIVE, 1.0), bounds.lower.shape)
        return bounds._replace(inverse_weight=jnp.where(bounds.hard, give, bounds.inverse_weight))

    def enter(self, violation: jax.Array, cost_size: jax.Array) -> "Restoration":
        return self._replace(
            active=jnp.ones((), bool),
            cost_size=jnp.where(cost_size > 0, cost_size, 1.0),
            entry_violation=violation,
            violation=violation,
        )

    def advance(
        self, violation: jax.Array, predicted: jax.Array, tolerance: float
    ) -> "Restoration":
        """After a relaxed step that left `violation`, where its QP had `predicted` one."""
        recovered = (violation <= self.entry_violation / 2) | (violation <= tolerance)
        # A violation that the QP itself could not reduce is the weight's fault, not the step's.
        too_soft = predicted > 0.7 * self.violation
        stalled = (violation > 0.999 * self.violation) & (predicted > 0.9 * self.violation)
        spent = stalled & ~recovered & (self.weight >= _LARGEST_WEIGHT)
        raised = jnp.minimum(_WEIGHT_GROWTH * self.weight, _LARGEST_WEIGHT)
        return self._replace(
            active=~recovered,
            weight=jnp.where(too_soft, raised, self.weight),
            entry_violation=jnp.maximum(self.entry_violation, violation),
            violation=violation,
            stalls=jnp.where(spent, self.stalls + 1, 0.0),
        )
