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
        value, _, parts = self._derivatives("gradient", jnp.ones(()))
        return parts | {("cost", 0): value, ("stage_costs", 0): value}

    def of_dynamics(self) -> Parts:
        nlp, n, window = self._nlp, self._nlp.variables, self._window
        defects, jacobian, parts = self._derivatives(
            "constraint_gradient", window.costate, "dynamics", "next_dynamics"
        )
        if not nlp.implicit:
            defects = defects - window.z_next[: nlp.states]
            parts["constraint_gradient", 1] = jnp.pad(-window.costate, (0, n - nlp.states))
        if jacobian is not None:
            parts |= {("dynamics", 0): jacobian[:, :n], ("next_dynamics", 0): jacobian[:, n:]}
        return parts | {("defects", 0): defects}

    def of_rows(self) -> Parts:
        first, last = self._share.row_range
        y, padding = self._window.multipliers[first:last], (first, self._nlp.rows - last)
        values, jacobian, parts = self._derivatives(
            "constraint_gradient", y, "general", "row_slopes"
        )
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

    def _derivatives(
        self, name: str, weights: jax.Array, *of_jacobian: str
    ) -> tuple[jax.Array, jax.Array | None, Parts]:
        """The function's value; its Jacobian, if one of the last names is wanted; and, under the
        first name, the gradient of its weighted sum, with that sum's second derivatives. They
        come from one call, so that XLA compiles the function once."""
        curved = bool(self._names & {"hessian", "cross", "curvature"})
        sloped = not self._names.isdisjoint(of_jacobian)

        def first_order(at: jax.Array) -> dict[str, jax.Array]:
            if name not in self._names and not curved:
                return {"value": self._function(at)}
            value, pull_back = jax.vjp(self._function, at)
            return {"value": value, "gradient": pull_back(weights)[0]}

        def to_differentiate(at: jax.Array) -> tuple[dict[str, jax.Array], ...]:
            found = first_order(at)
            return {key: found[key] for key in ["value"] * sloped + ["gradient"] * curved}, found

        slopes: dict[str, jax.Array] = {}
        if sloped or curved:
            slopes, found = jax.jacfwd(to_differentiate, has_aux=True)(self._at)
        else:
            found = first_order(self._at)
        parts = self._per_stage(name, found["gradient"]) if "gradient" in found else {}
        if curved:
            parts |= self._blocks(slopes["gradient"])
        return found["value"], slopes.get("value"), parts

    def _blocks(self, hessian: jax.Array) -> Parts:
        n, size = self._nlp.variables, len(hessian)
        matrix = jnp.where(np.tri(size, dtype=bool), hessian.T, hessian)  # exactly symmetric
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
