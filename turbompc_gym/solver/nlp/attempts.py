"""A solve is usually one attempt. A failure earns a second, and a saddle point earns more.

At a saddle point the KKT conditions hold, and yet a nearby plan costs less. The QP's factorisation
shows that the curvature is negative, but not in which direction. The solver finds that by itself
from any point off the saddle's symmetry, so further attempts start from nudged plans. Bounds may
block some nudges, and others lead to different minima, so four are tried and the cheapest is kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from turbompc_gym.common.trees import select

from ..api.options import Options
from ..api.status import Stall, Status
from ..qp.data import PrimalDual
from ..runtime.arrays import largest
from ..runtime.batching import any_lane
from .constants import SADDLE, START
from .context import SolveContext, SolveInfo
from .starts import nudged

_MOST_ATTEMPTS = 2 + 3 * SADDLE.nudges


class Attempt(NamedTuple):
    point: PrimalDual
    info: SolveInfo
    cost: jax.Array
    saddle: jax.Array  # solved, with negative curvature
    retry: jax.Array  # failed, in a way that another start may avoid

    @classmethod
    def at(cls, start: PrimalDual, options: Options) -> "Attempt":
        no, unknown = jnp.zeros((), bool), jnp.full((), jnp.inf, float)
        return cls(start, SolveInfo.blank(options), unknown, no, no)


class _Series(NamedTuple):
    best: Attempt
    going: jax.Array
    saddle: jax.Array  # the z that the attempts start from
    saddle_cost: jax.Array
    nudge: jax.Array  # the number of the next, from 1; or 0 for none
    failed: jax.Array  # an attempt from this saddle neither led back nor found a way down
    attempts: jax.Array


def takes_one_attempt(options: Options) -> bool:
    """Real-time iteration has no time for more."""
    return options.step_length is not None or options.max_iterations == 1


def tests_curvature(options: Options) -> bool:
    """ADMM's penalties are too small for its factorisation to tell."""
    return not takes_one_attempt(options) and options.method != "admm"


def best_attempt(
    context: SolveContext,
    solve_from: Callable[[Attempt, jax.Array], Attempt],
    start: Attempt,
    wanted: jax.Array,
) -> Attempt:
    """`solve_from(last, wanted)` goes on counting the iterations of the last attempt. A lane that
    is not wanted keeps its start."""

    def attempt(now: _Series) -> _Series:
        point = now.best.point
        z = jnp.where(now.going & (now.nudge > 0), _off_the_saddle(context, now), point.z)
        new = solve_from(now.best._replace(point=point._replace(z=z)), now.going)
        return select(now.going, _after(context.options, now, new), now)

    zero = jnp.zeros(())
    first = _Series(start, wanted, start.point.z, start.cost, zero, jnp.zeros((), bool), zero)
    return jax.lax.while_loop(lambda now: any_lane(now.going), attempt, first).best


def _off_the_saddle(context: SolveContext, now: _Series) -> jax.Array:
    """Every variable up, every other one up, and then the opposites of those."""
    odd = context.index(1) % 2 == 1
    flipped = odd & ((now.nudge == 2) | (now.nudge == 4))
    signs = jnp.where(flipped, -1.0, 1.0) * jnp.where(now.nudge > 2, -1.0, 1.0)
    return nudged(context, now.saddle, signs)


def _after(options: Options, now: _Series, new: Attempt) -> _Series:
    converged = new.info.status == Status.SOLVED
    lower = new.cost < now.best.cost - SADDLE.least_gain * jnp.abs(now.best.cost)
    better = (now.nudge == 0) | (converged & lower)
    counts = {name: getattr(new.info, name) for name in ("iterations", "qp_iterations", "trace")}
    best = select(better, new, now.best._replace(info=now.best.info._replace(**counts)))
    # A nudge that ends far off, in a costlier minimum, says nothing about the saddle either.
    strayed = largest(new.point.z - now.saddle) > 2 * START.nudge
    strayed &= new.cost > now.saddle_cost + options.tolerance * jnp.abs(now.saddle_cost)
    failed = now.failed | ((now.nudge > 0) & (strayed | ~converged))

    midway = (now.nudge > 0) & (now.nudge < SADDLE.nudges)
    # If every nudge leads back, the point is a minimum after all. A lower saddle gets its own.
    another = ~midway & best.saddle & (best.cost < now.saddle_cost)
    in_time = (new.info.iterations < options.max_iterations) & (now.attempts < _MOST_ATTEMPTS)
    going = in_time & (midway | another | (best.retry & (now.attempts == 0)))
    unsettled = ~going & best.saddle & (failed | midway | another)
    stuck = best.info._replace(status=int(Status.MAX_ITERATIONS), stall=int(Stall.SADDLE))
    saddle, saddle_cost = select(another, (best.point.z, best.cost), (now.saddle, now.saddle_cost))
    return _Series(
        best._replace(info=select(unsettled, stuck, best.info)),
        going,
        saddle,
        saddle_cost,
        jnp.where(midway, now.nudge + 1, jnp.where(another, 1.0, 0.0)),
        failed & ~another,
        now.attempts + 1,
    )
