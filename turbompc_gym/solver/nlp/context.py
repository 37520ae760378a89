"""One problem with its numbers: what the forward solvers work on, and what they return."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from turbompc_gym.common.trees import select

from ..api.options import Options
from ..api.solution import Status, Trace
from ..compiler.tape import fused
from ..qp.data import Purpose, QpInfo
from ..qp.dispatch import solve_qp, uses_native_code
from ..transcription.evaluation import OF_COST, Arrays, Hessian, evaluate_fast
from ..transcription.scaled_problem import PrimalDual, RowBounds, ScaledProblem
from ..transcription.smoothness import sparing_the_start
from ..transcription.tracing import ParameterLeaves
from .residuals import free_variables, hard_box

Tree = TypeVar("Tree")


class SolveContext:
    """`pinned_values` holds the scaled x0, and then u0 if that is pinned."""

    def __init__(
        self,
        nlp: ScaledProblem,
        options: Options,
        leaves: ParameterLeaves,
        pinned_values: jax.Array,
    ) -> None:
        self.options, self.leaves, self.pinned_values, self.pinned = (
            options,
            leaves,
            pinned_values,
            len(pinned_values),
        )
        self.nlp = sparing_the_start(nlp, self.pinned)
        self.bounds = nlp.bounds(leaves)
        self.box = hard_box(self.bounds, nlp.bounded, free_variables(nlp, self.pinned))

    def evaluate(
        self,
        names: Collection[str],
        point: PrimalDual,
        wanted: Any = True,
        hessian: Hessian = OF_COST,
    ) -> Arrays:
        native = uses_native_code(self.options)
        return evaluate_fast(
            self.nlp, names, self.leaves, point, wanted=wanted, native=native, hessian=hessian
        )

    def fused(
        self, function: Callable[[], Tree], wanted: Any = True, otherwise: Tree | None = None
    ) -> Tree:
        """`function()` on a lane that is wanted. Another gets `otherwise`, or anything."""
        if uses_native_code(self.options):
            return fused(function, wanted, otherwise)
        return function() if otherwise is None else select(wanted, function(), otherwise)

    def solve_qp(
        self, purpose: Purpose, arrays: Arrays, bounds: RowBounds, start: PrimalDual, **request: Any
    ) -> tuple[PrimalDual, QpInfo]:
        return solve_qp(
            self.nlp,
            self.options,
            purpose,
            arrays,
            bounds,
            pinned=self.pinned,
            start=start,
            **request,
        )


class SolveInfo(NamedTuple):
    status: jax.Array
    iterations: jax.Array
    qp_iterations: jax.Array
    primal_residual: jax.Array
    dual_residual: jax.Array
    trace: Trace | None
    stall: jax.Array

    @classmethod
    def blank(cls, options: Options) -> "SolveInfo":
        """Before the first iteration."""
        count, unknown = jnp.zeros((), int), jnp.full((), jnp.inf, float)
        status = count + int(Status.MAX_ITERATIONS)
        blank = jnp.full(options.max_iterations, jnp.nan, float)
        trace = Trace(*[blank] * len(Trace._fields)) if options.trace else None
        return cls(status, count, count, unknown, unknown, trace, count)


def record(trace: Trace, index: Any, entry: Trace) -> Trace:
    return jax.tree.map(
        lambda column, value: column.at[index].set(value, mode="drop"), trace, entry
    )
