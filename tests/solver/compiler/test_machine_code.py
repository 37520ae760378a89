"""Generated code gives what JAX gives, on each instruction set."""

import platform
from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from stage_function import StageFunction, run_once

from turbompc_gym.solver.compiler.machine import loader, printer
from turbompc_gym.solver.compiler.machine.schedule import Schedule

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


def square(z):
    return jnp.tanh(jnp.outer(z, z[::-1])) / 2 + 3 * np.eye(4)[[1, 0, 3, 2]] + np.eye(4) / 2 + 0.3


@jax.custom_jvp
def implicit_root(z, p):
    return jnp.tanh(z * p)


@implicit_root.defjvp
def _(primals, tangents):
    """Not the true slope, so that a test can tell whether it was used."""
    root = implicit_root(*primals)
    return root, jnp.linalg.solve(square(root) + 9 * np.eye(4), tangents[0] * root - tangents[1])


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
    "tables": lambda z, p, t: [
        jnp.interp(z, TABLE - 1.5, TABLE**2), jnp.interp(z[0], TABLE[:4] - 1.2, p),
        jnp.exp(jnp.outer(p, TABLE))[z[0].astype(int), jnp.argmax(z)] * z, z[jnp.argmin(z * p)],
        jnp.take(p, (3 * z).astype(int), fill_value=7.0) * z, z.at[t % 4].mul(p[0]), jnp.sort(z),
    ],
    "loops and branches": lambda z, p, t: [
        *jax.lax.scan(lambda y, x: (jnp.sin(y * x), y @ p), z, p),
        jax.lax.fori_loop(0, 3, lambda i, y: jnp.cos(y) * y[i], z),
        jax.lax.switch(t % 3, [jnp.sin, lambda y: y * p, jnp.negative], z),
        jax.lax.cond(z[0] > 0, lambda: jnp.sqrt(z[0] * p), lambda: jnp.log(-z[0] * p)),
    ],
    "matrices": lambda z, p, t: [
        jnp.linalg.solve(square(z), p), jnp.linalg.inv(square(z)[:2, :2]),
        jnp.linalg.slogdet(square(z))[1], jnp.linalg.cholesky(square(z) @ square(z).T),
        jax.scipy.linalg.solve(square(z) @ square(z).T, p, assume_a="pos"),
        jax.lax.linalg.triangular_solve(square(z), p[None], lower=True),
    ],
    "custom rules": lambda z, p, t: [
        implicit_root(z, p), z * jax.lax.stop_gradient(z * p), jax.nn.softplus(p) * z,
    ],
}  # fmt: skip


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_match_jax(name, instruction_sets):
    """The graph finds the Jacobian, and JAX then asks it for the slopes of that."""

    def flat(z, p, t):
        return jnp.concatenate([jnp.ravel(part) for part in FUNCTIONS[name](z, p, t)])

    def by_jax(z, p):
        def at_stage(z, t):
            return {"value": flat(z, p, t), "columns": jax.jacfwd(flat)(z, p, t).T.ravel()}

        return jax.vmap(at_stage)(z, np.arange(len(z)))

    def with_slopes(function):
        def total(z, p):
            found = jax.vmap(function)(z, p)
            return jnp.sin(found["value"]).sum() + jnp.tanh(found["columns"]).sum(), found

        return jax.grad(total, (0, 1), has_aux=True)

    random = np.random.default_rng(0)
    z, p = random.standard_normal((5, 7, 4)), random.uniform(0.5, 2, (5, 4))
    slopes, expected = run_once(with_slopes(by_jax), z, p)
    on_graph = StageFunction(flat, 4, p[0], 7).on_graph("value", "columns")
    for _ in instruction_sets:
        found_slopes, found = run_once(with_slopes(on_graph), z, p)
        for key in expected:
            assert_allclose(found[key], expected[key], rtol=1e-10, atol=1e-12)
        for ours, theirs in zip(found_slopes, slopes, strict=True):
            assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


ELEMENTARY = ("sin", "cos", "tan", "exp", "tanh", "log", "log1p", "arctan", "floor", "rint")


def test_elementary_functions_are_accurate_over_all_doubles(instruction_sets):
    random = np.random.default_rng(0)
    edges = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 708.2, 709.7, 710.0, -708.2, 1e308]
    sizes = np.r_[10 ** random.uniform(-300, 300, 1000), 10 ** random.uniform(-3, 3, 5000)]
    x = np.r_[np.repeat(edges, len(edges)), sizes * random.choice([-1, 1], len(sizes))]
    y = np.r_[np.tile(edges, len(edges)), random.permutation(x[len(edges) ** 2 :])]

    def every(np, x, y):
        return np.stack([*(getattr(np, name)(x) for name in ELEMENTARY), np.arctan2(x, y)], -1)

    on_graph = StageFunction(lambda z, p, t: every(jnp, *z), 2, 0.0, len(x)).on_graph("value")
    with np.errstate(all="ignore"):
        expected = every(np, x, y)
    for _ in instruction_sets:
        found = run_once(lambda z: on_graph(z, jnp.zeros(())), np.column_stack([x, y]))["value"]
        assert_allclose(found, expected, rtol=8e-16, atol=1e-307)
        assert not np.argwhere(
            (np.signbit(found) != np.signbit(expected)) & (expected == 0)
        ).tolist()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86's instruction sets")
def test_the_code_compiles_for_avx512_whether_or_not_this_processor_has_it():
    def function(z, p, t):
        return jnp.concatenate(
            [jnp.ravel(x) for name in ("kinked", "tables") for x in FUNCTIONS[name](z, p, t)]
        )

    scalar = StageFunction(function, 4, np.ones(4), 1).traced.scalar
    schedule = Schedule(scalar.graph, scalar.result.tolist(), printer.INLINE | printer.ROUNDING)
    module = loader._llvm().parse_assembly(printer.print_module(schedule, 8, defaultdict(int)))
    assembly = loader._machine(loader._FEATURES["avx512"]).emit_assembly(module)
    assert "%zmm" in assembly and "call" not in assembly


def test_a_power_has_its_mixed_derivative_where_the_exponent_is_zero():
    slope = StageFunction(lambda z, p, t: z**p, 1, 0.0, 1).on_graph("gradient")
    mixed = jax.value_and_grad(lambda p, z: slope(jnp.full((1, 1), z), p)["gradient"].sum())
    assert_allclose(jax.jit(mixed)(0.0, 4.0), [0, 1 / 4])
    assert jax.jit(mixed)(0.0, 0.0)[0] == 0
