"""A problem as the solver sees it: pure functions of scaled stage vectors z = (x, u) / scale."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.common.trees import PyTree

from ..api.checks import known_value
from ..api.constraints import Cone, Constraint, lacks_bounds, the_control, the_state
from ..api.messages import Name, call_user, describe
from ..api.problem import MAX_ROWS, Problem, check_size, variable_scale
from ..compiler.graph_term import GraphTerm
from ..compiler.sums import Sums
from ..compiler.terms import ParameterLeaves
from ..qp.cones import Cones
from ..qp.optimality import RowBounds
from ..runtime.arrays import as_slice, scaled
from ..runtime.jax_internals import is_traced
from .degree import has_degree
from .traced import Traced
from .tracing import Tracing

# A slack weight of zero is this one: its row is off, and the derivative in the weight still right.
_SMALLEST_WEIGHT = 1e-100


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of one constraint: a function of z, or for simple bounds, entries of z."""

    name: Name
    function: Traced | None
    variables: np.ndarray
    bounds: Traced  # stacks lower, upper, inverse weight and, if the problem has any, price
    stages: np.ndarray
    columns: np.ndarray  # of `Solution.multipliers`
    scale: np.ndarray
    cones: tuple[int, ...]  # their sizes
    fixed_bounds: np.ndarray | None  # what `bounds` gives, if that never changes


class ScaledProblem:
    """The rows are ordered as the QP takes them: cones, general constraints, simple bounds."""

    def __init__(self, problem: Problem, tracing: Tracing) -> None:
        self.horizon, self.states = problem.horizon, problem.state_dim
        self.scale = variable_scale(problem)
        self.variables = len(self.scale)
        # What has been built for it, and for its copies.
        self.graph_terms: dict[Hashable, GraphTerm] = {}
        self.sums: dict[Hashable, Sums] = {}

        intervals = np.arange(self.horizon)

        def cost(part: str, stages: np.ndarray, vectors: int) -> Traced | None:
            function = getattr(problem, part)
            if function is None:
                return None
            name = tracing.name(describe(part, function))
            return self._trace(tracing, name, _scalar(name, part, function), stages, vectors)

        self.cost = cost("cost", intervals, 1)
        self.coupling_cost = cost("coupling_cost", intervals, 2)
        self.terminal_cost = cost("terminal_cost", np.array([self.horizon]), 1)
        self.implicit = problem.dynamics.step is None
        dynamics: Any = problem.dynamics.step or problem.dynamics.residual
        self.dynamics = self._trace(
            tracing,
            tracing.name(describe("the dynamics function", problem.dynamics.source or dynamics)),
            lambda *arguments: scaled(dynamics(*arguments), 1 / self.scale[: self.states]),
            intervals,
            1 + self.implicit,
        )

        self.column_names: list[str] = []
        self.priced = any(rows.slack_price is not None for rows in problem.constraints)
        traced = [self._trace_rows(tracing, *pair) for pair in enumerate(problem.constraints)]
        if len(self.column_names) > MAX_ROWS:
            raise ValueError(
                f"the constraints have {len(self.column_names)} rows; the limit is {MAX_ROWS}"
            )
        used = [rows for rows in traced if rows.columns.size and rows.stages.size]
        self.blocks = sorted(used, key=lambda rows: (not rows.cones, rows.function is None))
        self.cones = Cones(tuple(size for rows in self.blocks for size in rows.cones))
        self.columns = np.array([c for rows in self.blocks for c in rows.columns], int)
        self.row_scale = np.array([s for rows in self.blocks for s in rows.scale], float)
        self.bounded = tuple(int(v) for rows in self.blocks for v in rows.variables)
        self.rows = len(self.columns)
        check_size(problem, self.rows)
        self.general = self.rows - len(self.bounded)

        self.largest_row_scale = float(max(1.0, *self.scale[: self.states], *self.row_scale))
        self.affine = not any(function.curved for function in self.functions[len(self.costs) :])
        self.quadratic = all(has_degree(function.polynomial, 2) for function in self.costs)
        for function in self.without_curvature:
            function.name.warn_once(
                "curvature",
                "has no second derivative in JAX, so the solver does without its curvature, as "
                "Gauss-Newton does. It may need more iterations, and cannot tell a saddle point",
            )

    @property
    def without_curvature(self) -> list[Traced]:
        return [x for x in self.functions if x.mode is not None and not x.mode.has_curvature]

    @property
    def has_curved_rows(self) -> bool:
        return any(rows.function.curved for rows in self.blocks if rows.function)

    @property
    def costs(self) -> list[Traced]:
        return [cost for cost in (self.cost, self.coupling_cost, self.terminal_cost) if cost]

    @property
    def functions(self) -> list[Traced]:
        return [*self.costs, self.dynamics, *(x.function for x in self.blocks if x.function)]

    def bounds(self, leaves: ParameterLeaves) -> RowBounds:
        free = np.array([-np.inf, np.inf, 0.0, 0.0])[: 3 + self.priced, None]
        parts: list[Any] = [np.zeros((self.horizon + 1, len(free), 0))]
        for rows in self.blocks:
            whole: Any = np.tile(free, (self.horizon + 1, 1, len(rows.columns)))
            if rows.fixed_bounds is not None:
                whole[rows.stages] = rows.fixed_bounds
            else:
                given = jax.vmap(rows.bounds, (None, 0))(leaves, jnp.asarray(rows.stages))
                some = len(rows.stages) <= self.horizon
                whole = jnp.asarray(whole).at[as_slice(rows.stages)].set(given) if some else given
            parts.append(whole)
        # XLA would compile a kernel for each step, and run it in every call.
        xp = np if all(isinstance(part, np.ndarray) for part in parts) else jnp
        fields = xp.moveaxis(xp.concatenate(parts, axis=2), 1, 0)
        lower, upper, inverse_weight, *price = map(jnp.asarray, fields)
        return RowBounds(lower, upper, inverse_weight, price[0] if price else None, self.cones)

    def to_columns(self, per_row: jax.Array) -> jax.Array:
        """From the QP's rows to the user's order, with zeros for rows that the QP leaves out."""
        source = np.full(len(self.column_names), self.rows)
        source[self.columns] = np.arange(self.rows)
        if len(source) > self.rows:
            per_row = jnp.pad(per_row, ((0, 0), (0, 1)))
        return per_row[:, as_slice(source)]

    def from_columns(self, per_column: jax.Array) -> jax.Array:
        return per_column[:, as_slice(self.columns)]

    def _trace(
        self,
        tracing: Tracing,
        name: Name,
        function: Callable[..., jax.Array],
        stages: np.ndarray,
        vectors: int,
    ) -> Traced:
        def of_scaled(*arguments: PyTree) -> jax.Array:
            stages = [scaled(z, self.scale) for z in arguments[:vectors]]
            halves = [half for z in stages for half in (z[: self.states], z[self.states :])]
            return function(*halves, *arguments[vectors:])

        return tracing.trace(name, of_scaled, stages, *[self.variables] * vectors)

    def _trace_rows(self, tracing: Tracing, index: int, constraint: Constraint) -> Rows:
        name = f"constraints[{index}]" + (f" ({constraint.name})" if constraint.name else "")
        simple = constraint.fn in (the_state, the_control)
        title = tracing.name(name if simple else describe(name, constraint.fn))
        function, stages = None, constraint.stage_indices(self.horizon)
        cones: list[int] = []
        if simple:
            variables = np.split(np.arange(self.variables), [self.states])[
                constraint.fn is the_control
            ]
            size = len(variables)
            kept = np.flatnonzero(_may_bind(constraint, name, size))
            variables = variables[kept]
            scale = self.scale[variables]
        else:
            is_cone = isinstance(constraint, Cone)
            rows = _cones(name, constraint.fn, cones) if is_cone else _vector(name, constraint.fn)
            function = self._trace(tracing, title, rows, stages, 1)
            size = function.size
            kept, variables, scale = np.arange(size), np.zeros(0, int), np.ones(size)
        _warn_of_mistakes(title, constraint, function)

        def bounds(p: object, t: jax.Array | None, xp: ModuleType = jnp) -> Any:
            def field(label: str, otherwise: float = np.inf) -> Any:
                given = getattr(constraint, label)
                given = otherwise if given is None else given
                if callable(given):
                    given = call_user(f"{label} of {name}", given, "p, t", p, t)
                value = xp.asarray(given, xp.float64)
                check_fits(name, label, value.shape, len(cones) or size)
                if cones:
                    return xp.repeat(xp.broadcast_to(value, len(cones)), cones[0])
                return xp.broadcast_to(value, (size,))[as_slice(kept)]

            lower, upper = field("lower") / scale, field("upper") / scale
            if cones:
                lower = xp.where(kept % cones[0] == 0, lower, -np.inf)
            weight = field("slack_weight", np.inf if constraint.slack_price is None else 0.0)
            price = field("slack_price", 0.0) * scale if self.priced else None
            return xp.stack([lower, upper, *_penalty(weight * scale**2, price, xp)])

        columns = len(self.column_names) + kept
        self.column_names += [f"{name} row {row}" for row in range(size)]
        given = constraint.lower, constraint.upper, constraint.slack_weight, constraint.slack_price
        sources = "".join(describe("", source) for source in filter(callable, given))
        traced_bounds = tracing.trace(tracing.name(f"a bound of {name}{sources}"), bounds, stages)
        with np.errstate(all="ignore"):
            fixed = (
                None if is_traced(given) or any(map(callable, given)) else bounds(None, None, np)
            )
        return Rows(
            title, function, variables, traced_bounds, stages, columns, scale, tuple(cones), fixed
        )


def _penalty(weight: jax.Array, price: jax.Array | None, xp: ModuleType) -> list[jax.Array]:
    """The inverse weight, which is NaN for a negative weight or price; and any price."""
    inverse_weight = xp.where(weight < 0, np.nan, 1 / (weight + _SMALLEST_WEIGHT))
    if price is None:
        return [inverse_weight]
    inverse_weight *= xp.where(price >= 0, price < np.inf, np.nan)
    return [inverse_weight, xp.where(inverse_weight > 0, price, 0.0)]


def _scalar(name: Name, part: str, function: Callable[..., object]) -> Callable[..., jax.Array]:
    def checked(*arguments: PyTree) -> jax.Array:
        value = _result(part, function, arguments)
        if value.size != 1:
            raise ValueError(f"{part} must return one number, but returns shape {value.shape}")
        if value.dtype == bool:
            name.warn_once(
                "boolean", "returns a boolean, which has no slope for the solver to follow"
            )
        return value.reshape(())

    return checked


def _vector(part: str, function: Callable[..., object]) -> Callable[..., jax.Array]:
    def checked(*arguments: PyTree) -> jax.Array:
        value = _result(part, function, arguments)
        if value.ndim > 1:
            raise ValueError(f"{part} must return a number or a vector, not shape {value.shape}")
        return value.reshape(value.size)

    return checked


def _cones(
    part: str, function: Callable[..., object], sizes: list[int]
) -> Callable[..., jax.Array]:
    """Tracing it fills in `sizes`."""

    def checked(*arguments: PyTree) -> jax.Array:
        found = call_user(part, function, "x, u, p, t", *arguments)
        is_pair = isinstance(found, tuple | list) and found and jnp.asarray(found[0]).ndim == 0
        value = jnp.hstack(found) if is_pair else jnp.asarray(found)  # a may be one vector
        if value.ndim not in (1, 2) or value.shape[-1] < 2:
            raise ValueError(
                f"{part} must return (b, a1, a2, ...) with at least two entries, or a matrix with "
                f"such rows, not shape {value.shape}"
            )
        sizes[:] = [value.shape[-1]] * (value.size // value.shape[-1])
        return value.ravel()

    return checked


def _result(part: str, function: Callable[..., object], arguments: tuple[PyTree, ...]) -> jax.Array:
    expected = "x, u, p, t" if len(arguments) == 4 else "x, u, x_next, u_next, p, t"
    return jnp.asarray(call_user(part, function, expected, *arguments))


def _warn_of_mistakes(name: Name, constraint: Constraint, function: Traced | None) -> None:
    if function and function.has_a_comparison_as_an_entry():
        name.warn_once(
            "boolean",
            "returns a boolean, or a number that only a boolean or an integer sets. That has no "
            "slope, so the solver cannot enforce it. Return the quantity and give its bound: "
            "Constraint(lambda x, u, p, t: u[0], lower=-0.1)",
        )
    elif lacks_bounds(constraint):
        name.warn_once("bounds", "has no bound, so it has no effect: give lower, upper or both")


def check_fits(name: str, label: str, shape: tuple[int, ...], size: int) -> None:
    if shape not in ((), (1,), (size,)):
        raise ValueError(
            f"{label} of {name} has shape {shape}, but the constraint has shape ({size},); "
            "for a value that changes along the horizon, give a function of (p, t)"
        )


def _may_bind(constraint: Constraint, name: str, size: int) -> np.ndarray:
    binds = np.zeros(size, bool)
    for label, free in (("lower", -np.inf), ("upper", np.inf)):
        bound = known_value(label, getattr(constraint, label))
        if bound is not None:
            check_fits(name, label, bound.shape, size)
        binds |= bound is None or bound != free
    return binds
