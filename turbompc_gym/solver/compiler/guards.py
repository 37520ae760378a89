"""Rewrites a function so that its unused entries spoil neither its value nor its derivatives.

Where all numbers are finite, nothing changes: a guard only stops derivatives that are zero anyway,
and replaces the NaN or infinity that a constant zero or a false boolean is about to multiply.
"""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.jax_internals import Jaxpr, JaxprEqn, bind
from .flatten import Operation, Place, interpret
from .primitives import PLAIN_CALLS
from .unused import Guard

Arrays = list[jax.Array]


def call_guarded(
    jaxpr: Jaxpr, guards: Mapping[Place, Guard], inputs: list[jax.Array], point: slice
) -> list[jax.Array]:
    """The inputs begin with the constants, and their slice `point` holds the variables."""
    at_rest: dict[Place, jax.Array] = {}
    if any(guard.fixed is not None for guard in guards.values()):
        # An entry that does not depend on the point is taken from a call that cannot see it move.
        resting = inputs.copy()
        resting[point] = jax.lax.stop_gradient(resting[point])
        _Interpreter(guards, at_rest).call(jaxpr, resting)
    return _Interpreter(guards, at_rest).call(jaxpr, inputs)


def apply_guarded(guards: Mapping[Place, Guard]) -> Callable[[Operation, Arrays], Arrays]:
    """For operations that do not depend on the point, one at a time."""
    interpreter = _Interpreter(guards, {})
    return lambda step, operands: interpreter.apply(step.equation, operands, step.place)


class _Interpreter:
    def __init__(self, guards: Mapping[Place, Guard], at_rest: dict[Place, jax.Array]) -> None:
        self._guards, self._at_rest = guards, at_rest
        self._opened = {place[:depth] for place in guards for depth in range(1, len(place))}

    def call(self, jaxpr: Jaxpr, inputs: Sequence[jax.Array], place: Place = ()) -> list[jax.Array]:
        def apply(position: int, equation: JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
            if (here := (*place, position)) in self._opened:
                body = equation.params[PLAIN_CALLS[equation.primitive.name]]
                inner, constants = getattr(body, "jaxpr", body), getattr(body, "consts", ())
                return self.call(inner, [*constants, *operands], here)
            return self.apply(equation, operands, here)

        return list(map(interpret(jaxpr, inputs, apply), jaxpr.outvars))

    def apply(self, equation: JaxprEqn, operands: Arrays, place: Place) -> Arrays:
        if place not in self._guards:
            return bind(equation, *operands)
        used, zeroed, fixed, flag = self._guards[place]
        if place in self._at_rest and fixed is not None:
            used = [mask if mask is None else mask & ~fixed for mask in used]
        name = equation.primitive.name
        for i, mask in enumerate(used):
            if mask is not None and jnp.issubdtype(jnp.result_type(operands[i]), np.floating):
                stand_in = _stand_in(name, i, operands[i], ~mask if zeroed is None else zeroed)
                operands[i] = jnp.where(mask, operands[i], stand_in)
        if flag is None:
            results = bind(equation, *operands)
        else:
            chosen = jnp.where(operands[flag] != 0, operands[1 - flag], np.float64(0))
            results = [chosen if name == "mul" else chosen.sum()]
        if zeroed is None:
            return results
        result = jnp.where(np.asarray(used[0]), results[0], jax.lax.stop_gradient(results[0]))
        if fixed is not None:
            result = jnp.where(fixed, self._at_rest.setdefault(place, result), result)
        return [result]


def _stand_in(name: str, position: int, operand: jax.Array, zeroed: np.ndarray) -> jax.Array:
    """The operand with no derivative, and with no entry that would spoil a product with zero."""
    operand = jax.lax.stop_gradient(operand)
    if name == "div" and position == 1 and zeroed.any():
        return jnp.where(~zeroed | (jnp.abs(operand) > 0), operand, 1.0)
    if name in ("mul", "dot_general", "cumprod", "reduce_prod") and zeroed.any():
        return jnp.where(~zeroed | jnp.isfinite(operand), operand, 1.0)
    return operand
