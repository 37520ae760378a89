"""A root is only taken to be smooth where it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from turbompc_gym.solver.transcription.params import Params
from turbompc_gym.solver.transcription.smoothness import is_singular
from turbompc_gym.solver.transcription.tracing import Tracing

SMOOTH = [
    lambda z, p: jnp.sqrt(z @ z + 1e-6),
    lambda z, p: jnp.sqrt(jnp.sum((z - p) ** 2) + 1),
    lambda z, p: jnp.sqrt(1 - (0.95 * jnp.tanh(z)) ** 2),
    lambda z, p: jnp.arcsin(jnp.clip(z, -0.9, 0.9)),
    lambda z, p: jnp.arctan2(z[0], jnp.maximum(z[1], 0.5)),
    lambda z, p: (z * z + 1) ** p,
]
# Each has no finite curvature at z = 0 and p = 0.
SINGULAR = [
    lambda z, p: jnp.linalg.norm(z),
    lambda z, p: (z @ z + 1e-300) ** 0.5,
    lambda z, p: jnp.sqrt(z @ z + p),
    lambda z, p: jnp.sqrt(z**2 + np.array([1.0, 0.0])),
    lambda z, p: jnp.sqrt(1 - jnp.cos(z) ** 2),
    lambda z, p: jnp.sqrt(jnp.outer(z + np.array([1, -1]), z + np.array([1, -1])) + 1),
    lambda z, p: jnp.arccos(-jnp.cos(z)),
    lambda z, p: jnp.arctan2(z[0], jnp.abs(z[1])),
    lambda z, p: jnp.sqrt(jnp.pad(z**2 + 1, 1) + p**2 * z[0] ** 2),
    lambda z, p: jax.lax.fori_loop(0, 2, lambda i, z: jnp.sqrt(z), z),
]


def traced(function):
    tracing = Tracing(Params(np.zeros(())), (), set())
    return tracing.trace(tracing.name("f"), lambda z, p, t: function(z, p), np.arange(1), 2)


@pytest.mark.parametrize("function", SMOOTH + SINGULAR)
def test_a_function_is_singular_if_a_derivative_can_be_missing(function):
    is_finite = np.isfinite(jax.jit(jax.jacfwd(jax.jacfwd(function)))(np.zeros(2), 0.0)).all()
    assert is_singular(traced(function)) == (not is_finite) == (function in SINGULAR)
