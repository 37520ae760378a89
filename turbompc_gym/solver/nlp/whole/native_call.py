"""Describes a call by the names that native/bindings/solve_programs.hpp reads, and makes it."""

import enum
import hashlib
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...api.options import Options
from ...compiler.sloped import Source
from ...compiler.sums import Array, Arrays
from ...compiler.terms import ParameterLeaves
from ...qp.data import Purpose, Qp
from ...qp.dispatch import settings_for
from ...runtime.batching import Shape, batch_shape, call_native
from ...runtime.native import native
from ...transcription.evaluation import OF_COST
from ...transcription.native_sums import data_of, type_of
from ...transcription.scaled_problem import ScaledProblem
from ...transcription.shares import shares_of
from ...transcription.smoothness import is_kinked, is_rough, is_singular, sparing_the_start
from ..context import NlpInputs, is_a_qp, layout_of
from .programs import SUMS, Programs, Questions

Description = dict[str, object]

_HESSIANS = ("auto", "gauss_newton", "exact")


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


def leaves_among(arrays: Mapping[Hashable, jax.Array]) -> ParameterLeaves:
    return tuple(array for name, array in arrays.items() if isinstance(name, int))


def point_shapes(nlp: ScaledProblem) -> list[tuple[int, int]]:
    nodes = nlp.horizon + 1
    return [(nodes, nlp.variables), (nlp.horizon, nlp.states), (nodes, nlp.rows)]


class NativeCall:
    """One call, while it is lowered. It takes those of the named `arrays` that it comes to read."""

    def __init__(
        self, subject: Subject, job: Job, rank: int, arrays: Mapping[Hashable, jax.Array]
    ) -> None:
        self._subject, self._job, self._rank, self._arrays = subject, job, rank, arrays
        self._batch = batch_shape(rank, list(arrays.values()))
        nlp = subject.nlp
        self._span = native.row_span(nlp.horizon, nlp.variables, math.prod(self._batch))
        self._questions = Questions(nlp, subject.options, job != Job.SOLVE)
        self.programs = Programs(nlp, self._questions.in_order(), self._span)

    def __call__(
        self,
        results: Mapping[Hashable, Shape],
        found_count: int,
        places: Mapping[str, Sequence[Hashable]],
        more: Mapping[str, object],
    ) -> dict[Hashable, jax.Array]:
        """`places` has lists of arrays or results, which the description then gives by number."""
        places = {**places, "further": self.programs.further_inputs}
        read = dict.fromkeys(x for names in places.values() for x in names if x not in results)
        numbers = {name: i for i, name in enumerate([*read, *results])}
        description = {**self._described(), **more}
        description |= {key: [numbers[name] for name in names] for key, names in places.items()}
        description |= {"array_count": len(numbers), "first_result": len(read)}
        tables = _register(description | {"found_count": found_count}), self.programs.constants
        arrays, rank = [self._arrays[name].astype(float) for name in read], self._rank
        shapes = list(results.values())
        found = call_native("turbompc_solve", shapes, rank, list(map(np.array, tables)), arrays)
        # Lanes that differ only in what the call does not read share one result.
        whole = [jnp.broadcast_to(array, self._batch + array.shape[rank:]) for array in found]
        return dict(zip(results, whole, strict=True))

    def is_shared(self, name: Hashable) -> bool:
        """Whether all lanes have the same array."""
        return math.prod(self._arrays[name].shape[: self._rank]) == 1

    def _described(self) -> Description:
        (nlp, options, pinned, data), programs = self._subject, self.programs
        purpose = Purpose.WHOLE if is_a_qp(nlp, options) else Purpose.STEP
        purpose = purpose if self._job == Job.SOLVE else Purpose.DERIVATIVE
        layout, questions = layout_of(nlp, pinned), self._questions
        own = {x for x in data if not self.is_shared(x)}
        answers = [(x.words.tolist(), x.outputs, own.isdisjoint(x.read)) for x in programs.answers]
        return {
            **settings_for(options, purpose, nlp.largest_row_scale).attributes(layout),
            **_of_options(options),
            **_of_problem(nlp),
            "time_limit": options.time_limit if options.time_limit and not self._job else 0.0,
            "job": int(self._job),
            "table": layout.table().tolist(),
            "dynamics_pattern": programs.dynamics_pattern(),
            "stages": _stages(nlp, options, purpose, questions),
            "steady_hessian": questions.steady_hessian,
            "uses_cost_hessian": questions.uses_cost_hessian,
            "uses_lagrangian_hessian": questions.uses_lagrangian_hessian,
            "span": self._span,
            "slots": programs.slots,
            "inputs": programs.input_layouts({key: x.layout for key, x in data.items()}),
            "evaluations": answers,
        }


def _register(description: Description) -> np.ndarray:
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
