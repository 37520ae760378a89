"""The call that solves a batch whole. Where it cannot run, the loop in JAX stands in."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp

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
from .description import Job, Subject
from .gpu import solve_on_gpu
from .native_call import NativeCall, leaves_among
from .operands import GIVEN, OF_BOUNDS, Named, Report, by_name, operands, result_shapes

Result = tuple[SolutionValues, SolveInfo, Diagnosis]
Solve = Callable[[NlpInputs, Start], Result]


def why_not_whole(nlp: ScaledProblem, options: Options) -> str | None:
    if options.backend not in ("auto", "cpu", "cuda"):
        return f"backend is {options.backend!r}"
    if options.linear_solver not in ("auto", "cholesky"):
        return f"linear_solver is {options.linear_solver!r}"
    slow = (function for function in nlp.functions if function.scalar is None)
    return next((f"only XLA evaluates {function.name}" for function in slow), None)


def solve_whole(
    nlp: ScaledProblem, options: Options, inputs: NlpInputs, start: Start, in_jax: Solve
) -> Result:
    """`in_jax` is traced only where the native call cannot run."""
    subject, arrays = operands(nlp, options, inputs, start)
    kernel = WholeSolve(subject, start.guess is not None, in_jax)
    return _unpacked(nlp, *call_batched(kernel, *arrays))


@dataclass(frozen=True, eq=False, repr=False)
class WholeSolve:
    subject: Subject
    guessed: bool
    solve_in_jax: Solve

    @property
    def shapes(self) -> Sequence[Shape]:
        return result_shapes(self.subject)

    def run(self, platform: str, rank: int, *arrays: jax.Array) -> Sequence[jax.Array]:
        named, options = by_name(self.subject, arrays), self.subject.options
        if platform != "cpu" and options.time_limit is not None:
            raise ValueError(f"time_limit needs the CPU, but the solve runs on {platform!r}")
        if options.backend in ("auto", platform):
            if platform == "cpu":
                return self._on_cpu(rank, named)
            if platform == "cuda" and (found := solve_on_gpu(self.subject, rank, named)):
                return found
        return map_lanes(self._in_jax, rank, *arrays)

    def _on_cpu(self, rank: int, named: Named) -> Sequence[jax.Array]:
        # An array that is absent is never read, so any other can hold its place.
        given = [name if named[name].shape[-1] else "known" for name in GIVEN]
        results: dict[Hashable, Shape] = {("found", i): x for i, x in enumerate(self.shapes)}
        call = NativeCall(self.subject, Job.SOLVE, rank, named)
        more = {"known": named["known"].shape[-1], "guessed": self.guessed}
        more["shared_bounds"] = all(call.is_shared(x) for x in OF_BOUNDS if named[x].shape[-1])
        return list(call(results, len(results), {"given": given}, more).values())

    def _in_jax(self, *arrays: jax.Array) -> list[jax.Array]:
        named, pinned = by_name(self.subject, arrays), self.subject.pinned
        known = named["known"]
        guessed = known[pinned:] if len(known) > pinned else None
        guess = PrimalDual(*(named[name] for name in POINT_SOURCES)) if self.guessed else None
        inputs = NlpInputs(leaves_among(named), known[:pinned], guessed)
        return _packed(*self.solve_in_jax(inputs, Start(guess, *(named["flags"] != 0))))


def _packed(values: SolutionValues, info: SolveInfo, diagnosis: Diagnosis) -> list[jax.Array]:
    numbers = info._asdict() | diagnosis._asdict() | {"cost": values.cost}
    report = jnp.array([numbers[name] for name in Report._fields], float)
    trace = [] if info.trace is None else [jnp.stack(info.trace)]
    return [*values.point, values.slacks, report, *trace]


def _unpacked(nlp: ScaledProblem, *arrays: jax.Array) -> Result:
    z, costates, multipliers, slacks, numbers, *traces = arrays
    report = Report(*jnp.unstack(numbers))
    values = SolutionValues(PrimalDual(z, costates, multipliers), slacks, report.cost)
    trace = Trace(*jnp.unstack(traces[0])) if traces else None
    counts, stall = [number.astype(int) for number in report[:3]], report.stall.astype(int)
    info = SolveInfo._make([*counts, report.primal_residual, report.dual_residual, trace, stall])
    where, names = (report.suspect.astype(int), report.stage.astype(int)), blank_diagnosis(nlp)
    return values, info, Diagnosis(*where, report.violation, names.suspects, stall)
