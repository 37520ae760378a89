"""Sums over stages: the one shape that every evaluation of a problem takes.

A term is a small function that is run at some stages and adds to some outputs. `add_up` does that
in XLA, and `sums.Sums` in machine code.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import as_slice

# The traced leaves of `params`, then the values that the problem's functions close over.
ParameterLeaves = tuple[jax.Array, ...]
Point = tuple[jax.Array, ...]  # the variables, the costates and the multipliers
# What a graph calls these. It calls a leaf by its place.
VARIABLES, COSTATES, MULTIPLIERS = POINT_SOURCES = "variables", "costates", "multipliers"


class Window(NamedTuple):
    """What a term sees at stage t. Past the end of an array, it sees the last row."""

    z: jax.Array
    z_next: jax.Array
    costate: jax.Array
    multipliers: jax.Array


# The field of the point, and the shift from t, of each field of `Window`.
_WINDOW_SOURCES = ((0, 0), (0, 1), (1, 0), (2, 0))

# What is added to row t + shift of each (output, shift), or to its last row if it has fewer.
Parts = dict[tuple[str, int], jax.Array]
Shapes = Mapping[str, tuple[int, ...]]
AtStage = Callable[[ParameterLeaves, Window, jax.Array], Parts]


class Term(NamedTuple):
    function: AtStage
    stages: np.ndarray


def add_up(
    terms: Sequence[Term], shapes: Shapes, leaves: ParameterLeaves, point: Point
) -> dict[str, jax.Array]:
    totals: dict[str, jax.Array] = {}
    for term in terms:
        window = Window(
            *(
                point[field][as_slice(np.minimum(term.stages + shift, len(point[field]) - 1))]
                for field, shift in _WINDOW_SOURCES
            )
        )
        parts = jax.vmap(term.function, (None, 0, 0))(leaves, window, jnp.asarray(term.stages))
        for (name, shift), part in parts.items():
            placed = _place(part, term.stages + shift, shapes[name][0])
            totals[name] = totals[name] + placed if name in totals else placed
    return {name: totals[name] if name in totals else jnp.zeros(shapes[name]) for name in shapes}


def _place(part: jax.Array, stages: np.ndarray, count: int) -> jax.Array:
    if count == 1:
        return part.sum(axis=0, keepdims=True)
    rows = as_slice(np.minimum(stages, count - 1))
    if isinstance(rows, slice):
        return jnp.pad(part, [(rows.start, count - rows.stop)] + [(0, 0)] * (part.ndim - 1))
    return jnp.zeros((count, *part.shape[1:])).at[rows].add(part)
