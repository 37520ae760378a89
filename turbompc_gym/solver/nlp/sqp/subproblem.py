"""The first half of an SQP iteration: linearise, and solve the QP."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...api.solution import Status
from ...qp.data import Purpose, Report
from ...runtime.batching import any_lane
from ...transcription.evaluation import MATRICES, Arrays, Hessian, shaped_as_exact
from ...transcription.scaled_problem import Point
from ..context import Instance
from ..full_residuals import full_residuals
from ..residuals import Box, Gauge, Residuals
from .hessian_strategy import Convexity
from .merit import Step
from .restoration import Recovery

_VECTORS = ("cost", "gradient", "defects", "values")


class Subproblem(NamedTuple):
    step: Step
    report: Report
    at_base: Residuals  # with all of their terms; only on a lane that asked for them

    @property
    def broken(self) -> jax.Array:
        return (self.report.status == Status.NON_FINITE) | ~jnp.isfinite(
            self.step.arrays["cost"][0]
        )

    @property
    def infeasible(self) -> jax.Array:
        return self.report.status == Status.INFEASIBLE


def solve_subproblem(
    instance: Instance,
    gauge: Gauge,
    box: Box | None,
    point: Point,
    convexity: Convexity,
    recovery: Recovery,
    *,
    wanted: jax.Array,
    remeasure: jax.Array | None,
) -> Subproblem:
    """`remeasure` asks for the residuals at the point."""
    model, (damping, on_exact, _) = instance.model, convexity
    on_controls = np.append(np.zeros(model.general, bool), np.array(model.bounded) >= model.states)

    def prepare() -> tuple[jax.Array, list[jax.Array], Box | None]:
        # A lane that is still on the cost's Hessian shows the Lagrangian's no multipliers.
        seen = [jnp.where(on_exact, y, 0.0) for y in point[1:]]
        opened = None
        if box is not None and min(model.bounded) < model.states:
            is_state = jax.lax.broadcasted_iota(int, point.z.shape, 1) < model.states
            soft = is_state & recovery.relaxing
            opened = Box(jnp.where(soft, -jnp.inf, box.lower), jnp.where(soft, jnp.inf, box.upper))
        return recovery.relax(instance.limits, on_controls).softness, seen, opened

    softness, seen, opened = instance.fused(prepare, wanted)
    limits = instance.limits._replace(softness=softness)
    names = [*_VECTORS, *MATRICES] + ["curvature"] * (remeasure is not None and not model.quadratic)

    def linearise(exact: bool) -> Arrays:
        return instance.evaluate(names, Point(point.z, *seen), wanted, Hessian(exact))

    hessian = instance.options.hessian
    if hessian == "auto" and not model.affine:
        branches = partial(linearise, True), lambda: shaped_as_exact(model, linearise(False))
        arrays = jax.lax.cond(any_lane(wanted & on_exact), *branches)
    else:
        arrays = linearise(hessian == "exact")
    start = point._replace(z=point.z[:0])
    target, report = instance.solve_qp(
        Purpose.STEP,
        arrays,
        limits,
        start,
        wanted=wanted,
        damping=damping,
        needs_proof=recovery.spent,
    )
    at_base = unknown = Residuals(*[jnp.full((), jnp.inf, float)] * len(Residuals._fields))
    if remeasure is not None:
        measure = partial(full_residuals, instance, gauge, point, arrays, remeasure)
        at_base = jax.lax.cond(any_lane(remeasure), measure, lambda: unknown)
    vectors = {name: arrays[name] for name in _VECTORS}
    return Subproblem(Step(point, vectors, target, limits, opened or box), report, at_base)
