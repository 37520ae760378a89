"""A solve without its derivative: in one native call if it can be, or else step by step in JAX."""

from functools import partial

import jax.numpy as jnp

from ..api.options import Options
from ..api.status import Status
from ..transcription.scaled_problem import ScaledProblem
from .context import NlpInputs, SolutionValues, SolveContext, is_a_qp
from .diagnosis import diagnose
from .linear_quadratic import solve_linear_quadratic
from .sqp.loop import solve_nonlinear
from .starts import Start
from .whole.solution import Result, solve_whole, why_not_whole


def solve_from_start(
    nlp: ScaledProblem, options: Options, inputs: NlpInputs, start: Start
) -> Result:
    in_jax, obstacle = partial(_solve_in_jax, nlp, options), why_not_whole(nlp, options)
    if obstacle is None:
        return solve_whole(nlp, options, inputs, start, in_jax)
    if options.time_limit is not None:
        raise ValueError(f"time_limit needs a solve that is native as a whole, but {obstacle}")
    return in_jax(inputs, start)


def _solve_in_jax(nlp: ScaledProblem, options: Options, inputs: NlpInputs, start: Start) -> Result:
    context = SolveContext(nlp, options, inputs)
    solve = solve_linear_quadratic if is_a_qp(nlp, options) else solve_nonlinear
    point, info = solve(context, start)

    arrays, bounds = context.evaluate(("cost", "values"), point), context.bounds
    slacks = jnp.where(
        info.status == Status.SOLVED,
        bounds.slacks(arrays.values, point.multipliers),
        jnp.where(bounds.soft, bounds.violation(arrays.values), 0.0),
    )
    values = SolutionValues(point, slacks, arrays.cost[0] + bounds.slack_penalty(slacks))
    return values, info, diagnose(context, point, info)
