"""Derivatives of the barrier problem's solution, which stand in for the plan's under smoothing."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from turbompc_gym.common.trees import PyTree, Tree

from ...api.options import Options
from ...api.status import Status
from ...qp.data import PrimalDual
from ...qp.optimality import RowBounds
from ...transcription.scaled_problem import ScaledProblem
from ..context import NlpInputs, SolutionValues, SolveContext
from .barrier.conditions import BarrierPoint, Interior
from .barrier.elimination import Elimination
from .barrier.search import find_barrier_point
from .kkt_system import KktSystem

_Found = tuple[BarrierPoint, jax.Array]


def tangent_of(
    nlp: ScaledProblem,
    options: Options,
    at: NlpInputs,
    dots: NlpInputs,
    point: PrimalDual,
    status: jax.Array,
) -> SolutionValues:
    centre, found = _barrier_point(nlp, options, at, jax.lax.stop_gradient(point), status)
    return _tangents(nlp, options, at, dots, centre, found, status)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _barrier_point(
    nlp: ScaledProblem, options: Options, at: NlpInputs, plan: PrimalDual, status: jax.Array
) -> _Found:
    """It has a derivative of its own, which a second derivative of the solution needs."""
    wanted = (status == Status.SOLVED) | (status == Status.MAX_ITERATIONS)
    return find_barrier_point(nlp, options, at, plan, wanted)


@partial(_barrier_point.defjvp, symbolic_zeros=True)
def _barrier_point_jvp(
    nlp: ScaledProblem, options: Options, primals: PyTree, tangents: PyTree
) -> tuple[_Found, PyTree]:
    at, _, status = primals
    centre, found = result = _barrier_point(nlp, options, *primals)
    zeros = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), result)
    dots = jax.tree.map(lambda dot: None if _is_zero(dot) else dot, tangents[0])
    if not jax.tree.leaves(dots):
        return result, zeros
    if nlp.cones:
        raise NotImplementedError(
            "with smoothing, a problem that has a Cone has first derivatives only"
        )
    values, interior = _tangents(nlp, options, at, dots, centre, found, status)
    return result, (zeros[0]._replace(point=values.point, interior=interior), zeros[1])


def _is_zero(tangent: jax.Array | SymbolicZero) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def _tangents(
    nlp: ScaledProblem,
    options: Options,
    at: NlpInputs,
    dots: NlpInputs,
    centre: BarrierPoint,
    found: jax.Array,
    status: jax.Array,
) -> tuple[SolutionValues, Interior]:
    """The Newton step that undoes what the inputs' change does to the optimality conditions."""
    (point, interior, barrier), solved = centre, status == Status.SOLVED
    context, y = SolveContext(nlp, options, at), point.multipliers
    elimination = Elimination(barrier, context.bounds, interior)
    system = KktSystem(nlp, context, point, elimination)

    def guarded(tangent: Tree) -> Tree:
        return jax.tree.map(lambda dot: jnp.where(found | solved, dot, 0.0), tangent)

    def of_rows(bounds: RowBounds, values: jax.Array) -> PyTree:
        slacks = jnp.where(barrier.equality, bounds.inverse_weight * jnp.abs(y), 0.0)
        given = bounds, values, y, interior
        return barrier.residuals(*given), barrier.lagrangian(*given), slacks

    shifts, pinned_dot = [], jnp.zeros_like(point.z)
    if moved := {i: dot for i, dot in enumerate(dots.leaves) if dot is not None}:
        stationarity, defects, cost_dot, rest = system.along_parameters(guarded(moved), of_rows)
        shifts.append((stationarity, defects, rest[0], cost_dot + rest[1], rest[2]))
    if dots.pinned is not None:
        pinned_dot = system.as_plan(guarded(dots.pinned))
        shift, slope = system.along_pinned(pinned_dot)
        rest = jax.jvp(partial(of_rows, context.bounds), [0 * y], [shift.multipliers])[1]
        shifts.append((shift.z, shift.costates, rest[0], slope, rest[2]))
    stationarity, defects, rows, cost_dot, held_dot = jax.tree.map(lambda *x: sum(x), *shifts)

    right_side = PrimalDual(-stationarity, -defects, elimination.target(rows))
    z_dot, costates_dot, y_dot = system.solve(guarded(right_side), found | solved, solved)
    interior_dot = elimination.step(rows, system.values_dot(z_dot), y_dot)
    of_equalities = held_dot + context.bounds.inverse_weight * jnp.sign(y) * y_dot
    slacks_dot = jnp.where(barrier.equality, of_equalities, interior_dot.slacks)
    point_dot = PrimalDual(z_dot + pinned_dot, costates_dot, elimination.turn_back(y_dot))
    tangents = guarded((SolutionValues(point_dot, slacks_dot, cost_dot), interior_dot))
    return jax.tree.map(partial(_nan_if, solved & ~found), tangents)


def _nan_if(lost: jax.Array, tangent: jax.Array) -> jax.Array:
    """A product with NaN would do, but would also spoil a gradient that does not use this lane."""

    def forward(_: object, dot: jax.Array) -> jax.Array:
        return jnp.where(lost, np.nan, dot)

    def reverse(_: object, cotangent: jax.Array) -> jax.Array:
        return jnp.where(lost & (cotangent != 0), np.nan, cotangent)

    return jax.lax.custom_linear_solve(lambda dot: dot, tangent, forward, reverse)
