"""Derivatives of a solution."""

import jax

from ...api.options import Options
from ...qp.data import PrimalDual
from ...transcription.scaled_problem import ScaledProblem
from ..context import NlpInputs, SolutionValues
from . import active_set, smoothed


def tangent_of(
    nlp: ScaledProblem,
    options: Options,
    at: NlpInputs,
    dots: NlpInputs,
    point: PrimalDual,
    status: jax.Array,
) -> SolutionValues:
    """How the solution `point` moves with its inputs. An entry of `dots` that is None is zero."""
    if nlp.without_curvature and options.gradient_hessian == "exact":
        raise TypeError(
            f"{nlp.without_curvature[0].name} has no second derivative in JAX, and the solution's "
            'derivative needs one. Options(gradient_hessian="gauss_newton") gives an approximation'
        )
    method = smoothed if options.smoothing and nlp.rows else active_set
    return method.tangent_of(nlp, options, at, dots, point, status)
