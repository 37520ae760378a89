"""Sequential quadratic programming: linearise, solve the QP, search the line, and check.

Apart from the point, a lane's state is a few numbers, and every rule is a selection between them.
So lanes in different phases can share each call, and a SIMD register.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from turbompc_gym.common.trees import select

from ...api.solution import Trace
from ...api.status import Stall, Status
from ...qp.data import PrimalDual
from ...runtime.batching import any_lane
from ..attempts import Attempt, best_attempt, takes_one_attempt, tests_curvature
from ..context import SolveContext, SolveInfo, record
from ..starts import Start, nudged
from .centring import faded
from .funnel import Forecast
from .line_search import TrialPoint, search, standing_still, take_fixed_step, without_multipliers
from .progress import Progress
from .regularisation import starts_exact
from .restoration import Restoration
from .setting import Setting
from .subproblem import Subproblem, solve_subproblem
from .termination import failure, second_order, status_of


class _State(NamedTuple):
    progress: Progress
    running: jax.Array
    status: jax.Array  # as it would be if the solve stopped here
    stall: jax.Array
    saddle: jax.Array
    iterations: jax.Array
    qp_iterations: jax.Array
    retry: jax.Array
    entry: Trace | None  # of the last iteration


class _Outlook(NamedTuple):
    """Between the QP and the line search."""

    base: TrialPoint
    forecast: Forecast | None  # a single, fixed step needs none
    usable: jax.Array  # the step is worth trying


def solve_nonlinear(context: SolveContext, start: Start) -> tuple[PrimalDual, SolveInfo]:
    setting = Setting(context, start)
    first, wanted = Attempt.at(setting.first, context.options), jnp.ones((), bool)
    if takes_one_attempt(context.options):
        return _solve_from(setting, first, wanted)[:2]
    return best_attempt(context, partial(_solve_from, setting), first, wanted)[:2]


def _solve_from(setting: Setting, start: Attempt, wanted: jax.Array) -> Attempt:
    def iterate(carry: tuple[_State, Trace | None]) -> tuple[_State, Trace | None]:
        before, trace = carry
        state = _iterate(setting, before)
        if trace is not None and state.entry is not None:
            trace = select(before.running, record(trace, before.iterations, state.entry), trace)
        return state, trace

    first = _first_state(setting, start, wanted)
    if not takes_one_attempt(setting.options):
        progress = select(start.retry, _second_try(setting, start), first.progress)
        first = first._replace(progress=progress)
    carry = first, start.info.trace
    if setting.iterates:
        last, trace = jax.lax.while_loop(lambda carry: any_lane(carry[0].running), iterate, carry)
    else:
        last, trace = iterate(carry)
    point, trial, *_ = last.progress
    counts = last.iterations, last.qp_iterations
    info = SolveInfo(last.status, *counts, trial.primal, trial.dual, trace, last.stall)
    return Attempt(point, info, trial.cost, last.saddle, last.retry)


def _first_state(setting: Setting, start: Attempt, wanted: jax.Array) -> _State:
    zero, no = jnp.zeros((), int), jnp.zeros((), bool)
    progress = Progress.at(setting, start.point, setting.warm & (start.info.iterations == 0))
    entry = Trace(*[jnp.zeros(())] * len(Trace._fields)) if setting.options.trace else None
    counts = start.info.iterations, start.info.qp_iterations
    return _State(progress, wanted, zero, zero, no, *counts, no, entry)


def _second_try(setting: Setting, failed: Attempt) -> Progress:
    """From near the cold start. A linear cost says too little about where to go from there, so
    that lane keeps to its guess."""
    own = setting.linear_cost & ~setting.warm & (failed.info.status != Status.NON_FINITE)
    z = setting.inside(nudged(setting.context, jnp.where(own, setting.first.z, setting.cold.z)))
    point = PrimalDual(z, *(jnp.zeros(y.shape) for y in failed.point[1:]))
    return Progress.at(setting, point, jnp.zeros((), bool))


def _iterate(setting: Setting, state: _State) -> _State:
    now, doubted = state.progress, None
    if setting.iterates:  # rounding errors alone may be what keeps the error from falling
        doubted = (now.pace.idle > 0) & (now.trial.least_dual <= setting.options.tolerance)
        doubted &= state.running & ~now.model.restoration.active
    qp = solve_subproblem(setting, now.point, now.model, state.running, doubted)
    outlook = _look_ahead(setting, state, qp, doubted)
    if setting.searches and outlook.forecast is not None:
        limits = now.radius, now.trial.distance
        trial, undefined = search(setting, qp, outlook.forecast, *limits, outlook.usable)
    else:
        trial, undefined = take_fixed_step(setting, qp, outlook.usable), jnp.zeros((), bool)
    return select(state.running, _conclude(setting, state, qp, outlook, trial, undefined), state)


def _look_ahead(
    setting: Setting, state: _State, qp: Subproblem, doubted: jax.Array | None
) -> _Outlook:
    base, forecast, tolerance = state.progress.trial, None, setting.options.tolerance
    if doubted is not None:
        remeasured = base._replace(**qp.at_base._asdict())
        base = select(doubted & (remeasured.error <= tolerance), remeasured, base)
    usable = state.running & ~qp.broken & ~qp.infeasible & ~(base.error <= tolerance)
    if setting.searches or setting.iterates:
        forecast = Forecast.of(setting, qp, base.width)
    return _Outlook(base, forecast, usable)


def _conclude(
    setting: Setting,
    state: _State,
    qp: Subproblem,
    outlook: _Outlook,
    trial: TrialPoint,
    undefined: jax.Array,
) -> _State:
    """Takes the accepted step, and decides whether the lane goes on."""
    options, (base, forecast, usable) = setting.options, outlook
    resting = base.error <= options.tolerance
    broken = qp.broken & ~resting
    if not setting.searches:
        broken |= usable & ~jnp.isfinite(trial.cost + trial.dual)
    moved = usable & ~broken & (trial.length > 0)
    trial = select(moved, trial, standing_still(setting, qp, forecast, base))
    point = select(moved, qp.point_at(setting, trial.length), qp.base)
    converged = trial.error <= options.tolerance
    converged &= resting | moved
    after = stay = state.progress._replace(point=point, trial=trial)
    if setting.iterates and forecast is not None:
        after = state.progress.after(setting, qp, forecast, trial, point)
        after = select(converged, _at_rest(setting, stay, qp), after)

    in_time = state.iterations + 1 < options.max_iterations
    solved, saddle = converged, jnp.zeros((), bool)
    if tests_curvature(options):
        solved, saddle = (converged & flag for flag in second_order(setting, qp, resting))
        in_time |= converged  # the test moves nothing, so it may come after the last iteration

    failed, infeasible, proved = failure(setting, qp, resting)
    failed = ~converged & (broken | failed)
    phase = after.model.restoration
    stuck = ~converged & after.pace.stalled & ~phase.spent
    stall = jnp.where(usable & undefined, int(Stall.NOT_FINITE), int(Stall.SCALES))
    stall = jnp.where(failed | after.pace.slow, stall, int(Stall.NONE))
    running = in_time & ~solved & ~failed & ~stuck
    return _State(
        after._replace(point=without_multipliers(after.point, phase.active & ~running)),
        running,
        status_of(solved, broken, failed & infeasible),
        stall.astype(int),
        saddle,
        jnp.minimum(state.iterations + 1, options.max_iterations),
        state.qp_iterations + qp.info.iterations,
        failed & ~proved & jnp.isfinite(jnp.sum(setting.context.inputs.pinned)),
        _trace_entry(qp, trial) if options.trace else None,
    )


def _at_rest(setting: Setting, now: Progress, qp: Subproblem) -> Progress:
    """Ready for the test of curvature."""
    exact = starts_exact(setting.options, jnp.ones((), bool))
    zero = jnp.zeros(())
    model = qp.model._replace(exact=exact, regularisation=zero, pull=faded(qp.model.pull, zero))
    point = without_multipliers(now.point, qp.restoring)
    return now._replace(point=point, model=model._replace(restoration=Restoration.idle()))


def _trace_entry(qp: Subproblem, trial: TrialPoint) -> Trace:
    taken = (trial.length, qp.info.regularisation, qp.info.iterations, qp.model.exact, qp.restoring)
    numbers = (trial.cost, trial.primal, trial.dual, *taken)
    return Trace(*(jnp.asarray(number, float) for number in numbers))
