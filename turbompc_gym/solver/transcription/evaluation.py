"""The values and derivatives of a problem at a point, as sums over its stages."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..compiler.tape import add_up_fast
from ..compiler.terms import ParameterLeaves, Shapes, add_up
from ..qp.data import PrimalDual
from .scaled_problem import ScaledProblem
from .stage_terms import Hessian, StageTerms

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

    def plain(
        self, names: Collection[str], point: PrimalDual, only_first: bool = False
    ) -> Evaluation:
        """By plain JAX, which can differentiate it; over all stages, or only the first."""
        terms = StageTerms(self.nlp, names, OF_COST).terms
        if only_first:
            terms = [term._replace(stages=term.stages[:1]) for term in terms if term.stages[0] == 0]
        return Evaluation(**add_up(terms, _shapes(self.nlp, names, False), self.leaves, point))

    def fast(
        self,
        names: Collection[str],
        point: PrimalDual,
        wanted: ArrayLike,
        hessian: Hessian,
        native: bool,
    ) -> Evaluation:
        """With no derivative, and unspecified on a lane that is not `wanted`.

        A matrix that is the same at every point and stage is found once, and stays shared by a
        batch that shares its parameters.
        """
        (nlp, leaves), shapes = self, _shapes(self.nlp, names, hessian.exact)
        fixed = _fixed(nlp, hessian.exact, shapes)
        varying = {
            name: shape for name, shape in shapes.items() if name not in fixed and all(shape)
        }
        arrays = {name: jnp.zeros(shape) for name, shape in shapes.items() if not all(shape)}

        origin = jax.tree.map(lambda array: jnp.zeros(array.shape), point)
        for name, shape in fixed.items():
            terms, stages = StageTerms(nlp, [name], hessian).terms, min(shape[0], 2)
            terms = [term._replace(stages=term.stages[:stages]) for term in terms]
            arrays |= add_up(terms, {name: shape}, leaves, origin)
        if varying:
            terms = StageTerms(nlp, varying, hessian).terms
            if native and not (nlp.affine and nlp.quadratic):
                arrays |= add_up_fast(terms, varying, leaves, point, wanted)
            else:
                arrays |= add_up(terms, varying, leaves, point)
        return Evaluation(**arrays)


def at_every_stage(nlp: ScaledProblem, hessian: jax.Array) -> jax.Array:
    """Spreads a Hessian that has only a first, an interior and a last stage."""
    if len(hessian) == nlp.horizon + 1:
        return hessian
    interior = jnp.broadcast_to(hessian[1], (nlp.horizon - 1, *hessian.shape[1:]))
    return jnp.concatenate([hessian[:1], interior, hessian[2:]])


def shaped_as_exact(nlp: ScaledProblem, arrays: Evaluation) -> Evaluation:
    """The cost's Hessian in the shapes that the Lagrangian's has, where that is not constant."""
    shapes = _shapes(nlp, ["cross"], exact=True)
    shape = {**shapes, **_fixed(nlp, True, shapes)}["cross"]
    cross = jnp.broadcast_to(arrays.cross if len(arrays.cross) else 0.0, shape).astype(float)
    return arrays._replace(hessian=at_every_stage(nlp, arrays.hessian), cross=cross)


def _fixed(nlp: ScaledProblem, exact: bool, shapes: Shapes) -> Shapes:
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


def _shapes(nlp: ScaledProblem, names: Collection[str], exact: bool) -> Shapes:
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
