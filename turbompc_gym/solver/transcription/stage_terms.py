"""What each of a problem's functions adds to the arrays of an `Evaluation`, at one stage."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..api.messages import Name
from ..compiler.terms import AtStage, ParameterLeaves, Parts, Term, Window
from .scaled_problem import Rows, ScaledProblem
from .smoothness import is_singular
from .tracing import Traced

Function = Callable[[jax.Array], jax.Array]

_VANISHING = 1e-8  # a gradient that a step of this length changes by its own size


class Hessian(NamedTuple):
    """Which one is wanted."""

    exact: bool  # the Lagrangian's, and not only the cost's
    finite: bool = True  # a step needs only a model, so it does without curvature that is not


class StageTerms:
    """`terms` add up to the named arrays."""

    def __init__(self, nlp: ScaledProblem, names: Collection[str], hessian: Hessian) -> None:
        self._nlp, self._names, self._hessian = nlp, frozenset(names), hessian
        self.terms: list[Term] = []
        intervals, end = np.arange(nlp.horizon), np.array([nlp.horizon])
        of_costs = ["cost", "stage_costs", "gradient", "curvature", "hessian"]
        for cost in nlp.costs:
            stages = end if cost is nlp.terminal_cost else intervals
            wanted = of_costs + ["cross"] * (cost is nlp.coupling_cost)
            self._add(wanted, partial(self._of_cost, cost), cost, stages, cost.name)

        shared = ["constraint_gradient"] + ["hessian"] * hessian.exact
        wanted = ["defects", "dynamics", "next_dynamics", *shared]
        wanted += ["cross"] * (hessian.exact and nlp.implicit)
        self._add(wanted, self._of_dynamics, nlp.dynamics, intervals, nlp.dynamics.name)

        wanted, first = ["values", "general", "row_slopes", "degenerate_gradient", *shared], 0
        for rows in nlp.blocks:
            parts = partial(self._of_rows, rows, first)
            self._add(wanted, parts, rows.function, rows.stages, rows.name)
            first += len(rows.columns)

    def _add(
        self, names: list[str], parts: AtStage, of: Traced | None, stages: np.ndarray, name: Name
    ) -> None:
        def wanted_parts(leaves: ParameterLeaves, window: Window, t: jax.Array) -> Parts:
            found = {key: x for key, x in parts(leaves, window, t).items() if key[0] in self._names}
            if self._hessian.finite and of is not None and is_singular(of):
                curvatures = {key: x for key, x in found.items() if key[0] in ("hessian", "cross")}
                found |= {key: jnp.where(jnp.isfinite(x), x, 0.0) for key, x in curvatures.items()}
            return found

        if self._names.intersection(names):
            self.terms.append(Term(wanted_parts, stages, name))

    def _of_cost(
        self, cost: Traced, leaves: ParameterLeaves, window: Window, t: jax.Array
    ) -> Parts:
        function, at = _over_window(cost, cost is self._nlp.coupling_cost, leaves, window, t)
        parts = self._second_derivatives(self._names, function, at)
        if "gradient" in self._names:
            value, gradient = jax.value_and_grad(function)(at)
            parts |= self._per_stage("gradient", gradient)
        else:
            value = function(at)
        return parts | {("cost", 0): value, ("stage_costs", 0): value}

    def _of_dynamics(self, leaves: ParameterLeaves, window: Window, t: jax.Array) -> Parts:
        nlp, n = self._nlp, self._nlp.variables
        function, at = _over_window(nlp.dynamics, nlp.implicit, leaves, window, t)
        defects, parts = self._of_constraint(function, at, window.costate, nlp.dynamics.curved)
        if not nlp.implicit:
            defects = defects - window.z_next[: nlp.states]
            parts["constraint_gradient", 1] = jnp.pad(-window.costate, (0, n - nlp.states))
        if self._names & {"dynamics", "next_dynamics"}:
            jacobian = jax.jacfwd(function)(at)
            parts["dynamics", 0] = jacobian[:, :n]
            if nlp.implicit:
                parts["next_dynamics", 0] = jacobian[:, n:]
        return parts | {("defects", 0): defects}

    def _of_rows(
        self, rows: Rows, first: int, leaves: ParameterLeaves, window: Window, t: jax.Array
    ) -> Parts:
        last, curved = first + len(rows.columns), rows.function is not None and rows.function.curved
        multipliers, padding = window.multipliers[first:last], (first, self._nlp.rows - last)

        def function(z: jax.Array) -> jax.Array:
            return rows.function(leaves, z, t) if rows.function else _entries(z, rows.variables)

        values, parts = self._of_constraint(function, window.z, multipliers, curved)
        if rows.function and self._names & {"general", "row_slopes"}:
            jacobian = jax.jacfwd(function)(window.z)
            parts["row_slopes", 0] = jnp.pad(jnp.abs(jacobian).sum(axis=1), padding)
            parts["general", 0] = jnp.pad(jacobian, ((first, self._nlp.general - last), (0, 0)))
        if curved and "degenerate_gradient" in self._names:
            parts["degenerate_gradient", 0] = _degenerate_gradient(function, window.z, multipliers)
        return parts | {("values", 0): jnp.pad(values, padding)}

    def _of_constraint(
        self, function: Function, at: jax.Array, y: jax.Array, curved: bool
    ) -> tuple[jax.Array, Parts]:
        """The function's value, and its share of the Lagrangian's derivatives at multipliers y."""
        names = self._names - {"curvature"} if curved and self._hessian.exact else frozenset()
        parts = self._second_derivatives(names, lambda z: y @ function(z), at)
        if "constraint_gradient" not in self._names:
            return function(at), parts
        value, pull_back = jax.vjp(function, at)
        return value, parts | self._per_stage("constraint_gradient", pull_back(y)[0])

    def _second_derivatives(self, names: frozenset[str], scalar: Function, at: jax.Array) -> Parts:
        if not names & {"hessian", "cross", "curvature"}:
            return {}
        matrix, n = jax.hessian(scalar)(at), self._nlp.variables
        matrix = jnp.where(np.tri(len(at), dtype=bool), matrix.T, matrix)  # exactly symmetric
        parts = {("hessian", 0): matrix[:n, :n]}
        if len(at) > n:
            parts |= {("hessian", 1): matrix[n:, n:], ("cross", 0): matrix[:n, n:]}
        if "curvature" in names:
            parts |= self._per_stage("curvature", matrix.ravel()[:: len(at) + 1])
        return parts

    def _per_stage(self, name: str, vector: jax.Array) -> Parts:
        n = self._nlp.variables
        return {(name, i): vector[i * n : (i + 1) * n] for i in range(len(vector) // n)}


def _over_window(
    function: Traced, of_pair: bool, leaves: ParameterLeaves, window: Window, t: jax.Array
) -> tuple[Function, jax.Array]:
    """The function as one of z, or of (z, z_next) joined, and that argument."""
    if not of_pair:
        return lambda z: function(leaves, z, t), window.z
    joined = jnp.concatenate([window.z, window.z_next])
    return lambda pair: function(leaves, *jnp.split(pair, 2), t), joined


def _degenerate_gradient(function: Function, z: jax.Array, multipliers: jax.Array) -> jax.Array:
    """Where a row's gradient vanishes, as a squared cone's does at its apex, a huge multiplier can
    turn its rounding error into any force at all."""
    direction = 1.0 + 0.5 * np.sin(np.arange(len(z)))  # one that no symmetry singles out
    jacobian, change = jax.jvp(jax.jacfwd(function), [z], [direction])
    slopes, bends = jnp.abs(jacobian).sum(axis=1), jnp.abs(change).sum(axis=1)
    return jnp.sum(jnp.where(slopes < _VANISHING * bends, jnp.abs(multipliers) * slopes, 0.0))


def _entries(z: jax.Array, indices: np.ndarray) -> jax.Array:
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    return jnp.concatenate([z[run[0] : run[-1] + 1] for run in runs])
