"""Conjugate gradients with the symmetric stair preconditioner, as in native/core/linalg/pcg.hpp."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .matrices import following, previous

_TOLERANCE = 1e-10
_STEPS_PER_VARIABLE = 10


class Stair(NamedTuple):
    own: jax.Array
    coupling: jax.Array
    inverses: jax.Array  # of `own`

    def times(self, v: jax.Array) -> jax.Array:
        return jnp.matvec(self.own, v) + self._across(v)

    def preconditioned(self, r: jax.Array) -> jax.Array:
        """(D^-1 - D^-1 O D^-1) r, with D the diagonal blocks of S and O the rest."""
        return jnp.matvec(self.inverses, r - self._across(jnp.matvec(self.inverses, r)))

    def _across(self, v: jax.Array) -> jax.Array:
        return jnp.matvec(self.coupling, following(v)) + previous(jnp.vecmat(v, self.coupling))


class _Iterate(NamedTuple):
    steps: jax.Array
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    size: jax.Array  # of the residual, squared, in the preconditioner's norm
    curvature: jax.Array


def precondition(own: jax.Array, coupling: jax.Array, indefinite: bool) -> tuple[Stair, jax.Array]:
    inverses = jnp.linalg.inv(own)
    witness = inverses if indefinite else jnp.linalg.cholesky(own)
    return Stair(own, coupling, inverses), jnp.all(jnp.isfinite(witness))


def solve(stair: Stair, right_side: jax.Array, indefinite: bool) -> tuple[jax.Array, jax.Array]:
    """The solution, and false if a direction has shown that S is not positive definite."""
    direction = stair.preconditioned(right_side)
    size = jnp.vdot(right_side, direction)
    enough = _TOLERANCE**2 * jnp.abs(size)

    def broke_down(now: _Iterate) -> jax.Array:
        if indefinite:
            return now.curvature == 0
        return (now.curvature <= 0) | (now.size < -enough)

    def unfinished(now: _Iterate) -> jax.Array:
        spent = now.steps >= _STEPS_PER_VARIABLE * (right_side.size + 1)
        return (jnp.abs(now.size) > enough) & ~spent & ~broke_down(now)

    def step(now: _Iterate) -> _Iterate:
        product = stair.times(now.direction)
        curvature = jnp.vdot(now.direction, product)
        length = now.size / curvature
        residual = now.residual - length * product
        preconditioned = stair.preconditioned(residual)
        size = jnp.vdot(residual, preconditioned)
        solution = now.solution + length * now.direction
        direction = preconditioned + size / now.size * now.direction
        return _Iterate(now.steps + 1, solution, residual, direction, size, curvature)

    zero = jnp.zeros_like(right_side)
    first = _Iterate(jnp.zeros((), int), zero, right_side, direction, size, jnp.ones(()))
    last = jax.lax.while_loop(unfinished, step, first)
    return jnp.where(jnp.isfinite(last.size), last.solution, jnp.nan), ~broke_down(last)
