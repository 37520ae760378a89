"""Backtracking along an SQP step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from turbompc_gym.common.trees import select

from ...runtime.batching import any_lane
from ...transcription.degree import has_degree
from ...transcription.evaluation import Arrays
from ...transcription.scaled_problem import Point
from ..context import Instance
from ..residuals import Gauge, hard_violation, largest, residuals, slack_penalty, violation
from .merit import Merit, Step, Weights, updated_weights

_LAGRANGIAN_SHARE = 0.1  # of its predicted decrease, which is twice a full Newton step's
_ALLOWANCE_DECAY = 0.93  # each use shrinks the allowance, so such steps cannot cycle


class Trial(NamedTuple):
    length: jax.Array  # zero if no step was accepted
    cost: jax.Array
    primal: jax.Array
    dual: jax.Array
    least_dual: jax.Array
    relative_dual: jax.Array
    violation: jax.Array  # of the problem's hard rows, in the 2-norm
    allowance: jax.Array  # the infeasibility that a later step may reach while raising the merit

    @classmethod
    def none(cls) -> "Trial":
        return cls(jnp.zeros(()), *[jnp.full((), jnp.inf, float)] * 7)

    @property
    def error(self) -> jax.Array:
        return jnp.maximum(self.primal, self.dual)

    @property
    def distance(self) -> jax.Array:
        """The error as it steers the method: a steep cost must not hide a growing violation."""
        return jnp.maximum(self.primal, self.relative_dual)


class Verdict(NamedTuple):
    trial: Trial
    weights: Weights
    undefined: jax.Array  # a function was not finite at a longer step


def take_fixed_step(
    instance: Instance, step: Step, weights: Weights, gauge: Gauge, wanted: jax.Array
) -> Verdict:
    length = jnp.asarray(instance.options.step_length, float)
    point, arrays = _evaluated_at(instance, step, length, wanted)
    trial = instance.fused(lambda: _trial(instance, point, arrays, length, gauge), wanted)
    return Verdict(trial, weights, jnp.zeros((), bool))


class _Backtracking(NamedTuple):
    searching: jax.Array
    tries: jax.Array
    length: jax.Array
    accepted: Trial
    undefined: jax.Array


def search(
    instance: Instance,
    step: Step,
    weights: Weights,
    gauge: Gauge,
    allowance: jax.Array,
    best_distance: jax.Array,
    wanted: jax.Array,
) -> Verdict:
    """The longest step that lowers the merit, or that passes one of two other tests.

    Curved constraints make the merit refuse good steps (the Maratos effect). So a step may instead
    halve the best KKT error so far, or lower the Lagrangian within an allowance of infeasibility.
    `weights` are those of the step before.
    """
    options = instance.options
    merit = instance.fused(lambda: Merit.along(step, updated_weights(weights, step)), wanted)

    def judge(now: _Backtracking, point: Point, arrays: Arrays) -> _Backtracking:
        trial = _trial(instance, point, arrays, now.length, gauge)
        start, end = merit.start, merit.of(arrays, step)
        lower = end.merit <= start.merit + options.armijo * now.length * merit.slope + merit.noise
        halved = (
            (now.tries == 0) & jnp.isfinite(best_distance) & (trial.distance <= best_distance / 2)
        )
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
        point, arrays = _evaluated_at(instance, step, now.length, now.searching)
        return instance.fused(lambda: judge(now, point, arrays), now.searching, otherwise=now)

    start = instance.fused(
        lambda: _Backtracking(
            wanted, jnp.zeros((), int), jnp.ones(()), Trial.none(), jnp.zeros((), bool)
        )
    )
    last = jax.lax.while_loop(lambda now: any_lane(now.searching), attempt, start)
    return Verdict(last.accepted, merit.weights, last.undefined)


def _evaluated_at(
    instance: Instance, step: Step, length: jax.Array, wanted: jax.Array
) -> tuple[Point, Arrays]:
    model = instance.model

    is_general = jax.lax.broadcasted_iota(int, step.base.multipliers.shape, 1) < model.general
    hard = (is_general & (instance.limits.softness == 0)).astype(float)

    def move() -> tuple[Point, jax.Array]:
        point = step.at(length)
        return point, largest(hard * point.multipliers) > 0

    point, pressed = instance.fused(move, wanted)
    names = ["cost", "gradient", "forces", "defects", "values"]
    names += ["curvature"] * (not model.quadratic) + ["row_slopes"] * (model.general > 0)
    arrays = instance.evaluate(names, point, wanted)
    if any(rows.function and not has_degree(rows.function.polynomial, 1) for rows in model.blocks):
        pressed &= wanted
        void = instance.evaluate(["void_force"], point, pressed)["void_force"]
        arrays["void_force"] = jnp.where(pressed, void, 0.0)
    return point, arrays


def _trial(
    instance: Instance, point: Point, arrays: Arrays, length: jax.Array, gauge: Gauge
) -> Trial:
    limits = instance.limits
    cost = arrays["cost"][0] + slack_penalty(violation(arrays["values"], limits), limits)
    hard = jnp.sqrt(jnp.sum(hard_violation(arrays["values"], limits) ** 2))
    measured = residuals(gauge, point, arrays, limits)._asdict()
    return Trial.none()._replace(length=length, cost=cost, violation=hard, **measured)
