"""Operations that see a whole batch at once, however many `vmap`s built it."""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from turbompc_gym.common.trees import PyTree, Tree

from .jax_internals import NEEDS_DEVICES, Primitive, ShapedArray, ad, batching, local_target, mlir
from .native import native
from .partitioning import split_by_lanes
from .sharding import check_unvarying

# A plain shape stands for an array of float64.
Shape = tuple[int, ...] | jax.ShapeDtypeStruct

# Whether the program that is being lowered has several devices, and the compiler splits it.
_spans_devices = ContextVar("spans_devices", default=False)
_target = ContextVar[tuple[jax.Device, ...] | None]("target", default=())


class Kernel(Protocol):
    """A function of one lane's arrays."""

    @property
    def shapes(self) -> Sequence[Shape]: ...

    def run(self, platform: str, rank: int, *arrays: jax.Array) -> Sequence[jax.Array]:
        """Runs it on arrays with `rank` batch dimensions, of size 1 where an array is shared."""


class Transposable(Kernel, Protocol):
    """Its derivatives are kernels too. They take its arrays, and then further ones."""

    def pullback(self, moved: tuple[int, ...], given: tuple[int, ...]) -> Kernel:
        """From the cotangents of the `given` results to those of the `moved` arrays."""


@runtime_checkable
class Differentiable(Transposable, Protocol):
    def tangent(self, moved: tuple[int, ...]) -> Kernel:
        """From the tangents of these arrays to those of all results."""


@runtime_checkable
class Composed(Kernel, Protocol):
    """A kernel that stands for JAX's operations, and is differentiated as they are."""

    def in_jax(self, *arrays: jax.Array) -> Sequence[jax.Array]:
        """For one lane."""


def call_batched(kernel: Kernel, *arrays: ArrayLike) -> list[jax.Array]:
    """Calls the kernel once for the whole batch, when the platform is known."""
    return CALL.bind(*arrays, kernel=kernel, rank=0)


def any_lane(condition: jax.Array) -> jax.Array:
    """Whether the condition holds on any lane. It is not batched, so a `cond` on it stays one."""
    return ANY_LANE.bind(condition)


def lowered_for() -> tuple[jax.Device, ...] | None:
    """Within a kernel's `run`: this process's devices that will run it, as far as JAX says.

    It is None for a program that is exported.
    """
    return _target.get()


def batch_shape(rank: int, arrays: Sequence[jax.Array | ShapedArray]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(array.shape[:rank] for array in arrays))


def map_lanes(function: Callable[..., Tree], rank: int, *arrays: jax.Array) -> Tree:
    """Maps a function of one lane over the batch, leaving shared arrays shared."""
    if rank == 0:
        return function(*arrays)
    size = batch_shape(1, arrays)[0]
    axes = [0 if len(array) == size else None for array in arrays]
    operands = [array if len(array) == size else array[0] for array in arrays]
    return jax.vmap(partial(map_lanes, function, rank - 1), axes)(*operands)


def call_native(
    target: str,
    shapes: Sequence[Shape],
    rank: int,
    tables: Sequence[np.ndarray],
    arrays: Sequence[jax.Array],
    **attributes: float | np.integer | bytes,
) -> Sequence[jax.Array]:
    """Calls an FFI handler on constant tables and batched arrays, each device on its own lanes."""

    def call(*operands: PyTree) -> Sequence[jax.Array]:
        batch = batch_shape(rank, operands[len(tables) :])
        results = [jax.ShapeDtypeStruct(*_in_batch(batch, shape)) for shape in shapes]
        return jax.ffi.ffi_call(target, results)(*operands, rank=rank, **attributes)

    if rank > 0 and _spans_devices.get():
        return split_by_lanes(call, f"{target} {attributes}", rank, tables, arrays)
    return call(*tables, *arrays)


def with_replaced(
    function: Callable[..., Tree],
    arrays: Sequence[jax.Array],
    places: Sequence[int],
    *new: jax.Array,
) -> Tree:
    """`function(*arrays)`, with new arrays in these places."""
    replaced = dict(zip(places, new, strict=True))
    return function(*(replaced.get(i, array) for i, array in enumerate(arrays)))


def _in_batch(batch: tuple[int, ...], shape: Shape) -> tuple[tuple[int, ...], DTypeLike]:
    if isinstance(shape, tuple):
        return batch + shape, np.float64
    return batch + shape.shape, shape.dtype


def _result_types(*arrays: ShapedArray, kernel: Kernel, rank: int) -> list[ShapedArray]:
    check_unvarying(arrays)
    batch = batch_shape(rank, arrays)
    return [ShapedArray(*_in_batch(batch, shape)) for shape in kernel.shapes]


def _batch_call(
    arrays: Sequence[jax.Array], axes: Sequence[int | None], *, kernel: Kernel, rank: int
) -> tuple[list[jax.Array], list[int]]:
    leading = [
        jnp.expand_dims(array, 0) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    ]
    results = CALL.bind(*leading, kernel=kernel, rank=rank + 1)
    return results, [0] * len(results)


def _differentiate_call(
    arrays: Sequence[jax.Array], tangents: Sequence[Any], *, kernel: Kernel, rank: int
) -> tuple[list[jax.Array], list[jax.Array]]:
    moved = _not_zero(tangents)
    if isinstance(kernel, Composed):
        function = partial(with_replaced, partial(map_lanes, kernel.in_jax, rank), arrays, moved)
        return jax.jvp(function, [arrays[i] for i in moved], [tangents[i] for i in moved])
    if not isinstance(kernel, Differentiable):
        raise NotImplementedError(f"{type(kernel).__name__} has no derivative")
    given = [*arrays, *(tangents[i] for i in moved)]
    results = CALL.bind(*arrays, kernel=kernel, rank=rank)
    return results, CALL.bind(*given, kernel=kernel.tangent(moved), rank=rank)


def _transpose_call(
    cotangents: Sequence[Any], *arrays: Any, kernel: Transposable, rank: int
) -> list[jax.Array | None]:
    """The call is linear in the arrays that have no value, so zeros can stand for them."""
    unknown = {i: x.aval for i, x in enumerate(arrays) if ad.is_undefined_primal(x)}
    results: dict[int, jax.Array] = {}
    if given := _not_zero(cotangents):
        zeros = {i: jnp.zeros(aval.shape, aval.dtype) for i, aval in unknown.items()}
        known = [zeros.get(i, array) for i, array in enumerate(arrays)]
        pullback = kernel.pullback(tuple(unknown), given)
        found = CALL.bind(*known, *(cotangents[i] for i in given), kernel=pullback, rank=rank)
        for (i, aval), of_lanes in zip(unknown.items(), found, strict=True):
            shared = tuple(axis for axis in range(rank) if aval.shape[axis] == 1)
            results[i] = of_lanes.sum(shared, keepdims=True)
    return [results.get(i) for i in range(len(arrays))]


def _not_zero(tangents: Sequence[Any]) -> tuple[int, ...]:
    real = (not isinstance(x, ad.Zero) and x.dtype != jax.dtypes.float0 for x in tangents)
    return tuple(i for i, moves in enumerate(real) if moves)


def _lower_call(platform: str, context: Any, *operands: object, kernel: Kernel, rank: int) -> Any:
    arrays = (*context.avals_in, *context.avals_out)
    needed = sum(8 * math.prod(array.shape) for array in arrays)
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    if platform == "cpu" and needed > devices * native.physical_memory():
        raise MemoryError(
            f"this solve needs at least {needed / 2**30:,.0f} GiB, and the machine has "
            f"{native.physical_memory() / 2**30:,.0f} GiB of memory: use a smaller batch or horizon"
        )
    tokens = _spans_devices.set(devices > 1), _target.set(local_target(context))
    try:
        return mlir.lower_fun(partial(kernel.run, platform, rank))(context, *operands)
    finally:
        _spans_devices.reset(tokens[0])
        _target.reset(tokens[1])


def _run_eagerly(*arrays: jax.Array, kernel: Kernel, rank: int) -> list[jax.Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(CALL.bind, kernel=kernel, rank=rank))(*arrays)


CALL = Primitive("turbompc_call")
CALL.multiple_results = True
CALL.def_impl(_run_eagerly)
CALL.def_abstract_eval(_result_types)
NEEDS_DEVICES.add(CALL)
batching.primitive_batchers[CALL] = _batch_call
ad.primitive_jvps[CALL] = _differentiate_call
ad.primitive_transposes[CALL] = _transpose_call
mlir.register_lowering(CALL, partial(_lower_call, "other"))
mlir.register_lowering(CALL, partial(_lower_call, "cpu"), platform="cpu")
mlir.register_lowering(CALL, partial(_lower_call, "cuda"), platform="cuda")

ANY_LANE = Primitive("turbompc_any_lane")
ANY_LANE.def_impl(jnp.any)
ANY_LANE.def_abstract_eval(lambda condition: ShapedArray((), np.bool_))
batching.primitive_batchers[ANY_LANE] = lambda arrays, axes: (ANY_LANE.bind(*arrays), None)
mlir.register_lowering(ANY_LANE, mlir.lower_fun(jnp.any, multiple_results=False))
