"""Backtracking along an SQP step, from the longest length that its bound allows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from turbompc_gym.common.trees import select

from ...qp.data import PrimalDual
from ...runtime.arrays import largest
from ...runtime.batching import any_lane
from ...transcription.evaluation import FIRST_ORDER, Evaluation
from ..constants import FUNNEL, STEP
from ..residuals import residuals
from .centring import with_pull
from .funnel import Forecast, Measures, largest_violation
from .setting import Setting
from .subproblem import Subproblem


class TrialPoint(NamedTuple):
    length: jax.Array  # zero if no step was accepted
    cost: jax.Array
    primal: jax.Array
    dual: jax.Array
    least_dual: jax.Array
    relative_dual: jax.Array
    violation: jax.Array  # the largest of the dynamics and the hard rows
    infeasibility: jax.Array  # as the funnel measures it
    width: jax.Array  # of the funnel

    @classmethod
    def none(cls) -> "TrialPoint":
        return cls(jnp.zeros(()), *[jnp.full((), jnp.inf, float)] * (len(cls._fields) - 1))

    @property
    def error(self) -> jax.Array:
        return jnp.maximum(self.primal, self.dual)

    @property
    def distance(self) -> jax.Array:
        """The error as it steers the method: a steep cost must not hide a growing violation."""
        return jnp.maximum(self.primal, self.relative_dual)


class _Backtracking(NamedTuple):
    searching: jax.Array
    tries: jax.Array
    length: jax.Array
    accepted: TrialPoint
    undefined: jax.Array


def search(
    setting: Setting,
    qp: Subproblem,
    forecast: Forecast,
    radius: jax.Array,
    distance: jax.Array,
    wanted: jax.Array,
) -> tuple[TrialPoint, jax.Array]:
    """The accepted point, and whether a function was not finite at a longer step. `distance` is
    that of the base."""
    options = setting.options

    def judge(now: _Backtracking, point: PrimalDual, arrays: Evaluation) -> _Backtracking:
        centred = with_pull(setting, qp.model.pull, qp.model.scales, point.z, arrays)
        trial, end = _trial(setting, point, arrays, now.length), Measures.of(setting, qp, centred)
        nearer = jnp.isfinite(distance) & (trial.distance <= FUNNEL.error_share * distance)
        found, width = forecast.judge(setting, qp, now.length, end, nearer)
        finite = jnp.isfinite(trial.cost + trial.primal + trial.dual)
        found = finite & (found | (trial.error <= options.tolerance))
        searching = ~found & (now.tries + 1 < options.line_search_steps)
        shorter = options.backtracking * now.length
        trial = trial._replace(infeasibility=end.infeasibility, width=width)
        accepted = select(found, trial, now.accepted)
        return _Backtracking(searching, now.tries + 1, shorter, accepted, now.undefined | ~finite)

    def attempt(now: _Backtracking) -> _Backtracking:
        point, arrays = _evaluated_at(setting, qp, now.length, now.searching)
        return select(now.searching, judge(now, point, arrays), now)

    tries, no = jnp.zeros((), int), jnp.zeros((), bool)
    first = _Backtracking(wanted, tries, longest_step(forecast, radius), TrialPoint.none(), no)
    last = jax.lax.while_loop(lambda now: any_lane(now.searching), attempt, first)
    return last.accepted, last.undefined


def next_radius(radius: jax.Array, forecast: Forecast, length: jax.Array) -> jax.Array:
    """It grows after a step that only the bound cut short, and shrinks to one that was cut more."""
    longest = longest_step(forecast, radius)
    cut = jnp.maximum(length * forecast.size, STEP.first_radius)
    return jnp.where(length < longest, cut, jnp.where(longest < 1, STEP.growth * radius, radius))


def take_fixed_step(setting: Setting, qp: Subproblem, wanted: jax.Array) -> TrialPoint:
    length = jnp.asarray(setting.options.step_length, float)
    point, arrays = _evaluated_at(setting, qp, length, wanted)
    trial = _trial(setting, point, arrays, length)
    if not setting.iterates:
        return trial
    return trial._replace(infeasibility=Measures.of(setting, qp, arrays).infeasibility)


def standing_still(
    setting: Setting, qp: Subproblem, forecast: Forecast | None, last: TrialPoint
) -> TrialPoint:
    violation = largest_violation(setting, qp.arrays)
    primal = jnp.where(jnp.isfinite(last.primal), last.primal, violation)
    last = last._replace(length=jnp.zeros(()), primal=primal, violation=violation)
    if forecast is None:
        return last
    return last._replace(infeasibility=forecast.start.infeasibility, width=forecast.width)


def longest_step(forecast: Forecast, radius: jax.Array) -> jax.Array:
    return jnp.where(forecast.size > radius, radius / forecast.size, 1.0)


def _evaluated_at(
    setting: Setting, qp: Subproblem, length: jax.Array, wanted: jax.Array
) -> tuple[PrimalDual, Evaluation]:
    """A restoration's multipliers are not the problem's, so the point has none."""
    context, nlp = setting.context, setting.nlp
    point = without_multipliers(qp.point_at(setting, length), qp.restoring)
    names = ["curvature"] * (not nlp.quadratic) + ["row_slopes"] * (nlp.general > 0)
    arrays = context.evaluate([*FIRST_ORDER, *names], point, wanted)
    if nlp.has_curved_rows:
        of_hard_rows = jnp.where(context.bounds.hard, point.multipliers, 0.0)
        pressed = wanted & (largest(of_hard_rows[:, : nlp.general]) > 0)
        found = context.evaluate(["degenerate_gradient"], point, pressed).degenerate_gradient
        arrays = arrays._replace(degenerate_gradient=jnp.where(pressed, found, 0.0))
    return point, arrays


def without_multipliers(point: PrimalDual, condition: jax.Array) -> PrimalDual:
    return PrimalDual(point.z, *(jnp.where(condition, 0.0, y) for y in point[1:]))


def _trial(
    setting: Setting, point: PrimalDual, arrays: Evaluation, length: jax.Array
) -> TrialPoint:
    bounds, measured = setting.context.bounds, residuals(setting.residual_scales, point, arrays)
    cost = arrays.cost[0] + bounds.slack_penalty(bounds.violation(arrays.values))
    known = {"length": length, "cost": cost, "violation": largest_violation(setting, arrays)}
    return TrialPoint.none()._replace(**known, **measured._asdict())
