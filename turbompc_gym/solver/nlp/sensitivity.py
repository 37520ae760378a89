"""Derivatives of a solution, by the implicit function theorem on its active-set KKT conditions.

With w = (z, costates, multipliers) and F(w, theta) = 0, the tangent is dw = -(dF/dw)^-1 dF/dtheta.
JAX differentiates F. The linear system is the KKT system of an equality-constrained QP, so the QP
solver solves it; and it is symmetric, so the same solve serves both modes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from turbompc_gym.common.trees import select

from ..api.options import Options
from ..api.solution import Status
from ..qp.data import Purpose
from ..transcription.evaluation import MATRICES, Hessian, evaluate
from ..transcription.scaled_problem import PrimalDual, RowBounds, ScaledProblem
from ..transcription.smoothness import functions_of, is_singular, sparing_the_start
from ..transcription.tracing import ParameterLeaves
from .context import SolveContext
from .residuals import free_variables, hard_box, largest


class SolutionValues(NamedTuple):
    """The part of a solution that has derivatives."""

    point: PrimalDual
    slacks: jax.Array
    cost: jax.Array


def tangent_of(
    nlp: ScaledProblem,
    options: Options,
    leaves: ParameterLeaves,
    pinned_values: jax.Array,
    point: PrimalDual,
    status: jax.Array,
    leaves_dot: Sequence[jax.Array | None],
    pinned_values_dot: jax.Array | None,
) -> SolutionValues:
    """The answer's tangent. A tangent of None is zero."""
    context = SolveContext(nlp, options, leaves, pinned_values)
    # Selected, not multiplied: 0 * NaN from a failed lane would reach the parameters it shares.
    has_derivative = (status == Status.SOLVED) | (status == Status.MAX_ITERATIONS)

    def guarded(tangent: Any) -> Any:
        return jax.tree.map(lambda dot: jnp.where(has_derivative, dot, 0.0), tangent)

    system = _KktSystem(nlp, context, point)
    moved = [i for i, dot in enumerate(leaves_dot) if dot is not None]
    shifts, cost_dot, inverse_weight_dot = [], jnp.zeros(()), jnp.zeros_like(point.multipliers)
    if moved:

        def of_leaves(*values: jax.Array) -> tuple[PrimalDual, jax.Array, jax.Array]:
            replaced = dict(zip(moved, values, strict=True))
            whole = tuple(replaced.get(i, x) for i, x in enumerate(leaves))
            return system.at_parameters(whole, moved)

        dots = guarded([leaves_dot[i] for i in moved])
        shift, cost_dot, inverse_weight_dot = jax.jvp(of_leaves, [leaves[i] for i in moved], dots)[
            1
        ]
        shifts.append(shift)
    pinned_dot = jnp.zeros_like(point.z)
    if pinned_values_dot is not None:
        padding = ((0, nlp.horizon), (0, nlp.variables - context.pinned))
        pinned_dot = jnp.pad(guarded(pinned_values_dot)[None], padding)
        shift, slope = system.along_pinned(pinned_dot)
        shifts.append(shift)
        cost_dot += slope

    right_side = jax.tree.map(lambda *parts: -sum(parts), *shifts)
    point_dot = system.solve(guarded(right_side), has_derivative, status == Status.SOLVED)
    point_dot = point_dot._replace(z=point_dot.z + pinned_dot)
    y = point.multipliers
    slacks_dot = jnp.sign(y) * (
        context.bounds.inverse_weight * point_dot.multipliers + inverse_weight_dot * y
    )
    return guarded(SolutionValues(point_dot, slacks_dot, cost_dot))


class _KktSystem:
    def __init__(self, nlp: ScaledProblem, context: SolveContext, point: PrimalDual) -> None:
        """`nlp` is the problem's own, which has derivatives in the pinned variables too."""
        self._nlp, self._context, self._point = nlp, context, point
        self._exact = context.options.gradient_hessian == "exact"
        self._free = free_variables(context.nlp, context.pinned)
        self._active = (point.multipliers != 0) | (context.bounds.lower == context.bounds.upper)

    def at_parameters(
        self, leaves: ParameterLeaves, moved: Sequence[int]
    ) -> tuple[PrimalDual, jax.Array, jax.Array]:
        """F, the Lagrangian (whose derivative is the optimal cost's) and the inverse weight."""
        nlp, point = sparing_the_start(self._nlp, self._context.pinned, moved), self._point
        bounds = nlp.bounds(leaves)
        arrays = evaluate(
            nlp, ("cost", "gradient", "constraint_gradient", "defects", "values"), leaves, point
        )
        y = point.multipliers
        gaps = self._on_active(arrays["values"] - jnp.where(y > 0, bounds.upper, bounds.lower))
        slacks = self._on_active(bounds.inverse_weight * y)
        stationarity = jnp.where(
            self._free, arrays["gradient"] + arrays["constraint_gradient"], 0.0
        )
        lagrangian = (
            arrays["cost"][0]
            + jnp.sum(point.costates * arrays["defects"])
            + jnp.sum(y * (gaps - slacks / 2))
        )
        return (
            PrimalDual(stationarity, arrays["defects"], gaps - slacks),
            lagrangian,
            bounds.inverse_weight,
        )

    def along_pinned(self, z_dot: jax.Array) -> tuple[PrimalDual, jax.Array]:
        """The changes of F and of the Lagrangian when x0 and u0 move. Only stage 0 sees them."""
        at_first_stage, shift = jax.jvp(
            lambda z: self._conditions(self._point._replace(z=z), first_stage_only=True),
            [self._point.z],
            [z_dot],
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

        def invert(_: Callable[..., Any], vector: jax.Array) -> jax.Array:
            return ravel_pytree(self._solve_as_qp(unflatten(vector), wanted, converged))[0]

        return unflatten(jax.lax.custom_linear_solve(multiply, flat, invert, symmetric=True))

    def _on_active(self, per_row: jax.Array) -> jax.Array:
        return jnp.where(self._active, per_row, 0.0)

    def _conditions(self, point: PrimalDual, first_stage_only: bool = False) -> PrimalDual:
        """F as a function of w, up to a constant, and with the pinned variables' rows kept."""
        nlp = self._nlp if first_stage_only else self._context.nlp
        leaves = self._context.leaves
        point = point._replace(multipliers=self._on_active(point.multipliers))
        names = ["gradient", "defects", "values"] + ["constraint_gradient"] * self._exact
        arrays = evaluate(nlp, names, leaves, point, first_stage_only)
        if not self._exact:
            frozen = point._replace(z=self._point.z)
            arrays |= evaluate(nlp, ["constraint_gradient"], leaves, frozen, first_stage_only)
        rows = arrays["values"] - self._context.bounds.inverse_weight * point.multipliers
        return PrimalDual(
            arrays["gradient"] + arrays["constraint_gradient"],
            arrays["defects"],
            self._on_active(rows),
        )

    def _without_held_singularities(self, hessian: jax.Array) -> jax.Array:
        """The curvature in a variable that a hard bound holds moves nothing, even if infinite."""
        if len(hessian) != len(self._free):
            return hessian
        reach = jnp.where(self._active, 0.0, jnp.inf)
        on_active = RowBounds(-reach, reach, self._context.bounds.inverse_weight)
        held = ~self._free | (hard_box(on_active, self._nlp.bounded, self._free).upper == 0)
        return jnp.where((held[:, :, None] | held[:, None]) & ~jnp.isfinite(hessian), 0.0, hessian)

    def _solve_as_qp(
        self, right_side: PrimalDual, wanted: jax.Array, converged: jax.Array
    ) -> PrimalDual:
        context = self._context
        arrays = context.evaluate(MATRICES, self._point, wanted, Hessian(self._exact, finite=False))
        if any(map(is_singular, functions_of(self._nlp))):
            arrays["hessian"] = self._without_held_singularities(arrays["hessian"])
        arrays |= {
            "gradient": -right_side.z,
            "defects": -right_side.costates,
            "values": -self._on_active(right_side.multipliers),
        }
        reach = jnp.where(self._active, 0.0, jnp.inf)
        bounds = RowBounds(-reach, reach, context.bounds.inverse_weight)
        zero = PrimalDual(
            *(
                jnp.zeros((rows, part.shape[1]))
                for rows, part in zip((0, 1, 1), right_side, strict=True)
            )
        )
        force = jnp.maximum(largest(self._point.costates), largest(self._point.multipliers))
        solved, qp_info = context.solve_qp(
            Purpose.DERIVATIVE, arrays, bounds, zero, wanted=wanted, largest_multiplier=force
        )
        # A solved problem whose system has no solution has no derivative, and says so with NaN.
        # An unsolved one has already said so by its status, and must not spoil a shared gradient.
        fallback = jnp.where(converged, jnp.nan, 0.0)
        return select(qp_info.status == Status.SOLVED, solved, PrimalDual(*[fallback] * 3))
