"""The values and derivatives of a problem at a point, as sums of terms."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.tape import add_up_fast
from ..compiler.terms import Parts, Term, Window, add_up
from .degree import has_degree, has_fixed_derivative
from .scaled_problem import PrimalDual, Rows, ScaledProblem
from .smoothness import is_singular
from .tracing import ParameterLeaves, Traced

MATRICES = ("hessian", "cross", "dynamics", "next_dynamics", "general")

_VANISHING = 1e-8  # a gradient that a step of this length changes by its own size

Arrays = dict[str, jax.Array]


class Hessian(NamedTuple):
    """Which one is wanted."""

    exact: bool  # the Lagrangian's, and not only the cost's
    finite: bool = True  # a step needs only a model, so it does without curvature that is not


OF_COST = Hessian(exact=False)


def evaluate(
    nlp: ScaledProblem,
    names: Collection[str],
    leaves: ParameterLeaves,
    point: PrimalDual,
    first_stage_only: bool = False,
) -> Arrays:
    """The named arrays by plain JAX, which can differentiate them."""
    terms = _terms(nlp, names, OF_COST)
    if first_stage_only:
        terms = [term._replace(stages=term.stages[:1]) for term in terms if term.stages[0] == 0]
    return add_up(terms, _shapes(nlp, names, exact=False), leaves, point)


def evaluate_fast(
    nlp: ScaledProblem,
    names: Collection[str],
    leaves: ParameterLeaves,
    point: PrimalDual,
    *,
    wanted: Any,
    native: bool,
    hessian: Hessian = OF_COST,
) -> Arrays:
    """The named arrays, with no derivative, and unspecified on a lane that is not `wanted`.

    A matrix that is the same at every point and stage is found once, and stays shared by a batch
    that shares its parameters.
    """
    exact = hessian.exact
    shapes = _shapes(nlp, names, exact)
    fixed = {name: (_FIXED_STAGES[name], *shapes[name][1:]) for name in _fixed(nlp, exact, shapes)}
    varying = {name: shape for name, shape in shapes.items() if name not in fixed and all(shape)}
    arrays = {name: jnp.zeros(shape) for name, shape in shapes.items() if not all(shape)}

    origin = jax.tree.map(lambda array: jnp.zeros(array.shape), point)
    for name, shape in fixed.items():
        stages = 2 if name == "hessian" else 1
        terms = [
            term._replace(stages=term.stages[:stages]) for term in _terms(nlp, [name], hessian)
        ]
        arrays |= add_up(terms, {name: shape}, leaves, origin)
    if varying:
        terms = _terms(nlp, varying, hessian)
        if native and not (nlp.affine and nlp.quadratic):
            arrays |= add_up_fast(terms, varying, leaves, point, wanted)
        else:
            arrays |= add_up(terms, varying, leaves, point)
    return arrays


def at_every_stage(nlp: ScaledProblem, hessian: jax.Array) -> jax.Array:
    """Spreads a Hessian that has only a first, an interior and a last stage."""
    if len(hessian) == nlp.horizon + 1:
        return hessian
    interior = jnp.broadcast_to(hessian[1], (nlp.horizon - 1, *hessian.shape[1:]))
    return jnp.concatenate([hessian[:1], interior, hessian[2:]])


def shaped_as_exact(nlp: ScaledProblem, arrays: Arrays) -> Arrays:
    """The cost's Hessian in the shapes that the Lagrangian's has, where that is not constant."""
    shapes, cross = _shapes(nlp, ["cross"], exact=True), arrays["cross"]
    stages, *block = shapes["cross"]
    shape = (1 if _fixed(nlp, True, shapes) else stages, *block)
    cross = jnp.broadcast_to(cross if len(cross) else 0.0, shape).astype(float)
    return arrays | {"hessian": at_every_stage(nlp, arrays["hessian"]), "cross": cross}


# The Hessian has a first, an interior and a last stage.
_FIXED_STAGES = {"hessian": 3, "cross": 1, "dynamics": 1, "next_dynamics": 1, "general": 1}


def _fixed(nlp: ScaledProblem, exact: bool, shapes: dict[str, tuple[int, ...]]) -> list[str]:
    hessian = (nlp.affine or not exact) and all(
        has_fixed_derivative(cost.polynomial, 2) for cost in nlp.costs
    )
    dynamics = has_fixed_derivative(nlp.dynamics.polynomial, 1)
    general = all(
        has_fixed_derivative(rows.function.polynomial, 1) and len(rows.stages) > nlp.horizon
        for rows in nlp.blocks
        if rows.function
    )
    curved_pairs = exact and nlp.implicit and not has_degree(nlp.dynamics.polynomial, 1)
    coupling = nlp.coupling_cost
    cross = not curved_pairs and (not coupling or has_fixed_derivative(coupling.polynomial, 2))
    flags = (hessian and nlp.horizon > 2, cross, dynamics, dynamics, general)
    return [
        name
        for name, flag in zip(MATRICES, flags, strict=True)
        if flag and name in shapes and all(shapes[name])
    ]


def _shapes(nlp: ScaledProblem, names: Collection[str], exact: bool) -> dict[str, tuple[int, ...]]:
    horizon, n = nlp.horizon, nlp.variables
    coupled = nlp.coupling_cost is not None or (exact and nlp.implicit)
    shapes = {
        "cost": (1,),
        "degenerate_gradient": (1,),
        "stage_costs": (horizon + 1,),
        "defects": (horizon, nlp.states),
        "values": (horizon + 1, nlp.rows),
        "row_slopes": (horizon + 1, nlp.rows),
        "gradient": (horizon + 1, n),
        "constraint_gradient": (horizon + 1, n),
        "curvature": (horizon + 1, n),
        "hessian": (horizon + 1, n, n),
        "cross": (horizon if coupled else 0, n, n),
        "dynamics": (horizon, nlp.states, n),
        "next_dynamics": (horizon if nlp.implicit else 0, nlp.states, n),
        "general": (horizon + 1 if nlp.general else 1, nlp.general, n),
    }
    return {name: shapes[name] for name in names}


def _terms(nlp: ScaledProblem, names: Collection[str], hessian: Hessian) -> list[Term]:
    names, exact = frozenset(names), hessian.exact
    intervals, end = np.arange(nlp.horizon), np.array([nlp.horizon])

    def term(parts: Callable[..., Parts], function: Traced | None, *rest: Any) -> Term:
        mended = hessian.finite and function is not None and is_singular(function)
        return Term(partial(_with_finite_curvature, parts) if mended else parts, *rest)

    of_costs = ("cost", "stage_costs", "gradient", "curvature", "hessian")
    terms = [
        term(partial(_cost_parts, names, cost, vectors), cost, stages, cost.name)
        for cost, vectors, stages in (
            (nlp.cost, 1, intervals),
            (nlp.coupling_cost, 2, intervals),
            (nlp.terminal_cost, 1, end),
        )
        if cost and names & {*of_costs, *["cross"] * (vectors == 2)}
    ]
    shared = {"constraint_gradient", "hessian"} if exact else {"constraint_gradient"}
    of_dynamics = ("defects", "dynamics", "next_dynamics", *["cross"] * (exact and nlp.implicit))
    if names & {*of_dynamics, *shared}:
        terms.append(
            term(
                partial(_dynamics_parts, names, nlp, exact),
                nlp.dynamics,
                intervals,
                nlp.dynamics.name,
            )
        )
    first = 0
    for rows in nlp.blocks:
        if names & {"values", "general", "row_slopes", "degenerate_gradient", *shared}:
            terms.append(
                term(
                    partial(_row_parts, names, nlp, exact, rows, first),
                    rows.function,
                    rows.stages,
                    rows.name,
                )
            )
        first += len(rows.columns)
    return terms


def _with_finite_curvature(parts: Callable[..., Parts], *arguments: Any) -> Parts:
    return {
        key: jnp.where(jnp.isfinite(part), part, 0.0) if key[0] in ("hessian", "cross") else part
        for key, part in parts(*arguments).items()
    }


def _over_window(
    function: Traced, vectors: int, leaves: ParameterLeaves, window: Window, t: jax.Array
) -> tuple[Callable[[jax.Array], jax.Array], jax.Array]:
    """The function as one of z, or of (z, z_next) joined, and that argument."""
    if vectors == 1:
        return lambda z: function(leaves, z, t), window.z
    joined = jnp.concatenate([window.z, window.z_next])
    return lambda pair: function(leaves, *jnp.split(pair, 2), t), joined


def _per_stage(name: str, vector: jax.Array, n: int) -> Parts:
    return {(name, shift): vector[shift * n : (shift + 1) * n] for shift in range(len(vector) // n)}


def _hessian_parts(
    names: frozenset[str], scalar: Callable[[jax.Array], jax.Array], at: jax.Array, n: int
) -> Parts:
    if not names & {"hessian", "cross", "curvature"}:
        return {}
    matrix = jax.hessian(scalar)(at)
    matrix = jnp.where(np.tri(len(at), dtype=bool), matrix.T, matrix)  # exactly symmetric
    parts = {("hessian", 0): matrix[:n, :n]}
    if len(at) > n:
        parts |= {("hessian", 1): matrix[n:, n:], ("cross", 0): matrix[:n, n:]}
    if "curvature" in names:
        parts |= _per_stage("curvature", matrix.ravel()[:: len(at) + 1], n)
    return parts


def _only(names: frozenset[str], parts: Parts) -> Parts:
    return {key: part for key, part in parts.items() if key[0] in names}


def _cost_parts(
    names: frozenset[str],
    cost: Traced,
    vectors: int,
    leaves: ParameterLeaves,
    window: Window,
    t: jax.Array,
) -> Parts:
    function, at = _over_window(cost, vectors, leaves, window, t)
    n = len(window.z)
    parts = _hessian_parts(names, function, at, n)
    if "gradient" in names:
        value, gradient = jax.value_and_grad(function)(at)
        parts |= _per_stage("gradient", gradient, n)
    else:
        value = function(at)
    return _only(names, parts | {("cost", 0): value, ("stage_costs", 0): value})


def _constraint_derivatives(
    names: frozenset[str],
    function: Callable[[jax.Array], jax.Array],
    at: jax.Array,
    multipliers: jax.Array,
    curved: bool,
    n: int,
) -> tuple[jax.Array, Parts]:
    """The function's value, and its share of the Lagrangian's derivatives."""
    parts: Parts = {}
    if curved:
        parts = _hessian_parts(names - {"curvature"}, lambda z: multipliers @ function(z), at, n)
    if "constraint_gradient" not in names:
        return function(at), parts
    value, pull_back = jax.vjp(function, at)
    return value, parts | _per_stage("constraint_gradient", pull_back(multipliers)[0], n)


def _dynamics_parts(
    names: frozenset[str],
    nlp: ScaledProblem,
    exact: bool,
    leaves: ParameterLeaves,
    window: Window,
    t: jax.Array,
) -> Parts:
    function, at = _over_window(nlp.dynamics, 1 + nlp.implicit, leaves, window, t)
    n, states = nlp.variables, nlp.states
    curved = exact and not has_degree(nlp.dynamics.polynomial, 1)
    defects, parts = _constraint_derivatives(names, function, at, window.costate, curved, n)
    if not nlp.implicit:
        defects = defects - window.z_next[:states]
        parts["constraint_gradient", 1] = jnp.pad(-window.costate, (0, n - states))
    if names & {"dynamics", "next_dynamics"}:
        jacobian = jax.jacfwd(function)(at)
        parts["dynamics", 0] = jacobian[:, :n]
        if nlp.implicit:
            parts["next_dynamics", 0] = jacobian[:, n:]
    return _only(names, parts | {("defects", 0): defects})


def _row_parts(
    names: frozenset[str],
    nlp: ScaledProblem,
    exact: bool,
    rows: Rows,
    first: int,
    leaves: ParameterLeaves,
    window: Window,
    t: jax.Array,
) -> Parts:
    last = first + len(rows.columns)
    multipliers = window.multipliers[first:last]

    def function(z: jax.Array) -> jax.Array:
        return rows.function(leaves, z, t) if rows.function else _entries(z, rows.variables)

    curved = exact and rows.function is not None and not has_degree(rows.function.polynomial, 1)
    values, parts = _constraint_derivatives(
        names, function, window.z, multipliers, curved, nlp.variables
    )
    if rows.function and names & {"general", "row_slopes"}:
        jacobian = jax.jacfwd(function)(window.z)
        parts["row_slopes", 0] = jnp.pad(jnp.abs(jacobian).sum(axis=1), (first, nlp.rows - last))
        parts["general", 0] = jnp.pad(jacobian, ((first, nlp.general - last), (0, 0)))
    if (
        "degenerate_gradient" in names
        and rows.function
        and not has_degree(rows.function.polynomial, 1)
    ):
        parts["degenerate_gradient", 0] = _degenerate_gradient(function, window.z, multipliers)
    return _only(names, parts | {("values", 0): jnp.pad(values, (first, nlp.rows - last))})


def _degenerate_gradient(
    function: Callable[[jax.Array], jax.Array], z: jax.Array, multipliers: jax.Array
) -> jax.Array:
    """Where a row's gradient vanishes, as a squared cone's does at its apex, a huge multiplier can
    turn its rounding error into any force at all."""
    direction = 1.0 + 0.5 * np.sin(np.arange(len(z)))  # one that no symmetry singles out
    jacobian, change = jax.jvp(jax.jacfwd(function), [z], [direction])
    slopes, bends = jnp.abs(jacobian).sum(axis=1), jnp.abs(change).sum(axis=1)
    return jnp.sum(jnp.where(slopes < _VANISHING * bends, jnp.abs(multipliers) * slopes, 0.0))


def _entries(z: jax.Array, indices: np.ndarray) -> jax.Array:
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    return jnp.concatenate([z[run[0] : run[-1] + 1] for run in runs])
