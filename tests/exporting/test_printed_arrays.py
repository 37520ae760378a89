"""The loops that are printed for a JAX function compute what JAX does."""

import ctypes

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exported.builds import STRICT, run
from jax import lax
from numpy.testing import assert_allclose

from turbompc_gym.solver.compiler.source.arrays.array import assign, in_memory
from turbompc_gym.solver.compiler.source.arrays.code import Code
from turbompc_gym.solver.compiler.source.arrays.printer import Printer
from turbompc_gym.solver.compiler.source.unit import Unit
from turbompc_gym.solver.runtime.native import SOURCES

SHAPE = (3, 4)


def whole(a):
    return jnp.round(2 * a).astype(int)


def halvings(a):
    return lax.while_loop(lambda c: abs(c[0]) > 0.1, lambda c: (c[0] / 2, c[1] + 1), (a, 0))[1]


def fibonacci(carry, row):
    return (carry[1], carry[0] + carry[1] * row), carry[0]


def nested(a):
    """The outer loop's first operand must outlive the inner loop's scratch."""
    early = jnp.sin(a)

    def outer(i, total):
        return lax.fori_loop(0, 2, lambda j, x: jnp.cos(x).T.reshape(SHAPE), total + early) * i

    return lax.fori_loop(1, 4, outer, a)


FUNCTIONS = {
    "views": lambda a: jnp.tile(jnp.sin(a).T[::-1, 1:][::2], (2, 3)).reshape(4, 6)[:, None],
    "reordered": lambda a: lax.reshape(a + 1, (2, 6), (1, 0)),
    "joined": lambda a: jnp.concatenate([jnp.stack(jnp.unstack(a, axis=1)[1:], 1), a[:, :0], a], 1),
    "split": lambda a: jnp.split(-a, [1], 1)[1],
    "padded": lambda a: lax.pad(a, a[0, 0], [(-1, 2, 1), (2, -3, 2)]),
    "broadcast": lambda a: a[:, :1] * a[0] + np.arange(3.0)[:, None] - np.full(SHAPE, -2.0),
    "slices": lambda a: lax.dynamic_slice(a, whole(a[0, :2]), (2, 2)),
    "updated": lambda a: lax.dynamic_update_slice(a, a[:2, :2] * 2, whole(a[1, :2])),
    "gathered": lambda a: a[whole(a[0]), 1:] + a.at[:, whole(a[1])].get(mode="clip").T,
    "filled": lambda a: jnp.take_along_axis(a, whole(a), 1),
    "table": lambda a: jnp.asarray(np.arange(20.0).reshape(10, 2))[whole(a)],
    "scattered": lambda a: a.at[whole(a[0])].add(a[1]).at[1, :2].set(7.0).at[:, 2].mul(a[0, 0]),
    "clipped": lambda a: a.at[:, whole(a[2])].add(a, mode="clip"),
    "batched scatter": lambda a: jax.vmap(lambda row: row.at[whole(row[0])].set(9.0))(a),
    "products": lambda a: jnp.einsum("bij,kjb->bki", a.reshape(2, 3, 2), a.reshape(3, 2, 2)),
    "sums": lambda a: a.sum(0) + a.prod() + a.max(0) - a.min() + (a > 0).all(0) + (a > 1).any(),
    "running": lambda a: lax.cumsum(a, 1, reverse=True) + jnp.cumprod(a, 0) + jnp.cumsum(a[:1], 0),
    "ordered": lambda a: jnp.sort(a, 1) + jnp.argmax(a, 0) + jnp.argsort(a[0]),
    "interpolated": lambda a: jnp.interp(a, np.linspace(-1, 2, 9), np.arange(9.0) ** 2),
    "solved": lambda a: jnp.linalg.solve(a.reshape(3, 2, 2) + np.eye(2), a[:, :2, None]),
    "factored": lambda a: jnp.linalg.cholesky(a @ a.T + np.eye(3)),
    "integers": lambda a: whole(a) // 2 + whole(a) % 3 * whole(a),
    "functions": lambda a: jax.nn.gelu(a) + jax.nn.softplus(a) + a % 0.7 + jnp.sign(a) * a**-2,
    "angles": lambda a: jnp.arctan2(-a, jnp.minimum(a[0], 0.0)) + jax.nn.sigmoid(-a),
    "single": lambda a: a.astype("float32") * a[0].astype("float32"),
    "branches": lambda a: lax.switch(whole(a[0, 0]), [jnp.sin, lambda x: x, lambda x: x[::-1]], a),
    "scan": lambda a: lax.scan(fibonacci, (a[0], a[1]), a, reverse=True)[1],
    "lanes of loops": lambda a: jax.vmap(jax.vmap(halvings))(jnp.clip(a, -9, 9)),
    "nested": nested,
    "derivative": jax.grad(lambda a: jnp.sum(jax.nn.relu(a[whole(a[0])] @ a.T) ** 2)),
}


def overflowing(a):
    return (whole(a[0, 0] * 0 + 2**29).astype("int32") * 4).astype(float)


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    unit, functions, sizes = Unit(), [], {}
    for number, function in enumerate([*FUNCTIONS.values(), overflowing]):
        code, jaxpr = Code(), jax.make_jaxpr(function)(np.zeros(SHAPE))
        (result,) = Printer(unit, code, None).call(jaxpr, [in_memory(SHAPE, lambda: "in")])
        assign(code, in_memory(result.shape, lambda: "out"), result)
        lines, scratch = code.finish()
        sizes[function] = number, result.shape, scratch
        head = (
            f'extern "C" void f{number}(double* in, double* out, [[maybe_unused]] double* scratch)'
        )
        functions += [head, "{", *lines, "}"]
    folder = tmp_path_factory.mktemp("printed")
    head = '#include "embedded/step.hpp"\nnamespace turbompc::test {'
    (folder / "all.cpp").write_text("\n".join([head, unit.text(), *functions, "}"]))
    flags = ["-std=c++17", *STRICT, "-DTG_BUILD=test", "-I", SOURCES, "-shared", "-fPIC"]
    run("g++", *flags, "all.cpp", "-o", "all.so", cwd=folder)
    library = ctypes.CDLL(str(folder / "all.so"))

    def call(function, a):
        number, shape, size = sizes[function]
        arrays = a, np.zeros(shape), np.append(np.full(size, np.nan), np.ones(64))
        library[f"f{number}"](*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
        assert np.all(arrays[2][size:] == 1), "it wrote beyond its scratch"
        return arrays[1]

    return call


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_matches_jax(printed, name):
    random, in_jax = np.random.default_rng(0), jax.jit(FUNCTIONS[name])
    for turn in range(20):
        a = random.normal(0, 1.5, SHAPE)
        if turn >= 15 and name not in ("solved", "factored"):
            a.flat[random.integers(a.size, size=2)] = np.nan, 0.0
        assert_allclose(printed(FUNCTIONS[name], a), in_jax(a), rtol=1e-10, atol=1e-12)


def test_an_integer_that_would_wrap_round_is_not_a_number(printed):
    assert np.isnan(printed(overflowing, np.zeros(SHAPE)))
