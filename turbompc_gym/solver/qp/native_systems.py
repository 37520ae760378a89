"""The native PCG and cuDSS as single linear solves, for the JAX loop to call."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax

from ..runtime.batching import Shape, call_batched, call_native
from .cuda import loader as cuda


def solve_natively(
    solver: str, strips: jax.Array, right_side: jax.Array, indefinite: bool
) -> tuple[jax.Array, jax.Array]:
    """The solution for the strips [S_tt, S_{t,t+1}], and whether S was as definite as promised."""
    kernel = _SystemKernel(solver, right_side.shape, indefinite)
    solution, worked = call_batched(kernel, strips, right_side)
    return solution, worked[0] != 0


def check_platform(solver: str, platform: str) -> None:
    platforms = {"cudss": ("cuda",), "native_pcg": ("cpu", "cuda")}.get(solver, (platform,))
    if platform not in platforms:
        raise ValueError(
            f"linear_solver {solver!r} exists only on {' and '.join(platforms)}, "
            f"but the computation runs on {platform!r}"
        )


@dataclass(frozen=True)
class _SystemKernel:
    solver: str
    shape: tuple[int, ...]
    indefinite: bool

    @property
    def shapes(self) -> Sequence[Shape]:
        return self.shape, (1,)

    def run(self, platform: str, rank: int, *arrays: jax.Array) -> Sequence[jax.Array]:
        check_platform(self.solver, platform)
        target, attributes = "turbompc_pcg_system", {"indefinite": int(self.indefinite)}
        if platform == "cuda":
            library: cuda.Library = "cudss" if self.solver == "cudss" else "cuda"
            cuda.require(library)
            target, attributes = f"turbompc_{library}_system", attributes | cuda.tuning()
        return call_native(target, self.shapes, rank, [], arrays, **attributes)
