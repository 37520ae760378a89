"""When a QP ends, and with which status. native/core/verdict.hpp explains the constants."""

from functools import partial

import jax
import jax.numpy as jnp

from ..optimality import (
    ROUNDING,
    DualTerms,
    cost_unit,
    dual_residual,
    hard_box,
    largest,
    row_residuals,
)
from ..qp_data import Purpose
from ..solution import Status
from .infeasibility import proves_infeasibility
from .progress import Prepared, Progress

_STIFFEST = 1e3
_LATE_DERIVATIVE = 1e3


def judged(
    prepared: Prepared,
    before: Progress,
    now: Progress,
    proximal: jax.Array,
    iteration: jax.Array,
    stall: float,
) -> Progress:
    """`now` with its residuals and status. A primal residual above `stall` times the one before
    has stopped falling."""
    settings, settled = prepared.settings, _settled(prepared, now)
    late = (settings.purpose == Purpose.DERIVATIVE) & (2 * iteration > settings.max_iterations)
    leniency = jnp.where(late, _LATE_DERIVATIVE, 1.0)
    close = jnp.array(True)
    if settings.purpose == Purpose.WHOLE:
        # The verdict is on the point that is returned. SQP gives its own, after the step.
        moved = largest(settled.x - now.x) - ROUNDING * largest(now.x)
        close = moved <= settings.acceptable_violation
        now = jax.tree.map(partial(jnp.where, close), settled, now)
    now = _measured(prepared, now, proximal)

    stalled = now.primal > stall * before.primal
    acceptable = now.primal <= leniency * settings.acceptable_violation
    feasible = (now.primal <= settings.primal_tolerance) | (stalled & acceptable)
    solved = close & feasible & (now.dual <= leniency * settings.dual_tolerance)
    proved = stalled & ~acceptable & proves_infeasibility(prepared, now, now.y - before.y)
    now = now._replace(x=jnp.where(solved, settled.x, now.x))
    return now.stop(solved, Status.SOLVED).stop(proved, Status.INFEASIBLE)


def spent(prepared: Prepared, now: Progress, proximal: jax.Array) -> Progress:
    """The end of a QP that has used up its iterations."""
    if prepared.settings.purpose == Purpose.WHOLE:
        now = _settled(prepared, now)
    return _measured(prepared, now, proximal).stop(jnp.array(True), Status.MAX_ITERATIONS)


def _settled(prepared: Prepared, now: Progress) -> Progress:
    """With each free variable exactly on its active hard bound, and inside the others."""
    qp, x = prepared.qp, now.x
    lower, upper, _ = qp.limits
    bound = jnp.where(now.y > 0, upper, lower)
    on_active = (jnp.where(now.y != 0, bound, side) for side in (lower, upper))
    for low, high in (on_active, (lower, upper)):
        limits = qp.limits._replace(lower=low - qp.offset, upper=high - qp.offset)
        x = hard_box(limits, prepared.bounded, qp.free).clip(x)
    return now._replace(x=x, rows=qp.offset + qp.times_rows(x))


def _measured(prepared: Prepared, now: Progress, proximal: jax.Array) -> Progress:
    qp, sizes, (x, rows, y, *_) = prepared.qp, prepared.qp.absolute(), now
    purpose, curvature = prepared.settings.purpose, largest(prepared.curvature)
    gradient = qp.on_free(qp.gradient + qp.times_hessian(x))
    if purpose == Purpose.DERIVATIVE:
        equalities = qp.limits.lower == qp.limits.upper
        right_rows = largest(jnp.where(equalities, qp.offset / (1 + qp.limits.softness), 0.0))
        right_side = largest(qp.gradient) / jnp.maximum(curvature, 1.0)
        length = jnp.max(jnp.array([largest(x), right_rows, right_side]))
        length = jnp.where(length > 0, length, 1.0)
        own = length * prepared.curvature
        unit = length * jnp.where(curvature > 0, jnp.minimum(curvature, _STIFFEST), 1.0)
    else:
        length, unit = jnp.ones(()), cost_unit(largest(gradient), curvature)
        own = jnp.where(prepared.curvature > 0, prepared.curvature, qp.on_free(sizes.gradient))

    noise = ROUNDING * (sizes.offset + sizes.times_rows(abs(x)))
    excess = jnp.maximum(row_residuals(rows, y, qp.limits) - noise, 0.0)
    primal = largest(excess / jnp.minimum(prepared.magnitude, 1.0)) / length
    pull = now.damping * proximal * x if purpose == Purpose.STEP else 0.0
    imbalance = qp.on_free(gradient + pull + qp.transposed_times(y))
    of_cost = qp.on_free(sizes.gradient + sizes.times_hessian(abs(x)))
    terms = DualTerms(own, of_cost + qp.on_free(sizes.transposed_times(abs(y))), largest(of_cost))
    dual = dual_residual(imbalance, terms, unit)
    return now._replace(primal=primal, dual=dual).stop(
        ~jnp.isfinite(primal + dual), Status.NON_FINITE
    )
