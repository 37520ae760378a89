"""Describes a solve by the names that native/bindings/solve_programs.hpp reads."""

import hashlib

import numpy as np

from ...api.options import Options
from ...qp.data import Purpose, Qp
from ...qp.dispatch import settings_for
from ...runtime.native import native
from ...transcription.scaled_problem import ScaledProblem
from ...transcription.smoothness import is_kinked, is_rough
from ..context import is_a_qp, layout_of
from .programs import Questions

Description = dict[str, object]

_HESSIANS = ("auto", "gauss_newton", "exact")


def described(
    nlp: ScaledProblem, options: Options, questions: Questions, pinned: int
) -> Description:
    purpose = Purpose.WHOLE if is_a_qp(nlp, options) else Purpose.STEP
    layout = layout_of(nlp, pinned)
    return {
        **settings_for(options, purpose, nlp.largest_row_scale).attributes(layout),
        **_of_options(options),
        **_of_problem(nlp),
        "table": layout.table().tolist(),
        "stages": _stages(nlp, options, questions),
        "steady_hessian": questions.steady_hessian,
        "uses_cost_hessian": questions.uses_cost_hessian,
        "uses_lagrangian_hessian": questions.uses_lagrangian_hessian,
    }


def register(description: Description) -> np.ndarray:
    """Returns the key by which a call then names it. Any process finds the same."""
    identity = f"{native.instruction_set()} {description}"
    key = np.frombuffer(hashlib.sha256(identity.encode()).digest()[:16], np.int32)
    native.register_solve(key.tolist(), description)
    return key


def _of_options(options: Options) -> Description:
    return {
        "tolerance": options.tolerance,
        "step_length": float(options.step_length or 0),
        "armijo": options.armijo,
        "backtracking": options.backtracking,
        "time_limit": options.time_limit or 0.0,
        "sqp_iterations": options.max_iterations,
        "line_search_steps": options.line_search_steps,
        "hessian": _HESSIANS.index(options.hessian),
        "trace": bool(options.trace),
        "default_qp_iterations": options.max_qp_iterations is None,
    }


def _of_problem(nlp: ScaledProblem) -> Description:
    return {
        "horizon": nlp.horizon,
        "states": nlp.states,
        "variables": nlp.variables,
        "general": nlp.general,
        "bounds": len(nlp.bounded),
        "affine": nlp.affine,
        "quadratic": nlp.quadratic,
        "linear_cost": not any(cost.curved for cost in nlp.costs),
        "curved_rows": nlp.has_curved_rows,
        "kinked": any(map(is_kinked, nlp.functions)),
        "rough": any(map(is_rough, nlp.functions)),
        "largest_row_scale": nlp.largest_row_scale,
        "state_scale": nlp.scale[: nlp.states].tolist(),
        "row_scale": nlp.row_scale.tolist(),
    }


def _stages(nlp: ScaledProblem, options: Options, questions: Questions) -> list[int]:
    """The leading dimension of each of its QP's arrays."""
    nodes, whole = nlp.horizon + 1, is_a_qp(nlp, options)
    has_scales = not whole and (options.step_length is None or options.max_iterations > 1)
    stages = dict.fromkeys(Qp._fields, nodes) | questions.matrix_stages
    stages |= {"defects": nlp.horizon, "costates": nlp.horizon, "request": 1}
    stages |= {"price": nodes * nlp.priced, "start": nodes * whole, "metric": int(has_scales)}
    return list(stages.values())
