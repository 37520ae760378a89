"""Finds what is to blame for an unsolved problem."""

import jax
import jax.numpy as jnp
import numpy as np

from ..api.solution import Blame, Stall, Status, Suspects
from ..runtime.batching import any_lane
from ..transcription.scaled_problem import Model, Point
from ..transcription.smoothness import functions_of, is_rough
from .context import Instance, Outcome
from .residuals import largest, violation

_WELL_SCALED = 1e3  # the largest scaled variable, below which a stall is put down to a kink


def no_blame(model: Model) -> Blame:
    names = (
        "x0 or u0",
        "the cost or its gradient",
        *(f"dynamics row {row}" for row in range(model.states)),
        *(model.column_names[column] for column in model.columns),
    )
    rough = tuple(str(f.name) for f in functions_of(model) if is_rough(f))
    zero = jnp.zeros((), int)
    return Blame(zero, zero, jnp.zeros(()), Suspects(names, rough), zero)


def assign_blame(instance: Instance, point: Point, outcome: Outcome) -> Blame:
    status = outcome.status
    unsolved = status != Status.SOLVED
    blameless = no_blame(instance.model)

    def search() -> Blame:
        table = _violations(instance, point, unsolved)
        # In an infeasible plan, a constraint says more than the dynamics that share its violation.
        in_constraint = np.arange(table.shape[1]) >= table.shape[1] - instance.model.rows
        preferred = in_constraint & (table > instance.options.tolerance)
        preferred &= status == Status.INFEASIBLE
        rank = jnp.where(jnp.any(preferred) & ~preferred, 0.0, table)
        first = jnp.argmax(jnp.where(jnp.isfinite(table), rank, jnp.inf))
        stage, suspect = jnp.divmod(jnp.where(unsolved, first, 0), table.shape[1])
        size = table[stage, suspect]
        size = jnp.where(unsolved, jnp.where(jnp.isfinite(size), size, jnp.nan), 0.0)
        stall = jnp.where(status == Status.MAX_ITERATIONS, outcome.stall, int(Stall.NONE))
        if blameless.suspects.rough:
            well_scaled = largest(point.z) < _WELL_SCALED
            stall = jnp.where((stall == Stall.SCALES) & well_scaled, int(Stall.KINK), stall)
        return blameless._replace(suspect=suspect, stage=stage, violation=size, stall=stall)

    return jax.lax.cond(any_lane(unsolved), search, lambda: blameless)


def _violations(instance: Instance, point: Point, wanted: jax.Array) -> jax.Array:
    """(N + 1, suspects), in the user's units. What is not finite stays so."""
    model, limits = instance.model, instance.limits
    arrays = instance.evaluate(("stage_costs", "gradient", "defects", "values"), point, wanted)
    given = jnp.where(
        np.arange(model.horizon + 1) == 0, _nan_unless_finite(jnp.sum(instance.given)), 0.0
    )
    cost = _nan_unless_finite(arrays["stage_costs"] + jnp.sum(arrays["gradient"], axis=1))
    defects = jnp.pad(jnp.abs(arrays["defects"]) * model.scale[: model.states], ((0, 1), (0, 0)))
    counts = (limits.softness == 0) | (limits.lower > limits.upper)
    rows = violation(arrays["values"], limits) * model.row_scale
    rows = jnp.where(counts | ~jnp.isfinite(rows), rows, 0.0)
    return jnp.column_stack(
        [given, cost, defects, jnp.where(jnp.isnan(limits.softness), jnp.nan, rows)]
    )


def _nan_unless_finite(value: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(value), 0.0, jnp.nan)
