"""Sequential quadratic programming: linearise, solve the QP, search the line, and check."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from turbompc_gym.common.trees import select

from ...api.solution import Stall, Status, Trace
from ...runtime.batching import any_lane
from ...transcription.scaled_problem import Point
from ..attempts import ROUNDING_DAMPING, Attempt, best_attempt, takes_one_attempt, tests_curvature
from ..context import Instance, Outcome, record
from ..residuals import Box, Gauge, hard_violation, largest
from ..starts import cold_start, first_point, nudged, trial_box
from .hessian_strategy import LINEAR_COST_DAMPING, Convexity, is_futile, is_stuck
from .line_search import Trial, Verdict, search, take_fixed_step
from .merit import Step, Weights
from .restoration import Recovery
from .subproblem import Subproblem, solve_subproblem

_BLOCKED_STEP = 1e-3  # at an infeasible point, starts a recovery
# A careful second try has soft rows and short steps. Both are relative to the cost's size.
_CAREFUL_WEIGHT, _CAREFUL_DAMPING = 1e3, 1e2
_NEAR = 1e-2  # the curvature at the start of a step this short holds for its end
_FAR = 1e3  # times the iterate's size: a linearisation that needs a longer step has no solution
_STALLED = 10  # iterations in which the least error has not halved


class _Setting(NamedTuple):
    """What stays the same over all iterations."""

    gauge: Gauge
    box: Box | None
    warm: jax.Array  # the start's multipliers come from a converged solve
    linear_cost: jax.Array
    first_start: jax.Array  # z
    cold_start: jax.Array


class _Search(NamedTuple):
    """What one iteration leaves to the next."""

    point: Point
    weights: Weights
    trial: Trial  # the last accepted one
    best_distance: jax.Array
    convexity: Convexity
    recovery: Recovery
    milestone: jax.Array  # the error when it last halved
    idle: jax.Array  # iterations since then


class _State(NamedTuple):
    search: _Search
    running: jax.Array
    status: jax.Array  # as it would be if the solve stopped here
    stall: jax.Array
    saddle: jax.Array
    iterations: jax.Array
    qp_iterations: jax.Array
    retry: jax.Array
    entry: Trace | None  # of the last iteration


def solve_nonlinear(
    instance: Instance, guess: Point | None, usable: jax.Array, converged: jax.Array
) -> tuple[Point, Outcome]:
    """`converged` says that the guess's multipliers come from a converged solve."""
    model, options = instance.model, instance.options
    cold, box = cold_start(instance), trial_box(instance) if model.bounded else None

    def begin() -> Point:
        point = first_point(instance, cold, guess, usable)
        return point._replace(z=_inside(box, point.z))

    point = instance.fused(begin)
    gauge = Gauge.of(model, instance.pinned, instance.evaluate(["curvature"], point)["curvature"])
    setting = _Setting(gauge, box, converged, largest(gauge.curvature) == 0, point.z, cold.z)
    solve_from = partial(_solve_from, instance, setting)
    start, wanted = Attempt.at(point, options), jnp.ones((), bool)
    if takes_one_attempt(options):
        return solve_from(start, wanted)[:2]
    return best_attempt(instance, solve_from, start, wanted)[:2]


def _solve_from(
    instance: Instance, setting: _Setting, start: Attempt, wanted: jax.Array
) -> Attempt:
    def iterate(carry: tuple[_State, Trace | None]) -> tuple[_State, Trace | None]:
        before, trace = carry
        state = _iterate(instance, setting, before)
        if trace is not None and state.entry is not None:
            recorded = record(trace, before.iterations, state.entry)
            trace = select(before.running, recorded, trace)
        return state, trace

    first = instance.fused(lambda: _first_state(instance, setting, start, wanted))
    if not takes_one_attempt(instance.options):
        again = partial(_second_try, instance, setting, start)
        first = first._replace(search=instance.fused(again, start.retry, otherwise=first.search))
    carry = first, start.outcome.trace
    if instance.options.max_iterations == 1:
        last, trace = iterate(carry)
    else:
        last, trace = jax.lax.while_loop(lambda carry: any_lane(carry[0].running), iterate, carry)
    trial, counts = last.search.trial, (last.iterations, last.qp_iterations)
    outcome = Outcome(last.status, *counts, trial.primal, trial.dual, trace, last.stall)
    return Attempt(
        last.search.point,
        outcome,
        trial.cost,
        last.saddle,
        last.retry,
        last.search.recovery.cost_size,
    )


def _inside(box: Box | None, z: jax.Array) -> jax.Array:
    return z if box is None else box.clip(z)


def _first_state(
    instance: Instance, setting: _Setting, start: Attempt, wanted: jax.Array
) -> _State:
    options, zero, no = instance.options, jnp.zeros((), int), jnp.zeros((), bool)
    warm = setting.warm & (start.outcome.iterations == 0)
    unbounded = ~warm & setting.linear_cost & (options.step_length is None)
    damping = jnp.where(unbounded, LINEAR_COST_DAMPING, jnp.zeros(()))
    convexity = Convexity.first(options, warm)._replace(damping=damping)
    entry = Trace(*[jnp.zeros(())] * len(Trace._fields)) if options.trace else None
    counts = start.outcome.iterations, start.outcome.qp_iterations
    search = _fresh(start.point, convexity, Recovery.idle())
    return _State(search, wanted, zero, zero, no, *counts, no, entry)


def _second_try(instance: Instance, setting: _Setting, failed: Attempt) -> _Search:
    """From near the cold start. But under a linear cost it is mostly a long first step that did the
    harm, so that lane returns to its own start, and takes short ones."""
    careful = setting.linear_cost & (failed.outcome.status != Status.NON_FINITE)
    z = jnp.where(careful & ~setting.warm, setting.first_start, setting.cold_start)
    z = _inside(setting.box, nudged(instance, z))
    point = Point(z, *(jnp.zeros(y.shape) for y in failed.point[1:]))
    convexity = Convexity.first(instance.options, jnp.zeros((), bool))
    damping = jnp.where(careful, _CAREFUL_DAMPING, convexity.damping)
    relaxed = Recovery.idle().enter(jnp.zeros(()), failed.cost_size)
    relaxed = relaxed._replace(weight=jnp.full((), _CAREFUL_WEIGHT, float))
    recovery = select(careful, relaxed, Recovery.idle())
    return _fresh(point, convexity._replace(damping=damping), recovery)


def _fresh(point: Point, convexity: Convexity, recovery: Recovery) -> _Search:
    weights, none = Weights(*(jnp.zeros(y.shape) for y in point[1:])), Trial.none()
    return _Search(point, weights, none, none.error, convexity, recovery, none.error, none.length)


def _iterate(instance: Instance, setting: _Setting, state: _State) -> _State:
    now, gauge, options = state.search, setting.gauge, instance.options

    def is_doubted() -> jax.Array:
        """Whether rounding errors alone may be what keeps the error from falling."""
        return state.running & (now.idle > 0) & (now.trial.least_dual <= options.tolerance)

    doubted = instance.fused(is_doubted) if options.max_iterations > 1 else None
    problem = solve_subproblem(
        *(instance, gauge, setting.box, now.point, now.convexity, now.recovery),
        wanted=state.running,
        remeasure=doubted,
    )

    def prepare() -> tuple[Trial, jax.Array]:
        base = now.trial
        if doubted is not None:
            remeasured = base._replace(**problem.at_base._asdict())
            base = select(doubted & (remeasured.error <= options.tolerance), remeasured, base)
        faulty = problem.broken | problem.infeasible
        return base, state.running & ~faulty & ~(base.error <= options.tolerance)

    base, usable = instance.fused(prepare)
    if options.step_length is None:
        verdict = search(
            instance, problem.step, now.weights, gauge, base.allowance, now.best_distance, usable
        )
    else:
        verdict = take_fixed_step(instance, problem.step, now.weights, gauge, usable)
    conclude = partial(_conclude, instance, setting, state, problem, base, usable, verdict)
    return instance.fused(conclude, state.running, otherwise=state)


def _conclude(
    instance: Instance,
    setting: _Setting,
    state: _State,
    problem: Subproblem,
    base: Trial,
    usable: jax.Array,
    verdict: Verdict,
) -> _State:
    """Takes the accepted step, and decides whether and how the lane goes on."""
    options, now, (step, report, _), trial = instance.options, state.search, problem, verdict.trial
    resting = base.error <= options.tolerance
    broken, infeasible = problem.broken & ~resting, problem.infeasible & ~resting
    if options.step_length is not None:
        broken |= usable & ~jnp.isfinite(trial.cost + trial.dual)
    moved = usable & ~broken & (trial.length > 0)
    trial = select(moved, trial, _standing_still(instance, step, base))
    converged = resting | (moved & (trial.error <= options.tolerance))
    in_time = state.iterations + 1 < options.max_iterations
    after = _advanced(instance, setting, now, problem, trial, verdict.weights, usable, moved)

    solved, saddle = converged, jnp.zeros((), bool)
    if tests_curvature(options):
        solved, saddle = _second_order(instance, setting, now, problem, resting)
        solved, saddle = converged & solved, converged & saddle
        in_time |= converged  # the test moves nothing, so it may come after the last iteration
        undamped = Convexity.first(options, jnp.ones((), bool))
        after = after._replace(convexity=select(converged, undamped, after.convexity))

    # With affine constraints the linearisation is the problem, and so is its infeasibility.
    proved = infeasible & (instance.model.affine | (report.iterations == 0))
    reach = _FAR * jnp.maximum(largest(now.point.z), 1.0)
    far = largest(step.target.z) > reach
    hopeless = now.recovery.spent & (infeasible | far) & (not instance.model.affine)
    # With every row relaxed, it is the dynamics that have no solution within reach.
    out_of_reach = infeasible & now.recovery.relaxing
    failed = ~converged & (broken | proved | hopeless | out_of_reach)
    # Where only the states must go far, the plant may just be unstable.
    is_control = jax.lax.broadcasted_iota(int, now.point.z.shape, 1) >= instance.model.states
    far_controls = largest(jnp.where(is_control, step.target.z, 0.0)) > reach
    impossible = proved | (
        hopeless & (infeasible | (far_controls & (report.status == Status.SOLVED)))
    )
    status = jnp.where(failed & impossible, int(Status.INFEASIBLE), int(Status.MAX_ITERATIONS))
    status = jnp.where(
        solved, int(Status.SOLVED), jnp.where(broken, int(Status.NON_FINITE), status)
    )
    stuck = usable & is_stuck(report, trial)
    stall = jnp.where(usable & verdict.undefined, int(Stall.NOT_FINITE), int(Stall.SCALES))
    stall = jnp.where(stuck | failed | (after.idle >= _STALLED), stall, int(Stall.NONE))
    entry = None
    if options.trace:
        taken = (trial.length, report.damping, report.iterations, now.convexity.exact)
        numbers = (trial.cost, trial.primal, trial.dual, *taken, now.recovery.relaxing)
        entry = Trace(*(jnp.asarray(number, float) for number in numbers))
    return _State(
        after,
        in_time & ~solved & ~failed & ~stuck,
        status.astype(int),
        stall.astype(int),
        saddle,
        jnp.minimum(state.iterations + 1, options.max_iterations),
        state.qp_iterations + report.iterations,
        failed & ~proved & jnp.isfinite(jnp.sum(instance.given)),
        entry,
    )


def _advanced(
    instance: Instance,
    setting: _Setting,
    now: _Search,
    problem: Subproblem,
    trial: Trial,
    weights: Weights,
    usable: jax.Array,
    moved: jax.Array,
) -> _Search:
    options, (step, report, _) = instance.options, problem
    convexity = now.convexity.advance(options, report, trial, now.trial, now.best_distance)
    blocked = (trial.length < _BLOCKED_STEP) & (trial.violation > options.tolerance)
    blocked |= usable & is_futile(options, report, trial)
    recovery = _next_recovery(instance, now.recovery, problem, trial, blocked, setting.gauge)
    point = select(moved, step.at(trial.length), now.point)
    if step.box is not setting.box:
        leaving = now.recovery.relaxing & ~recovery.relaxing & (trial.error > options.tolerance)
        point = point._replace(z=jnp.where(leaving, _inside(setting.box, point.z), point.z))
    halved = moved & (trial.error <= now.milestone / 2)
    return _Search(
        point,
        select(usable, weights, now.weights),
        trial,
        jnp.where(moved, jnp.minimum(now.best_distance, trial.distance), now.best_distance),
        select(usable, convexity, now.convexity),
        recovery,
        jnp.where(halved, trial.error, now.milestone),
        jnp.where(halved, 0.0, now.idle + 1),
    )


def _second_order(
    instance: Instance, setting: _Setting, now: _Search, problem: Subproblem, resting: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """At a point that has converged: whether its curvature is known, and whether it is negative.

    The last QP may already have shown that it is not. Otherwise the lane rests at the point for one
    more, with the whole Hessian and no damping.
    """
    whole = now.convexity.exact | instance.model.affine | (instance.options.hessian != "auto")
    convex = problem.report.damping <= ROUNDING_DAMPING
    near = setting.warm | (largest(problem.step.target.z) <= _NEAR)
    tested = resting & whole & (now.convexity.damping == 0)
    return tested | (whole & convex & near), tested & ~convex


def _standing_still(instance: Instance, step: Step, last: Trial) -> Trial:
    excess = hard_violation(step.arrays["values"], instance.limits)
    primal = jnp.maximum(largest(excess), largest(step.arrays["defects"]))
    return last._replace(
        length=jnp.zeros(()),
        primal=jnp.where(jnp.isfinite(last.primal), last.primal, primal),
        violation=jnp.sqrt(jnp.sum(excess**2)),
    )


def _next_recovery(
    instance: Instance,
    recovery: Recovery,
    problem: Subproblem,
    trial: Trial,
    blocked: jax.Array,
    gauge: Gauge,
) -> Recovery:
    step, tolerance = problem.step, instance.options.tolerance
    hard = instance.limits.softness == 0
    slacks = jnp.where(hard, step.limits.softness * step.target.multipliers, 0.0)
    advanced = recovery.advance(trial.violation, jnp.sqrt(jnp.sum(slacks**2)), tolerance)
    slope = largest(jnp.where(gauge.free > 0, step.arrays["gradient"], 0.0))
    entered = recovery.enter(trial.violation, jnp.maximum(slope, largest(gauge.curvature)))
    entered = select(problem.infeasible | blocked, entered, recovery)
    return select(recovery.spent, Recovery.idle(), select(recovery.active, advanced, entered))
