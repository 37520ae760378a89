"""Solvers of S d = b, for a symmetric S with diagonal blocks `own` and upper blocks `coupling`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve, solve_triangular

from turbompc_gym.common.trees import PyTree

from ..native_systems import solve_natively
from . import pcg


class LinearSolver(NamedTuple):
    # (own, coupling, indefinite) -> (factors, whether S was positive definite or else regular)
    factor: Callable[[jax.Array, jax.Array, bool], tuple[PyTree, jax.Array]]
    # (factors, right side, indefinite) -> (d, whether nothing has shown the contrary since)
    solve: Callable[[PyTree, jax.Array, bool], tuple[jax.Array, jax.Array]]


def _eliminate(strip: jax.Array) -> jax.Array:
    """Gaussian elimination with no pivoting, on n rows of n or more columns."""

    def below(k: jax.Array, rows: jax.Array) -> jax.Array:
        multiples = jnp.where(jnp.arange(len(rows)) > k, rows[k, : len(rows)] / rows[k, k], 0.0)
        return rows - multiples[:, None] * rows[k]

    return jnp.triu(jax.lax.fori_loop(0, len(strip), below, strip))


def _factor_blocks(
    own: jax.Array, coupling: jax.Array, indefinite: bool
) -> tuple[PyTree, jax.Array]:
    """S = R' D^-1 R with D = diag(R): Cholesky without square roots."""
    n = own.shape[-1]

    def stage(fill: jax.Array, blocks: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        strip = _eliminate(jnp.concatenate([blocks[0] - fill, blocks[1]], axis=1))
        upper = strip[:, n:]
        return upper.T @ (upper / jnp.diagonal(strip)[:, None]), strip

    strips = jax.lax.scan(stage, jnp.zeros((n, n)), (own, coupling))[1]
    pivots = jnp.diagonal(strips, axis1=1, axis2=2)
    return strips, jnp.all((jnp.abs(pivots) if indefinite else pivots) > 0)


def _solve_blocks(strips: jax.Array, right_side: jax.Array) -> jax.Array:
    n = strips.shape[1]

    def forward(
        carried: jax.Array, stage: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        strip, b = stage
        w = solve_triangular(strip[:, :n], b - carried, trans="T")
        return strip[:, n:].T @ w, jnp.diagonal(strip) * w

    def backward(
        after: jax.Array, stage: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        strip, b = stage
        d = solve_triangular(strip[:, :n], b - strip[:, n:] @ after)
        return d, d

    halfway = jax.lax.scan(forward, jnp.zeros(n), (strips, right_side))[1]
    return jax.lax.scan(backward, jnp.zeros(n), (strips, halfway), reverse=True)[1]


_LARGEST_DENSE = 16_384  # variables


def _factor_dense(
    own: jax.Array, coupling: jax.Array, indefinite: bool
) -> tuple[PyTree, jax.Array]:
    nodes, n, _ = own.shape
    if nodes * n > _LARGEST_DENSE:
        raise ValueError(
            f"linear_solver 'dense' takes at most {_LARGEST_DENSE} variables, not {nodes * n}"
        )

    def placed(blocks: jax.Array, offset: int) -> jax.Array:
        return jnp.einsum("st,sij->sitj", jnp.eye(nodes, k=offset), blocks).reshape(nodes * n, -1)

    matrix = placed(own, 0) + placed(coupling, 1) + placed(coupling, 1).T
    factors = lu_factor(matrix)
    check = factors[0] if indefinite else jnp.linalg.cholesky(matrix)
    return factors, jnp.all(jnp.abs(jnp.diagonal(check)) > 0)


def _solve_dense(factors: PyTree, right_side: jax.Array) -> jax.Array:
    return lu_solve(factors, right_side.ravel()).reshape(right_side.shape)


def _direct(factor: Callable[..., PyTree], solve: Callable[..., jax.Array]) -> LinearSolver:
    return LinearSolver(factor, lambda factors, b, _: (solve(factors, b), jnp.array(True)))


def _native(solver: str) -> LinearSolver:
    """The native code factors as it solves. cuDSS keeps its factors while S stays the same."""
    return LinearSolver(
        lambda own, coupling, _: (jnp.concatenate([own, coupling], axis=2), jnp.array(True)),
        partial(solve_natively, solver),
    )


CHOLESKY = _direct(_factor_blocks, _solve_blocks)
LINEAR_SOLVERS = {
    "auto": CHOLESKY,
    "cholesky": CHOLESKY,
    "dense": _direct(_factor_dense, _solve_dense),
    "pcg": LinearSolver(pcg.precondition, pcg.solve),
    "native_pcg": _native("native_pcg"),
    "cudss": _native("cudss"),
}
