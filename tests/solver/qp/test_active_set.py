"""The active-set method on Riccati's recursion, which a CPU tries before Newton's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import turbompc_gym as tg

pytestmark = pytest.mark.sanitized


def test_it_leaves_a_cycle():
    """On this QP of Curtis, Han and Robinson (2015), changing all wrong rows at once cycles from
    six of the eight active sets."""
    hessian, slope = np.array([[4.0, 5, -5], [5, 9, -5], [-5, -5, 7]]), np.array([2.0, 1, -3])
    problem = tg.Problem(
        1, 1, 3, tg.discrete(lambda x, u, p, t: x),
        lambda x, u, p, t: u @ hessian @ u / 2 + slope @ u,
        constraints=[tg.control_bounds(upper=0.0, stages=[0])],
    )  # fmt: skip

    def solve(active):
        blank = tg.blank_solution(problem, 0.0)
        guess = blank._replace(multipliers=blank.multipliers.at[0].set(active))
        return tg.solve(problem, 0.0, guess=guess)

    plans = jax.jit(jax.vmap(solve))(np.array(list(np.ndindex(2, 2, 2)), float))
    assert np.all(plans.status == tg.Status.SOLVED)
    assert_allclose(plans.controls[:, 0], np.tile([-0.5, 0, 0], (8, 1)), atol=1e-12)
    assert plans.qp_iterations.max() < 24, "it has used all of its steps"


@pytest.mark.parametrize("states", [7, pytest.param(9, marks=pytest.mark.slow)])
def test_a_batch_with_zeros_in_its_dynamics_matches_bounded_least_squares(states):
    """Nothing depends on the first three states but the cost. Lanes share their bounds, and there
    are enough for each to be refilled."""
    random, horizon, controls = np.random.default_rng(0), 5, 3
    pattern = random.random((states, states + controls)) < 0.3
    pattern[:, :3] = False
    matrices = pattern * random.normal(size=(19, horizon, *pattern.shape))
    x0 = random.normal(size=(19, states))

    def step(x, u, matrices, t):
        z = jnp.append(x, u)
        return jnp.array([matrices[t][i, row] @ z[row] for i, row in enumerate(pattern)])

    def cost(x, u, p, t):
        return x @ x + u @ u

    bounds = [tg.control_bounds(-0.2, 0.3)]
    problem = tg.Problem(
        horizon, states, controls, tg.discrete(step), cost, cost, constraints=bounds
    )
    plans = jax.jit(jax.vmap(lambda *lane: tg.solve(problem, *lane)))(x0, matrices)
    assert np.all(plans.status == tg.Status.SOLVED) and plans.multipliers.any()
    assert plans.qp_iterations.max() < 8, "Newton's method has taken over"
    for start, each, found in zip(x0, matrices, plans.controls, strict=True):
        # Each row is affine in all the controls, with its constant last.
        of_controls = np.eye(horizon * controls, horizon * controls + 1)
        rows = [of_controls, np.column_stack([np.zeros((states, horizon * controls)), start])]
        for matrix, u in zip(each, np.split(of_controls, horizon), strict=True):
            rows.append(matrix @ np.vstack([rows[-1], u]))
        whole = np.vstack(rows)
        expected = lsq_linear(whole[:, :-1], -whole[:, -1], (-0.2, 0.3), method="bvls").x
        assert_allclose(found[:horizon].ravel(), expected, atol=1e-9)


def test_a_matrix_that_is_not_finite_at_any_stage_is_reported():
    """The functions' values are finite, and only a slope is not."""

    @jax.custom_jvp
    def with_slope(x, slope):
        return x

    with_slope.defjvp(lambda primals, dots: (primals[0], primals[1] * dots[0]))
    problem = tg.Problem(
        4, 1, 1, tg.discrete(lambda x, u, p, t: with_slope(x, p[0, t]) + u),
        lambda x, u, p, t: (x - 1) ** 2 + u**2,
        constraints=[tg.Constraint(lambda x, u, p, t: with_slope(u, p[1, t]), upper=9.0)],
    )  # fmt: skip
    slopes = np.ones((13, 2, 5))
    for lane, (bad, function, stage) in enumerate(np.ndindex(2, 2, 3)):
        slopes[lane, function, stage + 1] = [np.nan, np.inf][bad]
    plans = jax.jit(jax.vmap(lambda p: tg.solve(problem, 0.0, p)))(slopes)
    assert plans.status.tolist() == [tg.Status.NON_FINITE] * 12 + [tg.Status.SOLVED]
