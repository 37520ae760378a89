"""The values and derivatives of a problem at a point, as sums over its stages."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..compiler.terms import ParameterLeaves, Shapes, add_up
from ..qp.data import PrimalDual
from ..runtime.arrays import as_slice, times
from .jax_terms import in_jax
from .native_sums import add_up_natively
from .scaled_problem import ScaledProblem
from .shares import Hessian, Share, shares_of

MATRICES = ("hessian", "cross", "dynamics", "next_dynamics", "general")
FIRST_ORDER = ("cost", "gradient", "constraint_gradient", "defects", "values")
OF_COST = Hessian(exact=False)

_ABSENT: Any = None


class Evaluation(NamedTuple):
    """A field that was not asked for is None. A matrix that never changes has fewer stages."""

    cost: jax.Array = _ABSENT  # (1,)
    stage_costs: jax.Array = _ABSENT  # (N + 1,)
    defects: jax.Array = _ABSENT  # (N, states), of the dynamics
    values: jax.Array = _ABSENT  # (N + 1, rows)
    gradient: jax.Array = _ABSENT  # (N + 1, n), of the cost
    constraint_gradient: jax.Array = (
        _ABSENT  # (N + 1, n): the Jacobian transposed times multipliers
    )
    curvature: jax.Array = _ABSENT  # (N + 1, n), the diagonal of the cost's Hessian
    row_slopes: jax.Array = _ABSENT  # (N + 1, rows), the 1-norm of each general row's gradient
    degenerate_gradient: jax.Array = _ABSENT  # (1,): multiplier times slope, where that vanishes
    hessian: jax.Array = _ABSENT  # (N + 1, n, n)
    cross: jax.Array = _ABSENT  # (N, n, n), the Hessian's blocks between one stage and the next
    dynamics: jax.Array = _ABSENT  # (N, states, n), the defects' Jacobian
    next_dynamics: jax.Array = _ABSENT  # the same in the next stage, if the dynamics are implicit
    general: jax.Array = _ABSENT  # (N + 1, general rows, n), their Jacobian


class Evaluator(NamedTuple):
    """A problem with its parameters. Its methods take the names of an `Evaluation`'s fields."""

    nlp: ScaledProblem
    leaves: ParameterLeaves
    native: bool

    def differentiable(
        self, names: Collection[str], point: PrimalDual, only_first: bool = False
    ) -> Evaluation:
        """Over all stages, or only the first."""
        shares, shapes = shares_of(self.nlp, names, OF_COST), shapes_of(self.nlp, names, False)
        if not only_first:
            return Evaluation(**self._add_up(shares, shapes, point))
        shares = [x._replace(stages=x.stages[:1]) for x in shares if x.stages[0] == 0]
        heads = {name: (min(rows, 2), *rest) for name, (rows, *rest) in shapes.items()}
        found = self._add_up(shares, heads, PrimalDual(*(array[:2] for array in point)))
        padding = {name: ((0, shapes[name][0] - len(x)), (0, 0)) for name, x in found.items()}
        return Evaluation(**{name: jnp.pad(x, padding[name]) for name, x in found.items()})

    def for_a_step(
        self, names: Collection[str], point: PrimalDual, wanted: ArrayLike, hessian: Hessian
    ) -> Evaluation:
        """With no derivative, and unspecified on a lane that is not `wanted`.

        A matrix that is the same at every point and stage is found once, and stays shared by a
        batch that shares its parameters.
        """
        nlp, shapes = self.nlp, shapes_of(self.nlp, names, hessian.exact)
        fixed, arrays = fixed_shapes(nlp, hessian.exact, shapes), dict[str, jax.Array]()
        origin = jax.tree.map(lambda array: np.zeros(array.shape), point)
        for name, shape in fixed.items():
            shares = fixed_shares(nlp, name, shape[0], hessian)
            arrays |= self._add_up(shares, {name: shape}, origin, shared=True)
        varying = {name: shape for name, shape in shapes.items() if name not in fixed}
        shares = shares_of(nlp, varying, hessian)
        return Evaluation(**arrays, **self._add_up(shares, varying, point, wanted))

    def _add_up(
        self,
        shares: list[Share],
        shapes: Shapes,
        point: PrimalDual,
        wanted: ArrayLike = True,
        shared: bool = False,
    ) -> dict[str, jax.Array]:
        named = frozenset().union(*(share.names for share in shares))
        filled = {name: shape for name, shape in shapes.items() if name in named and all(shape)}
        arrays = {name: jnp.zeros(shape) for name, shape in shapes.items() if name not in filled}
        shares = [x._replace(names=own) for x in shares if (own := x.names.intersection(filled))]
        if self.native and shares:
            return arrays | add_up_natively(
                self.nlp, shares, filled, self.leaves, point, wanted, shared
            )
        return arrays | add_up([in_jax(self.nlp, x) for x in shares], filled, self.leaves, point)


def linearised_values(nlp: ScaledProblem, arrays: Evaluation, step: jax.Array) -> jax.Array:
    """The rows' values after a step, as its QP has them."""
    of_bounds = step[:, as_slice(np.array(nlp.bounded, int))]
    return arrays.values + jnp.concatenate([times(arrays.general, step), of_bounds], axis=1)


def at_every_stage(nlp: ScaledProblem, hessian: jax.Array) -> jax.Array:
    """Spreads a Hessian that has only a first, an interior and a last stage."""
    if len(hessian) == nlp.horizon + 1:
        return hessian
    interior = jnp.broadcast_to(hessian[1], (nlp.horizon - 1, *hessian.shape[1:]))
    return jnp.concatenate([hessian[:1], interior, hessian[2:]])


def shaped_as_exact(nlp: ScaledProblem, arrays: Evaluation) -> Evaluation:
    """The cost's Hessian in the shapes that the Lagrangian's has, where that is not constant."""
    shapes = shapes_of(nlp, ["cross"], exact=True)
    shape = {**shapes, **fixed_shapes(nlp, True, shapes)}["cross"]
    cross = jnp.broadcast_to(arrays.cross if len(arrays.cross) else 0.0, shape).astype(float)
    return arrays._replace(hessian=at_every_stage(nlp, arrays.hessian), cross=cross)


def fixed_shares(nlp: ScaledProblem, name: str, rows: int, hessian: Hessian) -> list[Share]:
    """Those of a matrix that never changes, at just enough stages to fill its rows."""
    return [x._replace(stages=x.stages[: min(rows, 2)]) for x in shares_of(nlp, [name], hessian)]


def fixed_shapes(nlp: ScaledProblem, exact: bool, shapes: Shapes) -> Shapes:
    """The matrices that never change. The Hessian has a first, an interior and a last stage."""
    hessian = (nlp.affine or not exact) and all(cost.has_fixed_derivative(2) for cost in nlp.costs)
    cross = not nlp.coupling_cost or nlp.coupling_cost.has_fixed_derivative(2)
    cross &= not (exact and nlp.implicit and nlp.dynamics.curved)
    dynamics = nlp.dynamics.has_fixed_derivative(1)
    general = all(
        rows.function.has_fixed_derivative(1) and len(rows.stages) > nlp.horizon
        for rows in nlp.blocks
        if rows.function
    )
    flags = (hessian and nlp.horizon > 2, cross, dynamics, dynamics, general)
    return {
        name: (3 if name == "hessian" else 1, *shapes[name][1:])
        for name, flag in zip(MATRICES, flags, strict=True)
        if flag and name in shapes and all(shapes[name])
    }


def shapes_of(nlp: ScaledProblem, names: Collection[str], exact: bool) -> Shapes:
    horizon, nodes, n = nlp.horizon, nlp.horizon + 1, nlp.variables
    coupled = nlp.coupling_cost is not None or (exact and nlp.implicit)
    shapes = {
        **dict.fromkeys(("cost", "degenerate_gradient"), (1,)),
        **dict.fromkeys(("values", "row_slopes"), (nodes, nlp.rows)),
        **dict.fromkeys(("gradient", "constraint_gradient", "curvature"), (nodes, n)),
        "stage_costs": (nodes,),
        "defects": (horizon, nlp.states),
        "hessian": (nodes, n, n),
        "cross": (horizon if coupled else 0, n, n),
        "dynamics": (horizon, nlp.states, n),
        "next_dynamics": (horizon if nlp.implicit else 0, nlp.states, n),
        "general": (nodes if nlp.general else 1, nlp.general, n),
    }
    return {name: shapes[name] for name in names}
