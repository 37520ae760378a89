"""Which entries a gather reads and a scatter writes, as XLA defines it."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from turbompc_gym.common.arguments import Arguments

MISSING = -1  # the address of an entry that is filled in or dropped


def gather_addresses(shape: Sequence[int], indices: np.ndarray, params: Arguments) -> np.ndarray:
    """For each entry of the result, its position in the flattened operand."""
    numbers = params["dimension_numbers"]
    return _addresses(
        shape,
        indices,
        params["slice_sizes"],
        numbers.start_index_map,
        dict(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)),
        numbers.collapsed_slice_dims,
        numbers.offset_dims,
        clamped=params["mode"].name != "FILL_OR_DROP",
    )


def scatter_addresses(
    shape: Sequence[int], indices: np.ndarray, updates: Sequence[int], params: Arguments
) -> np.ndarray:
    """For each entry of updates of this shape, its position in the flattened operand."""
    numbers = params["dimension_numbers"]
    batching = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
    return _addresses(
        shape,
        indices,
        scatter_window(len(shape), updates, numbers),
        numbers.scatter_dims_to_operand_dims,
        dict(zip(*batching, strict=True)),
        numbers.inserted_window_dims,
        numbers.update_window_dims,
        clamped=params["mode"].name == "CLIP",
    )


def scatter_window(
    rank: int, updates: Sequence[int], numbers: jax.lax.ScatterDimensionNumbers
) -> list[int]:
    """The size, along each axis of the operand, of what one index writes."""
    sizes = (updates[axis] for axis in numbers.update_window_dims)
    single = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
    return [1 if axis in single else next(sizes) for axis in range(rank)]


def _addresses(
    shape: Sequence[int],
    indices: np.ndarray,
    window: Sequence[int],
    indexed: Sequence[int],
    batched: Mapping[int, int],
    collapsed: Sequence[int],
    window_axes: Sequence[int],
    clamped: bool,
) -> np.ndarray:
    batch = indices.shape[:-1]
    starts = np.zeros((*batch, len(shape)), int)
    starts[..., list(indexed)] = indices
    for axis, source in batched.items():
        starts[..., axis] = np.indices(batch)[source]
    inside = np.clip(starts, 0, np.subtract(shape, window).astype(int))
    strides = np.cumprod([1, *shape[:0:-1]])[::-1][: len(shape)]
    offsets = np.tensordot(strides, np.indices(tuple(window)), 1).squeeze((*collapsed, *batched))
    addresses = np.array(np.add.outer(inside @ strides, offsets))
    if not clamped:
        addresses[(inside != starts).any(axis=-1)] = MISSING
    return np.moveaxis(addresses, range(len(batch), addresses.ndim), window_axes)
