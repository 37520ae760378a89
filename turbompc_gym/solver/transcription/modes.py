"""Gives both modes of differentiation to a function that JAX can differentiate in only one.

Reverse mode does not pass a `while_loop`, nor forward mode a `custom_vjp`. The mode that does pass
finds the whole Jacobian, and a product with that serves either.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from turbompc_gym.common.trees import Tree

from ..api.messages import Name
from ..runtime.jax_internals import Jaxpr, ShapedArray, jaxprs_in_params

Function = Callable[..., jax.Array]

_WITH_THEIR_OWN_RULE = ("custom_jvp_call", "custom_vjp_call", "custom_linear_solve")
_FOREIGN = {"pure_callback", "io_callback", "ffi_call"}


class Mode(NamedTuple):
    jacobian: Callable[..., Callable[..., Any]]  # `jax.jacfwd` or `jax.jacrev`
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


def in_both_modes(function: Callable[..., Tree], mode: Mode | None) -> Callable[..., Tree]:
    """For a function of arrays, whose results are real. Without curvature its Jacobian is held."""
    if mode is None:
        return function
    wrapped = jax.custom_jvp(function)

    def rule(primals: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[Tree, Tree]:
        moved = [i for i, tangent in enumerate(tangents) if _moves(tangent)]
        both = mode.jacobian(lambda *arrays: (function(*arrays),) * 2, moved, has_aux=True)
        if not moved:
            return (value := wrapped(*primals)), jax.tree.map(jnp.zeros_like, value)
        if mode.has_curvature:
            jacobians, value = in_both_modes(both, mode)(*primals)
        else:
            jacobians, value = both(*jax.lax.stop_gradient(primals))[0], wrapped(*primals)

        def change(_: jax.Array, blocks: Sequence[jax.Array]) -> jax.Array:
            pairs = zip(blocks, (tangents[i] for i in moved), strict=True)
            return reduce(jnp.add, (jnp.tensordot(block, dot, dot.ndim) for block, dot in pairs))

        return value, jax.tree.map(change, value, jacobians)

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
