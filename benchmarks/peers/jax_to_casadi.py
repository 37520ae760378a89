"""Calls a JAX function on CasADi's symbols, so that a peer gets the very model that we solve."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

_ENTRYWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "lt")},
    **{name: getattr(casadi, name) for name in ("sin", "cos", "tanh", "sqrt")},
    "div": operator.truediv,
    "abs": casadi.fabs,
    "square": lambda a: a * a,
    "convert_element_type": lambda a: a,
    "select_n": lambda condition, if_false, if_true: casadi.if_else(condition, if_true, if_false),
}
_MOVES = {"broadcast_in_dim", "concatenate", "reshape", "slice", "split", "squeeze", "stack"}
_MOVES |= {"transpose", "unstack"}


def call(function: Callable[..., jax.Array], *vectors: casadi.SX) -> casadi.SX:
    """`function` takes vectors, and its result is flattened into one."""
    traced = jax.make_jaxpr(function)(*(np.zeros(vector.numel()) for vector in vectors))
    (result,) = _evaluate(traced, [_entries(vector) for vector in vectors])
    return casadi.cse(casadi.vertcat(*map(casadi.SX, result.flat)))


def _entries(vector: casadi.SX) -> np.ndarray:
    entries = np.empty(vector.numel(), object)
    for i in range(len(entries)):
        entries[i] = vector[i]
    return entries


def _evaluate(traced: ClosedJaxpr, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """An array of symbols has the dtype object. Any other is a constant."""
    program = traced.jaxpr
    inputs = [*program.constvars, *program.invars]
    values = dict(zip(inputs, [*traced.consts, *arguments], strict=True))

    def read(variable: Any) -> np.ndarray:
        return np.asarray(variable.val if isinstance(variable, Literal) else values[variable])

    for equation in program.eqns:
        results = _apply(equation, [read(variable) for variable in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in program.outvars]


def _apply(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return _evaluate(params["jaxpr"], operands)
    if all(operand.dtype != object for operand in operands):
        return _bind(equation, operands)
    operands = [operand.astype(object) for operand in operands]
    if name in _MOVES:
        return _moved(equation, operands)
    if name == "integer_pow":
        return [_entrywise(lambda a: a ** params["y"], operands)]
    if name in _ENTRYWISE:
        return [_entrywise(_ENTRYWISE[name], operands)]
    if name == "reduce_sum":
        return [np.sum(operands[0], params["axes"], keepdims=True).squeeze(params["axes"])]
    if name == "dot_general" and not params["dimension_numbers"][1][0]:
        return [np.tensordot(*operands, params["dimension_numbers"][0])]
    raise NotImplementedError(f"JAX's {name} has no translation to CasADi")


def _bind(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    results = equation.primitive.bind(*operands, **equation.params)
    return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


def _moved(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    """JAX moves the entries' numbers, which then pick the entries."""
    entries, numbers, first = np.concatenate([operand.ravel() for operand in operands]), [], 0
    for operand in operands:
        numbers.append(first + np.arange(operand.size).reshape(operand.shape))
        first += operand.size
    return [entries[moved.ravel()].reshape(moved.shape) for moved in _bind(equation, numbers)]


def _entrywise(function: Callable[..., Any], operands: list[np.ndarray]) -> np.ndarray:
    operands = list(np.broadcast_arrays(*operands))
    result = np.empty(operands[0].shape, object)
    for index in np.ndindex(result.shape):
        result[index] = function(*(operand[index] for operand in operands))
    return result
