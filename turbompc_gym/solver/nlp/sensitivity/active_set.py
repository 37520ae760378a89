"""Derivatives of a solution, by the implicit function theorem with its active set held."""

from functools import partial

import jax
import jax.numpy as jnp

from turbompc_gym.common.trees import Tree

from ...api.options import Options
from ...api.status import Status
from ...qp.data import PrimalDual
from ...qp.optimality import RowBounds
from ...transcription.scaled_problem import ScaledProblem
from ...transcription.smoothness import is_singular
from ..context import NlpInputs, SolutionValues, SolveContext
from .held_rows import HeldRows
from .kkt_system import KktSystem, row_values


def tangent_of(
    nlp: ScaledProblem,
    options: Options,
    at: NlpInputs,
    dots: NlpInputs,
    point: PrimalDual,
    status: jax.Array,
) -> SolutionValues:
    context = SolveContext(nlp, options, at)
    values = partial(row_values, context, point, point.z)
    rows = HeldRows(context.bounds, point.multipliers, values, _resting(context, point))
    # Selected, not multiplied: 0 * NaN from a failed lane would reach the parameters it shares.
    has_derivative = (status == Status.SOLVED) | (status == Status.MAX_ITERATIONS)

    def guarded(tangent: Tree) -> Tree:
        return jax.tree.map(lambda dot: jnp.where(has_derivative, dot, 0.0), tangent)

    def of_rows(bounds: RowBounds, values: jax.Array) -> tuple[jax.Array, ...]:
        return rows.turn(rows.gaps(bounds, values)), rows.slacks(bounds), rows.work(bounds, values)

    system, shifts, cost_dot = KktSystem(nlp, context, point, rows), [], jnp.zeros(())
    held_dot = gaps_dot = jnp.zeros_like(point.multipliers)
    if moved := {i: dot for i, dot in enumerate(dots.leaves) if dot is not None}:
        stationarity, defects, cost_dot, rest = system.along_parameters(guarded(moved), of_rows)
        gaps_dot, held_dot, work_dot = rest
        shifts.append(PrimalDual(stationarity, defects, gaps_dot - held_dot))
        cost_dot += work_dot
    pinned_dot = jnp.zeros_like(point.z)
    if dots.pinned is not None:
        pinned_dot = system.as_plan(guarded(dots.pinned))
        shift, slope = system.along_pinned(pinned_dot)
        shift = shift._replace(multipliers=rows.on_active(rows.turn(shift.multipliers)))
        shifts.append(shift)
        cost_dot, gaps_dot = cost_dot + slope, gaps_dot + shift.multipliers

    right_side = jax.tree.map(lambda *parts: -sum(parts), *shifts)
    z_dot, costates_dot, y_dot = system.solve(
        guarded(right_side), has_derivative, status == Status.SOLVED
    )
    slacks_dot = rows.slacks_dot(
        y_dot, held_dot, lambda: gaps_dot + rows.turn(system.values_dot(z_dot))
    )
    point_dot = PrimalDual(z_dot + pinned_dot, costates_dot, rows.turn_back(y_dot))
    return guarded(SolutionValues(point_dot, slacks_dot, cost_dot))


def _resting(context: SolveContext, point: PrimalDual) -> jax.Array | None:
    """The hard bounds that a variable lies on, where the cost has no usable curvature, as u^1.5 has
    none at zero. With no multiplier either side gives a one-sided derivative, if it has one."""
    nlp, bounds = context.nlp, context.bounds
    if not nlp.bounded or not any(map(is_singular, nlp.costs)):
        return None
    curvature = context.evaluate(["curvature"], jax.lax.stop_gradient(point)).curvature
    flat = context.free() & ~(jnp.isfinite(curvature) & (curvature > 0))
    z = jnp.where(flat, point.z, jnp.nan)[:, list(nlp.bounded)]
    z = jnp.pad(z, ((0, 0), (nlp.general, 0)), constant_values=jnp.nan)
    return jnp.where(bounds.hard, (z == bounds.upper).astype(float) - (z == bounds.lower), 0.0)
