"""The rule of a `custom_jvp` or a `custom_vjp`, as a jaxpr that finds its results' tangents."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from ...runtime.jax_internals import Jaxpr, JaxprEqn, bind
from ..flatten import Depends, Operation, Value
from ..graph import Unsupported

Arrays = list[jax.Array]


def has_slope(value: Value) -> bool:
    return value.depends != Depends.NOTHING and value.aval.dtype == np.float64


class RuleTraces:
    """Traces a rule once, however often a loop repeats its call."""

    def __init__(self) -> None:
        self._traces: dict[tuple[int, ...], tuple[Any, JaxprEqn]] = {}

    def of(self, call: Operation, operands: Sequence[Value]) -> tuple[Jaxpr, list[int]]:
        """A jaxpr of the operands and of the tangents of those that move, and which those are."""
        first = call.equation.params["num_consts"]
        moved = [i for i, value in enumerate(operands) if i >= first and has_slope(value)]
        key, avals = (id(call.equation), *moved), [value.aval for value in operands]
        if key not in self._traces:
            tangents = partial(_tangents, call.equation, moved)
            try:
                jaxpr = jax.make_jaxpr(tangents)(avals, [avals[i] for i in moved])
            except Exception as error:  # it may refuse an argument that the solver never moves
                cause = f"{type(error).__name__}: {str(error).strip().splitlines()[:1]}"
                raise Unsupported(f"a custom derivative that raises {cause}") from None
            self._traces[key] = jaxpr, call.equation  # which keeps its id from being reused
        return self._traces[key][0], moved


def _tangents(equation: JaxprEqn, moved: list[int], operands: Arrays, tangents: Arrays) -> Arrays:
    def call(*replaced: jax.Array) -> Arrays:
        given = dict(zip(moved, replaced, strict=True))
        results = bind(equation, *(given.get(i, x) for i, x in enumerate(operands)))
        return [result for result in results if result.dtype == np.float64]

    primals = [operands[i] for i in moved]
    if equation.primitive.name == "custom_jvp_call":
        return jax.jvp(call, primals, tangents)[1]
    results, pull_back = jax.vjp(call, *primals)
    return jax.linear_transpose(pull_back, results)(tuple(tangents))[0]
