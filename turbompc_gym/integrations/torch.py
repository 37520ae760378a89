"""The solver inside a PyTorch network."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.common.trees import PyTree
from turbompc_gym.integrations import needs_extra

with needs_extra("torch"):
    import torch

__all__ = ["TorchFunction"]


class TorchFunction:
    """A JAX function, such as a batch of solves, as a differentiable function of tensors.

    Arguments and results are pytrees, with tensors in place of arrays. The function is compiled
    once for each set of shapes and runs in float64. Results come back on the first tensor's
    device, and floats in the widest float type among the arguments. The backward pass reuses the
    forward pass's solution. There is no second derivative.

    Args:
        function: Takes and returns pytrees of JAX arrays, and can be compiled by `jax.jit`.

    Example:
        >>> import torch
        >>> from turbompc_gym.integrations.torch import TorchFunction
        >>> x = torch.tensor(2.0, requires_grad=True)
        >>> (slope,) = torch.autograd.grad(TorchFunction(lambda x: x**3)(x), x)
        >>> float(slope)
        12.0
    """

    def __init__(self, function: Callable[..., PyTree]) -> None:
        if not callable(function):
            raise TypeError(f"expected a JAX function, not {function!r}")
        self.function = function
        self._forward = jax.jit(partial(_forward, function), static_argnums=0)
        self._backward = jax.jit(lambda pullback, cotangents: pullback(cotangents)[0])

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.function,)

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        floats = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
        dtype = reduce(torch.promote_types, floats) if floats else torch.float64
        device = tensors[0].device if tensors else torch.device("cpu")

        moving: dict[int, torch.Tensor] = {}
        if torch.is_grad_enabled():
            moving = {i: x for i, x in enumerate(leaves) if getattr(x, "requires_grad", False)}
        arrays = [_to_array(x) if isinstance(x, torch.Tensor) else x for x in leaves]
        results, pullback = self._forward((structure, tuple(moving)), arrays)

        flat, result_structure = jax.tree.flatten(results)
        backward = partial(self._backward, pullback)
        outputs = _Attach.apply(flat, backward, dtype, device, *moving.values()) if flat else ()
        return jax.tree.unflatten(result_structure, outputs)


def _forward(
    function: Callable[..., PyTree], layout: tuple[Any, tuple[int, ...]], arrays: list[object]
) -> tuple[PyTree, Callable[..., PyTree] | None]:
    """The results, and the pullback from those that are floats to the arrays that move."""
    structure, moving = layout

    def of_moving(values: list[jax.Array]) -> tuple[list[jax.Array], PyTree]:
        moved = dict(zip(moving, values, strict=True))
        arguments, keywords = structure.unflatten([moved.get(i, x) for i, x in enumerate(arrays)])
        results = jax.tree.map(jnp.asarray, function(*arguments, **keywords))
        return [x.astype(jnp.float64) for x in jax.tree.leaves(results) if _is_float(x)], results

    if not moving:
        return of_moving([])[1], None
    _, pullback, results = jax.vjp(of_moving, [arrays[i] for i in moving], has_aux=True)
    return results, pullback


class _Attach(torch.autograd.Function):
    """Joins results that JAX has computed to the graph of the tensors that they came from."""

    @staticmethod
    def forward(
        ctx: Any,
        results: Sequence[jax.Array],
        backward: Callable[..., PyTree],
        dtype: torch.dtype,
        device: torch.device,
        *inputs: torch.Tensor,
    ) -> tuple[torch.Tensor, ...]:
        ctx.pull_back, ctx.floats = backward, [_is_float(result) for result in results]
        ctx.inputs = [(tensor.dtype, tensor.device) for tensor in inputs]
        return tuple(_to_tensor(x, dtype if _is_float(x) else None, device) for x in results)

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        # `once_differentiable` lets a constant cotangent through, and the derivative is then zero.
        if torch.is_grad_enabled():
            raise RuntimeError("a TorchFunction has no second derivative: leave out create_graph")
        wanted = [_to_array(x) for x, used in zip(cotangents, ctx.floats, strict=True) if used]
        gradients = zip(ctx.pull_back(wanted), ctx.inputs, strict=True)
        return None, None, None, None, *(_to_tensor(x, *like) for x, like in gradients)


def _is_float(array: jax.Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _to_array(tensor: torch.Tensor) -> np.ndarray:
    """A copy: JAX may keep the memory for the backward pass, and tensors change in place."""
    dtype = torch.float64 if tensor.is_floating_point() else tensor.dtype
    return tensor.detach().to("cpu", dtype, copy=True).numpy()


def _to_tensor(array: jax.Array, dtype: torch.dtype | None, device: torch.device) -> torch.Tensor:
    return torch.from_numpy(np.array(array)).to(device, dtype)
