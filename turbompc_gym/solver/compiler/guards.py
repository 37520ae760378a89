"""Rewrites a function so that its unused entries spoil neither its value nor its derivatives.

Where all numbers are finite, nothing changes: a guard only stops derivatives that are zero anyway,
and replaces the NaN or infinity that a constant zero or a false boolean is about to multiply.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .flatten import Place, bind
from .primitives import PLAIN_CALLS
from .unused import Guard


def call_guarded(
    jaxpr: Any,
    guards: Mapping[Place, Guard],
    constants: Sequence[Any],
    arguments: Sequence[Any],
    point: slice,
) -> list[Any]:
    """`eval_jaxpr` with guards. The slice `point` of the arguments holds the variables."""
    at_rest: dict[Place, Any] = {}
    if any(guard.fixed is not None for guard in guards.values()):
        # An entry that does not depend on the point is taken from a call that cannot see it move.
        resting = list(arguments)
        resting[point] = jax.lax.stop_gradient(resting[point])
        _Interpreter(guards, at_rest).call(jaxpr, constants, resting, ())
    return _Interpreter(guards, at_rest).call(jaxpr, constants, arguments, ())


class _Interpreter:
    def __init__(self, guards: Mapping[Place, Guard], at_rest: dict[Place, Any]) -> None:
        self._guards, self._at_rest = guards, at_rest
        self._opened = {place[:depth] for place in guards for depth in range(1, len(place))}

    def call(
        self, jaxpr: Any, constants: Sequence[Any], arguments: Sequence[Any], place: Place
    ) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for position, equation in enumerate(jaxpr.eqns):
            operands, here = [read(atom) for atom in equation.invars], (*place, position)
            if here in self._opened:
                body = equation.params[PLAIN_CALLS[equation.primitive.name]]
                inner, consts = getattr(body, "jaxpr", body), getattr(body, "consts", ())
                results = self.call(inner, consts, operands, here)
            elif here in self._guards:
                results = self._guarded(equation, operands, here)
            else:
                results = bind(equation, *operands)
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _guarded(self, equation: core.JaxprEqn, operands: list[Any], place: Place) -> list[Any]:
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


def _stand_in(name: str, position: int, operand: Any, zeroed: np.ndarray) -> jax.Array:
    """The operand with no derivative, and with no entry that would spoil a product with zero."""
    operand = jax.lax.stop_gradient(operand)
    if name == "div" and position == 1 and zeroed.any():
        return jnp.where(~zeroed | (jnp.abs(operand) > 0), operand, 1.0)
    if name in ("mul", "dot_general", "cumprod", "reduce_prod") and zeroed.any():
        return jnp.where(~zeroed | jnp.isfinite(operand), operand, 1.0)
    return operand
