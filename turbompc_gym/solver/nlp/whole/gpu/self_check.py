"""The self-check of whole solves: a pendulum whose cost is made to give a known answer.

No CPU back end is needed, which JAX_PLATFORMS may leave out.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....api.constraints import control_bounds
from ....api.dynamics import discrete
from ....api.options import Options
from ....api.problem import Problem
from ....api.status import Status
from ....qp.cuda import loader as cuda
from ....qp.cuda.self_check import Comparison
from ....transcription.params import Params
from ....transcription.scaled_problem import ScaledProblem
from ....transcription.tracing import Tracing
from ...context import NlpInputs
from ...starts import Start
from ..operands import by_name, operands
from . import launch

_HORIZON, _STEP = 42, 0.1
_LANES = 2  # so few that a block may take all of a multiprocessor's shared memory
_OPTIONS = Options(tolerance=1e-9)
_PLACEMENTS = {
    "shared memory": {"threads": 32, "shared_bytes": 2**20},  # between 48 and 64 KiB of it
    "both memories": {"threads": 64, "shared_bytes": 2**14},
    "global memory": {"threads": 128, "shared_bytes": 0},
}


class _Answer(NamedTuple):
    plan: np.ndarray
    slope: np.ndarray  # of the cost there


def comparisons(device: jax.Device) -> Iterator[Comparison]:
    answer = _manufactured()
    problem = Problem(
        _HORIZON, 2, 1, discrete(_swing), _cost, _cost, constraints=[control_bounds(-1.0, 1.0)]
    )
    starts = np.tile(answer.plan[0, :2], (_LANES, 1))
    starts[0, 0] = np.nan

    def solve(starts: jax.Array) -> list[Sequence[jax.Array]]:
        tracing = Tracing(params := Params(answer), frozenset(), set())
        nlp = ScaledProblem(problem, tracing)
        leaves = *params.numbers(frozenset()), *tracing.closed_over
        cold = Start(None, jnp.array(False), jnp.array(False))
        subject, arrays = operands(nlp, _OPTIONS, NlpInputs(leaves, starts[0]), cold)
        named = by_name(subject, [jnp.asarray(x)[None] for x in arrays]) | {"known": starts}
        machines = [cuda.architecture(device) or 0]
        return [
            launch.solve(subject, 1, named, machines, tuning) for tuning in _PLACEMENTS.values()
        ]

    results = jax.device_get(jax.jit(solve)(jax.device_put(starts, device)))
    for place, (plans, *_, reports) in zip(_PLACEMENTS, results, strict=True):
        statuses = np.array([Status.NON_FINITE, Status.SOLVED], float)
        yield f"the status of a whole solve in {place}", reports[:, 0], statuses
        yield f"the plan of a whole solve in {place}", plans[1], answer.plan


def _swing(x: jax.Array, u: jax.Array, p: object, t: jax.Array) -> jax.Array:
    return x + _STEP * jnp.array([x[1], u[0] - jnp.sin(x[0])])


def _cost(x: jax.Array, u: jax.Array, p: _Answer, t: jax.Array) -> jax.Array:
    error = jnp.append(x, u) - p.plan[t]
    return error @ (error + p.slope[t])


def _manufactured() -> _Answer:
    """Any plan is stationary for any multipliers, if the cost's slope cancels their pull."""
    plan, slope, stages = np.zeros((_HORIZON + 1, 3)), np.zeros((_HORIZON + 1, 3)), range(_HORIZON)
    wish = 1.5 * np.cos(0.3 * np.arange(_HORIZON + 1))
    plan[0, 0], plan[:, 2] = 1.0, np.clip(wish, -1.0, 1.0)
    slope[:, 2] = plan[:, 2] - wish
    for t in stages:
        angle, rate, torque = plan[t]
        plan[t + 1, :2] = angle + _STEP * rate, rate + _STEP * (torque - np.sin(angle))
        costate = np.array([np.sin(t), np.cos(t)])
        slope[t] -= costate @ [[1.0, _STEP, 0.0], [-_STEP * np.cos(angle), 1.0, _STEP]]
        slope[t + 1, :2] += costate
    return _Answer(plan, slope)
