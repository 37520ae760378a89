"""Splits a batched native call between devices, so that each device solves its own lanes."""

import hashlib
from collections.abc import Callable, Sequence

import jax
import numpy as np

from turbompc_gym.common.trees import PyTree

from .jax_internals import custom_partitioning

Call = Callable[..., Sequence[jax.Array]]


def split_by_lanes(
    call: Call, identity: str, rank: int, tables: Sequence[np.ndarray], arrays: Sequence[jax.Array]
) -> Sequence[jax.Array]:
    """`call(*tables, *arrays)`, which the compiler may run on any block of the batch.

    The compiler sees `call` only as a memory address. `identity` tells it apart from other calls,
    so that the compilation cache cannot hand back a program with another call's settings.
    """
    tables = [np.frombuffer(hashlib.sha256(identity.encode()).digest(), np.uint8), *tables]

    def local(_: jax.Array, *operands: jax.Array) -> Sequence[jax.Array]:
        return tuple(call(*operands))

    def partition(mesh: jax.sharding.Mesh, operands: PyTree, results: PyTree) -> PyTree:
        return mesh, local, *jax.tree.map(lambda array: array.sharding, (results, operands))

    results = jax.eval_shape(local, *tables, *arrays)
    batch = results[0].shape[:rank]
    whole: list[str] = []

    def factors(array: jax.Array | np.ndarray, batched: bool) -> str:
        names = []
        for axis, size in enumerate(array.shape):
            if batched and axis < rank and size == batch[axis]:
                names.append(f"lanes{axis}")
            else:
                names.append(f"whole{len(whole)}")
                whole.append(names[-1])
        return " ".join(names)

    inputs = [factors(table, False) for table in tables] + [factors(a, True) for a in arrays]
    outputs = [factors(result, True) for result in results]
    split = custom_partitioning(local)
    split.def_partition(
        partition,
        sharding_rule=f"{', '.join(inputs)} -> {', '.join(outputs)}",
        need_replication_factors=tuple(whole),
    )
    return split(*tables, *arrays)
