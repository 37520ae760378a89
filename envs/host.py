"""Physics outside JAX, as a part of an ordinary task."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.common.trees import PyTree


def on_host(function: Callable[..., PyTree], result_like: PyTree, *arguments: PyTree) -> PyTree:
    """Call a batched NumPy function from the JAX code of one lane.

    However the caller is batched, `function` is called once, with exactly one leading axis on
    every array of `arguments`, and returns `result_like`'s pytree with that axis too. It must be
    pure. This works under `jit`, `vmap` and `scan`, but has no derivative: a task that uses it
    sets `differentiable = False`.
    """
    arguments = jax.tree.map(jnp.asarray, arguments)
    shapes = [leaf.shape for leaf in jax.tree.leaves(arguments)]
    results = jax.eval_shape(lambda tree: tree, result_like)

    def call(*batched: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(batched)
        lanes = leaves[0].shape[: leaves[0].ndim - len(shapes[0])]
        count = int(np.prod(lanes))
        rows = [np.asarray(x).reshape(count, *s) for x, s in zip(leaves, shapes, strict=True)]
        return jax.tree.map(
            lambda like, value: np.asarray(value, like.dtype).reshape(lanes + like.shape),
            results,
            function(*jax.tree.unflatten(structure, rows)),
        )

    return jax.pure_callback(call, results, *arguments, vmap_method="broadcast_all")
