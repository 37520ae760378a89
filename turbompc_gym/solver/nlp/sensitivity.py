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
from ..transcription.scaled_problem import Limits, Model, Point
from ..transcription.smoothness import functions_of, is_singular, sparing_the_start
from ..transcription.tracing import Theta
from .context import Instance
from .residuals import free_variables, hard_box, largest


class Answer(NamedTuple):
    """The part of a solution that has derivatives."""

    point: Point
    slacks: jax.Array
    cost: jax.Array


def tangent_of(
    model: Model,
    options: Options,
    theta: Theta,
    given: jax.Array,
    point: Point,
    status: jax.Array,
    theta_dot: Sequence[jax.Array | None],
    given_dot: jax.Array | None,
) -> Answer:
    """The answer's tangent. A tangent of None is zero."""
    instance = Instance(model, options, theta, given)
    # Selected, not multiplied: 0 * NaN from a failed lane would reach the parameters it shares.
    has_derivative = (status == Status.SOLVED) | (status == Status.MAX_ITERATIONS)

    def guarded(tangent: Any) -> Any:
        return jax.tree.map(lambda dot: jnp.where(has_derivative, dot, 0.0), tangent)

    system = _KktSystem(model, instance, point)
    moved = [i for i, dot in enumerate(theta_dot) if dot is not None]
    shifts, cost_dot, softness_dot = [], jnp.zeros(()), jnp.zeros_like(point.multipliers)
    if moved:

        def of_theta(*values: jax.Array) -> tuple[Point, jax.Array, jax.Array]:
            replaced = dict(zip(moved, values, strict=True))
            whole = tuple(replaced.get(i, x) for i, x in enumerate(theta))
            return system.at_parameters(whole, moved)

        dots = guarded([theta_dot[i] for i in moved])
        shift, cost_dot, softness_dot = jax.jvp(of_theta, [theta[i] for i in moved], dots)[1]
        shifts.append(shift)
    pinned_dot = jnp.zeros_like(point.z)
    if given_dot is not None:
        padding = ((0, model.horizon), (0, model.variables - instance.pinned))
        pinned_dot = jnp.pad(guarded(given_dot)[None], padding)
        shift, slope = system.along_pinned(pinned_dot)
        shifts.append(shift)
        cost_dot += slope

    right_side = jax.tree.map(lambda *parts: -sum(parts), *shifts)
    point_dot = system.solve(guarded(right_side), has_derivative, status == Status.SOLVED)
    point_dot = point_dot._replace(z=point_dot.z + pinned_dot)
    y = point.multipliers
    slacks_dot = jnp.sign(y) * (instance.limits.softness * point_dot.multipliers + softness_dot * y)
    return guarded(Answer(point_dot, slacks_dot, cost_dot))


class _KktSystem:
    def __init__(self, model: Model, instance: Instance, point: Point) -> None:
        """`model` is the problem's own, which has derivatives in the pinned variables too."""
        self._model, self._instance, self._point = model, instance, point
        self._exact = instance.options.gradient_hessian == "exact"
        self._free = free_variables(instance.model, instance.pinned)
        self._active = (point.multipliers != 0) | (instance.limits.lower == instance.limits.upper)

    def at_parameters(
        self, theta: Theta, moved: Sequence[int]
    ) -> tuple[Point, jax.Array, jax.Array]:
        """F, the Lagrangian (whose derivative is the optimal cost's) and the softness."""
        model, point = sparing_the_start(self._model, self._instance.pinned, moved), self._point
        limits = model.limits(theta)
        arrays = evaluate(model, ("cost", "gradient", "forces", "defects", "values"), theta, point)
        y = point.multipliers
        gaps = self._on_active(arrays["values"] - jnp.where(y > 0, limits.upper, limits.lower))
        slacks = self._on_active(limits.softness * y)
        stationarity = jnp.where(self._free, arrays["gradient"] + arrays["forces"], 0.0)
        lagrangian = (
            arrays["cost"][0]
            + jnp.sum(point.costates * arrays["defects"])
            + jnp.sum(y * (gaps - slacks / 2))
        )
        return Point(stationarity, arrays["defects"], gaps - slacks), lagrangian, limits.softness

    def along_pinned(self, z_dot: jax.Array) -> tuple[Point, jax.Array]:
        """The changes of F and of the Lagrangian when x0 and u0 move. Only stage 0 sees them."""
        at_first_stage, shift = jax.jvp(
            lambda z: self._conditions(self._point._replace(z=z), first_stage_only=True),
            [self._point.z],
            [z_dot],
        )
        slope = jnp.sum(at_first_stage.z[0] * z_dot[0])
        return shift._replace(z=jnp.where(self._free, shift.z, 0.0)), slope

    def solve(self, right_side: Point, wanted: jax.Array, converged: jax.Array) -> Point:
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

    def _conditions(self, point: Point, first_stage_only: bool = False) -> Point:
        """F as a function of w, up to a constant, and with the pinned variables' rows kept."""
        model = self._model if first_stage_only else self._instance.model
        theta = self._instance.theta
        point = point._replace(multipliers=self._on_active(point.multipliers))
        names = ["gradient", "defects", "values"] + ["forces"] * self._exact
        arrays = evaluate(model, names, theta, point, first_stage_only)
        if not self._exact:
            frozen = point._replace(z=self._point.z)
            arrays |= evaluate(model, ["forces"], theta, frozen, first_stage_only)
        rows = arrays["values"] - self._instance.limits.softness * point.multipliers
        return Point(
            arrays["gradient"] + arrays["forces"], arrays["defects"], self._on_active(rows)
        )

    def _without_held_singularities(self, hessian: jax.Array) -> jax.Array:
        """The curvature in a variable that a hard bound holds moves nothing, even if infinite."""
        if len(hessian) != len(self._free):
            return hessian
        reach = jnp.where(self._active, 0.0, jnp.inf)
        on_active = Limits(-reach, reach, self._instance.limits.softness)
        held = ~self._free | (hard_box(on_active, self._model.bounded, self._free).upper == 0)
        return jnp.where((held[:, :, None] | held[:, None]) & ~jnp.isfinite(hessian), 0.0, hessian)

    def _solve_as_qp(self, right_side: Point, wanted: jax.Array, converged: jax.Array) -> Point:
        instance = self._instance
        arrays = instance.evaluate(
            MATRICES, self._point, wanted, Hessian(self._exact, finite=False)
        )
        if any(map(is_singular, functions_of(self._model))):
            arrays["hessian"] = self._without_held_singularities(arrays["hessian"])
        arrays |= {
            "gradient": -right_side.z,
            "defects": -right_side.costates,
            "values": -self._on_active(right_side.multipliers),
        }
        reach = jnp.where(self._active, 0.0, jnp.inf)
        limits = Limits(-reach, reach, instance.limits.softness)
        zero = Point(
            *(
                jnp.zeros((rows, part.shape[1]))
                for rows, part in zip((0, 1, 1), right_side, strict=True)
            )
        )
        force = jnp.maximum(largest(self._point.costates), largest(self._point.multipliers))
        solved, report = instance.solve_qp(
            Purpose.DERIVATIVE, arrays, limits, zero, wanted=wanted, largest_force=force
        )
        # A solved problem whose system has no solution has no derivative, and says so with NaN.
        # An unsolved one has already said so by its status, and must not spoil a shared gradient.
        fallback = jnp.where(converged, jnp.nan, 0.0)
        return select(report.status == Status.SOLVED, solved, Point(*[fallback] * 3))
