"""The call that solves a batch whole. On another platform, the loop in JAX stands in."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ...api.options import Options
from ...api.solution import Trace
from ...api.status import Diagnosis
from ...compiler.terms import POINT_SOURCES
from ...qp.data import PrimalDual
from ...runtime.batching import Shape, call_batched, map_lanes
from ...transcription.scaled_problem import ScaledProblem
from ..context import NlpInputs, SolutionValues, SolveInfo
from ..diagnosis import blank_diagnosis
from ..starts import Start
from .description import Job, Subject, subject_of
from .native_call import NativeCall, leaves_among, point_shapes

T = TypeVar("T")
Result = tuple[SolutionValues, SolveInfo, Diagnosis]
Solve = Callable[[NlpInputs, Start], Result]

# In the order of native/core/sqp/interface.hpp.
_OF_BOUNDS = ("lower", "upper", "inverse weight", "price")
GIVEN = ("known", "flags", *_OF_BOUNDS, *POINT_SOURCES)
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


def why_not_whole(nlp: ScaledProblem, options: Options) -> str | None:
    if options.backend not in ("auto", "cpu"):
        return f"backend is {options.backend!r}"
    if options.linear_solver not in ("auto", "cholesky"):
        return f"linear_solver is {options.linear_solver!r}"
    slow = (function for function in nlp.functions if function.scalar is None)
    return next((f"only XLA evaluates {function.name}" for function in slow), None)


def solve_whole(
    nlp: ScaledProblem, options: Options, inputs: NlpInputs, start: Start, in_jax: Solve
) -> Result:
    """`in_jax` is traced only for a platform other than the CPU."""
    subject, data = subject_of(nlp, options, inputs)
    known = jnp.concatenate([x for x in (inputs.pinned, inputs.guessed) if x is not None])
    flags, bounds = jnp.array([start.usable, start.converged], float), nlp.bounds(inputs.leaves)
    price = _ABSENT if bounds.price is None else bounds.price
    given = known, flags, *bounds[:3], price, *(start.guess or [_ABSENT] * 3)
    kernel = WholeSolve(subject, start.guess is not None, in_jax)
    return _unpacked(nlp, *call_batched(kernel, *given, *data.values()))


@dataclass(frozen=True, eq=False, repr=False)
class WholeSolve:
    subject: Subject
    guessed: bool
    solve_in_jax: Solve

    @property
    def shapes(self) -> Sequence[Shape]:
        nlp, options, *_ = self.subject
        point = point_shapes(nlp)
        trace = [(len(Trace._fields), options.max_iterations)] * bool(options.trace)
        return [*point, point[-1], (len(_Report._fields),), *trace]

    def run(self, platform: str, rank: int, *arrays: jax.Array) -> Sequence[jax.Array]:
        if platform != "cpu":
            return map_lanes(partial(self._elsewhere, platform), rank, *arrays)
        named = self.named(arrays)
        # An array that is absent is never read, so any other can hold its place.
        given = [name if named[name].shape[-1] else "known" for name in GIVEN]
        results: dict[Hashable, Shape] = {("found", i): x for i, x in enumerate(self.shapes)}
        call = NativeCall(self.subject, Job.SOLVE, rank, named)
        more = {"known": named["known"].shape[-1], "guessed": self.guessed}
        more["shared_bounds"] = all(call.is_shared(x) for x in _OF_BOUNDS if named[x].shape[-1])
        return list(call(results, len(results), {"given": given}, more).values())

    def named(self, arrays: Sequence[T]) -> dict[Hashable, T]:
        return dict(zip([*GIVEN, *self.subject.data], arrays, strict=True))

    def _elsewhere(self, platform: str, *arrays: jax.Array) -> list[jax.Array]:
        named, pinned = self.named(arrays), self.subject.pinned
        if self.subject.options.time_limit is not None:
            raise ValueError(f"time_limit needs the CPU, but the solve runs on {platform!r}")
        known = named["known"]
        guessed = known[pinned:] if len(known) > pinned else None
        guess = PrimalDual(*(named[name] for name in POINT_SOURCES)) if self.guessed else None
        inputs = NlpInputs(leaves_among(named), known[:pinned], guessed)
        return _packed(*self.solve_in_jax(inputs, Start(guess, *(named["flags"] != 0))))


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
