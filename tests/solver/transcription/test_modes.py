"""Dynamics that JAX can differentiate in one mode, only once, or not at all."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import turbompc_gym as tg

pytestmark = pytest.mark.filterwarnings("ignore::turbompc_gym.SlowPathWarning")

TIGHT = {"tolerance": 1e-10}


def problem_with(root):
    """Each `root(y)` below is the square root, or would be."""
    dynamics = tg.discrete(lambda x, u, p, t: root(1 + p["gain"] * x**2, p) * x / 2 + u)
    return tg.Problem(
        3, 1, 1, dynamics, lambda x, u, p, t: (x @ x - 1) ** 2 + (x[0] - 3) ** 2 + u @ u
    )


def first_control(root, **options):
    problem = problem_with(root)

    def control(gain, x0, count):
        params = {"gain": gain, "count": count}
        solution = tg.solve(problem, x0, params, options=tg.Options(**TIGHT, **options))
        return solution.controls[0, 0], solution.status

    return control


def with_slopes(control, differentiate=jax.jacrev):
    def both(*arguments):
        slopes, (value, status) = differentiate(
            lambda *at: (lambda found: (found[0], found))(control(*at)), (0, 1), has_aux=True
        )(*arguments)
        return jnp.array([value, *slopes]), status

    found, status = jax.jit(both)(0.7, 0.9, 9)
    assert status == tg.Status.SOLVED
    return found


@pytest.fixture(scope="module")
def expected():
    return with_slopes(first_control(lambda y, p: jnp.sqrt(y)))


def newton_step(y, guess):
    return (guess + y / guess) / 2


def by_while_loop(y, p):
    def far(pair):
        return jnp.abs(pair[0] - pair[1]).max() > 1e-14

    return jax.lax.while_loop(far, lambda pair: (newton_step(y, pair[0]), pair[0]), (y, 0 * y))[0]


def by_traced_count(y, p):
    return jax.lax.fori_loop(0, p["count"], lambda i, guess: newton_step(y, guess), y)


def by_odeint(y, p):
    times = jnp.array([0.0, 1.0])
    return odeint(lambda r, t, y: (y - 1) / (2 * r), jnp.ones(1), times, y, rtol=1e-12, atol=1e-12)[
        1
    ]


@jax.custom_vjp
def with_a_custom_vjp(y):
    return jnp.sqrt(jax.lax.stop_gradient(y))


with_a_custom_vjp.defvjp(
    lambda y: (with_a_custom_vjp(y),) * 2, lambda root, dot: (dot / (2 * root),)
)


def on_host(function, y):
    return jax.pure_callback(function, jax.typeof(y), y, vmap_method="expand_dims")


@jax.custom_jvp
def with_one_derivative(y):
    return on_host(np.sqrt, y)


with_one_derivative.defjvps(lambda dot, root, y: dot * on_host(lambda y: 0.5 / np.sqrt(y), y))

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("root", "backend"),
    [
        (by_while_loop, "auto"),
        pytest.param(by_while_loop, "jax", marks=slow),
        pytest.param(by_traced_count, "auto", marks=slow),
        pytest.param(by_odeint, "auto", marks=slow),
    ],
)
def test_one_mode_gives_the_solution_and_its_exact_gradient(root, backend, expected):
    assert_allclose(with_slopes(first_control(root, backend=backend)), expected, rtol=1e-7)


@pytest.mark.filterwarnings("error")
def test_a_loop_over_the_parameters_alone_stays_on_the_fast_path_and_serves_reverse_mode(expected):
    def root(y, p):
        return jnp.sqrt(y) * by_while_loop(p["gain"], p) ** 2 / p["gain"]

    assert_allclose(with_slopes(first_control(root)), expected, rtol=1e-7)


@pytest.mark.filterwarnings("error")
def test_a_custom_vjp_stays_on_the_fast_path_and_serves_forward_mode(expected):
    control = first_control(lambda y, p: with_a_custom_vjp(y))
    assert_allclose(with_slopes(control, jax.jacfwd), expected, rtol=1e-7)


def test_without_a_second_derivative_gauss_newton_solves_and_no_gradient_is_called_exact(expected):
    with pytest.warns(UserWarning, match="dynamics function .* no second derivative"):
        control = first_control(lambda y, p: with_one_derivative(y), max_iterations=1000)
        found, status = jax.jit(control)(0.7, 0.9, 9)
    assert status == tg.Status.SOLVED
    assert_allclose(found, expected[0], rtol=1e-7)
    with pytest.raises(TypeError, match=r"dynamics function .*gradient_hessian"):
        jax.grad(control, has_aux=True)(0.7, 0.9, 9)


def test_dynamics_without_any_derivative_are_named():
    with pytest.raises(TypeError, match=r"dynamics function \(<lambda>.* cannot be differentiated"):
        first_control(lambda y, p: on_host(np.sqrt, y))(0.7, 0.9, 9)
