"""A problem as `sqp::Nlp` in native/core/sqp/interface.hpp has it, on every target."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

from ...api.options import Options
from ...compiler.sloped import Source
from ...compiler.sums import Array, Arrays
from ...qp.data import Purpose, Qp, Settings
from ...qp.dispatch import settings_for
from ...transcription.evaluation import OF_COST
from ...transcription.native_sums import data_of, type_of
from ...transcription.scaled_problem import ScaledProblem
from ...transcription.shares import shares_of
from ...transcription.smoothness import is_kinked, is_rough, is_singular, sparing_the_start
from ..context import NlpInputs, is_a_qp, layout_of
from .programs import SUMS, Questions

Fields = dict[str, Any]


class Hessian(enum.IntEnum):
    AUTO, GAUSS_NEWTON, EXACT = range(3)


class Job(enum.IntEnum):
    SOLVE, PUSH_FORWARD, PULL_BACK, PULL_BACK_COST = range(4)


class Subject(NamedTuple):
    """What a call works on, apart from its numbers."""

    nlp: ScaledProblem  # sparing the start
    options: Options
    pinned: int
    data: Mapping[Source, Array]  # what its functions may read


def subject_of(nlp: ScaledProblem, options: Options, inputs: NlpInputs) -> tuple[Subject, Arrays]:
    """With the numbers of its `data`."""
    data = data_of(shares_of(nlp, SUMS, OF_COST), inputs.leaves)
    types = {source: type_of(source, array) for source, array in data.items()}
    pinned = len(inputs.pinned)
    return Subject(sparing_the_start(nlp, pinned), options, pinned, types), data


class Nlp(NamedTuple):
    """By the names of its fields."""

    shape: Fields
    settings: Settings
    options: Fields
    own: Fields

    def attributes(self) -> Fields:
        """As native/bindings/solve_programs.hpp reads them."""
        options = dict(self.options, sqp_iterations=self.options["max_iterations"])
        fields = self.shape | options | self.settings._asdict() | self.own
        return {name: int(x) if isinstance(x, enum.IntEnum) else x for name, x in fields.items()}


def describe(subject: Subject, job: Job, questions: Questions) -> Nlp:
    """But for what a call adds: what it is given, and any time limit."""
    nlp, options, pinned, _ = subject
    purpose = Purpose.WHOLE if is_a_qp(nlp, options) else Purpose.STEP
    purpose = purpose if job == Job.SOLVE else Purpose.DERIVATIVE
    layout = layout_of(nlp, pinned)
    shape = {
        "horizon": nlp.horizon,
        "states": nlp.states,
        "variables": nlp.variables,
        "general": nlp.general,
        "bounds": len(nlp.bounded),
        "pinned": pinned,
        "cones": len(layout.cones.sizes),
        "cone_rows": sum(layout.cones.sizes),
        "stages": _stages(nlp, options, purpose, questions),
    }
    own = _of_problem(nlp) | {
        "table": layout.table().tolist(),
        "steady_hessian": questions.steady_hessian,
        "uses_cost_hessian": questions.uses_cost_hessian,
        "uses_lagrangian_hessian": questions.uses_lagrangian_hessian,
    }
    settings = settings_for(options, purpose, nlp.largest_row_scale)
    return Nlp(shape, settings, _of_options(options), own)


def _of_options(options: Options) -> Fields:
    return {
        "tolerance": options.tolerance,
        "step_length": float(options.step_length or 0),
        "armijo": options.armijo,
        "backtracking": options.backtracking,
        "time_limit": 0.0,
        "max_iterations": options.max_iterations,
        "line_search_steps": options.line_search_steps,
        "hessian": Hessian[options.hessian.upper()],
        "trace": bool(options.trace),
        "default_qp_iterations": options.max_qp_iterations is None,
    }


def _of_problem(nlp: ScaledProblem) -> Fields:
    return {
        "affine": nlp.affine,
        "quadratic": nlp.quadratic,
        "linear_cost": not any(cost.curved for cost in nlp.costs),
        "curved_rows": nlp.has_curved_rows,
        "kinked": any(map(is_kinked, nlp.functions)),
        "rough": any(map(is_rough, nlp.functions)),
        "singular": any(map(is_singular, nlp.functions)),
        "largest_row_scale": nlp.largest_row_scale,
        "state_scale": nlp.scale[: nlp.states].tolist(),
        "row_scale": nlp.row_scale.tolist(),
    }


def _stages(
    nlp: ScaledProblem, options: Options, purpose: Purpose, questions: Questions
) -> list[int]:
    """The leading dimension of each of its QP's arrays."""
    nodes, whole = nlp.horizon + 1, purpose == Purpose.WHOLE
    has_scales = options.step_length is None or options.max_iterations > 1
    has_scales &= purpose == Purpose.STEP
    stages = dict.fromkeys(Qp._fields, nodes) | questions.matrix_stages
    stages |= {"defects": nlp.horizon, "costates": nlp.horizon, "request": 1}
    stages |= {"price": nodes * nlp.priced, "start": nodes * whole, "metric": int(has_scales)}
    return list(stages.values())
