"""A pytree as one array of float64, since each array costs a compiled call some microseconds."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.common.trees import PyTree

_MOST_FUSED = 8  # XLA makes one kernel of a concatenation and its operands, up to this many


class Packing(NamedTuple):
    """Where each leaf of one lane's tree lies. A batch has a row for each lane."""

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    ends: tuple[int, ...]

    @classmethod
    def of(cls, shapes: PyTree) -> "Packing":
        """For a result of `jax.eval_shape`."""
        leaves, structure = jax.tree.flatten(shapes)
        ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves])
        return cls(structure, tuple(leaves), tuple(ends.tolist()))

    def fits(self, tree: PyTree, lanes: tuple[int, ...]) -> bool:
        leaves, structure = jax.tree.flatten(tree)
        shapes = [lanes + leaf.shape for leaf in self.leaves]
        return structure == self.structure and list(map(np.shape, leaves)) == shapes

    def pack(self, tree: PyTree) -> jax.Array:
        """One lane's."""
        parts = [jnp.ravel(x).astype(float) for x in jax.tree.leaves(tree)]
        groups = [parts[i : i + _MOST_FUSED] for i in range(0, len(parts), _MOST_FUSED)]
        # Without the barrier it would join the groups again, and make a kernel of each leaf.
        return jnp.concatenate(jax.lax.optimization_barrier(list(map(jnp.concatenate, groups))))

    def pack_on_host(self, tree: PyTree, lanes: tuple[int, ...]) -> np.ndarray:
        leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]
        return np.concatenate([leaf.reshape(*lanes, -1) for leaf in leaves], axis=-1)

    def unpack(self, packed: jax.Array | np.ndarray) -> PyTree:
        """Into arrays of the same kind."""
        lanes, spans = packed.shape[:-1], zip((0, *self.ends), self.ends, self.leaves, strict=False)
        leaves = [packed[..., a:b].reshape(lanes + x.shape).astype(x.dtype) for a, b, x in spans]
        return jax.tree.unflatten(self.structure, leaves)
