"""What stays the same over all of a solve's SQP iterations."""

import jax

from ...qp.data import PrimalDual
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

        def begin() -> PrimalDual:
            point = first_point(context, self.cold, start)
            return point._replace(z=self.inside(point.z))

        self.first = context.fused(begin)
        self.scales = ResidualScales.at(context, self.first)
        self.linear_cost = largest(self.scales.curvature) == 0

    def inside(self, z: jax.Array) -> jax.Array:
        return z if self.box is None else self.box.clip(z)
