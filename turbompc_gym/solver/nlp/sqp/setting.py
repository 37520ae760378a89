"""What stays the same over all of a solve's SQP iterations."""

import jax
import jax.numpy as jnp

from ...runtime.arrays import largest
from ..context import SolveContext
from ..residuals import ResidualScales
from ..starts import Start, cold_start, first_point, trial_box


class Setting:
    def __init__(self, context: SolveContext, start: Start) -> None:
        self.context, self.options, self.nlp = context, context.options, context.nlp
        self.warm = start.converged
        self.cold = cold_start(context)
        self.box = trial_box(context) if self.nlp.bounded else None
        self.searches = self.options.step_length is None
        self.iterates = self.options.max_iterations > 1
        self.feasible = self.options.tolerance / self.nlp.largest_row_scale  # as a violation
        point = first_point(context, self.cold, start)
        self.first = point._replace(z=self.inside(point.z))
        self.residual_scales = ResidualScales.at(context, self.first)
        self.linear_cost = largest(self.residual_scales.curvature) == 0
        self.room = _room(context)

    def inside(self, z: jax.Array) -> jax.Array:
        return z if self.box is None else self.box.clip(z)


def _room(context: SolveContext) -> jax.Array:
    """For each variable, half the widest gap between its hard bounds before the last stage."""
    gaps = jnp.where(context.free(), context.box.upper - context.box.lower, 0.0)
    widest = jnp.max(gaps[:-1], axis=0)
    return jnp.where(widest > 0, widest / 2, jnp.inf)
