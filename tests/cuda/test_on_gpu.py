"""End to end on a GPU, where there is one, and on the emulator."""

import cart
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import turbompc_gym as tg
from turbompc_gym.solver import describe_backends

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.usefixtures("gpu"),
    pytest.mark.filterwarnings("error:.*NOT one launch"),
]

ADMM = {"method": "admm", "gradient_method": "admm"}
BACK_ENDS = {
    "default": {"backend": "cuda"},
    "admm_fused_pcg": {"backend": "cuda", "linear_solver": "pcg", **ADMM},
    "admm_fused_cudss": {"backend": "cuda", "linear_solver": "cudss", **ADMM},
    "direct_cudss_ffi": {"backend": "cuda", "linear_solver": "cudss"},
}


def test_the_self_check_passes():
    lines = describe_backends()
    assert lines["cuda"] == lines["cuda, whole solves"] == lines["cudss"] == "the self-check passed"
    assert "cuda (native)" in lines["back ends"]


@pytest.mark.parametrize("name", BACK_ENDS)
def test_solution_and_derivative(name, by_default):
    cart.check(cart.run(**BACK_ENDS[name]), by_default)


@pytest.mark.parametrize("solver", ["native_pcg", "cudss"])
def test_the_jax_loop_calls_the_gpus_linear_solves(solver, by_default):
    cart.check_forward(by_default, backend="jax", linear_solver=solver, method="admm")


@pytest.mark.parametrize(("horizon", "states", "controls"), [(12, 12, 4), (4, 48, 16), (300, 2, 1)])
def test_large_problems_against_the_riccati_recursion(horizon, states, controls):
    """Their workspaces need more than the default shared memory, or more than there is."""
    random = np.random.default_rng(0)
    a = 0.9 * np.eye(states) + 0.1 * random.normal(size=(states, states)) / states**0.5
    b, starts = random.normal(size=(states, controls)), random.normal(size=(2, states))
    value = np.zeros_like(a)
    for _ in range(horizon):
        gain = -np.linalg.solve(np.eye(controls) + b.T @ value @ b, b.T @ value @ a)
        value = np.eye(states) + a.T @ value @ (a + b @ gain)

    dynamics = tg.discrete(lambda x, u, p, t: a @ x + b @ u)
    problem = tg.Problem(horizon, states, controls, dynamics, lambda x, u, p, t: x @ x + u @ u)
    options = tg.Options(backend="cuda", tolerance=1e-9)

    def total_control(x0):
        return jnp.sum(tg.solve(problem, x0, options=options).controls[0])

    totals, slopes = jax.jit(jax.vmap(jax.value_and_grad(total_control)))(starts)
    assert_allclose(totals, starts @ gain.sum(axis=0), atol=1e-7)
    assert_allclose(slopes, [gain.sum(axis=0)] * 2, atol=1e-7)
