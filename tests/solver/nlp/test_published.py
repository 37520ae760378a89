"""Published problems, against IPOPT's optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import turbompc_gym as tg


def bryson_denham(horizon):
    h, end = 1 / horizon, np.array([0.0, -1.0])
    return tg.Problem(
        horizon,
        state_dim=2,
        control_dim=1,
        dynamics=tg.discrete(
            lambda x, u, p, t: jnp.array([x[0] + h * x[1] + h**2 * u[0] / 2, x[1] + h * u[0]])
        ),
        cost=lambda x, u, p, t: h / 2 * u @ u,
        constraints=[
            tg.state_bounds(upper=[1 / 9, np.inf]),
            tg.state_bounds(end, end, stages=[horizon]),
        ],
    )


def van_der_pol():
    def rate(y, u):
        return jnp.array([(1 - y[1] ** 2) * y[0] - y[1] + u[0], y[0], y[:2] @ y[:2] + u @ u])

    def interval(x, u):
        """The next state, and then the cost's integral."""
        h = 0.125

        def step(y, _):
            k1 = rate(y, u)
            k2 = rate(y + h / 2 * k1, u)
            k3 = rate(y + h / 2 * k2, u)
            return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(y + h * k3, u)), None

        return jax.lax.scan(step, jnp.append(x, 0.0), length=4)[0]

    return tg.Problem(
        20,
        state_dim=2,
        control_dim=1,
        dynamics=tg.discrete(lambda x, u, p, t: interval(x, u)[:2]),
        cost=lambda x, u, p, t: interval(x, u)[2],
        constraints=[tg.control_bounds(-1.0, 1.0), tg.state_bounds(lower=[-0.25, -np.inf])],
    )


def quadcopter():
    a = np.eye(12)
    for value, entries in {
        0.1: [(1, 7), (2, 8), (3, 9)],
        0.0992: [(4, 10), (5, 11), (6, 12)],
        0.9846: [(10, 10), (11, 11), (12, 12)],
        0.0488: [(4, 1), (10, 7)],
        -0.0488: [(5, 2), (11, 8)],
        0.0016: [(4, 7)],
        -0.0016: [(5, 8)],
        0.9734: [(10, 1)],
        -0.9734: [(11, 2)],
    }.items():
        for row, column in entries:
            a[row - 1, column - 1] = value
    mixes = np.array([[0, -1, 0, 1], [-1, 0, 1, 0], [-1, 1, -1, 1], [1, 1, 1, 1]])
    gains = [0.0726, 0.0726, 0.0152, 0.0006, -0.0006, 0.0106]
    gains += [1.4512, 1.4512, 0.3049, 0.0236, -0.0236, 0.2107]
    b = np.array(gains)[:, None] * mixes[[0, 1, 2, 0, 1, 3] * 2]
    weights = np.array([0, 0, 10, 10, 10, 10, 0, 0, 0, 5, 5, 5])
    lower, upper = np.full(12, -np.inf), np.full(12, np.inf)
    lower[:2], upper[:2], lower[5] = -np.pi / 6, np.pi / 6, -1

    def tracking(x, u, p, t):
        return weights @ (x - np.eye(12)[2]) ** 2

    return tg.Problem(
        10,
        state_dim=12,
        control_dim=4,
        dynamics=tg.discrete(lambda x, u, p, t: a @ x + b @ u),
        cost=lambda x, u, p, t: tracking(x, u, p, t) + 0.1 * u @ u,
        terminal_cost=tracking,
        constraints=[tg.control_bounds(-0.9916, 2.4084), tg.state_bounds(lower, upper)],
    )


BACKENDS = ["cpu", pytest.param("jax", marks=pytest.mark.slow)]
PUBLISHED = {
    "Bryson-Denham 30": (bryson_denham(30), [0, 1], 4.0100502513, [-5.71859296]),
    "Bryson-Denham 90": (bryson_denham(90), [0, 1], 4.0011117287, [-5.90216787]),
    "Van der Pol": (van_der_pol(), [0, 1], 3.7329694848, [0.48663779]),
    "quadcopter": (quadcopter(), np.zeros(12), 28.0330280416, [-0.9916, 1.74838767] * 2),
}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_optimum(name, backend):
    problem, x0, cost, control = PUBLISHED[name]
    solution = tg.solve(problem, x0, options=tg.Options(tolerance=1e-10, backend=backend))
    assert solution.status == tg.Status.SOLVED, solution.summary()
    assert_allclose(solution.cost, cost, rtol=1e-9)
    assert_allclose(solution.controls[0], control, atol=1e-7)


def test_a_fine_grid_approaches_the_continuous_optimum():
    solution = tg.solve(bryson_denham(3000), [0, 1], options=tg.Options(tolerance=1e-9))
    assert solution.status == tg.Status.SOLVED, solution.summary()
    assert_allclose(solution.cost, 4, atol=2e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_admm_solves_the_quadcopter(backend):
    problem, x0, cost, control = PUBLISHED["quadcopter"]
    solution = tg.solve(problem, x0, options=tg.Options(method="admm", backend=backend))
    assert solution.status == tg.Status.SOLVED, solution.summary()
    assert_allclose(solution.cost, cost, rtol=1e-6)
    assert_allclose(solution.controls[0], control, atol=1e-4)
