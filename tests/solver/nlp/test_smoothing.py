"""`Options(smoothing=tau)`: derivatives beside closed forms, and IPOPT's barrier problem."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from barrier_oracle import Model, Oracle, Row
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import turbompc_gym as tg

TAU = 0.01
SMOOTH = tg.Options(smoothing=TAU)
ADD = tg.discrete(lambda x, u, p, t: x + u)

# The last control has no cost and one bound, so the barrier alone would drive it to infinity.
CAPPED = tg.Problem(
    1, 1, 1, ADD,
    lambda x, u, p, t: p["weight"] * (x[0] + u[0] - p["goal"]) ** 2 / 2,
    constraints=[
        tg.control_bounds(upper=1.0),
        tg.Constraint(lambda x, u, p, t: u, lower=lambda p, t: p["floor"], stages=[0]),
        tg.Constraint(lambda x, u, p, t: x, lower=0.0, stages=[0]),
    ],
)  # fmt: skip


def capped(goal, weight=1.0, floor=-np.inf, x0=0.0, options=SMOOTH):
    return tg.solve(CAPPED, x0, {"goal": goal, "weight": weight, "floor": floor}, options=options)


def capped_slope(goal, weight=1.0):
    """From weight (u - goal) + tau / (1 - u) = 0."""
    root = np.sqrt((goal - 1) ** 2 + 4 * TAU / weight)
    distance = np.where(goal > 1, 2 * TAU / weight / (root + abs(goal - 1)), (root + 1 - goal) / 2)
    return distance / root


@jax.jit
@jax.vmap
def both_modes(goal, weight, floor, cotangent):
    def control(goal):
        plan = capped(goal, weight, floor)
        return plan.controls[0, 0], plan.status

    value, along, status = jax.linearize(control, goal, has_aux=True)
    return value, status, along(1.0), jax.linear_transpose(along, goal)(cotangent)[0]


def test_a_bound_matches_its_closed_form_over_twenty_orders_of_tau():
    """Dividing the cost by a number multiplies tau by it. x0 lies on a bound of its own."""
    goal, weight = map(np.ravel, np.meshgrid([-2.0, 1.0, 1.001, 3.0], np.logspace(-8, 12, 6)))
    value, status, forward, reverse = both_modes(goal, weight, 0 * goal - np.inf, 0 * goal + 1)
    assert np.all(status == tg.Status.SOLVED)
    assert_allclose(value, np.minimum(goal, 1.0), atol=1e-6)
    assert_allclose(forward, capped_slope(goal, weight), rtol=1e-6, atol=1e-9)
    assert_allclose(reverse, capped_slope(goal, weight), rtol=1e-6, atol=1e-9)


def test_a_lane_with_no_interior_is_nan_and_a_failed_one_zero():
    floor = np.resize([1.0, 1.0, 2.0, np.nan, -np.inf, 1 - 1e-5], 24)
    cotangent, ones = np.resize([1.0, 0.0, 1.0, 1.0, 1.0, 1.0], 24), np.ones(24)
    _, status, forward, reverse = (x[:6] for x in both_modes(3 * ones, ones, floor, cotangent))
    solved, failed = [tg.Status.SOLVED] * 2, [tg.Status.INFEASIBLE, tg.Status.NON_FINITE]
    assert status.tolist() == solved + failed + solved
    narrow = 1e-5**2 / (8 * TAU)  # halfway between two bounds
    assert_allclose(forward, [np.nan, np.nan, 0, 0, capped_slope(3.0), narrow], rtol=1e-4)
    assert_allclose(reverse, [np.nan, 0, 0, 0, capped_slope(3.0), narrow], rtol=1e-4)


@pytest.mark.slow
def test_a_closed_loop_chains_the_smoothed_slopes_on_the_jax_back_end():
    options = tg.Options(smoothing=TAU, backend="jax")

    def last_state(goal):
        def step(x, _):
            return x + capped(goal, x0=x, options=options).controls[0], None

        return jax.lax.scan(step, jnp.zeros(1), length=3)[0][0]

    expected = 0.0
    for x in (0.0, 1.0, 2.0):
        expected += capped_slope(3.2 - x) * (1 - expected)
    assert_allclose(jax.value_and_grad(last_state)(3.2), (3.0, expected), rtol=1e-6)


def test_only_a_derivative_with_smoothing_searches_for_the_barrier_point():
    def program(options, transform):
        control = transform(lambda goal: capped(goal, options=options).controls[0, 0])
        return jax.jit(control).lower(3.0).as_text()

    assert program(SMOOTH, lambda f: f) == program(tg.Options(), lambda f: f)
    plain, smoothed = (program(options, jax.grad) for options in (tg.Options(), SMOOTH))
    assert (plain.count("@turbompc_solve_qp"), smoothed.count("@turbompc_solve_qp")) == (0, 2)


@pytest.mark.parametrize("value", [-1e-9, np.inf, np.nan, "0.1", True, None])
def test_a_senseless_weight_is_refused(value):
    with pytest.raises((TypeError, ValueError), match="smoothing must be"):
        tg.Options(smoothing=value)


@pytest.mark.slow
def test_second_derivatives_are_the_barrier_problems_too():
    goals = np.array([0.5, 1.0, 1.3])
    found = jax.vmap(jax.hessian(lambda goal: capped(goal).controls[0, 0]))(goals)
    assert_allclose(found, -2 * TAU / ((goals - 1) ** 2 + 4 * TAU) ** 1.5, rtol=1e-6)


@pytest.mark.slow
def test_a_cone_matches_its_closed_form_on_its_side_its_axis_and_its_apex():
    """The problem falls apart into one for b - |a| and one for b + |a|."""

    def closed_form(goal, weight):
        length = jnp.linalg.norm(goal[1:])
        ends = goal[0] + jnp.array([-length, length])
        lower, upper = (ends + jnp.sqrt(ends**2 + 8 * TAU / weight)) / 2
        return jnp.append(upper + lower, (upper - lower) * goal[1:] / length) / 2

    def cost(x, u, p, t):
        return p[1] * jnp.sum((u - p[0]) ** 2) / 2

    dynamics, cone = tg.discrete(lambda x, u, p, t: x + u[0]), tg.Cone(lambda x, u, p, t: u)
    problem = tg.Problem(1, 1, 3, dynamics, cost, constraints=[cone])

    def control(goal, weight):
        return tg.solve(problem, 0.0, (goal, weight), options=SMOOTH).controls[0]

    places = [[0.5, 1.0, -2.0], [3.0, 1.0, 1.0], [-3.0, 1.0, 1.0], [2.0, 0, 0], [-2.0, 0, 0]]
    goals, weights = np.tile(places, (5, 1)), np.repeat(np.logspace(-6, 10, 5), 5)
    found = jax.jit(jax.vmap(jax.jacrev(control)))(goals, weights)
    off_the_axis = goals + np.array([0, 1e-7, 0]) * (goals[:, 1:2] == 0)
    assert_allclose(found, jax.vmap(jax.jacfwd(closed_form))(off_the_axis, weights), atol=1e-6)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(control), goals[0], 1.0)


def swing(m, x, u, p):
    return [x[0] + 0.3 * x[1] + 0.1 * u[1], x[1] + 0.3 * (u[0] / p["mass"] - m.sin(x[0]))]


def reach(m, x, u, p):
    return p["weight"] * ((x[0] - 2) ** 2 + 0.1 * (u[0] ** 2 + u[1] ** 2))


EVERY_ROW = Model(
    4, 2, 2, swing, reach,
    [
        Row("control", "low", "high"),
        Row("state", None, "wall", "stiff", stages=(1, 2, 3, 4)),
        Row(lambda m, x, u, p: x[1] ** 2 + u[1] ** 2 + 0.1 * u[0], None, "disc"),
        Row(lambda m, x, u, p: x[1] + p["mix"] * u[1], "floor", "roof", "loose"),
        Row(lambda m, x, u, p: x[0] + x[1], "goal", "goal", stages=(4,)),
        Row(lambda m, x, u, p: u[1] - x[0], "aim", "aim", "loose", stages=(2,)),
    ],
)  # fmt: skip
NUMBERS = {"x0": 0.1, "x1": 0.2, "mass": 1.2, "mix": 0.5, "goal": 0.7, "aim": 0.1}
NUMBERS |= {"low": -0.5, "high": 0.8, "wall": 0.4, "disc": 0.6, "floor": -0.1, "roof": 0.4}
COSTS = {"weight": 1.0, "stiff": 20.0, "loose": 5.0, "cheap": 0.5, "dear": 30.0}


def assert_slopes_match_ipopt(model, numbers, mode, sizes, **keywords):
    """With the costs multiplied by each of the sizes, which divides tau."""
    problem, oracle = model.problem(**keywords), Oracle(model, numbers | COSTS, TAU)

    @functools.partial(mode, has_aux=True)
    def slopes(p):
        plan = tg.solve(problem, jnp.array([p["x0"], p["x1"]]), p, options=SMOOTH)
        return model.as_vector(plan), plan.status

    compiled = jax.jit(slopes)
    for size in sizes:
        p = numbers | {name: size * value for name, value in COSTS.items()}
        found, status = compiled(p)
        assert status == tg.Status.SOLVED
        for name, value in p.items():
            expected = oracle.slope(p, name)
            assert_allclose(value * found[name], value * expected, 1e-5, 1e-6, err_msg=name)


def thrust(m, x, u, p):
    return [p["high"] + 0.2 * x[0], u[0], u[1] - p["mix"] * x[1]]


PRICES_AND_CONES = Model(
    3, 2, 2, swing, reach,
    [
        Row("control", "low", "roof", price="cheap"),
        Row("state", None, "wall", "stiff", stages=(1, 2, 3), price="cheap"),
        Row(lambda m, x, u, p: u[1] - x[0], "aim", "aim", stages=(2,), price="dear"),
        Row(thrust, cone=3),
        Row(lambda m, x, u, p: [p["aim"], m.sin(x[1])], weight="loose", stages=(2,), cone=2),
        Row(lambda m, x, u, p: [-x[1], u[0], u[1], x[0]], stages=(1,), price="cheap", cone=4),
    ],
)  # fmt: skip


@pytest.mark.slow
def test_prices_and_cones():
    assert_slopes_match_ipopt(PRICES_AND_CONES, NUMBERS, jax.jacrev, sizes=(1e-3, 1.0, 1e3))


@pytest.mark.slow
def test_scaled_hard_and_soft_rows_in_forward_mode():
    scales = {"state_scale": [2.0, 0.5], "control_scale": [3.0, 0.2]}
    assert_slopes_match_ipopt(EVERY_ROW, NUMBERS, jax.jacfwd, (1e-3, 1.0, 1e3), **scales)


@pytest.mark.slow
def test_rate_bounds_and_a_free_initial_state():
    rows = [Row("control", "low", "high"), Row("rate", "floor", "roof", stages=(0, 1, 2))]
    rows += [Row("state", "low", "wall"), Row("rate", None, "aim", "loose", stages=(1,))]
    model = Model(3, 2, 2, swing, reach, rows, free_initial=(0,))
    assert_slopes_match_ipopt(model, NUMBERS, jax.jacrev, sizes=(0.1, 10.0))


@pytest.mark.slow
def test_an_unfinished_solve_has_the_barrier_points_derivative():
    def cost(x, u, goal, t):
        return jnp.cosh(u[0] - goal)

    problem = tg.Problem(1, 1, 1, ADD, cost, constraints=[tg.control_bounds(upper=1.0)])
    options = tg.Options(smoothing=TAU, max_iterations=1, step_length=0.1)

    def control(goal):
        plan = tg.solve(problem, 0.0, goal, options=options)
        return plan.controls[0, 0], plan.status

    slope, status = jax.grad(control, has_aux=True)(1.2)
    u = brentq(lambda u: np.sinh(u - 1.2) + TAU / (1 - u), 0.0, 1 - 1e-9)
    assert status == tg.Status.MAX_ITERATIONS
    assert_allclose(slope, 1 / (1 + TAU / (1 - u) ** 2 / np.cosh(u - 1.2)), rtol=1e-6)
