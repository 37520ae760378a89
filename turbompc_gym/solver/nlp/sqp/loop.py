"""Sequential quadratic programming: linearise, solve the QP, search the line, and check."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from turbompc_gym.common.trees import select

from ...api.solution import Stall, Status, Trace
from ...runtime.batching import any_lane
from ...transcription.scaled_problem import PrimalDual
from ..attempts import (
    ROUNDING_REGULARISATION,
    Attempt,
    best_attempt,
    takes_one_attempt,
    tests_curvature,
)
from ..context import SolveContext, SolveInfo, record
from ..residuals import Box, ResidualScales, hard_violation, largest
from ..starts import cold_start, first_point, nudged, trial_box
from .hessian_strategy import LINEAR_COST_REGULARISATION, HessianStrategy, is_futile, is_stuck
from .line_search import SearchResult, TrialPoint, search, take_fixed_step
from .merit import Step, Weights
from .restoration import Restoration
from .subproblem import Subproblem, solve_subproblem

_BLOCKED_STEP = 1e-3  # at an infeasible point, starts a restoration
# A careful second try has soft rows and short steps. Both are relative to the cost's size.
_CAREFUL_WEIGHT, _CAREFUL_REGULARISATION = 1e3, 1e2
_NEAR = 1e-2  # the curvature at the start of a step this short holds for its end
_FAR = 1e3  # times the iterate's size: a linearisation that needs a longer step has no solution
_STALLED = 10  # iterations in which the least error has not halved


class _Setting(NamedTuple):
    """What stays the same over all iterations."""

    scales: ResidualScales
    box: Box | None
    warm: jax.Array  # the start's multipliers come from a converged solve
    linear_cost: jax.Array
    first_start: jax.Array  # z
    cold_start: jax.Array


class _Search(NamedTuple):
    """What one iteration leaves to the next."""

    point: PrimalDual
    weights: Weights
    trial: TrialPoint  # the last accepted one
    best_distance: jax.Array
    strategy: HessianStrategy
    restoration: Restoration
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
    context: SolveContext, guess: PrimalDual | None, usable: jax.Array, converged: jax.Array
) -> tuple[PrimalDual, SolveInfo]:
    """`converged` says that the guess's multipliers come from a converged solve."""
    nlp, options = context.nlp, context.options
    cold, box = cold_start(context), trial_box(context) if nlp.bounded else None

    def begin() -> PrimalDual:
        point = first_point(context, cold, guess, usable)
        return point._replace(z=_inside(box, point.z))

    point = context.fused(begin)
    scales = ResidualScales.of(
        nlp, context.pinned, context.evaluate(["curvature"], point)["curvature"]
    )
    setting = _Setting(scales, box, converged, largest(scales.curvature) == 0, point.z, cold.z)
    solve_from = partial(_solve_from, context, setting)
    start, wanted = Attempt.at(point, options), jnp.ones((), bool)
    if takes_one_attempt(options):
        return solve_from(start, wanted)[:2]
    return best_attempt(context, solve_from, start, wanted)[:2]


def _solve_from(
    context: SolveContext, setting: _Setting, start: Attempt, wanted: jax.Array
) -> Attempt:
    def iterate(carry: tuple[_State, Trace | None]) -> tuple[_State, Trace | None]:
        before, trace = carry
        state = _iterate(context, setting, before)
        if trace is not None and state.entry is not None:
            recorded = record(trace, before.iterations, state.entry)
            trace = select(before.running, recorded, trace)
        return state, trace

    first = context.fused(lambda: _first_state(context, setting, start, wanted))
    if not takes_one_attempt(context.options):
        again = partial(_second_try, context, setting, start)
        first = first._replace(search=context.fused(again, start.retry, otherwise=first.search))
    carry = first, start.info.trace
    if context.options.max_iterations == 1:
        last, trace = iterate(carry)
    else:
        last, trace = jax.lax.while_loop(lambda carry: any_lane(carry[0].running), iterate, carry)
    trial, counts = last.search.trial, (last.iterations, last.qp_iterations)
    info = SolveInfo(last.status, *counts, trial.primal, trial.dual, trace, last.stall)
    return Attempt(
        last.search.point,
        info,
        trial.cost,
        last.saddle,
        last.retry,
        last.search.restoration.cost_size,
    )


def _inside(box: Box | None, z: jax.Array) -> jax.Array:
    return z if box is None else box.clip(z)


def _first_state(
    context: SolveContext, setting: _Setting, start: Attempt, wanted: jax.Array
) -> _State:
    options, zero, no = context.options, jnp.zeros((), int), jnp.zeros((), bool)
    warm = setting.warm & (start.info.iterations == 0)
    unbounded = ~warm & setting.linear_cost & (options.step_length is None)
    regularisation = jnp.where(unbounded, LINEAR_COST_REGULARISATION, jnp.zeros(()))
    strategy = HessianStrategy.first(options, warm)._replace(regularisation=regularisation)
    entry = Trace(*[jnp.zeros(())] * len(Trace._fields)) if options.trace else None
    counts = start.info.iterations, start.info.qp_iterations
    search = _fresh(start.point, strategy, Restoration.idle())
    return _State(search, wanted, zero, zero, no, *counts, no, entry)


def _second_try(context: SolveContext, setting: _Setting, failed: Attempt) -> _Search:
    """From near the cold start. But under a linear cost it is mostly a long first step that did the
    harm, so that lane returns to its own start, and takes short ones."""
    careful = setting.linear_cost & (failed.info.status != Status.NON_FINITE)
    z = jnp.where(careful & ~setting.warm, setting.first_start, setting.cold_start)
    z = _inside(setting.box, nudged(context, z))
    point = PrimalDual(z, *(jnp.zeros(y.shape) for y in failed.point[1:]))
    strategy = HessianStrategy.first(context.options, jnp.zeros((), bool))
    regularisation = jnp.where(careful, _CAREFUL_REGULARISATION, strategy.regularisation)
    relaxed = Restoration.idle().enter(jnp.zeros(()), failed.cost_size)
    relaxed = relaxed._replace(weight=jnp.full((), _CAREFUL_WEIGHT, float))
    restoration = select(careful, relaxed, Restoration.idle())
    return _fresh(point, strategy._replace(regularisation=regularisation), restoration)


def _fresh(point: PrimalDual, strategy: HessianStrategy, restoration: Restoration) -> _Search:
    weights, none = Weights(*(jnp.zeros(y.shape) for y in point[1:])), TrialPoint.none()
    return _Search(point, weights, none, none.error, strategy, restoration, none.error, none.length)


def _iterate(context: SolveContext, setting: _Setting, state: _State) -> _State:
    now, scales, options = state.search, setting.scales, context.options

    def is_doubted() -> jax.Array:
        """Whether rounding errors alone may be what keeps the error from falling."""
        return state.running & (now.idle > 0) & (now.trial.least_dual <= options.tolerance)

    doubted = context.fused(is_doubted) if options.max_iterations > 1 else None
    problem = solve_subproblem(
        *(context, scales, setting.box, now.point, now.strategy, now.restoration),
        wanted=state.running,
        remeasure=doubted,
    )

    def prepare() -> tuple[TrialPoint, jax.Array]:
        base = now.trial
        if doubted is not None:
            remeasured = base._replace(**problem.at_base._asdict())
            base = select(doubted & (remeasured.error <= options.tolerance), remeasured, base)
        faulty = problem.broken | problem.infeasible
        return base, state.running & ~faulty & ~(base.error <= options.tolerance)

    base, usable = context.fused(prepare)
    if options.step_length is None:
        searched = search(
            context, problem.step, now.weights, scales, base.allowance, now.best_distance, usable
        )
    else:
        searched = take_fixed_step(context, problem.step, now.weights, scales, usable)
    conclude = partial(_conclude, context, setting, state, problem, base, usable, searched)
    return context.fused(conclude, state.running, otherwise=state)


def _conclude(
    context: SolveContext,
    setting: _Setting,
    state: _State,
    problem: Subproblem,
    base: TrialPoint,
    usable: jax.Array,
    searched: SearchResult,
) -> _State:
    """Takes the accepted step, and decides whether and how the lane goes on."""
    options, now, (step, qp_info, _), trial = context.options, state.search, problem, searched.trial
    resting = base.error <= options.tolerance
    broken, infeasible = problem.broken & ~resting, problem.infeasible & ~resting
    if options.step_length is not None:
        broken |= usable & ~jnp.isfinite(trial.cost + trial.dual)
    moved = usable & ~broken & (trial.length > 0)
    trial = select(moved, trial, _standing_still(context, step, base))
    converged = resting | (moved & (trial.error <= options.tolerance))
    in_time = state.iterations + 1 < options.max_iterations
    after = _advanced(context, setting, now, problem, trial, searched.weights, usable, moved)

    solved, saddle = converged, jnp.zeros((), bool)
    if tests_curvature(options):
        solved, saddle = _second_order(context, setting, now, problem, resting)
        solved, saddle = converged & solved, converged & saddle
        in_time |= converged  # the test moves nothing, so it may come after the last iteration
        unregularised = HessianStrategy.first(options, jnp.ones((), bool))
        after = after._replace(strategy=select(converged, unregularised, after.strategy))

    # With affine constraints the linearisation is the problem, and so is its infeasibility.
    proved = infeasible & (context.nlp.affine | (qp_info.iterations == 0))
    reach = _FAR * jnp.maximum(largest(now.point.z), 1.0)
    far = largest(step.target.z) > reach
    hopeless = now.restoration.spent & (infeasible | far) & (not context.nlp.affine)
    # With every row relaxed, it is the dynamics that have no solution within reach.
    out_of_reach = infeasible & now.restoration.relaxing
    failed = ~converged & (broken | proved | hopeless | out_of_reach)
    # Where only the states must go far, the plant may just be unstable.
    is_control = jax.lax.broadcasted_iota(int, now.point.z.shape, 1) >= context.nlp.states
    far_controls = largest(jnp.where(is_control, step.target.z, 0.0)) > reach
    impossible = proved | (
        hopeless & (infeasible | (far_controls & (qp_info.status == Status.SOLVED)))
    )
    status = jnp.where(failed & impossible, int(Status.INFEASIBLE), int(Status.MAX_ITERATIONS))
    status = jnp.where(
        solved, int(Status.SOLVED), jnp.where(broken, int(Status.NON_FINITE), status)
    )
    stuck = usable & is_stuck(qp_info, trial)
    stall = jnp.where(usable & searched.undefined, int(Stall.NOT_FINITE), int(Stall.SCALES))
    stall = jnp.where(stuck | failed | (after.idle >= _STALLED), stall, int(Stall.NONE))
    entry = None
    if options.trace:
        taken = (trial.length, qp_info.regularisation, qp_info.iterations, now.strategy.exact)
        numbers = (trial.cost, trial.primal, trial.dual, *taken, now.restoration.relaxing)
        entry = Trace(*(jnp.asarray(number, float) for number in numbers))
    return _State(
        after,
        in_time & ~solved & ~failed & ~stuck,
        status.astype(int),
        stall.astype(int),
        saddle,
        jnp.minimum(state.iterations + 1, options.max_iterations),
        state.qp_iterations + qp_info.iterations,
        failed & ~proved & jnp.isfinite(jnp.sum(context.pinned_values)),
        entry,
    )


def _advanced(
    context: SolveContext,
    setting: _Setting,
    now: _Search,
    problem: Subproblem,
    trial: TrialPoint,
    weights: Weights,
    usable: jax.Array,
    moved: jax.Array,
) -> _Search:
    options, (step, qp_info, _) = context.options, problem
    strategy = now.strategy.advance(options, qp_info, trial, now.trial, now.best_distance)
    blocked = (trial.length < _BLOCKED_STEP) & (trial.violation > options.tolerance)
    blocked |= usable & is_futile(options, qp_info, trial)
    restoration = _next_restoration(
        context, now.restoration, problem, trial, blocked, setting.scales
    )
    point = select(moved, step.at(trial.length), now.point)
    if step.box is not setting.box:
        leaving = (
            now.restoration.relaxing & ~restoration.relaxing & (trial.error > options.tolerance)
        )
        point = point._replace(z=jnp.where(leaving, _inside(setting.box, point.z), point.z))
    halved = moved & (trial.error <= now.milestone / 2)
    return _Search(
        point,
        select(usable, weights, now.weights),
        trial,
        jnp.where(moved, jnp.minimum(now.best_distance, trial.distance), now.best_distance),
        select(usable, strategy, now.strategy),
        restoration,
        jnp.where(halved, trial.error, now.milestone),
        jnp.where(halved, 0.0, now.idle + 1),
    )


def _second_order(
    context: SolveContext, setting: _Setting, now: _Search, problem: Subproblem, resting: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """At a point that has converged: whether its curvature is known, and whether it is negative.

    The last QP may already have shown that it is not. Otherwise the lane rests at the point for one
    more, with the whole Hessian and no regularisation.
    """
    whole = now.strategy.exact | context.nlp.affine | (context.options.hessian != "auto")
    convex = problem.qp_info.regularisation <= ROUNDING_REGULARISATION
    near = setting.warm | (largest(problem.step.target.z) <= _NEAR)
    tested = resting & whole & (now.strategy.regularisation == 0)
    return tested | (whole & convex & near), tested & ~convex


def _standing_still(context: SolveContext, step: Step, last: TrialPoint) -> TrialPoint:
    excess = hard_violation(step.arrays["values"], context.bounds)
    primal = jnp.maximum(largest(excess), largest(step.arrays["defects"]))
    return last._replace(
        length=jnp.zeros(()),
        primal=jnp.where(jnp.isfinite(last.primal), last.primal, primal),
        violation=jnp.sqrt(jnp.sum(excess**2)),
    )


def _next_restoration(
    context: SolveContext,
    restoration: Restoration,
    problem: Subproblem,
    trial: TrialPoint,
    blocked: jax.Array,
    scales: ResidualScales,
) -> Restoration:
    step, tolerance = problem.step, context.options.tolerance
    hard = context.bounds.inverse_weight == 0
    slacks = jnp.where(hard, step.bounds.inverse_weight * step.target.multipliers, 0.0)
    advanced = restoration.advance(trial.violation, jnp.sqrt(jnp.sum(slacks**2)), tolerance)
    slope = largest(jnp.where(scales.free > 0, step.arrays["gradient"], 0.0))
    entered = restoration.enter(trial.violation, jnp.maximum(slope, largest(scales.curvature)))
    entered = select(problem.infeasible | blocked, entered, restoration)
    return select(
        restoration.spent, Restoration.idle(), select(restoration.active, advanced, entered)
    )
