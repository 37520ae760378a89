"""Which of a problem's functions add to which arrays of an `Evaluation`."""

from collections.abc import Collection
from typing import Literal, NamedTuple

import numpy as np

from .scaled_problem import ScaledProblem
from .smoothness import is_singular
from .traced import Traced

Role = Literal["cost", "dynamics", "rows"]

VANISHING = 1e-8  # a gradient that a step of this length changes by its own size


class Hessian(NamedTuple):
    """Which one is wanted."""

    exact: bool  # the Lagrangian's, and not only the cost's
    finite: bool = True  # a step needs only a model, so it does without curvature that is not


class Share(NamedTuple):
    """What one function adds."""

    role: Role
    function: Traced | None  # None for simple bounds
    stages: np.ndarray
    names: frozenset[str]
    only_finite: bool  # a curvature that is not finite counts as zero
    row_range: tuple[int, int] = (0, 0)  # among the constraints' rows
    bounded: np.ndarray = np.zeros(0, int)  # the variables of simple bounds


def shares_of(nlp: ScaledProblem, names: Collection[str], hessian: Hessian) -> list[Share]:
    def share(role: Role, of: Traced | None, stages: np.ndarray, *own: str) -> Share:
        if role != "cost":
            curved = hessian.exact and of is not None and of.curved
            own += ("constraint_gradient", *["hessian", "cross"] * curved)
        wanted = frozenset(own).intersection(names)
        if of is None or of.vectors == 1:
            wanted -= {"cross", "next_dynamics"}
        return Share(role, of, stages, wanted, hessian.finite and bool(of and is_singular(of)))

    intervals, end = np.arange(nlp.horizon), np.array([nlp.horizon])
    of_costs = "cost", "stage_costs", "gradient", "curvature", "hessian", "cross"
    shares = [
        share("cost", x, end if x is nlp.terminal_cost else intervals, *of_costs) for x in nlp.costs
    ]
    shares.append(
        share("dynamics", nlp.dynamics, intervals, "defects", "dynamics", "next_dynamics")
    )
    first = 0
    for rows in nlp.blocks:
        curved = rows.function is not None and rows.function.curved
        own = ["general", "row_slopes"] * bool(rows.function) + ["degenerate_gradient"] * curved
        of_rows = share("rows", rows.function, rows.stages, "values", *own)
        last = first + len(rows.columns)
        shares.append(of_rows._replace(row_range=(first, last), bounded=rows.variables))
        first = last
    return [x for x in shares if x.names]


def probe(size: int) -> np.ndarray:
    """A direction that no symmetry singles out."""
    return 1.0 + 0.5 * np.sin(np.arange(size))
