"""PCG on the CPU and in JAX, the JAX loop around native solves, and the derivative by ADMM."""

import cart
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import turbompc_gym as tg
from turbompc_gym.solver.qp import reference
from turbompc_gym.solver.qp.cuda import self_check
from turbompc_gym.solver.qp.data import Method, Purpose
from turbompc_gym.solver.qp.reference import pcg
from turbompc_gym.solver.qp.reference.linear_solvers import LINEAR_SOLVERS

ADMM = {"method": "admm", "gradient_method": "admm"}


def test_the_cart_has_hard_and_soft_rows_active(by_default):
    assert np.all(np.any(by_default[1].multipliers[0, 1] != 0, axis=0))
    assert np.all(np.abs(by_default[0][:2]) > 1e-4)


@pytest.mark.parametrize("options", [{}, ADMM], ids=["newton", "admm"])
def test_pcg_on_the_cpu(options, by_default):
    cart.check(cart.run(linear_solver="pcg", **options), by_default)


@pytest.mark.slow
def test_the_jax_loop_calls_the_native_pcg(by_default):
    cart.check_forward(by_default, backend="jax", linear_solver="native_pcg", method="admm")


def test_a_derivative_by_admm_and_pcg_in_jax():
    batch, layout = self_check.random_batch(np.random.default_rng(0), Purpose.DERIVATIVE, 2)
    qp = jax.tree.map(lambda array: array[-1], batch)
    admm = self_check.tight_settings(Method.ADMM, Purpose.DERIVATIVE)
    found = jax.jit(lambda qp: reference.solve(layout, admm, "pcg", *qp))(qp)
    direct = self_check.solve_on_cpu(qp, layout, admm._replace(method=Method.NEWTON))
    assert found[3][0] == direct[3][0] == tg.Status.SOLVED
    for ours, theirs in zip(found[:3], direct[:3], strict=True):
        assert_allclose(ours, theirs, atol=1e-6)


def random_system(shift=0.0, nodes=5, n=3):
    """The blocks of a random S with its eigenvalues lowered by `shift`, and S itself."""
    stage = np.arange(nodes * n) // n
    root = np.random.default_rng(0).normal(size=(nodes * n, nodes * n))
    root *= np.isin(stage - stage[:, None], (0, 1))
    matrix = root.T @ root + (0.1 - shift) * np.eye(nodes * n)
    blocks = np.pad(matrix, (0, n)).reshape(nodes + 1, n, nodes + 1, n)
    t = np.arange(nodes)
    return blocks[t, :, t], blocks[t, :, t + 1], matrix


def test_the_preconditioner_is_the_symmetric_stair():
    """The sum of the two stairs' inverses, less that of the diagonal blocks which both hold."""
    own, coupling, matrix = random_system()
    stage = np.arange(len(matrix)) // 3
    stairs = [matrix * ((stage == stage[:, None]) | (stage[:, None] % 2 == odd)) for odd in (0, 1)]
    left, right, diagonal = np.linalg.inv([*stairs, matrix * (stage == stage[:, None])])
    stair = pcg.Stair(own, coupling, np.linalg.inv(own))
    found = jax.jit(jax.vmap(stair.preconditioned))(np.eye(15).reshape(15, 5, 3))
    assert_allclose(found.reshape(15, 15), left + right - diagonal, atol=1e-10)


@pytest.mark.parametrize("name", ["pcg", "native_pcg", "dense"])
def test_one_system(name):
    @jax.jit(static_argnums=3)
    def solve(own, coupling, b, indefinite):
        factors, factored = LINEAR_SOLVERS[name].factor(own, coupling, indefinite)
        d, worked = LINEAR_SOLVERS[name].solve(factors, b, indefinite)
        return d.ravel(), factored & worked

    b = np.arange(15.0).reshape(5, 3)
    *blocks, matrix = random_system()
    assert_allclose(solve(*blocks, b, False)[0], np.linalg.solve(matrix, b.ravel()), rtol=1e-7)
    assert solve(*blocks, b, False)[1] and solve(*blocks, 0 * b, False)[1]
    assert np.all(np.isnan(solve(*blocks, b * np.nan, False)[0]))

    # Only the steps can see this negative curvature: every diagonal block is positive definite.
    *blocks, matrix = random_system(shift=0.13)
    assert np.linalg.eigvalsh(matrix)[0] < 0 < np.linalg.eigvalsh(blocks[0]).min()
    assert not solve(*blocks, b, False)[1]
    d, worked = solve(*blocks, b, True)
    assert worked
    assert_allclose(d, np.linalg.solve(matrix, b.ravel()), rtol=1e-6)


def test_pcg_leaves_a_maximum_for_a_minimum():
    hill = tg.Problem(
        1, 1, 1, tg.discrete(lambda x, u, p, t: x + u), lambda x, u, p, t: -u @ u + 0.1 * u[0],
        constraints=[tg.control_bounds(-1.0, 1.0)],
    )  # fmt: skip
    solution = tg.solve(hill, 0.0, options=tg.Options(linear_solver="pcg"))
    assert solution.status == tg.Status.SOLVED
    assert_allclose(solution.controls[0], -1, atol=1e-6)
