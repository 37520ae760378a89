"""Backtracking along an SQP step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from turbompc_gym.common.trees import select

from ...qp.data import PrimalDual
from ...runtime.arrays import largest, norm
from ...runtime.batching import any_lane
from ...transcription.evaluation import FIRST_ORDER, Evaluation
from ..context import SolveContext
from ..residuals import residuals
from .merit import Merit, Step, Weights, updated_weights
from .setting import Setting

_LAGRANGIAN_SHARE = 0.1  # of its predicted decrease, which is twice a full Newton step's
_ALLOWANCE_DECAY = 0.93  # each use shrinks the allowance, so such steps cannot cycle


class TrialPoint(NamedTuple):
    length: jax.Array  # zero if no step was accepted
    cost: jax.Array
    primal: jax.Array
    dual: jax.Array
    least_dual: jax.Array
    relative_dual: jax.Array
    violation: jax.Array  # of the problem's hard rows, in the 2-norm
    allowance: jax.Array  # the infeasibility that a later step may reach while raising the merit

    @classmethod
    def none(cls) -> "TrialPoint":
        return cls(jnp.zeros(()), *[jnp.full((), jnp.inf, float)] * 7)

    @property
    def error(self) -> jax.Array:
        return jnp.maximum(self.primal, self.dual)

    @property
    def distance(self) -> jax.Array:
        """The error as it steers the method: a steep cost must not hide a growing violation."""
        return jnp.maximum(self.primal, self.relative_dual)


class SearchResult(NamedTuple):
    trial: TrialPoint
    weights: Weights
    searched: jax.Array  # whether this lane was wanted
    undefined: jax.Array  # a function was not finite at a longer step


def take_fixed_step(
    setting: Setting, step: Step, weights: Weights, wanted: jax.Array
) -> SearchResult:
    length = jnp.asarray(setting.options.step_length, float)
    point, arrays = _evaluated_at(setting.context, step, length, wanted)
    trial = setting.context.fused(lambda: _trial(setting, point, arrays, length), wanted)
    return SearchResult(trial, weights, wanted, jnp.zeros((), bool))


def standing_still(setting: Setting, step: Step, last: TrialPoint) -> TrialPoint:
    excess = setting.context.bounds.hard_violation(step.arrays.values)
    primal = jnp.maximum(largest(excess), largest(step.arrays.defects))
    primal = jnp.where(jnp.isfinite(last.primal), last.primal, primal)
    return last._replace(length=jnp.zeros(()), primal=primal, violation=norm(excess))


class _Backtracking(NamedTuple):
    searching: jax.Array
    tries: jax.Array
    length: jax.Array
    accepted: TrialPoint
    undefined: jax.Array


def search(
    setting: Setting,
    step: Step,
    weights: Weights,
    allowance: jax.Array,
    best: jax.Array,
    wanted: jax.Array,
) -> SearchResult:
    """The longest step that lowers the merit, or that passes one of two other tests.

    Curved constraints make the merit refuse good steps (the Maratos effect). So a step may instead
    halve the best KKT error so far, or lower the Lagrangian within an allowance of infeasibility.
    `weights` are those of the step before, and `best` is the least distance so far.
    """
    context, options = setting.context, setting.options
    merit = context.fused(lambda: Merit.along(step, updated_weights(weights, step)), wanted)

    def judge(now: _Backtracking, point: PrimalDual, arrays: Evaluation) -> _Backtracking:
        trial = _trial(setting, point, arrays, now.length)
        start, end = merit.start, merit.of(arrays, step)
        lower = end.merit <= start.merit + options.armijo * now.length * merit.slope + merit.noise
        halved = (now.tries == 0) & jnp.isfinite(best) & (trial.distance <= best / 2)
        safe = lower | halved | (trial.error <= options.tolerance)

        room = jnp.where(jnp.isfinite(allowance), allowance, jnp.maximum(start.infeasibility, 1.0))
        required = _LAGRANGIAN_SHARE * now.length * merit.lagrangian_slope
        descends = (required < 0) & (end.lagrangian <= start.lagrangian + required)
        trial = trial._replace(allowance=jnp.where(safe, room, _ALLOWANCE_DECAY * room))
        found = safe | (descends & (end.infeasibility <= room))
        finite = jnp.isfinite(trial.cost + trial.primal + trial.dual)
        found &= finite
        searching = ~found & (now.tries + 1 < options.line_search_steps)
        shorter = options.backtracking * now.length
        accepted = select(found, trial, now.accepted)
        return _Backtracking(searching, now.tries + 1, shorter, accepted, now.undefined | ~finite)

    def attempt(now: _Backtracking) -> _Backtracking:
        point, arrays = _evaluated_at(context, step, now.length, now.searching)
        return context.fused(lambda: judge(now, point, arrays), now.searching, otherwise=now)

    def begin() -> _Backtracking:
        tries, no = jnp.zeros((), int), jnp.zeros((), bool)
        return _Backtracking(wanted, tries, jnp.ones(()), TrialPoint.none(), no)

    last = jax.lax.while_loop(lambda now: any_lane(now.searching), attempt, context.fused(begin))
    return SearchResult(last.accepted, merit.weights, wanted, last.undefined)


def _evaluated_at(
    context: SolveContext, step: Step, length: jax.Array, wanted: jax.Array
) -> tuple[PrimalDual, Evaluation]:
    nlp = context.nlp
    is_general = jax.lax.broadcasted_iota(int, step.base.multipliers.shape, 1) < nlp.general
    hard = (is_general & context.bounds.hard).astype(float)

    def move() -> tuple[PrimalDual, jax.Array]:
        point = step.at(length)
        return point, largest(hard * point.multipliers) > 0

    point, pressed = context.fused(move, wanted)
    names = ["curvature"] * (not nlp.quadratic) + ["row_slopes"] * (nlp.general > 0)
    arrays = context.evaluate([*FIRST_ORDER, *names], point, wanted)
    if any(rows.function and rows.function.curved for rows in nlp.blocks):
        pressed &= wanted
        found = context.evaluate(["degenerate_gradient"], point, pressed).degenerate_gradient
        arrays = arrays._replace(degenerate_gradient=jnp.where(pressed, found, 0.0))
    return point, arrays


def _trial(
    setting: Setting, point: PrimalDual, arrays: Evaluation, length: jax.Array
) -> TrialPoint:
    bounds, measured = setting.context.bounds, residuals(setting.scales, point, arrays)._asdict()
    cost = arrays.cost[0] + bounds.slack_penalty(bounds.violation(arrays.values))
    violation = norm(bounds.hard_violation(arrays.values))
    return TrialPoint.none()._replace(length=length, cost=cost, violation=violation, **measured)
