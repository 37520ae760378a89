"""Turns a user's functions into pure ones, whose every traced input is an explicit argument."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..api.messages import Name
from ..compiler.flatten import Depends, Operation, Place, Value, flatten
from ..compiler.guards import call_guarded
from ..compiler.primitives import PLAIN_CALLS, is_on_arrays
from ..compiler.ranges import find_bad_index
from ..compiler.rules import MOVES
from ..compiler.terms import ParameterLeaves
from ..compiler.unused import Guard, find_guards
from ..runtime.jax_internals import Jaxpr, ShapedArray, Tracer, eval_jaxpr, jaxprs_in_params
from . import degree
from .params import Params

# Smaller constants stay inside the functions, where their zeros can be folded away.
_LARGEST_INLINE_CONSTANT = 4096


@dataclass(frozen=True, eq=False)
class Traced:
    """A pure function of `(leaves, *vectors, t)` with one array as its result."""

    name: Name
    jaxpr: Jaxpr
    constants: tuple[int | np.ndarray, ...]  # each is a value, or its place among the leaves
    leaf_count: int
    guards: Mapping[Place, Guard]

    def __call__(self, leaves: ParameterLeaves, *arguments: jax.Array) -> jax.Array:
        constants: list[Any] = [leaves[c] if isinstance(c, int) else c for c in self.constants]
        inputs = [*leaves[: self.leaf_count], *arguments]
        if self.guards:
            point = slice(-len(arguments), -1)
            return call_guarded(self.jaxpr, self.guards, [*constants, *inputs], point)[0]
        return eval_jaxpr(self.jaxpr, constants, *inputs)[0]

    @property
    def size(self) -> int:
        return int(np.prod(self.jaxpr.outvars[0].aval.shape))  # type: ignore[attr-defined]

    @cached_property
    def polynomial(self) -> degree.Polynomial:
        vectors = len(self.jaxpr.invars) - self.leaf_count - 1
        inputs = [degree.CONSTANT] * self.leaf_count + [degree.VARIABLE] * vectors
        return degree.analyse(self.jaxpr, [*inputs, degree.TIME])[0]

    @property
    def curved(self) -> bool:
        return not degree.has_degree(self.polynomial, 1)

    def has_fixed_derivative(self, order: int) -> bool:
        """Whether the derivative of this order is the same at every point and every stage."""
        terms = self.polynomial
        return terms is not None and max(terms) <= order and not terms.get(order)

    def operations(self) -> list[Operation]:
        constants, inputs = _inputs(self)
        operations: list[Operation] = []
        flatten(self.jaxpr, inputs, operations, constants)
        return operations

    def has_a_comparison_as_an_entry(self) -> bool:
        """Whether the variables reach some of its result only through booleans or integers."""
        constants, inputs = _inputs(self)
        operations: list[Operation] = []
        pending, seen = flatten(self.jaxpr, inputs, operations, constants, PLAIN_CALLS), set()
        sloped = {value for value in inputs if value.depends == Depends.POINT}
        for operation in operations:
            if not sloped.isdisjoint(operation.operands) or not is_on_arrays(operation.equation):
                sloped.update(x for x in operation.results if _is_inexact(x.aval))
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


class Tracing:
    """Traces the functions of one problem, and gathers what they close over.

    The `held` leaves of the params reach the functions as they are, and the others as tracers.
    """

    def __init__(self, params: Params, held: Collection[int], told: set[str]) -> None:
        self._params, self._held, self._told = params, held, told
        self._numbers = params.numbers(held)
        self._traced: list[tuple[Traced, np.ndarray]] = []
        self.closed_over: list[jax.Array] = []

    def name(self, text: str) -> Name:
        return Name(text, self._told)

    def trace(
        self, name: Name, function: Callable[..., object], stages: np.ndarray, *sizes: int
    ) -> Traced:
        """Traces `function(*vectors, p, t)` for vectors of these sizes, to run at these stages."""

        def flat(numbers: ParameterLeaves, vectors: list[jax.Array], t: jax.Array) -> jax.Array:
            result = function(*vectors, self._params.rebuild(self._held, numbers), t)
            return jnp.asarray(result, jnp.float64)

        numbers = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self._numbers)
        vectors = [jax.ShapeDtypeStruct((size,), np.float64) for size in sizes]
        closed = jax.make_jaxpr(flat)(numbers, vectors, jax.ShapeDtypeStruct((), np.int64))
        guards: dict[Place, Guard] = {}
        traced = Traced(
            name, closed.jaxpr, tuple(map(self._place, closed.consts)), len(numbers), guards
        )
        if sizes:
            guards.update(find_guards(traced.jaxpr, *_inputs(traced)))
        self._traced.append((traced, stages))
        return traced

    def warn_of_bad_indices(self) -> None:
        leaves = (*self._numbers, *self.closed_over)
        for traced, stages in self._traced:
            constants, inputs = _inputs(traced)
            places = [*traced.constants, *range(traced.leaf_count)]
            integers = {
                value: leaves[place]
                for value, place in zip([*constants, *inputs], places, strict=False)
                if isinstance(place, int) and _is_known_integer(leaves[place])
            }
            if fault := find_bad_index(traced.jaxpr, constants, inputs, integers, stages):
                traced.name.warn_once("index", fault)

    def structural_integers(self) -> set[int]:
        """The leaves that are integers, and count a loop or act on the variables as integers.

        Traced, an index or an exponent would be slower, and a loop would have no gradient.
        """
        places = [i for i in range(len(self._params.leaves)) if i not in self._held]
        found: set[int] = set()
        for traced, _ in self._traced:
            constants, inputs = _inputs(traced)
            operations: list[Operation] = []
            flatten(traced.jaxpr, inputs, operations, constants)
            sources = {x: {i} for x, i in zip(inputs, places, strict=False) if _is_integer(x.aval)}
            for operation in operations:
                used = set().union(*(sources.get(x, ()) for x in operation.operands))
                on_point = any(x.depends == Depends.POINT for x in operation.operands)
                if on_point or any(jaxprs_in_params(operation.equation.params)):
                    found |= used
                sources |= {x: used for x in operation.results if _is_integer(x.aval)}
        return found

    def _place(self, constant: jax.Array) -> int | np.ndarray:
        if not isinstance(constant, Tracer) and _is_small_and_plain(constant):
            return np.array(constant)
        if not any(constant is known for known in self.closed_over):
            self.closed_over.append(constant)
        place = next(i for i, known in enumerate(self.closed_over) if constant is known)
        return len(self._numbers) + place


def _inputs(traced: Traced) -> tuple[list[Value], list[Value]]:
    """Its constants and its arguments, each marked with what it depends on."""
    constants = [
        Value(var.aval, Depends.PARAMETERS)
        if isinstance(c, int)
        else Value(var.aval, Depends.NOTHING, c)
        for var, c in zip(traced.jaxpr.constvars, traced.constants, strict=True)
    ]
    variables: Sequence[Any] = traced.jaxpr.invars
    vectors = len(variables) - traced.leaf_count - 1
    kinds = [Depends.PARAMETERS] * traced.leaf_count + [Depends.POINT] * vectors + [Depends.STAGE]
    return constants, [Value(var.aval, kind) for var, kind in zip(variables, kinds, strict=True)]


def _is_integer(array: jax.Array | ShapedArray) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.integer))


def _is_inexact(array: jax.Array | ShapedArray) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


def _is_known_integer(array: jax.Array | ShapedArray) -> bool:
    return not isinstance(array, Tracer) and _is_integer(array)


def _is_small_and_plain(constant: jax.Array) -> bool:
    aval = jax.typeof(constant)
    if not isinstance(aval, ShapedArray):
        return False
    is_key = jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)
    return not is_key and np.size(constant) <= _LARGEST_INLINE_CONSTANT
