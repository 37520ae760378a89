"""Gives both modes of differentiation to a function that JAX can differentiate in only one.

Reverse mode does not pass a `while_loop`, nor forward mode a `custom_vjp`. The mode that does pass
finds the whole Jacobian, and a product with that serves either.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ..api.messages import Name
from ..runtime.jax_internals import Jaxpr, ShapedArray, jaxprs_in_params

Function = Callable[..., jax.Array]

_WITH_THEIR_OWN_RULE = ("custom_jvp_call", "custom_vjp_call", "custom_linear_solve")
_FOREIGN = {"pure_callback", "io_callback", "ffi_call"}


class Mode(NamedTuple):
    jacobian: Callable[..., Function]  # `jax.jacfwd` or `jax.jacrev`
    has_curvature: bool  # whether it passes a second time


def only_mode(
    name: Name, jaxpr: Jaxpr, function: Function, types: Sequence[ShapedArray], moved: list[int]
) -> Mode | None:
    """None if nothing stands in the way of either. `function` runs the jaxpr on arrays of these
    types, of which the `moved` ones are the variables."""
    obstacles = {"while", "custom_vjp_call"} & set(_names(jaxpr, _WITH_THEIR_OWN_RULE))
    foreign = not _FOREIGN.isdisjoint(_names(jaxpr, ()))
    if not moved or not (foreign or len(obstacles) == 2):
        return Mode(jax.jacfwd if "while" in obstacles else jax.jacrev, True) if obstacles else None
    errors = []
    for jacobian in (jax.jacfwd, jax.jacrev):
        first = jacobian(function, moved)
        if (error := _failure(first, types)) is None:
            return Mode(jacobian, _failure(jacobian(first, moved), types) is None)
        errors.append(error)
    forward, reverse = (str(error).strip().splitlines()[0] for error in errors)
    raise TypeError(
        f"{name} cannot be differentiated. In forward mode: {forward} In reverse mode: {reverse} "
        "Give it a derivative with jax.custom_jvp"
    ) from errors[0]


def in_both_modes(function: Function, mode: Mode) -> Function:
    """For a function of arrays that returns a vector. Without curvature, its Jacobian is held."""
    wrapped = jax.custom_jvp(function)

    def rule(
        primals: Sequence[jax.Array], tangents: Sequence[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        moved = [i for i, tangent in enumerate(tangents) if _moves(tangent)]

        def value_and_jacobian(*arrays: jax.Array) -> jax.Array:
            twice = mode.jacobian(lambda *at: (function(*at),) * 2, moved, has_aux=True)
            blocks, value = twice(*arrays)
            return jnp.column_stack([value, *(x.reshape(len(value), -1) for x in blocks)])

        if not moved:
            return (value := wrapped(*primals)), jnp.zeros_like(value)
        if mode.has_curvature:
            both = in_both_modes(lambda *arrays: value_and_jacobian(*arrays).ravel(), mode)(
                *primals
            )
            both = both.reshape(-1, 1 + sum(primals[i].size for i in moved))
            value = both[:, 0]
        else:
            value, both = wrapped(*primals), value_and_jacobian(*jax.lax.stop_gradient(primals))
        return value, both[:, 1:] @ jnp.concatenate([tangents[i].ravel() for i in moved])

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _moves(tangent: jax.Array | SymbolicZero) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _failure(function: Function, types: Sequence[ShapedArray]) -> Exception | None:
    try:
        jax.eval_shape(function, *types)
    except (TypeError, ValueError, NotImplementedError) as error:
        return error
    return None


def _names(jaxpr: Jaxpr, closed: Sequence[str]) -> Iterator[str]:
    """Of its primitives, and of those inside any but the `closed` ones."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        if equation.primitive.name not in closed:
            for inner in jaxprs_in_params(equation.params):
                yield from _names(inner, closed)
