"""What a solve returns, and what it can start from."""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Status(enum.IntEnum):
    """How a solve ended. It is computed for each lane of a batch."""

    SOLVED = 0
    """Both residuals are within the tolerance, and the plan is not known to be a saddle."""
    MAX_ITERATIONS = 1
    """The iteration limit came first, or no step made progress. The result is the last iterate."""
    INFEASIBLE = 2
    """The constraints cannot all hold; if they are nonlinear, not near where the solver looked."""
    NON_FINITE = 3
    """An input, a function or one of its derivatives was NaN or infinite."""


class Stall(enum.IntEnum):
    """Why a solve that ended with `MAX_ITERATIONS` had stopped making progress."""

    NONE = 0
    SCALES = 1
    KINK = 2
    NOT_FINITE = 3
    SADDLE = 4


class Guess(NamedTuple):
    """A first plan: N + 1 rows of states, and N + 1 (or N) rows of controls."""

    states: Any
    controls: Any


class Trace(NamedTuple):
    """An entry for each SQP iteration, as it stood after the step. Unused entries are NaN."""

    cost: jax.Array
    primal_residual: jax.Array
    dual_residual: jax.Array
    step_length: jax.Array
    damping: jax.Array
    qp_iterations: jax.Array
    exact_hessian: jax.Array
    relaxed: jax.Array


@jax.tree_util.register_static
@dataclass(frozen=True)
class Suspects:
    """Names for all that can be to blame for a failure."""

    names: tuple[str, ...]
    rough: tuple[str, ...] = ()  # the functions that may not be smooth


class Diagnosis(NamedTuple):
    """The worst violation of an unsolved problem, or its first value that is not finite."""

    suspect: jax.Array
    stage: jax.Array
    violation: jax.Array
    suspects: Suspects
    stall: jax.Array  # a `Stall`


class Solution(NamedTuple):
    """The result of `solve`: a pytree, so under `vmap` each field gains the batch's dimensions.

    Attributes:
        states, controls: N + 1 rows each.
        slacks: (N + 1, rows), the violation of each soft row. The columns are the rows of the
            problem's constraints, in order.
        multipliers: The same shape; positive on an upper bound, negative on a lower one.
        costates: (N, state_dim), the multipliers of the dynamics.
        cost: Slack penalties included.
        status: A `Status`.
        iterations, qp_iterations: Of SQP, and of the QP method over all of them.
        primal_residual: The largest violation of the dynamics, a constraint or complementarity.
        dual_residual: The largest entry of the Lagrangian's gradient, each judged by its own terms.
        trace: With `Options(trace=True)`, each iteration.
    """

    states: jax.Array
    controls: jax.Array
    slacks: jax.Array
    multipliers: jax.Array
    costates: jax.Array
    cost: jax.Array
    status: jax.Array
    iterations: jax.Array
    qp_iterations: jax.Array
    primal_residual: jax.Array
    dual_residual: jax.Array
    blame: Diagnosis
    trace: Trace | None = None

    def shift(self) -> "Solution":
        """The plan one step later, with its last stage repeated: the next solve's guess."""
        fields = ("states", "controls", "slacks", "multipliers", "costates")
        shifted: dict[str, Any] = {name: _shifted(getattr(self, name)) for name in fields}
        return self._replace(**shifted)

    def summary(self) -> str:
        """The status, the worst constraint and its stage, what to try, and any trace, as text."""
        from .status import summarise

        return summarise(self)


def _shifted(stages: jax.Array) -> jax.Array:
    return jnp.concatenate([stages[..., 1:, :], stages[..., -1:, :]], axis=-2)
