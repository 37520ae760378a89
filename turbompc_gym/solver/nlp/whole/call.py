"""The call that solves a batch whole. On another platform, the loop in JAX stands in."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...api.options import Options
from ...api.solution import Trace
from ...api.status import Diagnosis
from ...compiler.sloped import Source
from ...compiler.sums import Array
from ...qp.data import PrimalDual
from ...runtime.batching import Shape, batch_shape, call_batched, call_native, map_lanes
from ...runtime.native import native
from ...transcription.evaluation import OF_COST
from ...transcription.native_sums import data_of, type_of
from ...transcription.scaled_problem import ScaledProblem
from ...transcription.shares import shares_of
from ...transcription.smoothness import sparing_the_start
from ..context import NlpInputs, SolutionValues, SolveInfo
from ..diagnosis import blank_diagnosis
from ..starts import Start
from .description import described, register
from .programs import SUMS, Programs, Questions

Result = tuple[SolutionValues, SolveInfo, Diagnosis]
Solve = Callable[[NlpInputs, Start], Result]

_GIVEN = 9  # arrays, as in native/core/sqp/interface.hpp
_ABSENT = np.zeros(0)


class _Report(NamedTuple):
    status: jax.Array
    iterations: jax.Array
    qp_iterations: jax.Array
    primal_residual: jax.Array
    dual_residual: jax.Array
    cost: jax.Array
    suspect: jax.Array
    stage: jax.Array
    violation: jax.Array
    stall: jax.Array


def solve_whole(
    nlp: ScaledProblem, options: Options, inputs: NlpInputs, start: Start, in_jax: Solve
) -> Result:
    """`in_jax` is traced only for a platform other than the CPU."""
    spared = sparing_the_start(nlp, len(inputs.pinned))
    data = data_of(shares_of(spared, SUMS, OF_COST), inputs.leaves)
    known = jnp.concatenate([x for x in (inputs.pinned, inputs.guessed) if x is not None])
    flags, bounds = jnp.array([start.usable, start.converged], float), nlp.bounds(inputs.leaves)
    price = _ABSENT if bounds.price is None else bounds.price
    given = known, flags, *bounds[:3], price, *(start.guess or [_ABSENT] * 3)
    types = {source: type_of(source, array) for source, array in data.items()}
    kernel = _Kernel(spared, options, len(inputs.pinned), start.guess is not None, types, in_jax)
    return _unpacked(nlp, *call_batched(kernel, *given, *data.values()))


@dataclass(frozen=True, eq=False, repr=False)
class _Kernel:
    nlp: ScaledProblem
    options: Options
    pinned: int
    guessed: bool
    data: Mapping[Source, Array]
    in_jax: Solve

    @property
    def shapes(self) -> Sequence[Shape]:
        nlp, nodes = self.nlp, self.nlp.horizon + 1
        plan = (nodes, nlp.variables), (nlp.horizon, nlp.states), *[(nodes, nlp.rows)] * 2
        trace = [(len(Trace._fields), self.options.max_iterations)] * bool(self.options.trace)
        return [*plan, (len(_Report._fields),), *trace]

    def run(self, platform: str, rank: int, *arrays: jax.Array) -> Sequence[jax.Array]:
        if platform != "cpu":
            return map_lanes(partial(self._in_jax, platform), rank, *arrays)
        nlp, batch = self.nlp, batch_shape(rank, arrays)
        data = dict(zip(self.data, arrays[_GIVEN:], strict=True))
        span = native.row_span(nlp.horizon, nlp.variables, math.prod(batch))
        questions = Questions(nlp, self.options)
        programs = Programs(nlp, questions.of_a_solve(), span)
        own = {source for source, array in data.items() if math.prod(array.shape[:rank]) != 1}
        description = described(nlp, self.options, questions, self.pinned) | {
            "known": arrays[0].shape[-1],
            "guessed": self.guessed,
            "span": span,
            "slots": programs.slots,
            "inputs": programs.input_layouts({key: x.layout for key, x in self.data.items()}),
            "evaluations": [
                (x.words.tolist(), x.outputs, own.isdisjoint(x.read)) for x in programs.answers
            ],
        }
        tables = [register(description), np.array(programs.constants)]
        read = [*arrays[:_GIVEN], *(data[x].astype(float) for x in programs.further_inputs)]
        found = call_native("turbompc_solve", self.shapes, rank, tables, read)
        # Lanes that differ only in what the solve does not read share one.
        return [jnp.broadcast_to(array, batch + array.shape[rank:]) for array in found]

    def _in_jax(self, platform: str, *arrays: jax.Array) -> list[jax.Array]:
        if self.options.time_limit is not None:
            raise ValueError(f"time_limit needs the CPU, but the solve runs on {platform!r}")
        known, flags, *_ = arrays
        data = zip(self.data, arrays[_GIVEN:], strict=True)
        leaves = tuple(array for source, array in data if isinstance(source, int))
        guessed = known[self.pinned :] if len(known) > self.pinned else None
        guess = PrimalDual(*arrays[_GIVEN - 3 : _GIVEN]) if self.guessed else None
        inputs = NlpInputs(leaves, known[: self.pinned], guessed)
        return _packed(*self.in_jax(inputs, Start(guess, *(flags != 0))))


def _packed(values: SolutionValues, info: SolveInfo, diagnosis: Diagnosis) -> list[jax.Array]:
    numbers = info._asdict() | diagnosis._asdict() | {"cost": values.cost}
    report = jnp.array([numbers[name] for name in _Report._fields], float)
    trace = [] if info.trace is None else [jnp.stack(info.trace)]
    return [*values.point, values.slacks, report, *trace]


def _unpacked(nlp: ScaledProblem, *arrays: jax.Array) -> Result:
    z, costates, multipliers, slacks, numbers, *traces = arrays
    report = _Report(*jnp.unstack(numbers))
    values = SolutionValues(PrimalDual(z, costates, multipliers), slacks, report.cost)
    trace = Trace(*jnp.unstack(traces[0])) if traces else None
    counts, stall = [number.astype(int) for number in report[:3]], report.stall.astype(int)
    info = SolveInfo._make([*counts, report.primal_residual, report.dual_residual, trace, stall])
    where, names = (report.suspect.astype(int), report.stage.astype(int)), blank_diagnosis(nlp)
    return values, info, Diagnosis(*where, report.violation, names.suspects, stall)
