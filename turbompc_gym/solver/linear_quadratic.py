"""A problem with a quadratic cost and affine constraints is its own QP: one call solves it."""

import jax
import jax.numpy as jnp

from .attempts import ROUNDING_DAMPING, Attempt, best_attempt, tests_curvature
from .evaluation import MATRICES
from .instance import Instance, Outcome, record
from .model import Point
from .optimality import slack_penalty
from .qp import largest_row_scale, uses_native_code
from .qp_data import Purpose
from .solution import Stall, Status, Trace
from .starts import origin, screened


def solve_linear_quadratic(
    instance: Instance, guess: Point | None, usable: jax.Array
) -> tuple[Point, Outcome]:
    model, options, limits = instance.model, instance.options, instance.limits
    start = origin(model)
    if guess is not None:
        start = instance.fused(lambda: screened(guess, usable, origin(model)))
    start = start._replace(z=start.z.at[0, : instance.pinned].set(instance.given))
    # Expanded about zero and not about the start, the data are shared by lanes that share params.
    arrays = instance.evaluate(("cost", "gradient", "defects", "values", *MATRICES), origin(model))

    def solve_from(before: Attempt, wanted: jax.Array) -> Attempt:
        point, report = instance.solve_qp(
            Purpose.WHOLE, arrays, limits, before.point, wanted=wanted
        )
        status = jnp.where(jnp.isfinite(arrays["cost"][0]), report.status, int(Status.NON_FINITE))
        primal = report.primal_residual * largest_row_scale(model)
        penalty = slack_penalty(limits.softness * point.multipliers, limits)
        cost = instance.evaluate(["cost"], point)["cost"][0] + penalty
        count, trace = before.outcome.iterations, before.outcome.trace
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
    if uses_native_code(options):
        # Saddles are rare, and the loop would add a tenth to the time. Its QP compiles at once.
        first = solve_from(first, wanted)._replace(cost=first.cost)
        wanted = first.saddle
    return best_attempt(instance, solve_from, first, wanted)[:2]
