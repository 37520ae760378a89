"""One of a user's functions, traced once: as a pure JAX function, and as a graph of scalars."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..api.messages import Name, SlowPathWarning
from ..compiler import builder
from ..compiler.derivatives.custom import has_slope
from ..compiler.flatten import Depends, Operation, Place, Value, flatten, run
from ..compiler.graph import DenseProducts, Unsupported
from ..compiler.guards import apply_guarded, call_guarded
from ..compiler.primitives import PLAIN_CALLS, is_on_arrays
from ..compiler.rules.table import MOVES
from ..compiler.scalarise import ScalarFunction
from ..compiler.sloped import STAGE, Source
from ..compiler.terms import VARIABLES, ParameterLeaves
from ..compiler.unused import Guard, find_guards
from ..runtime.garbage import no_collections
from ..runtime.jax_internals import Jaxpr, eval_context, eval_jaxpr
from . import degree
from .modes import Mode, in_both_modes, only_mode

T = TypeVar("T")


class Data(NamedTuple):
    """A constant that only holds data. It lies in a leaf, together with the function's others."""

    leaf: int
    first: int
    numbers: np.ndarray


Constant = int | Data | np.ndarray  # a leaf's place; data; or a value that shapes the function


def _found_once(find: Callable[["Traced"], T]) -> T:
    """A property that is cached for a function and all of its copies."""

    def read(self: "Traced") -> T:
        if find not in self.found:
            with no_collections(), eval_context():  # it may be asked for under any transformation
                self.found[find] = find(self)
        return self.found[find]

    return cast(T, property(read))


@dataclass(frozen=True, eq=False)
class Traced:
    """A pure function of `(leaves, *vectors, t)` with one array as its result."""

    name: Name
    number: int  # among the functions of its problem
    jaxpr: Jaxpr
    constants: tuple[Constant, ...]
    leaf_count: int
    found: dict[object, Any] = field(default_factory=dict)

    def __call__(self, leaves: ParameterLeaves, *arguments: jax.Array) -> jax.Array:
        inputs = [*self._constant_values(leaves), *leaves[: self.leaf_count], *arguments]
        return in_both_modes(self._call, self.mode)(*inputs)

    @property
    def key(self) -> Hashable:
        """Equal for two of a problem's functions that have the same values and derivatives."""
        return self.number

    @property
    def size(self) -> int:
        return int(np.prod(self.jaxpr.outvars[0].aval.shape))  # type: ignore[attr-defined]

    @property
    def vectors(self) -> int:
        return len(self.jaxpr.invars) - self.leaf_count - 1

    @_found_once
    def polynomial(self) -> degree.Polynomial:
        inputs = [degree.CONSTANT] * self.leaf_count + [degree.VARIABLE] * self.vectors
        return degree.analyse(self.jaxpr, [*inputs, degree.TIME])[0]

    @property
    def curved(self) -> bool:
        return not degree.has_degree(self.polynomial, 1)

    def has_fixed_derivative(self, order: int) -> bool:
        """Whether the derivative of this order is the same at every point and every stage."""
        terms = self.polynomial
        return terms is not None and max(terms) <= order and not terms.get(order)

    @_found_once
    def guards(self) -> Mapping[Place, Guard]:
        return find_guards(self.jaxpr, *self.values) if self.vectors else {}

    @_found_once
    def mode(self) -> Mode | None:
        """The one mode of differentiation that JAX has for it, unless it has both."""
        inputs = [*self.values[0], *self.values[1]]
        moved = [i for i, value in enumerate(inputs) if value.depends == Depends.POINT]
        return only_mode(self.name, self.jaxpr, self._call, [x.aval for x in inputs], moved)

    @property
    def scalar(self) -> ScalarFunction | None:
        """None if it does not fit a graph."""
        return None if isinstance(self.graph_or_reason, Unsupported) else self.graph_or_reason

    @_found_once
    def graph_or_reason(self) -> ScalarFunction | Unsupported:
        constants, inputs = self.values
        *vectors, t = inputs[self.leaf_count :]
        places = {value: builder.Place(VARIABLES, shift) for shift, value in enumerate(vectors)}
        places[t] = builder.Place(STAGE, 0)
        places.update(self._leaf_places())
        try:
            return ScalarFunction(self.jaxpr, constants, inputs, places, self.number)
        except Unsupported as reason:
            return reason.with_traceback(None)

    def warn_if_slow(self) -> None:
        reason = self.graph_or_reason
        if isinstance(reason, Unsupported) and not isinstance(reason, DenseProducts):
            self.name.warn_once(
                "slow path",
                f"leaves the fast path because of {reason}. XLA evaluates it instead: the "
                "result is the same, but compiling and solving may take several times longer",
                SlowPathWarning,
            )

    def further_inputs(
        self, leaves: ParameterLeaves, stages: np.ndarray
    ) -> dict[Source, jax.Array]:
        """What XLA computes for its graph: a row for each of these stages, or one row for all."""
        if (scalar := self.scalar) is None or not scalar.further:
            return {}
        constants, inputs = self.values
        arrays = [*self._constant_values(leaves), *leaves[: self.leaf_count]]
        guards = self.guards if any(map(has_slope, scalar.further)) else {}

        def at_stage(t: jax.Array, *arrays: jax.Array) -> list[jax.Array]:
            known = {**dict(zip([*constants, *inputs], arrays, strict=False)), inputs[-1]: t}
            values = run(scalar.operations, known, scalar.further, apply_guarded(guards))
            return [jnp.asarray(value, jnp.float64).ravel() for value in values]

        def of_arrays(*arrays: jax.Array) -> list[jax.Array]:
            axes = [0 if value.depends == Depends.STAGE else None for value in scalar.further]
            found = jax.vmap(lambda t: at_stage(t, *arrays), out_axes=axes)(jnp.asarray(stages))
            return list(map(jnp.atleast_2d, found))

        found = in_both_modes(of_arrays, self.mode)(*arrays)
        return {(self.number, i): rows for i, rows in enumerate(found)}

    def reads(self, leaves: Collection[int]) -> bool:
        """Whether any of these leaves is an operand in it, or its result."""
        jaxpr = self.jaxpr
        used = {id(x) for equation in jaxpr.eqns for x in equation.invars} | {id(jaxpr.outvars[0])}
        values, variables = [*self.values[0], *self.values[1]], [*jaxpr.constvars, *jaxpr.invars]
        read = {value for value, x in zip(values, variables, strict=True) if id(x) in used}
        return any(value in read and x.source in leaves for value, x in self._leaf_places())

    def further_from(self, leaves: Collection[int]) -> set[Source]:
        """Those of its further inputs that depend on these leaves."""
        if (scalar := self.scalar) is None:
            return set()
        moving = {value for value, place in self._leaf_places() if place.source in leaves}
        for operation in scalar.operations:
            if not moving.isdisjoint(operation.operands):
                moving.update(operation.results)
        return {(self.number, i) for i, value in enumerate(scalar.further) if value in moving}

    @_found_once
    def values(self) -> tuple[list[Value], list[Value]]:
        return values_of(self.jaxpr, self.constants, self.leaf_count)

    def operations(self) -> list[Operation]:
        """With the numbers that its data hold now."""
        constants = [
            Value(value.aval, Depends.NOTHING, c.numbers) if isinstance(c, Data) else value
            for value, c in zip(self.values[0], self.constants, strict=True)
        ]
        operations: list[Operation] = []
        flatten(self.jaxpr, self.values[1], operations, constants)
        return operations

    def has_a_comparison_as_an_entry(self) -> bool:
        """Whether the variables reach some of its result only through booleans or integers."""
        constants, inputs = self.values
        operations: list[Operation] = []
        pending, seen = flatten(self.jaxpr, inputs, operations, constants, PLAIN_CALLS), set()
        sloped = {value for value in inputs if value.depends == Depends.POINT}
        for operation in operations:
            if not sloped.isdisjoint(operation.operands) or not is_on_arrays(operation.equation):
                sloped.update(x for x in operation.results if _is_inexact(x))
        while pending:
            value = pending.pop()
            if value.depends != Depends.POINT or value.made_by is None or value in seen:
                continue
            if value not in sloped:
                return True
            seen.add(value)
            if value.made_by.name in (*MOVES, "convert_element_type"):
                pending += value.made_by.operands
        return False

    def _leaf_places(self) -> list[tuple[Value, builder.Place]]:
        (constants, inputs), places = self.values, [*self.constants, *range(self.leaf_count)]
        return [
            (
                value,
                builder.Place(c.leaf, 0, c.first) if isinstance(c, Data) else builder.Place(c, 0),
            )
            for value, c in zip([*constants, *inputs], places, strict=False)
            if not isinstance(c, np.ndarray)
        ]

    def _constant_values(self, leaves: ParameterLeaves) -> list[Any]:
        def value_of(c: Constant) -> jax.Array | np.ndarray:
            if isinstance(c, Data):
                return leaves[c.leaf][c.first : c.first + c.numbers.size].reshape(c.numbers.shape)
            return leaves[c] if isinstance(c, int) else c

        return list(map(value_of, self.constants))

    def _call(self, *inputs: jax.Array) -> jax.Array:
        count = len(self.constants)
        if self.guards:
            point = slice(-1 - self.vectors, -1)
            return call_guarded(self.jaxpr, self.guards, list(inputs), point)[0]
        return eval_jaxpr(self.jaxpr, inputs[:count], *inputs[count:])[0]


def values_of(
    jaxpr: Jaxpr, constants: Sequence[Constant], leaf_count: int
) -> tuple[list[Value], list[Value]]:
    """A function's constants and its arguments, each marked with what it depends on."""
    closed_over = [
        Value(var.aval, Depends.NOTHING, c)
        if isinstance(c, np.ndarray)
        else Value(var.aval, Depends.PARAMETERS)
        for var, c in zip(jaxpr.constvars, constants, strict=True)
    ]
    variables: Sequence[Any] = jaxpr.invars
    vectors = len(variables) - leaf_count - 1
    kinds = [Depends.PARAMETERS] * leaf_count + [Depends.POINT] * vectors + [Depends.STAGE]
    return closed_over, [Value(x.aval, kind) for x, kind in zip(variables, kinds, strict=True)]


def _is_inexact(value: Value) -> bool:
    return bool(jnp.issubdtype(value.aval.dtype, jnp.inexact))
