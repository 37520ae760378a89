"""Inputs on which a status or a gradient is easily wrong. The numbers are closed forms or IPOPT's.

The kinds share few problems, since each one takes seconds to compile.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import turbompc_gym as tg

INF = np.inf
ADD = tg.discrete(lambda x, u, p, t: x + u)

# The reference back end compiles slowly, so it runs only where its own code could go wrong.
ON_BOTH = pytest.mark.parametrize(
    "options", ["cpu", pytest.param("jax", marks=pytest.mark.slow)], indirect=True
)


@pytest.fixture
def options(request):
    return tg.Options(backend=getattr(request, "param", "cpu"))


def lanes(problem, options, x0, params, guess=None):
    """One solve for each entry of `params`, whose leaves are of one length."""
    solve = jax.vmap(lambda p: tg.solve(problem, x0, p, guess, options=options))
    return jax.device_get(solve(jax.tree.map(jnp.asarray, params)))


def assert_solved(solution):
    assert np.all(solution.status == tg.Status.SOLVED), solution.summary()


def test_a_steep_start_does_not_loosen_the_tolerance(options):
    problem = tg.Problem(
        1, 1, 1, ADD, lambda x, u, p, t: (u - 1) ** 2 - p["weight"] * jnp.log(u),
        constraints=[tg.control_bounds(lambda p, t: p["least"], 10.0)],
    )  # fmt: skip
    weight, least = np.array([1e-3, 1e-3, 1.0, 1e3, 1e-3]), np.array([1e-9, 1e-15, 1e-12, 1e-6, 0])
    solution = lanes(problem, options, 0.0, {"weight": weight, "least": least})
    assert_solved(solution)
    best = np.minimum((1 + np.sqrt(1 + 2 * weight)) / 2, 10)
    assert_allclose(solution.controls[:, 0, 0], best, atol=1e-6)


def cart(x, u, p, t):
    return jnp.array([x[0] + 0.1 * x[1] + 0.005 * u[0], x[1] + 0.1 * u[0]])


def cart_with_a_price(curve):
    def speed(x, u, p, t):
        return jnp.array([x[1] - u[1], -x[1] - u[1]])

    return tg.Problem(
        30, 2, 2, tg.discrete(cart), lambda x, u, p, t: curve(x[0]) + 0.01 * u[0] ** 2 + p * u[1],
        constraints=[tg.control_bounds([-3, 0], [3, INF]), tg.Constraint(speed, upper=1.0)],
    )  # fmt: skip


@pytest.mark.parametrize("curve", [jnp.square, jnp.cosh])
def test_one_huge_slope_does_not_loosen_the_other_variables(options, curve):
    prices = np.array([1e3, 1e6, 1e10, 1e14])
    solution = lanes(cart_with_a_price(curve), options, np.array([1.0, 0.0]), prices)
    assert_solved(solution)
    for lane in range(1, len(prices)):
        assert_allclose(solution.controls[lane, :-1], solution.controls[0, :-1], atol=1e-4)
    assert_allclose(solution.cost, solution.cost[0], rtol=1e-6)


@pytest.mark.parametrize("bend", [None, 0.0])
@ON_BOTH
def test_one_huge_weight(options, bend):
    """With a bend, even of zero, the problem goes through SQP."""
    problem = tg.Problem(
        30, 2, 1, tg.discrete(cart),
        lambda x, u, p, t: x[0] ** 2 + u @ u + (0.0 if bend is None else bend * jnp.cos(x[0])),
        lambda x, u, p, t: p * x @ x, constraints=[tg.control_bounds(-3.0, 3.0)],
    )  # fmt: skip
    solution = lanes(problem, options, np.array([5.0, 0.0]), np.array([1e9, 1e12, 1e15]))
    assert_solved(solution)
    assert_allclose(solution.cost, 395.285, atol=1e-3)
    assert np.abs(solution.controls).max() == 3.0


@ON_BOTH
def test_a_tiny_weight_is_solved_for_too(options):
    def cost(x, u, p, t):
        return (u[0] - 1) ** 2 + p * (u[1] - 2) ** 2 + p * u[2]

    bounds = tg.control_bounds(-5.0, 5.0)
    step = tg.discrete(lambda x, u, p, t: x + u[0])
    problem = tg.Problem(3, 1, 3, step, cost, constraints=[bounds])
    solution = lanes(problem, options, 0.0, np.array([1e-4, 1e-8, 1e-11]))
    assert_solved(solution)
    # By the definition of SOLVED: 100 tolerances of an entry's two terms, each the size of u.
    expected = np.broadcast_to([1, 2, -5], (3, 3, 3))
    assert_allclose(solution.controls[:, :3], expected, rtol=2 * 100 * options.tolerance)


@ON_BOTH
def test_a_tiny_row_is_a_constraint_too(options):
    disc = tg.Constraint(lambda x, u, p, t: p * (u @ u - 1), upper=0.0)
    problem = tg.Problem(1, 1, 1, ADD, lambda x, u, p, t: (u - 5) ** 2, constraints=[disc])
    solution = lanes(problem, options, 0.0, np.array([1e10, 1.0, 1e-10]))
    assert_solved(solution)
    assert_allclose(solution.controls[:, 0, 0], 1.0, atol=1e-4)


@ON_BOTH
def test_a_huge_guess_leaves_no_rounding_error_behind(options):
    problem = tg.Problem(2, 1, 1, ADD, lambda x, u, p, t: (x + u) ** 2 + u**2)
    guess = tg.Guess(np.full((3, 1), 1e15 / 3), np.array([[-1e15 / 7], [1e14], [0.0]]))
    solution = tg.solve(problem, 1.0, guess=guess, options=options)
    assert_solved(solution)
    assert_allclose(solution.controls[:2, 0], [-0.6, -0.2], atol=1e-6)


def test_huge_multipliers_do_not_hold_a_foot_off_the_ground(options):
    """Di Carlo's rigid body with squared friction cones, whose gradient is zero at the apex."""
    feet = np.array([[a, b, -0.45] for a in (0.3, -0.3) for b in (0.13, -0.13)])
    weights = np.array([1, 1, 1, 1, 1, 50, 0.01, 0.01, 1, 1, 1, 1])

    def rate(x, u, p, t):
        forces = u.reshape(4, 3)
        spin = jnp.cross(feet, forces).sum(0) / np.array([0.41, 2.1, 2.1])
        return jnp.concatenate([x[6:], spin, forces.sum(0) / 43 - np.array([0, 0, 9.81])])

    def cone(foot, x, u, p, t):
        force = u.reshape(4, 3)[foot]
        return jnp.array([force[:2] @ force[:2] - (0.6 * force[2]) ** 2, -0.6 * force[2]])

    cones = [
        tg.Constraint(functools.partial(cone, foot), upper=0.0, stages=slice(0, 10))
        for foot in range(4)
    ]
    problem = tg.Problem(
        10, 12, 12, tg.rk4(rate, 0.03), lambda x, u, p, t: weights @ x**2 + 1e-6 * u @ u,
        lambda x, u, p, t: weights @ x**2,
        constraints=[*cones, tg.control_bounds(upper=[INF, INF, 666] * 4)],
    )  # fmt: skip
    solution = tg.solve(problem, np.r_[np.zeros(9), 0.3, 0.8, 0.3], options=options)
    assert solution.status in (tg.Status.SOLVED, tg.Status.MAX_ITERATIONS)
    assert solution.status != tg.Status.SOLVED or abs(solution.cost - 4.099095) < 1e-4


@pytest.mark.parametrize("kind", ["linear", "implicit", "nonlinear"])
def test_an_unstable_plant_is_infeasible_only_if_it_is(options, kind):
    def advance(x, u, p, t):
        return p["rate"] * x + u + (0.01 * jnp.sin(x) if kind == "nonlinear" else 0.0)

    dynamics = tg.discrete(advance)
    if kind == "implicit":
        dynamics = tg.implicit(
            lambda x, u, x_next, u_next, p, t: 3 * (advance(x, u, p, t) - x_next)
        )
    wall = tg.state_bounds(upper=lambda p, t: p["wall"], stages=[60])
    problem = tg.Problem(
        60, 1, 1, dynamics, lambda x, u, p, t: x**2 + u**2,
        constraints=[tg.control_bounds(-0.1, 0.1), wall],
    )  # fmt: skip
    rates, walls = np.array([[1.2, 1.4, 2.0, 10.0, 1.4, 0.5], [INF, INF, INF, INF, 0.0, -0.3]])
    solution = lanes(problem, options, 1.0, {"rate": rates, "wall": walls})
    assert np.all(solution.status[:4] != tg.Status.INFEASIBLE)
    assert solution.status[5] == tg.Status.INFEASIBLE
    assert solution.status[4] == tg.Status.INFEASIBLE or kind == "nonlinear"
    for lane in np.flatnonzero(solution.status == tg.Status.SOLVED):
        assert_allclose(solution.controls[lane, :50], -0.1)
    unreachable = jax.tree.map(lambda leaf: leaf[3], solution)
    assert "state_scale" in unreachable.summary()


@ON_BOTH
def test_a_saddle_is_left(options):
    def rate(x, u, p, t):
        return jnp.array([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]])

    problem = tg.Problem(
        20, 3, 2, tg.rk4(rate, 0.2), lambda x, u, p, t: x[0] ** 2 + (x[1] - p) ** 2 + 0.05 * u @ u,
        constraints=[tg.control_bounds([-1, -1.5], [1, 1.5])],
    )  # fmt: skip
    solution = lanes(problem, options, np.zeros(3), np.array([2.0, -2.0, 0.0]))
    assert_solved(solution)
    assert_allclose(solution.cost, [25.49, 25.49, 0.0], atol=5e-3)


def test_the_top_of_a_concave_quadratic_is_left_on_whichever_side_is_open(options):
    row = tg.Constraint(lambda x, u, p, t: 2 * u, lambda p, t: 2 * p[0], lambda p, t: 2 * p[1])
    problem = tg.Problem(1, 1, 1, ADD, lambda x, u, p, t: -(u**2), constraints=[row])
    solution = lanes(problem, options, 0.0, np.array([[-1, 1], [-2, 0], [0, 3], [-INF, INF]]))
    assert solution.status[:3].tolist() == [tg.Status.SOLVED] * 3
    assert_allclose(solution.cost[:3], [-1, -4, -9], atol=1e-5)
    assert "saddle" in jax.tree.map(lambda leaf: leaf[3], solution).summary()


def test_a_saddle_that_the_last_iteration_reaches_is_not_solved(options):
    """The cost's Hessian is convex, but the row bends the second control towards a lower cost."""
    row = tg.Constraint(lambda x, u, p, t: u[0] + p * u[1] ** 2, lower=0.0, upper=0.0)

    def cost(x, u, p, t):
        return jnp.cosh(u[0] + 1) + u[1] ** 2 + jnp.cosh(u[2] - 0.33)

    problem = tg.Problem(1, 1, 3, tg.discrete(lambda x, u, p, t: x), cost, constraints=[row])
    options = dataclasses.replace(options, max_iterations=2, hessian="auto", trace=True)
    solution = lanes(problem, options, 0.0, np.array([-2.0, 2.0]))
    assert solution.iterations.tolist() == [2, 2] and solution.dual_residual.max() < 1e-6
    assert solution.status.tolist() == [tg.Status.SOLVED, tg.Status.MAX_ITERATIONS]
    assert np.all(solution.trace.step_length == 1) and not solution.trace.exact_hessian.any()


def test_a_cold_lane_does_not_feel_a_warm_neighbour(options):
    leak = tg.discrete(lambda x, u, p, t: x + u - 0.1 * x**1.5)
    problem = tg.Problem(2, 1, 1, leak, lambda x, u, p, t: (u - 1) ** 2)
    solve = jax.jit(jax.vmap(lambda x0, guess: tg.solve(problem, x0, None, guess, options=options)))
    starts = np.array([[0.0], [1.0]])
    cold = jax.vmap(lambda x0: tg.solver.blank_solution(problem, x0, options=options))(starts)
    alone = solve(starts, cold)
    beside = solve(starts, jax.tree.map(lambda a, b: jnp.stack([a[0], b[1]]), cold, alone))
    assert_solved(alone)
    assert beside.iterations[0] == alone.iterations[0]
    assert_array_equal(beside.controls[0], alone.controls[0])


def planar(drag, speed_limit, integrator=tg.euler):
    def rate(x, u, p, t):
        force = u - p * jnp.linalg.norm(x[2:]) * x[2:] if drag else p / 0.3 * u
        return jnp.concatenate([x[2:], force])

    limit = tg.Constraint(lambda x, u, p, t: jnp.linalg.norm(x[2:]), upper=1.0)
    return tg.Problem(
        15, 4, 2, integrator(rate, 0.2),
        lambda x, u, p, t: jnp.sum((x[:2] - np.array([2, 1])) ** 2) + 0.1 * u @ u,
        constraints=[limit] * speed_limit,
    )  # fmt: skip


TANK = tg.Problem(
    20, 1, 1, tg.euler(lambda x, u, p, t: u - p * jnp.sqrt(x), 0.5),
    lambda x, u, p, t: (x - 1) ** 2 + 0.01 * u**2,
    constraints=[tg.control_bounds(0.0, 1.0), tg.state_bounds(0.0, 2.0)],
)  # fmt: skip


@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        pytest.param(planar(True, False), 25.0822381, id="drag"),
        pytest.param(planar(False, True), 28.8015294, id="speed", marks=pytest.mark.slow),
        pytest.param(planar(True, False, tg.rk4), None, id="rk4", marks=pytest.mark.slow),
        pytest.param(TANK, 1.29805218, id="tank", marks=pytest.mark.slow),
    ],
)
def test_a_singularity_at_the_given_state_does_no_harm(options, problem, optimum):
    nodes, x0 = problem.horizon + 1, np.zeros(problem.state_dim)
    guess = tg.Guess(np.full((nodes, len(x0)), 0.1), np.full((nodes, problem.control_dim), 0.1))

    @jax.jit
    def effort(p):
        solution = tg.solve(problem, x0, p, guess, options=options)
        return jnp.sum(solution.controls[:-1] ** 2), solution

    slope, solution = jax.grad(effort, has_aux=True)(0.3)
    assert_solved(solution)
    assert optimum is None or abs(solution.cost / optimum - 1) < 1e-6
    assert_allclose(slope, (effort(0.301)[0] - effort(0.299)[0]) / 0.002, rtol=1e-3)


def test_no_function_is_called_past_a_hard_bound(options):
    problem = tg.Problem(
        20, 1, 1, tg.discrete(lambda x, u, p, t: 0.9 * x + 0.3 * u),
        lambda x, u, p, t: (x - 1) ** 2 + 0.1 * u**p, constraints=[tg.control_bounds(0.0, 2.0)],
    )  # fmt: skip

    def effort(power):
        solution = tg.solve(problem, 3.0, power, options=options)
        return jnp.sum(solution.controls[:-1]), solution

    powers = np.add.outer([2.5, 1.5], [0.0, 1e-3, -1e-3]).ravel()
    (efforts, solution), slopes = jax.vmap(jax.value_and_grad(effort, has_aux=True))(powers)
    assert_solved(solution)
    assert_allclose(solution.cost[0], 12.5804594, rtol=1e-6)
    assert_allclose(slopes[::3], (efforts[1::3] - efforts[2::3]) / 2e-3, rtol=1e-2)


@pytest.mark.slow
def test_a_model_that_saturates_at_its_bound_acts_as_one_that_does_not(options):
    def results(saturate):
        def advance(x, u, p, t):
            speed = x[1] + 0.05 * (15 * jnp.sin(x[0]) + 3 * saturate(u[0]))
            return jnp.array([x[0] + 0.05 * speed, speed])

        problem = tg.Problem(
            20, 2, 1, tg.discrete(advance),
            lambda x, u, p, t: x[0] ** 2 + 0.1 * x[1] ** 2 + 0.001 * u @ u,
            constraints=[tg.control_bounds(-2.0, 2.0)],
        )  # fmt: skip

        def effort(x0):
            solution = tg.solve(problem, x0, options=options)
            return jnp.sum(solution.controls[:-1]), solution

        starts = np.random.default_rng(0).uniform(-0.35, 0.35, (64, 2))
        slopes, solution = jax.vmap(jax.grad(effort, has_aux=True))(starts)
        assert_solved(solution)
        assert np.abs(solution.controls).max() <= 2.0
        return np.column_stack([slopes, solution.controls[:, :-1, 0]])

    assert_allclose(results(lambda u: jnp.clip(u, -2, 2)), results(lambda u: u), atol=1e-3)


def test_a_huge_constant_term_changes_nothing(options):
    def cost(x, u, p, t):
        return jnp.where(t == 0, p, 1.0) * jnp.exp(x) + x**2 + u**2

    guess = tg.Guess(np.zeros((11, 1)), np.zeros((11, 1)))
    solution = lanes(tg.Problem(10, 1, 1, ADD, cost), options, 25.0, np.array([0, 1, 1e9]), guess)
    assert_solved(solution)
    assert_allclose(solution.controls[1:, :-1], solution.controls[[0, 0], :-1], atol=1e-5)


@pytest.mark.slow
def test_both_modes_give_the_derivative_beside_a_bound_that_holds_a_huge_cost(options):
    """With x2 on its floor, 0.7 u0 + u1 = floor, so u0 = (goal + 0.7 floor) / 1.49."""

    def cost(x, u, p, t):
        return (u - jnp.where(t == 0, p[0], 0.0)) ** 2 + jnp.where(t == 2, jnp.exp(10 * x), 0.0)

    floor = tg.state_bounds(lambda p, t: p[1], INF, stages=[2])
    plant = tg.discrete(lambda x, u, p, t: 0.7 * x + u)
    problem = tg.Problem(4, 1, 1, plant, cost, constraints=[floor])

    def first_control(p):
        return tg.solve(problem, jnp.zeros(1), p, options=options).controls[0, 0]

    @jax.jit
    @jax.vmap
    def both_modes(p):
        along = jax.linearize(first_control, p)[1]
        return jnp.stack([jax.vmap(along)(np.eye(2)), *jax.linear_transpose(along, p)(1.0)])

    found = both_modes(np.array([[0.3, floor] for floor in (1.0, 4.0, 5.5, 6.0)]))
    assert_allclose(found, np.broadcast_to(np.array([1, 0.7]) / 1.49, found.shape), rtol=1e-6)


@pytest.mark.slow
def test_both_modes_give_the_derivative_of_a_long_landing(options):
    """Altro's rocket, whose derivative's system is badly conditioned."""

    def advance(x, u, mass, t):
        push = u / mass - np.array([0, 0, 9.81])
        return jnp.concatenate([x[:3] + 0.05 * x[3:] + 0.00125 * push, x[3:] + 0.05 * push])

    def cone(parts, first=0):
        def row(x, u, p, t):
            inner, outer = parts(x, u)
            return jnp.linalg.norm(inner) - outer

        return tg.Constraint(row, upper=0.0, stages=slice(first, 300))

    problem = tg.Problem(
        300, 6, 3, tg.discrete(advance), lambda x, u, p, t: 0.025 * (0.01 * x @ x + u @ u),
        constraints=[
            cone(lambda x, u: (u, 196.2)),
            cone(lambda x, u: (u[:2], np.tan(np.pi / 36) * u[2])),
            cone(lambda x, u: (x[:2], x[2]), first=19),
            tg.state_bounds(0.0, 0.0, stages=[300]),
        ],
    )  # fmt: skip
    x0 = np.array([4.0, 2, 20, -3, 2, -5])
    drift = x0 + 0.05 * np.arange(301)[:, None] * np.r_[x0[3:], 0, 0, 0]
    guess = tg.Guess(drift, np.tile([0, 0, 98.1], (301, 1)))

    def thrust(mass):
        return tg.solve(problem, x0, mass, guess, options=options).controls[280, 0]

    assert_allclose([jax.grad(thrust)(10.0), jax.jacfwd(thrust)(10.0)], -0.117319, rtol=1e-4)


def test_a_stall_is_called_one_and_has_a_cause():
    def cost(x, u, p, t):
        edge = jnp.where(p[1] > 0, jnp.log(0.5 - p[1] * u) * 1e-300, 0.0)
        return p[0] * jnp.abs(u - 0.3) + p[2] * (u - 1) ** 2 + edge

    weights = np.array([[1.0, 0.0, 0.1], [0.0, 1.0, 1.0]])
    solution = lanes(tg.Problem(1, 1, 1, ADD, cost), tg.Options(), 0.0, weights)
    kink, edge = (jax.tree.map(lambda leaf, i=i: leaf[i], solution).summary() for i in (0, 1))
    assert "stalled, probably at a kink of" in kink and "cost" in kink.split("kink of")[1]
    assert "stalled, because each longer step makes a function or its slope NaN" in edge
    assert "max_iterations" not in kink + edge


def test_an_iteration_limit_is_not_called_a_stall_and_the_worst_row_is_named():
    problem = tg.Problem(
        5, 1, 1, tg.discrete(lambda x, u, p, t: x + jnp.sin(3 * u)),
        lambda x, u, p, t: (x - 3) ** 2,
        constraints=[tg.Constraint(lambda x, u, p, t: 1e-4 * u**2, upper=1e-5)],
    )  # fmt: skip
    text = tg.solve(problem, 0.0, options=tg.Options(max_iterations=1, step_length=1.0)).summary()
    assert "Worst constraint: dynamics row 0" in text
    assert "max_iterations" in text and "stalled" not in text
