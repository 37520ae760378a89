"""Derivatives of a solution, by the implicit function theorem with its active set held."""

from functools import partial

import jax
import jax.numpy as jnp

from turbompc_gym.common.trees import Tree

from ...api.options import Options
from ...api.status import Status
from ...qp.data import PrimalDual
from ...transcription.scaled_problem import ScaledProblem
from ...transcription.smoothness import is_singular
from ..context import NlpInputs, SolutionValues, SolveContext
from ..whole.derivative import Changes, Held, Response, respond_whole
from ..whole.solution import why_not_whole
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
    converged = status == Status.SOLVED
    held = Held(at, point, converged | (status == Status.MAX_ITERATIONS), converged)
    system, rows = _system(nlp, options, held)
    moved = _guarded(held, {i: dot for i, dot in enumerate(dots.leaves) if dot is not None})
    held_dot = gaps_dot = zero = jnp.zeros_like(point.multipliers)
    work_dot, shifts = jnp.zeros(()), None

    def of_bounds(moved: dict[int, jax.Array]) -> tuple[jax.Array, ...]:
        bounds = nlp.bounds(tuple(moved.get(i, leaf) for i, leaf in enumerate(at.leaves)))
        return rows.turn(rows.gaps(bounds, zero)), rows.slacks(bounds), rows.work(bounds, zero)

    if moved and any(x.bounds.reads(moved) for x in nlp.blocks):
        leaves = {i: at.leaves[i] for i in moved}
        gaps_dot, held_dot, work_dot = jax.jvp(of_bounds, [leaves], [moved])[1]
        shifts = gaps_dot - held_dot
    changes = Changes(moved, _guarded(held, dots.pinned), shifts)

    if nlp.cones or nlp.priced or why_not_whole(nlp, options):
        (z_dot, costates_dot, y_dot), cost_dot, values_dot = _respond(system, rows, held, changes)
        gaps_dot += values_dot
    else:

        def in_jax(held: Held, changes: Changes) -> Response:
            return _respond(*_system(nlp, options, held), held, changes)[:2]

        of_rows = rows.active, rows.inverse_weight
        found = respond_whole(nlp, options, held, of_rows, changes, in_jax)
        (z_dot, costates_dot, y_dot), cost_dot = found

    slacks_dot = rows.slacks_dot(
        y_dot, held_dot, lambda: gaps_dot + rows.turn(system.values_dot(z_dot))
    )
    plan_dot = z_dot if changes.pinned is None else z_dot + system.as_plan(changes.pinned)
    point_dot = PrimalDual(plan_dot, costates_dot, rows.turn_back(y_dot))
    return _guarded(held, SolutionValues(point_dot, slacks_dot, cost_dot + work_dot))


def _guarded(held: Held, tangent: Tree) -> Tree:
    """Selected, not multiplied: 0 * NaN from a failed lane would reach the parameters it shares."""
    return jax.tree.map(lambda dot: jnp.where(held.wanted, dot, 0.0), tangent)


def _system(nlp: ScaledProblem, options: Options, held: Held) -> tuple[KktSystem, HeldRows]:
    context, point = SolveContext(nlp, options, held.inputs), held.point
    values = partial(row_values, context, point, point.z)
    rows = HeldRows(context.bounds, point.multipliers, values, _resting(context, point))
    return KktSystem(nlp, context, point, rows), rows


def _respond(
    system: KktSystem, rows: HeldRows, held: Held, changes: Changes
) -> tuple[PrimalDual, jax.Array, jax.Array]:
    """Step by step. It also gives what the functions add to the turned values of the held rows."""
    moves, cost_dot = [], jnp.zeros(())
    if changes.leaves:
        stationarity, defects, cost_dot, values = system.along_parameters(
            changes.leaves, lambda _, values: rows.on_active(values)
        )
        moves.append(PrimalDual(stationarity, defects, rows.turn(values)))
        cost_dot += jnp.sum(held.point.multipliers * values)
    if changes.pinned is not None:
        move, slope = system.along_pinned(system.as_plan(changes.pinned))
        moves.append(move._replace(multipliers=rows.on_active(rows.turn(move.multipliers))))
        cost_dot += slope
    total = jax.tree.map(lambda *parts: sum(parts), *moves)
    of_rows = total.multipliers + (0.0 if changes.shifts is None else changes.shifts)
    right_side = _guarded(held, PrimalDual(-total.z, -total.costates, -of_rows))
    return system.solve(right_side, held.wanted, held.converged), cost_dot, total.multipliers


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
