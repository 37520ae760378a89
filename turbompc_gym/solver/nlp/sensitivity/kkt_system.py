"""The linear system of a solution's derivative.

With w = (z, costates, multipliers) and F(w, theta) = 0, the tangent is dw = -(dF/dw)^-1 dF/dtheta.
JAX differentiates F. The linear system is the KKT system of an equality-constrained QP, so the QP
solver solves it; and it is symmetric, so the same solve serves both modes.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from turbompc_gym.common.trees import Tree, select

from ...api.status import Status
from ...qp.data import PrimalDual, Purpose, Request
from ...qp.optimality import RowBounds
from ...runtime.arrays import largest
from ...transcription.evaluation import FIRST_ORDER, MATRICES
from ...transcription.scaled_problem import ScaledProblem
from ...transcription.shares import Hessian
from ...transcription.smoothness import is_singular, sparing_the_start
from ..context import SolveContext

# A larger curvature, as a barrier has near its wall, would ask more of the rows than float64 has.
_LARGEST_CURVATURE = 1e12


class EqualityRows(Protocol):
    """The rows as equalities, hard or soft, or as free rows. A cone's are *turned*: mixed by a
    matrix. The system's unknowns are the multipliers of the turned rows."""

    active: jax.Array
    inverse_weight: jax.Array

    def turn(self, per_row: jax.Array) -> jax.Array: ...

    def turn_back(self, per_row: jax.Array) -> jax.Array:
        """The transpose of `turn`."""

    def turn_jacobian(self, general: jax.Array) -> jax.Array: ...


def row_values(context: SolveContext, point: PrimalDual, z: jax.Array) -> jax.Array:
    evaluator = context.evaluator(context.nlp, context.inputs.leaves)
    return evaluator.differentiable(["values"], point._replace(z=z)).values


class KktSystem:
    def __init__(
        self, nlp: ScaledProblem, context: SolveContext, point: PrimalDual, rows: EqualityRows
    ) -> None:
        """`nlp` is the problem's own, which has derivatives in the pinned variables too."""
        self._nlp, self._context, self._point, self._free = nlp, context, point, context.free()
        self._exact, self._rows = context.options.gradient_hessian == "exact", rows

    def along_parameters(
        self, dots: dict[int, jax.Array], of_rows: Callable[[RowBounds, jax.Array], Tree]
    ) -> tuple[jax.Array, jax.Array, jax.Array, Tree]:
        """When these leaves move, the changes of: the Lagrangian's gradient; the defects; the
        Lagrangian without the rows' part; and a function of the rows' bounds and values."""
        context, point = self._context, self._point
        nlp = sparing_the_start(self._nlp, context.pinned, dots)

        def at(moved: dict[int, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array, Tree]:
            leaves = tuple(moved.get(i, leaf) for i, leaf in enumerate(context.inputs.leaves))
            bounds = nlp.bounds(leaves)
            arrays = context.evaluator(nlp, leaves).differentiable(FIRST_ORDER, point)
            stationarity = jnp.where(self._free, arrays.gradient + arrays.constraint_gradient, 0.0)
            lagrangian = arrays.cost[0] + jnp.sum(point.costates * arrays.defects)
            return stationarity, arrays.defects, lagrangian, of_rows(bounds, arrays.values)

        return jax.jvp(at, [{i: context.inputs.leaves[i] for i in dots}], [dots])[1]

    def values_dot(self, z_dot: jax.Array) -> jax.Array:
        return jax.jvp(partial(row_values, self._context, self._point), [self._point.z], [z_dot])[1]

    def as_plan(self, pinned: jax.Array) -> jax.Array:
        """With zeros for the free variables."""
        padding = ((0, self._nlp.horizon), (0, self._nlp.variables - self._context.pinned))
        return jnp.pad(pinned[None], padding)

    def along_pinned(self, z_dot: jax.Array) -> tuple[PrimalDual, jax.Array]:
        """The changes of F and of the Lagrangian when x0 and u0 move. Only stage 0 sees them.
        In place of the rows' conditions it has their values, not turned."""
        at_first_stage, shift = jax.jvp(
            lambda z: self._conditions(self._point._replace(z=z), True), [self._point.z], [z_dot]
        )
        slope = jnp.sum(at_first_stage.z[0] * z_dot[0])
        return shift._replace(z=jnp.where(self._free, shift.z, 0.0)), slope

    def solve(self, right_side: PrimalDual, wanted: jax.Array, converged: jax.Array) -> PrimalDual:
        # As one array: JAX cannot transpose a right-hand side that is partly a symbolic zero.
        flat, unflatten = ravel_pytree(right_side)

        def multiply(vector: jax.Array) -> jax.Array:
            direction = unflatten(vector)
            direction = direction._replace(z=jnp.where(self._free, direction.z, 0.0))
            product = jax.jvp(self._conditions, [self._point], [direction])[1]
            return ravel_pytree(product._replace(z=jnp.where(self._free, product.z, 0.0)))[0]

        def invert(_: object, vector: jax.Array) -> jax.Array:
            return ravel_pytree(self._solve_as_qp(unflatten(vector), wanted, converged))[0]

        return unflatten(jax.lax.custom_linear_solve(multiply, flat, invert, symmetric=True))

    def _on_active(self, per_row: jax.Array) -> jax.Array:
        return jnp.where(self._rows.active, per_row, 0.0)

    def _conditions(self, point: PrimalDual, only_first: bool = False) -> PrimalDual:
        """F as a function of w, up to a constant, and with the pinned variables' rows kept."""
        nlp = self._nlp if only_first else self._context.nlp
        evaluator = self._context.evaluator(nlp, self._context.inputs.leaves)
        evaluate = partial(evaluator.differentiable, only_first=only_first)
        y = turned = self._on_active(point.multipliers)
        if self._context.bounds.cones:
            y = self._point.multipliers + self._rows.turn_back(turned - self._point.multipliers)
        point = point._replace(multipliers=y)
        names = ["gradient", "defects", "values"] + ["constraint_gradient"] * self._exact
        arrays = of_rows = evaluate(names, point)
        if not self._exact:
            of_rows = evaluate(["constraint_gradient"], point._replace(z=self._point.z))
        stationarity = arrays.gradient + of_rows.constraint_gradient
        if only_first:
            return PrimalDual(stationarity, arrays.defects, arrays.values)
        rows = self._rows.turn(arrays.values) - self._rows.inverse_weight * turned
        return PrimalDual(stationarity, arrays.defects, self._on_active(rows))

    def _multiplier_change(self, hessian: jax.Array) -> jax.Array:
        """How far a parameter may move a multiplier: by its own size, or by a curvature times a
        unit step. A hard bound on a variable is left out, since the QP meets it exactly."""
        _, costates, multipliers = self._point
        curvature = jnp.fmin(largest(jnp.diagonal(hessian, axis1=1, axis2=2)), _LARGEST_CURVATURE)
        inexact = (np.arange(multipliers.shape[1]) < self._nlp.general) | self._context.bounds.soft
        size = jnp.maximum(largest(costates), largest(jnp.where(inexact, multipliers, 0.0)))
        return jnp.maximum(size, curvature)

    def _solve_as_qp(
        self, right: PrimalDual, wanted: jax.Array, converged: jax.Array
    ) -> PrimalDual:
        context, reach = self._context, jnp.where(self._rows.active, 0.0, jnp.inf)
        bounds = RowBounds(-reach, reach, self._rows.inverse_weight)
        data = context.evaluate(MATRICES, self._point, wanted, Hessian(self._exact, finite=False))
        if any(map(is_singular, self._nlp.functions)) and len(data.hessian) == len(self._free):
            # The curvature in a variable that a hard bound holds moves nothing, even if infinite.
            held = ~self._free | (bounds.hard_box(self._nlp.bounded, self._free).upper == 0)
            idle = (held[:, :, None] | held[:, None]) & ~jnp.isfinite(data.hessian)
            data = data._replace(hessian=jnp.where(idle, 0.0, data.hessian))
        data = data._replace(general=self._rows.turn_jacobian(data.general))
        values = -self._on_active(right.multipliers)
        data = data._replace(gradient=-right.z, defects=-right.costates, values=values)
        zero = PrimalDual(*(jnp.zeros((min(i, 1), part.shape[1])) for i, part in enumerate(right)))
        request = Request(wanted, multiplier_change=self._multiplier_change(data.hessian))
        solved, qp_info = context.solve_qp(Purpose.DERIVATIVE, data, bounds, zero, request)
        # A solved problem whose system has no solution has no derivative, and says so with NaN.
        # An unsolved one has already said so by its status, and must not spoil a shared gradient.
        fallback = jnp.where(converged, jnp.nan, 0.0)
        return select(qp_info.status == Status.SOLVED, solved, PrimalDual(*[fallback] * 3))
