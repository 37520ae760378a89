"""The first half of an SQP iteration: linearise, and solve the QP."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from turbompc_gym.common.trees import select

from ...api.status import Status
from ...qp.data import PrimalDual, Purpose, QpInfo, Request
from ...qp.optimality import RowBounds
from ...runtime.batching import any_lane
from ...transcription.evaluation import MATRICES, Evaluation, linearised_values, shaped_as_exact
from ...transcription.shares import Hessian
from ..residuals import Residuals, full_residuals
from .centring import with_pull
from .restoration import Restoration, relaxed
from .scales import Scales
from .setting import Setting

_VECTORS = ("cost", "gradient", "defects", "values")


class Model(NamedTuple):
    """What a QP is made from, beside the point."""

    exact: jax.Array  # the Hessian is the Lagrangian's
    regularisation: jax.Array
    restoration: Restoration
    scales: Scales
    pull: jax.Array | None  # the weight of the centring


class Subproblem(NamedTuple):
    base: PrimalDual
    arrays: Evaluation  # at the base, with the centring
    bounds: RowBounds  # the problem's own, or a restoration's
    model: Model  # with the scales grown
    target: PrimalDual  # its z is the step, and its multipliers are the new ones
    info: QpInfo
    at_base: Residuals  # with all of their terms; only on a lane that asked for them

    @property
    def broken(self) -> jax.Array:
        return (self.info.status == Status.NON_FINITE) | ~jnp.isfinite(self.arrays.cost[0])

    @property
    def infeasible(self) -> jax.Array:
        return self.info.status == Status.INFEASIBLE

    @property
    def restoring(self) -> jax.Array:
        return self.model.restoration.active

    def slacks(self, setting: Setting) -> jax.Array:
        values = linearised_values(setting.nlp, self.arrays, self.target.z)
        return self.bounds.slacks(values, self.target.multipliers)

    def point_at(self, setting: Setting, length: jax.Array) -> PrimalDual:
        base, target = self.base, self.target
        costates = base.costates + length * (target.costates - base.costates)
        multipliers = self.bounds.partial_multipliers(base.multipliers, target.multipliers, length)
        return PrimalDual(setting.inside(base.z + length * target.z), costates, multipliers)


def solve_subproblem(
    setting: Setting,
    point: PrimalDual,
    model: Model,
    wanted: jax.Array,
    remeasure: jax.Array | None,
) -> Subproblem:
    """`remeasure` asks for the residuals at the point."""
    context, restoration = setting.context, model.restoration
    share = jnp.where(restoration.active, restoration.cost_weight(model.scales), 0.0)
    data = arrays = own = _linearised(setting, point, model, wanted)
    bounds, metric = context.bounds, None
    if setting.searches or setting.iterates:
        scales = _scales(setting, point.z, model, arrays, wanted)
        model = model._replace(scales=scales)
        metric = restoration.weight(scales) / scales.variables**2
    if setting.iterates:
        arrays = with_pull(setting, model.pull, model.scales, point.z, own)
        gradient, inverse_weight, price = relaxed(setting, restoration, scales, arrays.gradient)
        data = arrays._replace(gradient=gradient)
        bounds = bounds._replace(inverse_weight=inverse_weight, price=price)

    proof = restoration.spent
    request = Request(wanted, model.regularisation, needs_proof=proof, restoration=share)
    start = point._replace(z=point.z[:0])
    target, info = context.solve_qp(Purpose.STEP, data, bounds, start, request, metric)
    at_base = unknown = Residuals(*[jnp.full((), jnp.inf, float)] * len(Residuals._fields))
    if remeasure is not None:
        scaled_by = setting.residual_scales
        measure = partial(full_residuals, context, scaled_by, point, own)
        at_base = jax.lax.cond(any_lane(remeasure), measure, lambda: unknown)
    return Subproblem(point, arrays, bounds, model, target, info, at_base)


def _scales(
    setting: Setting, z: jax.Array, model: Model, arrays: Evaluation, wanted: jax.Array
) -> Scales:
    """A warm lane keeps its first ones while it takes plain Newton steps, since it hardly moves."""
    kept, grow = model.scales, partial(model.scales.grown, setting, z, arrays)
    if not setting.iterates:
        return grow()
    due = wanted & (~setting.warm | (kept.cost == 0) | (model.regularisation > 0))
    return jax.lax.cond(any_lane(due), lambda: select(due, grow(), kept), lambda: kept)


def _linearised(setting: Setting, point: PrimalDual, model: Model, wanted: jax.Array) -> Evaluation:
    context, nlp, hessian = setting.context, setting.nlp, setting.options.hessian
    names = [*_VECTORS, *MATRICES] + ["curvature"] * (setting.iterates and not nlp.quadratic)
    if hessian == "gauss_newton" or nlp.affine or (hessian == "exact" and not setting.iterates):
        return context.evaluate(names, point, wanted, Hessian(hessian == "exact"))

    def seen() -> list[jax.Array]:
        """A lane that is still on the cost's Hessian shows the Lagrangian's no multipliers."""
        factor = 1 / model.restoration.cost_weight(model.scales)
        return [jnp.where(model.exact, factor * y, 0.0) for y in point[1:]]

    def of_lagrangian() -> Evaluation:
        at = PrimalDual(point.z, *seen())
        return context.evaluate(names, at, wanted, Hessian(True))

    def of_cost() -> Evaluation:
        return shaped_as_exact(nlp, context.evaluate(names, point, wanted, Hessian(False)))

    # A whole solve soon needs the Lagrangian's, so a second function would not repay its compiling.
    if setting.iterates:
        return of_lagrangian()
    return jax.lax.cond(any_lane(wanted & model.exact), of_lagrangian, of_cost)
