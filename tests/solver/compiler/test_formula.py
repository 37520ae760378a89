"""Native formulas give what XLA gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from turbompc_gym.solver.compiler.formula import fused

pytestmark = [pytest.mark.sanitized, pytest.mark.filterwarnings("error")]


@pytest.mark.parametrize("size", [0, 1, 7, 16])
def test_a_formula_matches_xla_and_skips_unwanted_lanes(size, instruction_sets):
    def formula(array, count):
        largest = jnp.max(jnp.abs(array), initial=0.0)
        scaled = jnp.where(
            jnp.isfinite(largest) & (count != 2), array / largest, count - array[::-1]
        )
        return scaled, jnp.sum(array * count + 1), largest, jnp.any(array > 1), count + 1

    def lane(run, array, count):
        kept = array, jnp.zeros(()), jnp.ones(()), jnp.ones((), bool), count
        return run(lambda: formula(array, count), count != 3, kept)

    def plain(function, wanted, otherwise):
        return jax.tree.map(lambda a, b: jnp.where(wanted, a, b), function(), otherwise)

    arrays = np.random.default_rng(0).standard_normal((5, size))
    arrays[0, -1:], arrays[1, :1] = np.nan, np.inf
    fast, slow = (jax.jit(jax.vmap(lambda *x, run=run: lane(run, *x))) for run in (fused, plain))
    expected = slow(arrays, np.arange(5))
    for _ in instruction_sets:
        found = fast(arrays, np.arange(5))
        for ours, theirs in zip(found[:3], expected[:3], strict=True):
            assert_allclose(ours, theirs, rtol=1e-13)
        assert_array_equal(found[3:], expected[3:])
