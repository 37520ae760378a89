"""Native tapes and formulas give what XLA gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from turbompc_gym import SlowPathWarning
from turbompc_gym.solver.api.messages import Name
from turbompc_gym.solver.compiler.tape import add_up_fast, fused
from turbompc_gym.solver.compiler.terms import Term, add_up
from turbompc_gym.solver.qp.data import PrimalDual
from turbompc_gym.solver.runtime.native import native

pytestmark = [pytest.mark.sanitized, pytest.mark.filterwarnings("error")]

TABLE = np.linspace(1, 2, 11)
SMOOTH = (
    *(jnp.sin, jnp.cos, jnp.tan, jnp.exp, jnp.expm1, jnp.tanh, jnp.sinh, jnp.cosh, jnp.arctan),
    *(
        jax.scipy.special.erf,
        jnp.cbrt,
        jax.nn.sigmoid,
        jax.nn.softplus,
        jax.nn.gelu,
        jax.nn.softmax,
    ),
)
FUNCTIONS = {
    "smooth": lambda z, p, t: [f(z) for f in SMOOTH] + [jnp.sin(1e3 * z), jnp.cos(1e7 * z) / 1e7],
    "with a domain": lambda z, p, t: [
        *(f(z**2 + 0.1) for f in (jnp.log, jnp.log1p, jnp.sqrt, jax.lax.rsqrt, jnp.reciprocal)),
        *(f(jnp.tanh(z)) for f in (jnp.arcsin, jnp.arccos)),
        (1 + z**2) ** p, z**-3, jnp.arctan2(z, z[::-1]), jnp.linalg.norm(z),
    ],
    "kinked": lambda z, p, t: [
        *(f(z) for f in (jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jax.nn.relu, jnp.max, jnp.min)),
        jnp.clip(z, -0.5, p), jnp.where((z > 0) & ~(z >= p) | (z == 3), z**2, -z),
    ],
    "rearranged": lambda z, p, t: [
        z[np.array([3, 0, 0])], z.at[1].set(p[0]), z.at[np.array([0, 0, 2])].add(z[1:]),
        jnp.roll(z, 1), jnp.cumsum(z), jnp.prod(z), jnp.outer(z, p).T @ z, jnp.cross(z[:3], z[1:]),
        jnp.pad(z, (1, 2)), jnp.tile(z, 2), jnp.diag(z) @ p, jnp.trace(jnp.outer(z, z)),
    ],
    "rarer": lambda z, p, t: [
        *(f(z) for f in (jnp.arcsinh, jnp.exp2, jnp.sinc, jnp.rint, jax.lax.round, jnp.cumprod)),
        jnp.log2(1 + z**2), jnp.arccosh(2 + z**2), jnp.arctanh(jnp.sin(z)), z % p,
        jax.scipy.special.erfc(z), jnp.sum(z > 0) * z, jnp.all(z < 1) ^ jnp.any(z < -1),
    ],
    "of the stage": lambda z, p, t: [
        jnp.asarray(TABLE)[t] * z, jnp.exp(p[t % 4]) * z, jnp.where(t > 4, z, 0.0),
        t * z / (t // 2 + 1),
    ],
}  # fmt: skip


@pytest.fixture
def instruction_sets():
    before = native.instruction_set()
    yield (native.select_instruction_set(name) for name in native.instruction_sets())
    native.select_instruction_set(before)


def both_ways(function):
    """A function's values and its Jacobian at ten stages of five lanes: by tape, and by XLA."""

    def flat(z, p, t):
        return jnp.concatenate([jnp.ravel(part) for part in function(z, p, t)])

    def parts(theta, window, t):
        values, slopes = flat(window.z, *theta, t), jax.jacfwd(flat)(window.z_next, *theta, t)
        return {("values", 0): values, ("values", 1): 2 * values, ("slopes", 0): slopes}

    size = jax.eval_shape(flat, np.ones(4), np.ones(4), 0).size
    terms, shapes = (
        [Term(parts, np.arange(10), Name("parts"))],
        {"values": (11, size), "slopes": (10, size, 4)},
    )

    def of_lane(add, *wanted):
        def lane(z, p):
            return add(terms, shapes, (p,), PrimalDual(z, z[1:, :1], z[:, :0]), *wanted)

        return jax.jit(jax.vmap(lane))

    random = np.random.default_rng(0)
    arguments = random.standard_normal((5, 11, 4)), random.uniform(0.5, 2, (5, 4))
    fast = of_lane(add_up_fast, True)
    return lambda: fast(*arguments), of_lane(add_up)(*arguments)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_tape_matches_xla(name, instruction_sets):
    fast, expected = both_ways(FUNCTIONS[name])
    for _ in instruction_sets:
        for key, found in fast().items():
            assert_allclose(found, expected[key], rtol=1e-10, atol=1e-12)


def test_what_a_tape_cannot_hold_stays_in_xla():
    fast, expected = both_ways(lambda z, p, t: [jnp.interp(z, TABLE - 1.5, TABLE**2)])
    with pytest.warns(SlowPathWarning, match="inside interp"):
        assert_allclose(fast()["slopes"], expected["slopes"], rtol=1e-12)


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
