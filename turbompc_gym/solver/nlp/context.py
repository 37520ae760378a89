"""One problem with its numbers: what the solvers work on, and what they return."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..api.options import Options
from ..api.solution import Trace
from ..api.status import Status
from ..compiler.terms import ParameterLeaves
from ..qp.data import Layout, PrimalDual, Purpose, Qp, QpInfo, Request
from ..qp.dispatch import settings_for, solve_qp, uses_native_code
from ..qp.optimality import RowBounds
from ..transcription.evaluation import OF_COST, Evaluation, Evaluator
from ..transcription.scaled_problem import ScaledProblem
from ..transcription.shares import Hessian
from ..transcription.smoothness import sparing_the_start


class NlpInputs(NamedTuple):
    """All that a solution has derivatives in."""

    leaves: ParameterLeaves
    pinned: jax.Array  # the first entries of stage 0, scaled: x0, and then u0 if that is given
    guessed: jax.Array | None = None  # where free initial states start. They follow the pinned.


class SolveContext:
    def __init__(self, nlp: ScaledProblem, options: Options, inputs: NlpInputs) -> None:
        self.options, self.inputs, self.pinned = options, inputs, len(inputs.pinned)
        self.nlp = sparing_the_start(nlp, self.pinned)
        self.bounds = nlp.bounds(inputs.leaves)
        self.box = self.bounds.hard_box(nlp.bounded, self.free())

    def index(self, axis: int) -> jax.Array:
        """For each variable, its stage (axis 0) or its place in the stage (axis 1)."""
        return jax.lax.broadcasted_iota(int, (self.nlp.horizon + 1, self.nlp.variables), axis)

    def free(self) -> jax.Array:
        """Which variables are not pinned."""
        return (self.index(0) > 0) | (self.index(1) >= self.pinned)

    def evaluate(
        self,
        names: Collection[str],
        at: PrimalDual,
        wanted: ArrayLike = True,
        hessian: Hessian = OF_COST,
    ) -> Evaluation:
        return self.evaluator(self.nlp, self.inputs.leaves).for_a_step(names, at, wanted, hessian)

    def evaluator(self, nlp: ScaledProblem, leaves: ParameterLeaves) -> Evaluator:
        return Evaluator(nlp, leaves, uses_native_code(self.options))

    def solve_qp(
        self,
        purpose: Purpose,
        data: Evaluation,
        bounds: RowBounds,
        start: PrimalDual,
        ask: Request,
        metric: jax.Array | None = None,
    ) -> tuple[PrimalDual, QpInfo]:
        """A start with no rows of z is zero."""
        nlp = self.nlp
        request = jnp.array([ask._replace(needs_proof=ask.needs_proof | nlp.affine)], jnp.float64)
        arrays = [getattr(data, name) for name in Qp._fields if name in Evaluation._fields]
        layout = layout_of(nlp, self.pinned)._replace(cones=bounds.cones)
        settings = settings_for(self.options, purpose, nlp.largest_row_scale)
        price = np.zeros((0, nlp.rows)) if bounds.price is None else bounds.price
        metrics = np.zeros((0, nlp.variables)) if metric is None else metric[None]
        qp = Qp._make([*arrays, *bounds[:3], price, *start, metrics, request])
        return solve_qp(qp, layout, settings, self.options)


class SolutionValues(NamedTuple):
    """The part of a solution that has derivatives."""

    point: PrimalDual
    slacks: jax.Array
    cost: jax.Array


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


def is_a_qp(nlp: ScaledProblem, options: Options) -> bool:
    return nlp.affine and nlp.quadratic and options.step_length in (None, 1.0)


def layout_of(nlp: ScaledProblem, pinned: int) -> Layout:
    return Layout(nlp.horizon, nlp.states, nlp.variables, nlp.bounded, pinned, nlp.cones)


def record(trace: Trace, index: jax.Array, entry: Sequence[ArrayLike]) -> Trace:
    return Trace._make(x.at[index].set(y, mode="drop") for x, y in zip(trace, entry, strict=True))
