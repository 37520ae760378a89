"""Finds what keeps a problem from being solved."""

import jax
import jax.numpy as jnp
import numpy as np

from ..api.status import Diagnosis, Stall, Status, Suspects
from ..qp.data import PrimalDual
from ..runtime.arrays import largest
from ..runtime.batching import any_lane
from ..transcription.scaled_problem import ScaledProblem
from ..transcription.smoothness import is_rough
from .constants import SCALE
from .context import SolveContext, SolveInfo


def blank_diagnosis(nlp: ScaledProblem) -> Diagnosis:
    names = (
        "x0 or u0",
        "the cost or its gradient",
        *(f"dynamics row {row}" for row in range(nlp.states)),
        *(nlp.column_names[column] for column in nlp.columns),
    )
    rough = tuple(str(f.name) for f in nlp.functions if is_rough(f))
    zero = jnp.zeros((), int)
    return Diagnosis(zero, zero, jnp.zeros(()), Suspects(names, rough), zero)


def diagnose(context: SolveContext, point: PrimalDual, info: SolveInfo) -> Diagnosis:
    status = info.status
    unsolved = status != Status.SOLVED
    blank = blank_diagnosis(context.nlp)

    def search() -> Diagnosis:
        table = _violations(context, point, unsolved)
        # In an infeasible plan, a constraint says more than the dynamics that share its violation.
        in_constraint = np.arange(table.shape[1]) >= table.shape[1] - context.nlp.rows
        preferred = in_constraint & (table > context.options.tolerance)
        preferred &= status == Status.INFEASIBLE
        rank = jnp.where(jnp.any(preferred) & ~preferred, 0.0, table)
        first = jnp.argmax(jnp.where(jnp.isfinite(table), rank, jnp.inf))
        stage, suspect = jnp.divmod(jnp.where(unsolved, first, 0), table.shape[1])
        size = table[stage, suspect]
        size = jnp.where(unsolved, jnp.where(jnp.isfinite(size), size, jnp.nan), 0.0)
        stall = jnp.where(status == Status.MAX_ITERATIONS, info.stall, int(Stall.NONE))
        if blank.suspects.rough:
            well_scaled = largest(point.z) < SCALE.well_scaled
            stall = jnp.where((stall == Stall.SCALES) & well_scaled, int(Stall.KINK), stall)
        return blank._replace(suspect=suspect, stage=stage, violation=size, stall=stall)

    return jax.lax.cond(any_lane(unsolved), search, lambda: blank)


def _violations(context: SolveContext, point: PrimalDual, wanted: jax.Array) -> jax.Array:
    """(N + 1, suspects), in the user's units. What is not finite stays so."""
    nlp, bounds = context.nlp, context.bounds
    arrays = context.evaluate(("stage_costs", "gradient", "defects", "values"), point, wanted)
    pinned = jnp.pad(_nan_unless_finite(jnp.sum(context.inputs.pinned))[None], (0, nlp.horizon))
    cost = _nan_unless_finite(arrays.stage_costs + jnp.sum(arrays.gradient, axis=1))
    defects = jnp.pad(jnp.abs(arrays.defects) * nlp.scale[: nlp.states], ((0, 1), (0, 0)))
    rows = bounds.violation(arrays.values) * nlp.row_scale
    rows = jnp.where(bounds.hard | (bounds.lower > bounds.upper) | ~jnp.isfinite(rows), rows, 0.0)
    rows = jnp.where(jnp.isnan(bounds.inverse_weight), jnp.nan, rows)
    return jnp.column_stack([pinned, cost, defects, rows])


def _nan_unless_finite(value: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(value), 0.0, jnp.nan)
