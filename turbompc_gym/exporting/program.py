"""Prints a step, with the solves in it, and lays out the memory that it works in."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from turbompc_gym.exporting.steps import Step
from turbompc_gym.solver.compiler.graph import Unsupported
from turbompc_gym.solver.compiler.source.arrays.array import (
    Array,
    address,
    blank,
    in_memory,
)
from turbompc_gym.solver.compiler.source.arrays.code import Code
from turbompc_gym.solver.compiler.source.arrays.printer import Printer, replace_all
from turbompc_gym.solver.compiler.source.arrays.refusal import Refusal
from turbompc_gym.solver.compiler.source.unit import Unit, indented
from turbompc_gym.solver.nlp.whole.operands import GIVEN, by_name
from turbompc_gym.solver.nlp.whole.printed import PrintedSolves
from turbompc_gym.solver.nlp.whole.solution import WholeSolve, why_not_whole
from turbompc_gym.solver.runtime.batching import Kernel
from turbompc_gym.solver.runtime.native import native
from turbompc_gym.solver.solve import traced


class Span(NamedTuple):
    """Of doubles in the workspace."""

    first: int
    size: int


class Program:
    """The workspace holds the parameters, the state, the step's scratch, and then the solver's."""

    def __init__(self, step: Step) -> None:
        _check_problem(step)
        self._unit, self._code, self._used = Unit(), Code(), 0
        self._solves = PrintedSolves(self._unit, on_gpu=False)
        values = [np.asarray(value, float) for _, value in step.parameters]
        self.parameters = [self._take(value.size) for value in values]
        self.defaults = self._unit.table(np.concatenate([np.zeros(0), *map(np.ravel, values)]))
        self.parameter_size = self._used
        shapes, structure = jax.tree.flatten(step.state)
        spans = [self._take(leaf.size) for leaf in shapes]
        self.state = jax.tree.unflatten(structure, spans)  # a `PolicyState` of spans
        self.kept_size = self._used

        jaxpr = jax.make_jaxpr(step.apply)(values, step.observation, step.state)
        parameters = list(map(_kept, self.parameters, values))
        state = list(map(_kept, spans, shapes))
        observation = in_memory(step.observation.shape, lambda: "observation")
        printer = Printer(self._unit, self._code, self._print_solve)
        with _refusing():
            action, *after = printer.call(jaxpr, [*parameters, observation, *state])
        replace_all(
            self._code, [in_memory(action.shape, lambda: "action"), *state], [action, *after]
        )
        self.action_size = math.prod(action.shape)
        self._body, scratch = self._code.finish()
        self.step_size = self._used + scratch
        sizes = [native.embedded_sizes(solve.nlp.attributes()) for solve in self._solves.solves]
        self.solver_size, self.solver_size_with_vectors = np.max(sizes, axis=0).tolist()

    def functions(self) -> str:
        return self._solves.text()

    def body(self) -> str:
        return "\n".join(indented(self._body))

    def _take(self, size: int) -> Span:
        self._used += size
        return Span(self._used - size, size)

    def _print_solve(self, kernel: Kernel, operands: Sequence[Array]) -> list[Array]:
        if not isinstance(kernel, WholeSolve):
            raise Unsupported("a derivative of a solve, or a solve that is not native as a whole")
        code, named = self._code, by_name(kernel.subject, operands)
        solve = self._solves.add(kernel.subject, named["known"].shape[0], kernel.guessed)
        further = [None if source is None else named[source] for source in solve.further]
        found = [blank(code, jax.ShapeDtypeStruct(x, float).shape) for x in kernel.shapes]
        groups = [
            [address(code, x) if x is not None and all(x.shape) else None for x in arrays]
            for arrays in ([named[name] for name in GIVEN], found, further or [None])
        ]
        with code.block():
            given, results, read = (", ".join(x() if x else "nullptr" for x in g) for g in groups)
            code.line(f"const Lane lane{{{{{given}}}, {{{results}}}}};")
            code.line(f"const double* const further[] = {{{read}}};")
            code.line(f"run_solve({solve.number}, lane, further, solver, deadline);")
        return found


def _kept(span: Span, like: np.ndarray | jax.ShapeDtypeStruct) -> Array:
    return in_memory(like.shape, lambda: f"(kept + {span.first})")


@contextmanager
def _refusing(function: str | None = None) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise ValueError(f"{function or refusal.function} cannot be exported: {refusal}") from None


def _check_problem(step: Step) -> None:
    """Here each of its functions is still known by name."""

    def check(parameters: Sequence[jax.Array], observation: jax.Array) -> None:
        _, params, u0 = step.inputs(parameters, observation)
        (nlp, *_), leaves = traced(step.problem, params, u0 is not None)
        for function in nlp.functions:
            if isinstance(reason := function.graph_or_reason, Unsupported):
                raise ValueError(f"{function.name} cannot be exported, because of {reason}")
            further = partial(function.further_inputs, stages=np.arange(1))
            inputs = [in_memory(leaf.shape, str) for leaf in leaves]
            with _refusing(function.name):
                Printer(Unit(), Code(), _no_solve).call(jax.make_jaxpr(further)(leaves), inputs)
        if obstacle := why_not_whole(nlp, step.options):
            raise ValueError(f"an export holds the CPU's own solver, but the option {obstacle}")

    jax.eval_shape(check, [np.asarray(x, float) for _, x in step.parameters], step.observation)


def _no_solve(kernel: Kernel, operands: Sequence[Array]) -> list[Array]:
    raise Unsupported("a solve within a problem's function")
