"""Compiles functions so that data which they close over are inputs, and not constants.

XLA's compilation cache then serves the same program for any other numbers.
"""

from collections.abc import Callable
from functools import partial
from weakref import WeakValueDictionary

import jax
import numpy as np

from turbompc_gym.common.trees import PyTree

from .jax_internals import eval_context, eval_jaxpr

Function = Callable[..., PyTree]

_data: WeakValueDictionary[int, jax.Array] = WeakValueDictionary()


def as_data(array: np.ndarray) -> jax.Array:
    """A copy that `jit_with_data` makes an input. Anywhere else it is an ordinary constant."""
    with eval_context():
        copy = jax.device_put(np.array(array))
    _data[id(copy)] = copy
    return copy


def jit_with_data(function: Function) -> Function:
    """`jax.jit(function)`, whose inputs include the data that its first call closes over."""
    trace = jax.make_jaxpr(function, return_shape=True)
    data: list[jax.Array] | None = None

    def with_data(inputs: list[jax.Array], *arguments: PyTree) -> PyTree:
        def input_for(constant: jax.Array) -> jax.Array:
            pairs = list(zip(data or [], inputs, strict=True)) if id(constant) in _data else []
            same = [x for known, x in pairs if known is constant]
            same = same or [x for known, x in pairs if np.array_equal(known, constant)]
            return same[0] if same else constant

        closed, shapes = trace(*arguments)  # which JAX has cached, for the first call
        constants = list(map(input_for, closed.consts))
        results = eval_jaxpr(closed.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    compiled = jax.jit(with_data)

    def call(*arguments: PyTree) -> PyTree:
        nonlocal data
        if data is None:
            data = [constant for constant in trace(*arguments)[0].consts if id(constant) in _data]
        return compiled(data, *arguments)

    return call


def traced_once(function: Function, *examples: PyTree) -> Function:
    """`jax.jit(function)` for arguments like these, which leaves what it closes over in sight of
    an outer trace."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    compiled, structure = jax.jit(partial(eval_jaxpr, closed.jaxpr)), jax.tree.structure(shapes)

    def call(*arguments: PyTree) -> PyTree:
        return jax.tree.unflatten(structure, compiled(closed.consts, *jax.tree.leaves(arguments)))

    return call
