"""Which Hessian SQP uses, and the multiple of I that it adds, relative to the cost's size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...api.options import Options
from ...api.solution import Status
from ...qp.data import Report
from .line_search import Trial

_SHORT_STEP = 0.2  # raises the damping
LINEAR_COST_DAMPING = 0.03  # without any, a cold first step is a linear program's
_SMALLEST_DAMPING, _FIRST_DAMPING, _LARGEST_DAMPING = 1e-9, 1e-5, 1e8
# A step that stays short at this damping is long for feasibility's sake. More damping would only
# inflate the multipliers.
_FUTILE_DAMPING = 1e-2
_GOOD_RATE = 4.0  # the error must fall this many times an iteration to keep the cost's Hessian
_PATIENCE = 5  # slow, damped iterations with the Lagrangian's before the cost's gets another turn
_DIVERGED = 1e3  # times the best error so far


class Convexity(NamedTuple):
    damping: jax.Array
    exact: jax.Array
    slow_iterations: jax.Array

    @classmethod
    def first(cls, options: Options, warm: jax.Array) -> "Convexity":
        exact = warm if options.hessian == "auto" else jnp.asarray(options.hessian == "exact")
        return cls(jnp.zeros(()), exact, jnp.zeros((), int))

    def advance(
        self,
        options: Options,
        report: Report,
        trial: Trial,
        before: Trial,
        best_distance: jax.Array,
    ) -> "Convexity":
        """After a line search. Short steps raise the damping, and long ones lower it."""
        used, futile = report.damping, is_futile(options, report, trial)
        lowered = jnp.where(used > _SMALLEST_DAMPING, used / 5, 0.0)
        raised = jnp.clip(4 * used, _FIRST_DAMPING, _LARGEST_DAMPING)
        damping = jnp.where(trial.length < _SHORT_STEP, raised, lowered)
        damping = jnp.where(futile, _FUTILE_DAMPING, damping)
        if options.hessian != "auto":
            return self._replace(damping=damping)
        slow = trial.distance > before.distance / _GOOD_RATE
        count = jnp.where(self.exact & slow & (used > 0), self.slow_iterations + 1, 0)
        # Wild multipliers make a wild Hessian, which makes wilder multipliers.
        wild = futile | (report.status == Status.MAX_ITERATIONS)
        wild |= trial.distance > _DIVERGED * best_distance
        return Convexity(damping, jnp.where(self.exact, count < _PATIENCE, slow) & ~wild, count)


def is_futile(options: Options, report: Report, trial: Trial) -> jax.Array:
    short = (trial.length < _SHORT_STEP) & (trial.primal > options.tolerance)
    return short & (report.damping > _FUTILE_DAMPING)


def is_stuck(report: Report, trial: Trial) -> jax.Array:
    return (trial.length == 0) & (report.damping >= _LARGEST_DAMPING)
