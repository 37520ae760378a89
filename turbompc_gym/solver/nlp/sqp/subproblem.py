"""The first half of an SQP iteration: linearise, and solve the QP."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...api.solution import Status
from ...qp.data import Purpose, QpInfo
from ...runtime.batching import any_lane
from ...transcription.evaluation import MATRICES, Arrays, Hessian, shaped_as_exact
from ...transcription.scaled_problem import PrimalDual
from ..context import SolveContext
from ..full_residuals import full_residuals
from ..residuals import Box, Residuals, ResidualScales
from .hessian_strategy import HessianStrategy
from .merit import Step
from .restoration import Restoration

_VECTORS = ("cost", "gradient", "defects", "values")


class Subproblem(NamedTuple):
    step: Step
    qp_info: QpInfo
    at_base: Residuals  # with all of their terms; only on a lane that asked for them

    @property
    def broken(self) -> jax.Array:
        return (self.qp_info.status == Status.NON_FINITE) | ~jnp.isfinite(
            self.step.arrays["cost"][0]
        )

    @property
    def infeasible(self) -> jax.Array:
        return self.qp_info.status == Status.INFEASIBLE


def solve_subproblem(
    context: SolveContext,
    scales: ResidualScales,
    box: Box | None,
    point: PrimalDual,
    strategy: HessianStrategy,
    restoration: Restoration,
    *,
    wanted: jax.Array,
    remeasure: jax.Array | None,
) -> Subproblem:
    """`remeasure` asks for the residuals at the point."""
    nlp, (regularisation, on_exact, _) = context.nlp, strategy
    on_controls = np.append(np.zeros(nlp.general, bool), np.array(nlp.bounded) >= nlp.states)

    def prepare() -> tuple[jax.Array, list[jax.Array], Box | None]:
        # A lane that is still on the cost's Hessian shows the Lagrangian's no multipliers.
        seen = [jnp.where(on_exact, y, 0.0) for y in point[1:]]
        opened = None
        if box is not None and min(nlp.bounded) < nlp.states:
            is_state = jax.lax.broadcasted_iota(int, point.z.shape, 1) < nlp.states
            soft = is_state & restoration.relaxing
            opened = Box(jnp.where(soft, -jnp.inf, box.lower), jnp.where(soft, jnp.inf, box.upper))
        return restoration.relax(context.bounds, on_controls).inverse_weight, seen, opened

    inverse_weight, seen, opened = context.fused(prepare, wanted)
    bounds = context.bounds._replace(inverse_weight=inverse_weight)
    names = [*_VECTORS, *MATRICES] + ["curvature"] * (remeasure is not None and not nlp.quadratic)

    def linearise(exact: bool) -> Arrays:
        return context.evaluate(names, PrimalDual(point.z, *seen), wanted, Hessian(exact))

    hessian = context.options.hessian
    if hessian == "auto" and not nlp.affine:
        branches = partial(linearise, True), lambda: shaped_as_exact(nlp, linearise(False))
        arrays = jax.lax.cond(any_lane(wanted & on_exact), *branches)
    else:
        arrays = linearise(hessian == "exact")
    start = point._replace(z=point.z[:0])
    target, qp_info = context.solve_qp(
        Purpose.STEP,
        arrays,
        bounds,
        start,
        wanted=wanted,
        regularisation=regularisation,
        needs_proof=restoration.spent,
    )
    at_base = unknown = Residuals(*[jnp.full((), jnp.inf, float)] * len(Residuals._fields))
    if remeasure is not None:
        measure = partial(full_residuals, context, scales, point, arrays, remeasure)
        at_base = jax.lax.cond(any_lane(remeasure), measure, lambda: unknown)
    vectors = {name: arrays[name] for name in _VECTORS}
    return Subproblem(Step(point, vectors, target, bounds, opened or box), qp_info, at_base)
