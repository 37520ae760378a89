"""What a whole solve takes and gives, on every target."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ...api.options import Options
from ...api.solution import Trace
from ...compiler.terms import POINT_SOURCES
from ...transcription.scaled_problem import ScaledProblem
from ..context import NlpInputs
from ..starts import Start
from .description import Subject, subject_of
from .native_call import point_shapes

T = TypeVar("T")
Named = dict[Hashable, jax.Array]

# In the order of native/core/sqp/interface.hpp.
OF_BOUNDS = ("lower", "upper", "inverse weight", "price")
GIVEN = ("known", "flags", *OF_BOUNDS, *POINT_SOURCES)
_ABSENT = np.zeros(0)


class Report(NamedTuple):
    status: jax.Array
    iterations: jax.Array
    qp_iterations: jax.Array
    primal_residual: jax.Array
    dual_residual: jax.Array
    cost: jax.Array
    suspect: jax.Array
    stage: jax.Array
    violation: jax.Array
    stall: jax.Array


def operands(
    nlp: ScaledProblem, options: Options, inputs: NlpInputs, start: Start
) -> tuple[Subject, list[jax.Array | np.ndarray]]:
    """Those that are `GIVEN`, and then the subject's data."""
    subject, data = subject_of(nlp, options, inputs)
    known = jnp.concatenate([x for x in (inputs.pinned, inputs.guessed) if x is not None])
    flags, bounds = jnp.array([start.usable, start.converged], float), nlp.bounds(inputs.leaves)
    price = _ABSENT if bounds.price is None else bounds.price
    given = known, flags, *bounds[:3], price, *(start.guess or [_ABSENT] * 3)
    return subject, [*given, *data.values()]


def by_name(subject: Subject, arrays: Sequence[T]) -> dict[Hashable, T]:
    return dict(zip([*GIVEN, *subject.data], arrays, strict=True))


def result_shapes(subject: Subject) -> list[tuple[int, ...]]:
    """Of the point, the slacks, the report and any trace."""
    point, options = point_shapes(subject.nlp), subject.options
    trace = [(len(Trace._fields), options.max_iterations)] * bool(options.trace)
    return [*point, point[-1], (len(Report._fields),), *trace]
