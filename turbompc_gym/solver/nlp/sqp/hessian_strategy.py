"""Which Hessian SQP uses, and the multiple of I that it adds, relative to the cost's size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...api.options import Options
from ...api.status import Status
from ...qp.data import QpInfo
from .line_search import TrialPoint

_SHORT_STEP = 0.2  # raises the regularisation
LINEAR_COST_REGULARISATION = 0.03  # without any, a cold first step is a linear program's
_SMALLEST_REGULARISATION, _FIRST_REGULARISATION, _LARGEST_REGULARISATION = 1e-9, 1e-5, 1e8
# A step that stays short at this one is long for feasibility's sake. More would only inflate the
# multipliers.
_FUTILE_REGULARISATION = 1e-2
_GOOD_RATE = 4.0  # the error must fall this many times an iteration to keep the cost's Hessian
# From this error a step or two of Newton's finish the solve, and their QP is the test for a saddle.
_NEARLY_SOLVED = 1e-2
_PATIENCE = 5  # after this many slow, regularised iterations, the cost's Hessian is tried again
_DIVERGED = 1e3  # times the best error so far


class HessianStrategy(NamedTuple):
    regularisation: jax.Array
    exact: jax.Array
    slow_iterations: jax.Array

    @classmethod
    def first(cls, options: Options, warm: jax.Array) -> "HessianStrategy":
        exact = warm if options.hessian == "auto" else jnp.asarray(options.hessian == "exact")
        return cls(jnp.zeros(()), exact, jnp.zeros((), int))

    def advance(
        self, options: Options, qp: QpInfo, trial: TrialPoint, before: TrialPoint, best: jax.Array
    ) -> "HessianStrategy":
        """Short steps raise the regularisation, and long ones lower it. `best` is a distance."""
        used, futile = qp.regularisation, is_futile(options, qp, trial)
        lowered = jnp.where(used > _SMALLEST_REGULARISATION, used / 5, 0.0)
        raised = jnp.clip(4 * used, _FIRST_REGULARISATION, _LARGEST_REGULARISATION)
        regularisation = jnp.where(trial.length < _SHORT_STEP, raised, lowered)
        regularisation = jnp.where(futile, _FUTILE_REGULARISATION, regularisation)
        if options.hessian != "auto":
            return self._replace(regularisation=regularisation)
        slow = trial.distance > before.distance / _GOOD_RATE
        count = jnp.where(self.exact & slow & (used > 0), self.slow_iterations + 1, 0)
        # Wild multipliers make a wild Hessian, which makes wilder multipliers.
        wild = futile | (qp.status == Status.MAX_ITERATIONS)
        wild |= trial.distance > _DIVERGED * best
        arrived = (trial.distance <= _NEARLY_SOLVED) & (best > _NEARLY_SOLVED)
        exact = jnp.where(self.exact, count < _PATIENCE, slow | arrived) & ~wild
        return HessianStrategy(regularisation, exact, count)


def is_futile(options: Options, qp: QpInfo, trial: TrialPoint) -> jax.Array:
    short = (trial.length < _SHORT_STEP) & (trial.primal > options.tolerance)
    return short & (qp.regularisation > _FUTILE_REGULARISATION)


def is_stuck(qp: QpInfo, trial: TrialPoint) -> jax.Array:
    return (trial.length == 0) & (qp.regularisation >= _LARGEST_REGULARISATION)
