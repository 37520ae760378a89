"""Runs the code of one lane on meshes whose shardings JAX keeps in its arrays' types.

These are `shard_map`, where a type names the axes along which an array varies, and meshes with
explicit axes. A loop must not change the types of its carry, and ours start from constants.
"""

from collections.abc import Callable, Iterable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax

from turbompc_gym.common.trees import PyTree

from .jax_internals import (
    Primitive,
    ShapedArray,
    Tracer,
    ad,
    batching,
    eval_jaxpr,
    mlir,
    varying_axes,
    with_varying_axes,
)

Function = TypeVar("Function", bound=Callable[..., Any])
Arrays = list[jax.Array]


def on_any_mesh(function: Function) -> Function:
    """Traces a function on plain types, whatever the mesh. It must not communicate."""

    @wraps(function)
    def wrapped(*arguments: PyTree, **keywords: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Tracer)}
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in traced.values())
        mesh = next((mesh for mesh in meshes if not mesh.empty), None)
        if mesh is None or mesh.are_all_axes_auto:
            return function(*arguments, **keywords)

        def of_traced(arrays: Arrays) -> PyTree:
            values = dict(zip(traced, arrays, strict=True))
            filled = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
            given, named = jax.tree.unflatten(structure, filled)
            return function(*given, **named)

        call: Callable[[Arrays], PyTree] = partial(_as_if_unvarying, of_traced)
        if not mesh.explicit_axes:
            return call(list(traced.values()))
        with jax.sharding.use_abstract_mesh(mesh):
            call = jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=jax.P())
            return call(list(traced.values()))

    return cast(Function, wrapped)


def check_unvarying(array_types: Iterable[ShapedArray]) -> None:
    """Inside `on_any_mesh`, only a closure can bring in an array that varies."""
    if any(map(varying_axes, array_types)):
        raise TypeError(
            "under shard_map, the problem's functions close over a value that differs between "
            "devices: pass it in params, or give shard_map check_vma=False"
        )


def _as_if_unvarying(function: Callable[[Arrays], PyTree], arrays: Arrays) -> PyTree:
    """The results vary along every axis that an argument does."""
    axes = frozenset().union(*(varying_axes(jax.typeof(array)) for array in arrays))
    if not axes:
        return function(arrays)

    def enter(array: jax.Array) -> jax.Array:
        if not isinstance(array, Tracer):
            return array
        # The transpose of this cast sums a shared parameter's gradient over the devices.
        missing = tuple(axes - varying_axes(jax.typeof(array)))
        return _retype.bind(jax.lax.pcast(array, missing, to="varying"), varying=frozenset())

    # What the function closes over needs that sum too, and only tracing brings it to light.
    arrays = list(map(enter, arrays))
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(arrays)
    check_unvarying(map(jax.typeof, closed.consts))
    results = eval_jaxpr(closed.jaxpr, list(map(enter, closed.consts)), *arrays)
    marked = [_retype.bind(result, varying=axes) for result in results]
    return jax.tree.unflatten(jax.tree.structure(shapes), marked)


def _transpose_retype(
    cotangent: jax.Array, array: ad.UndefinedPrimal, *, varying: frozenset[str]
) -> Arrays:
    return [_retype.bind(cotangent, varying=varying_axes(array.aval))]


_retype = Primitive("turbompc_retype")
_retype.def_impl(lambda array, varying: array)
_retype.def_abstract_eval(with_varying_axes)
ad.deflinear2(_retype, _transpose_retype)
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda context, array, varying: [array])
