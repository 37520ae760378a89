"""A problem with a quadratic cost and affine constraints is its own QP: one call solves it."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..api.solution import Stall, Status, Trace
from ..qp.data import Purpose
from ..qp.dispatch import largest_row_scale, uses_native_code
from ..runtime.batching import any_lane
from ..transcription.evaluation import MATRICES
from ..transcription.scaled_problem import PrimalDual
from .attempts import ROUNDING_REGULARISATION, Attempt, best_attempt, tests_curvature
from .context import SolveContext, SolveInfo, record
from .residuals import slack_penalty
from .starts import origin


def solve_linear_quadratic(
    context: SolveContext, guess: PrimalDual | None, usable: jax.Array
) -> tuple[PrimalDual, SolveInfo]:
    nlp, options, bounds = context.nlp, context.options, context.bounds
    start = origin(nlp) if guess is None else guess
    start = start._replace(z=start.z.at[0, : context.pinned].set(context.pinned_values))
    # Expanded about zero and not about the start, the data are shared by lanes that share params.
    arrays = context.evaluate(("cost", "gradient", "defects", "values", *MATRICES), origin(nlp))

    def solve_from(before: Attempt, wanted: jax.Array) -> Attempt:
        count, trace = before.info.iterations, before.info.trace
        cold = ~usable & (count == 0) & (guess is not None)
        point, qp_info = context.solve_qp(
            Purpose.WHOLE, arrays, bounds, before.point, wanted=wanted, cold_start=cold
        )
        status = jnp.where(jnp.isfinite(arrays["cost"][0]), qp_info.status, int(Status.NON_FINITE))
        primal = qp_info.primal_residual * largest_row_scale(nlp)
        penalty = slack_penalty(bounds.inverse_weight * point.multipliers, bounds)
        cost = context.evaluate(["cost"], point)["cost"][0] + penalty
        if trace is not None:
            entry = (
                cost,
                primal,
                qp_info.dual_residual,
                1,
                qp_info.regularisation,
                qp_info.iterations,
                1,
                0,
            )
            trace = record(trace, count, Trace(*map(jnp.asarray, entry)))
        # A QP that the default number of iterations does not solve will not be solved by more.
        stall = Stall.SCALES if options.max_qp_iterations is None else Stall.NONE
        qp_iterations = before.info.qp_iterations + qp_info.iterations
        residuals = primal, qp_info.dual_residual
        info = SolveInfo(
            status, count + 1, qp_iterations, *residuals, trace, jnp.full((), stall, int)
        )
        saddle = (status == Status.SOLVED) & (qp_info.regularisation > ROUNDING_REGULARISATION)
        return before._replace(point=point, info=info, cost=cost, saddle=saddle)

    first, wanted = Attempt.at(start, options), jnp.ones((), bool)
    if not tests_curvature(options):
        return solve_from(first, wanted)[:2]
    if not uses_native_code(options):
        return best_attempt(context, solve_from, first, wanted)[:2]

    # Saddles are rare, and the loop over attempts would add a fifth to the time of a solve. So it
    # runs only if needed, in a `while`, since a `cond` would copy the plan.
    first = solve_from(first, wanted)
    numbers, unpack = ravel_pytree((first.info, first.saddle))

    def leave_saddles(carry: tuple[PrimalDual, jax.Array]) -> tuple[PrimalDual, jax.Array]:
        info, saddle = unpack(carry[1])
        start = Attempt.at(carry[0], options)._replace(info=info)
        best = best_attempt(context, solve_from, start, saddle)
        return best.point, ravel_pytree((best.info, jnp.zeros((), bool)))[0]

    point, numbers = jax.lax.while_loop(
        lambda carry: any_lane(unpack(carry[1])[1]), leave_saddles, (first.point, numbers)
    )
    return point, unpack(numbers)[0]
