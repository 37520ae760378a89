"""Turns a user's functions into pure ones, whose every traced input is an explicit argument."""

from collections.abc import Callable, Collection, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..api.messages import Name
from ..compiler.data import holding_data
from ..compiler.flatten import Depends, Operation, Value, flatten
from ..compiler.ranges import find_bad_index
from ..compiler.terms import ParameterLeaves
from ..runtime.closures import as_data
from ..runtime.jax_internals import Jaxpr, ShapedArray, Tracer, jaxprs_in_params
from .params import Params
from .traced import Constant, Data, Traced, values_of

# A larger constant is an input even if it has zeros, which are then not folded away.
_LARGEST_INLINE_CONSTANT = 4096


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
        constants = self._with_data(closed.jaxpr, list(map(self._place, closed.consts)))
        traced = Traced(name, len(self._traced), closed.jaxpr, constants, len(numbers))
        self._traced.append((traced, stages))
        return traced

    def warn_of_bad_indices(self) -> None:
        leaves = (*self._numbers, *self.closed_over)
        for traced, stages in self._traced:
            constants, inputs = traced.values
            places = [*traced.constants, *range(traced.leaf_count)]
            integers = {
                value: leaves[place]
                for value, place in zip([*constants, *inputs], places, strict=False)
                if isinstance(place, int) and _is_known_integer(leaves[place])
            }
            pairs = zip(constants, traced.constants, strict=True)
            given = integers | {x: c.numbers for x, c in pairs if isinstance(c, Data)}
            if fault := find_bad_index(traced.jaxpr, constants, inputs, given, stages):
                traced.name.warn_once("index", fault)

    def structural_integers(self) -> set[int]:
        """The leaves that are integers, and count a loop or act on the variables as integers.

        Traced, an index or an exponent would be slower, and a loop would have no gradient.
        """
        places = [i for i in range(len(self._params.leaves)) if i not in self._held]
        found: set[int] = set()
        for traced, _ in self._traced:
            constants, inputs = traced.values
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

    def _with_data(
        self, jaxpr: Jaxpr, constants: Sequence[int | np.ndarray]
    ) -> tuple[Constant, ...]:
        """Moves the constants that only hold data into one new leaf."""
        values, inputs = values_of(jaxpr, constants, len(self._numbers))
        data = holding_data(jaxpr, values, inputs)
        leaf, parts = len(self._numbers) + len(self.closed_over), list[np.ndarray]()

        def placed(value: Value, constant: int | np.ndarray) -> Constant:
            if value not in data:
                return constant
            parts.append(value.constant.ravel())
            return Data(leaf, sum(map(len, parts[:-1])), value.constant)

        placed_constants = tuple(map(placed, values, constants))
        if parts:
            self.closed_over.append(as_data(np.concatenate(parts)))
        return placed_constants

    def _place(self, constant: jax.Array) -> int | np.ndarray:
        if not isinstance(constant, Tracer) and _is_small_and_plain(constant):
            return np.array(constant)
        if not any(constant is known for known in self.closed_over):
            self.closed_over.append(constant)
        place = next(i for i, known in enumerate(self.closed_over) if constant is known)
        return len(self._numbers) + place


def _is_integer(array: jax.Array | ShapedArray) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.integer))


def _is_known_integer(array: jax.Array | ShapedArray) -> bool:
    return not isinstance(array, Tracer) and _is_integer(array)


def _is_small_and_plain(constant: jax.Array) -> bool:
    aval = jax.typeof(constant)
    if not isinstance(aval, ShapedArray):
        return False
    is_key = jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)
    return not is_key and np.size(constant) <= _LARGEST_INLINE_CONSTANT
