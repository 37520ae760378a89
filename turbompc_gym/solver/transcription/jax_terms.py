"""A share at one stage, in plain JAX. `graph_terms.py` has the same on a graph."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.terms import ParameterLeaves, Parts, Term, Window
from .scaled_problem import ScaledProblem
from .shares import VANISHING, Share, probe

Function = Callable[[jax.Array], jax.Array]


def in_jax(nlp: ScaledProblem, share: Share) -> Term:
    def wanted_parts(leaves: ParameterLeaves, window: Window, t: jax.Array) -> Parts:
        stage = _Stage(nlp, share, leaves, window, t)
        parts = {"cost": stage.of_cost, "dynamics": stage.of_dynamics, "rows": stage.of_rows}
        found = {key: x for key, x in parts[share.role]().items() if key[0] in share.names}
        if share.only_finite:
            curvatures = {key: x for key, x in found.items() if key[0] in ("hessian", "cross")}
            found |= {key: jnp.where(jnp.isfinite(x), x, 0.0) for key, x in curvatures.items()}
        return found

    return Term(wanted_parts, share.stages)


class _Stage:
    def __init__(
        self,
        nlp: ScaledProblem,
        share: Share,
        leaves: ParameterLeaves,
        window: Window,
        t: jax.Array,
    ) -> None:
        self._nlp, self._share, self._names = nlp, share, share.names
        self._leaves, self._window, self._t = leaves, window, t
        of_pair = share.function is not None and share.function.vectors == 2
        self._at = jnp.concatenate([window.z, window.z_next]) if of_pair else window.z

    def of_cost(self) -> Parts:
        parts = self._second_derivatives(self._function)
        if "gradient" in self._names:
            value, gradient = jax.value_and_grad(self._function)(self._at)
            parts |= self._per_stage("gradient", gradient)
        else:
            value = self._function(self._at)
        return parts | {("cost", 0): value, ("stage_costs", 0): value}

    def of_dynamics(self) -> Parts:
        nlp, n, window = self._nlp, self._nlp.variables, self._window
        defects, jacobian, parts = self._of_constraint(window.costate, "dynamics", "next_dynamics")
        if not nlp.implicit:
            defects = defects - window.z_next[: nlp.states]
            parts["constraint_gradient", 1] = jnp.pad(-window.costate, (0, n - nlp.states))
        if jacobian is not None:
            parts |= {("dynamics", 0): jacobian[:, :n], ("next_dynamics", 0): jacobian[:, n:]}
        return parts | {("defects", 0): defects}

    def of_rows(self) -> Parts:
        first, last = self._share.row_range
        y, padding = self._window.multipliers[first:last], (first, self._nlp.rows - last)
        values, jacobian, parts = self._of_constraint(y, "general", "row_slopes")
        if jacobian is not None:
            parts["row_slopes", 0] = jnp.pad(jnp.abs(jacobian).sum(axis=1), padding)
            parts["general", 0] = jnp.pad(jacobian, ((first, self._nlp.general - last), (0, 0)))
        if "degenerate_gradient" in self._names:
            parts["degenerate_gradient", 0] = _degenerate_gradient(self._function, self._at, y)
        return parts | {("values", 0): jnp.pad(values, padding)}

    def _function(self, at: jax.Array) -> jax.Array:
        if (function := self._share.function) is None:
            return _entries(at, self._share.bounded)
        vectors = jnp.split(at, 2) if function.vectors == 2 else [at]
        return function(self._leaves, *vectors, self._t)

    def _of_constraint(
        self, y: jax.Array, *of_jacobian: str
    ) -> tuple[jax.Array, jax.Array | None, Parts]:
        """The function's value; its Jacobian, if one of these names is wanted; and its share of
        the Lagrangian's derivatives at multipliers y."""
        parts, jacobian = self._second_derivatives(lambda z: y @ self._function(z)), None
        if wants_jacobian := not self._names.isdisjoint(of_jacobian):
            jacobian, value = jax.jacfwd(lambda z: (self._function(z),) * 2, has_aux=True)(self._at)
        if "constraint_gradient" in self._names:
            value, pull_back = jax.vjp(self._function, self._at)
            parts |= self._per_stage("constraint_gradient", pull_back(y)[0])
        elif not wants_jacobian:
            value = self._function(self._at)
        return value, jacobian, parts

    def _second_derivatives(self, scalar: Function) -> Parts:
        if not self._names & {"hessian", "cross", "curvature"}:
            return {}
        matrix, n, size = jax.hessian(scalar)(self._at), self._nlp.variables, len(self._at)
        matrix = jnp.where(np.tri(size, dtype=bool), matrix.T, matrix)  # exactly symmetric
        parts = {("hessian", 0): matrix[:n, :n]}
        if size > n:
            parts |= {("hessian", 1): matrix[n:, n:], ("cross", 0): matrix[:n, n:]}
        if "curvature" in self._names:
            parts |= self._per_stage("curvature", matrix.ravel()[:: size + 1])
        return parts

    def _per_stage(self, name: str, vector: jax.Array) -> Parts:
        n = self._nlp.variables
        return {(name, i): vector[i * n : (i + 1) * n] for i in range(len(vector) // n)}


def _degenerate_gradient(function: Function, z: jax.Array, multipliers: jax.Array) -> jax.Array:
    """Where a row's gradient vanishes, as a squared cone's does at its apex, a huge multiplier can
    turn its rounding error into any force at all."""
    jacobian, change = jax.jvp(jax.jacfwd(function), [z], [probe(len(z))])
    slopes, bends = jnp.abs(jacobian).sum(axis=1), jnp.abs(change).sum(axis=1)
    return jnp.sum(jnp.where(slopes < VANISHING * bends, jnp.abs(multipliers) * slopes, 0.0))


def _entries(z: jax.Array, indices: np.ndarray) -> jax.Array:
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    return jnp.concatenate([z[run[0] : run[-1] + 1] for run in runs])
