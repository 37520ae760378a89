"""Each part of the problem class and each JAX transformation, with its derivative."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import turbompc_gym as tg

TIGHT = tg.Options(tolerance=1e-11)
H = 0.3


def effort(x, u, p, t):
    return u @ u


def decay(x, u, p, t):
    return p * x + u


@pytest.mark.parametrize(
    ("dynamics", "growth"),
    [
        (tg.euler(decay, H), lambda a: 1 + a),
        (tg.midpoint(decay, H), lambda a: 1 + a + a**2 / 2),
        (tg.rk4(decay, lambda p, t: H), lambda a: 1 + a + a**2 / 2 + a**3 / 6 + a**4 / 24),
        (tg.trapezoid(decay, H), lambda a: (1 + a / 2) / (1 - a / 2)),
        (
            tg.implicit(lambda x, u, y, v, p, t: x + H * decay(y, u, p, t) - y),
            lambda a: 1 / (1 - a),
        ),
    ],
    ids=["euler", "midpoint", "rk4", "trapezoid", "backward euler"],
)
def test_an_integrator_has_its_stability_function(dynamics, growth):
    problem = tg.Problem(3, 1, 1, dynamics, effort, effort)
    found = jax.jit(
        jax.value_and_grad(lambda p: tg.solve(problem, 1.0, p, options=TIGHT).states[3, 0])
    )
    expected = jax.value_and_grad(lambda p: growth(H * p) ** 3)
    assert_allclose(found(-2.0), expected(-2.0), rtol=1e-8)


def central_differences(function, argument, step=1e-6):
    def along(direction):
        return (function(argument + step * direction) - function(argument - step * direction)) / 2

    return np.stack([along(direction) for direction in np.eye(len(argument))], axis=-1) / step


def closed_over(values):
    """Every number reaches the solver through a closure, and each has an effect."""
    mass, dt, weight, limit, slack, radius, first = values
    problem = tg.Problem(
        6,
        state_dim=2,
        control_dim=1,
        dynamics=tg.rk4(lambda x, u, p, t: jnp.array([x[1], u[0] / mass - jnp.sin(x[0])]), dt),
        cost=lambda x, u, p, t: weight * x[0] ** 2 + 0.1 * u @ u,
        constraints=[
            tg.control_bounds(-limit, limit),
            tg.Constraint(lambda x, u, p, t: (x[1] / radius) ** 2, upper=1.0, slack_weight=slack),
        ],
    )
    solution = tg.solve(problem, jnp.array([1.0, 0.0]), u0=first[None], options=TIGHT)
    return jnp.append(solution.controls[1:4, 0], solution.cost)


def test_closures_have_derivatives_in_both_modes():
    values = np.array([1.2, 0.3, 5.0, 0.6, 1.0, 0.8, 0.1])
    expected = central_differences(jax.jit(closed_over), values)
    assert np.all(np.abs(expected).max(axis=0) > 1e-3)
    both = jax.jit(lambda v: (jax.jacfwd(closed_over)(v), jax.jacrev(closed_over)(v)))(values)
    assert_allclose(both, [expected, expected], rtol=1e-5, atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*the operation `scan`")
@pytest.mark.parametrize("loop", [False, True], ids=["straight", "with a loop that stays in XLA"])
def test_networks_in_the_dynamics_and_the_cost(loop):
    def network(z, weights):
        first, second = weights[:24].reshape(8, 3), weights[24:].reshape(2, 8)
        if loop:
            z = jax.lax.scan(lambda z, _: (z + 0.1 * jnp.sin(z), None), z, length=2)[0]
        return second @ jax.nn.softplus(first @ z)

    problem = tg.Problem(
        5,
        state_dim=2,
        control_dim=1,
        dynamics=tg.euler(lambda x, u, p, t: network(jnp.append(x, u), p), 0.2),
        cost=lambda x, u, p, t: x @ x + u @ u + jnp.sum(jnp.tanh(network(jnp.append(u, x), p))),
    )

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def first_control(weights):
        solution = tg.solve(problem, jnp.ones(2), weights, options=TIGHT)
        return solution.controls[0, 0], solution.status

    weights = 0.5 * np.random.default_rng(0).standard_normal(40)
    (_, status), gradient = first_control(weights)
    assert status == tg.Status.SOLVED
    expected = central_differences(lambda w: first_control(w)[0][0], weights)
    assert_allclose(gradient, expected, rtol=1e-4, atol=1e-7)


TOY = tg.Problem(
    1, 1, 1, tg.discrete(lambda x, u, p, t: x + u), effort, lambda x, u, p, t: p * x @ x
)


def test_nested_batches_with_different_parts_shared():
    def first_control(x0, q):
        return tg.solve(TOY, x0, q, options=TIGHT).controls[0, 0]

    starts, weights = np.arange(1.0, 6.0), np.array([0.5, 1.0, 3.0])
    grid = jax.vmap(jax.vmap(jax.value_and_grad(first_control, 1), (None, 0)), (0, None))
    controls, slopes = jax.jit(grid)(starts, weights)
    assert_allclose(controls, -np.outer(starts, weights / (1 + weights)), rtol=1e-8)
    assert_allclose(slopes, -np.outer(starts, 1 / (1 + weights) ** 2), rtol=1e-8)


def test_second_derivatives_match_differences_of_first_ones():
    problem = tg.Problem(
        2, 1, 1, tg.discrete(lambda x, u, p, t: x + u + p * x * u**2), effort,
        lambda x, u, p, t: x @ x, constraints=[tg.control_bounds(-0.3, 1.0, slack_weight=2.0)],
    )  # fmt: skip

    def slope(values):
        first = jax.grad(lambda v: tg.solve(problem, v[:1], v[1], options=TIGHT).controls[0, 0])
        return (first(values),) * 2

    both, values = jax.jit(jax.jacfwd(slope, has_aux=True)), np.array([1.5, 0.3])
    assert_allclose(both(values)[0], central_differences(lambda v: both(v)[1], values), rtol=1e-5)


def test_an_empty_batch():
    assert jax.vmap(lambda x0: tg.solve(TOY, x0, 1.0).cost)(np.zeros((0, 1))).shape == (0,)


def test_a_second_solve_does_not_compile(caplog):
    first = tg.solve(TOY, [1.0], 1.0)
    with jax.log_compiles():
        second = tg.solve(TOY, np.array([2.0]), np.float64(1), options=tg.Options())
    assert not caplog.records
    assert_allclose(second.controls[0], 2 * first.controls[0], rtol=1e-6)


def test_a_gradient_through_a_rollout_keeps_solutions_and_no_matrices():
    horizon, n, steps = 20, 12, 30
    problem = tg.Problem(
        horizon, n - 1, 1, tg.discrete(lambda x, u, p, t: jnp.tanh(x + u + jnp.roll(x, 1))),
        lambda x, u, p, t: p * x @ x + u @ u,
    )  # fmt: skip

    def rollout(weight):
        def step(x, _):
            return tg.solve(problem, x, weight).states[1], x @ x

        return jax.lax.scan(step, jnp.ones(n - 1), length=steps)[1].sum()

    kept = jax.eval_shape(lambda weight: jax.vjp(rollout, weight)[1], 1.0)
    numbers = sum(leaf.size for leaf in jax.tree.leaves(kept))
    assert steps * horizon * n < numbers < 3 * steps * horizon * n
