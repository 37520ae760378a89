"""A problem with a quadratic cost and affine constraints is its own QP: one call solves it."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..api.solution import Stall, Status, Trace
from ..qp.data import Purpose
from ..qp.dispatch import largest_row_scale, uses_native_code
from ..runtime.batching import any_lane
from ..transcription.evaluation import MATRICES
from ..transcription.scaled_problem import Point
from .attempts import ROUNDING_DAMPING, Attempt, best_attempt, tests_curvature
from .context import Instance, Outcome, record
from .residuals import slack_penalty
from .starts import origin


def solve_linear_quadratic(
    instance: Instance, guess: Point | None, usable: jax.Array
) -> tuple[Point, Outcome]:
    model, options, limits = instance.model, instance.options, instance.limits
    start = origin(model) if guess is None else guess
    start = start._replace(z=start.z.at[0, : instance.pinned].set(instance.given))
    # Expanded about zero and not about the start, the data are shared by lanes that share params.
    arrays = instance.evaluate(("cost", "gradient", "defects", "values", *MATRICES), origin(model))

    def solve_from(before: Attempt, wanted: jax.Array) -> Attempt:
        count, trace = before.outcome.iterations, before.outcome.trace
        cold = ~usable & (count == 0) & (guess is not None)
        point, report = instance.solve_qp(
            Purpose.WHOLE, arrays, limits, before.point, wanted=wanted, cold_start=cold
        )
        status = jnp.where(jnp.isfinite(arrays["cost"][0]), report.status, int(Status.NON_FINITE))
        primal = report.primal_residual * largest_row_scale(model)
        penalty = slack_penalty(limits.softness * point.multipliers, limits)
        cost = instance.evaluate(["cost"], point)["cost"][0] + penalty
        if trace is not None:
            entry = (cost, primal, report.dual_residual, 1, report.damping, report.iterations, 1, 0)
            trace = record(trace, count, Trace(*map(jnp.asarray, entry)))
        # A QP that the default number of iterations does not solve will not be solved by more.
        stall = Stall.SCALES if options.max_qp_iterations is None else Stall.NONE
        qp_iterations = before.outcome.qp_iterations + report.iterations
        residuals = primal, report.dual_residual
        outcome = Outcome(
            status, count + 1, qp_iterations, *residuals, trace, jnp.full((), stall, int)
        )
        saddle = (status == Status.SOLVED) & (report.damping > ROUNDING_DAMPING)
        return before._replace(point=point, outcome=outcome, cost=cost, saddle=saddle)

    first, wanted = Attempt.at(start, options), jnp.ones((), bool)
    if not tests_curvature(options):
        return solve_from(first, wanted)[:2]
    if not uses_native_code(options):
        return best_attempt(instance, solve_from, first, wanted)[:2]

    # Saddles are rare, and the loop over attempts would add a fifth to the time of a solve. So it
    # runs only if needed, in a `while`, since a `cond` would copy the plan.
    first = solve_from(first, wanted)
    numbers, unpack = ravel_pytree((first.outcome, first.saddle))

    def leave_saddles(carry: tuple[Point, jax.Array]) -> tuple[Point, jax.Array]:
        outcome, saddle = unpack(carry[1])
        start = Attempt.at(carry[0], options)._replace(outcome=outcome)
        best = best_attempt(instance, solve_from, start, saddle)
        return best.point, ravel_pytree((best.outcome, jnp.zeros((), bool)))[0]

    point, numbers = jax.lax.while_loop(
        lambda carry: any_lane(unpack(carry[1])[1]), leave_saddles, (first.point, numbers)
    )
    return point, unpack(numbers)[0]
