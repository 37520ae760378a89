"""The solve that is one native call, beside the same method taken step by step in JAX."""

import contextlib
import importlib
import re
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import turbompc_gym as tg
from turbompc_gym.solver.nlp import constants, forward
from turbompc_gym.solver.nlp.sensitivity import active_set
from turbompc_gym.solver.runtime.native import native

INF = np.inf
TRACED = tg.Options(trace=True, max_iterations=60)
REAL_TIME = tg.Options(trace=True, max_iterations=1)
FIXED_STEPS = tg.Options(trace=True, max_iterations=8, step_length=0.7, hessian="gauss_newton")


def unicycle(*more_constraints):
    """It must pass a disc and end near a goal. From rest, its heading has no effect."""

    def rate(x, u, p, t):
        return jnp.array([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]])

    def clearance(x, u, p, t):
        return jnp.sum((x[:2] - p["disc"]) ** 2)

    return tg.Problem(
        9, 3, 2, tg.discrete(lambda x, u, p, t: x + 0.4 * rate(x, u, p, t)),
        lambda x, u, p, t: p["pull"] * jnp.sum((x[:2] - p["goal"]) ** 2) + u @ u,
        constraints=[
            tg.control_bounds(lambda p, t: -p["limit"], lambda p, t: p["limit"]),
            tg.Constraint(clearance, lower=0.2, slack_weight=lambda p, t: p["weight"]),
            tg.state_bounds(lambda p, t: jnp.append(p["goal"] - 0.3, -INF), stages=[9]),
            *more_constraints,
        ],
        state_scale=[2.0, 2.0, 0.5],
    )  # fmt: skip


def with_a_cone_and_a_price():
    cone = tg.Cone(lambda x, u, p, t: (1.2, u[0], u[0] * u[1]), slack_price=3.0)
    return unicycle(cone)


def lanes(count, seed=0):
    """Among them are soft and hard discs, goals out of reach, a saddle point, and a NaN."""
    random = np.random.default_rng(seed)
    x0 = random.normal(0, 0.3, (count, 3))
    params = {
        "goal": random.uniform(0.8, 2, (count, 2)),
        "disc": random.uniform(0.6, 1, (count, 2)),
        "pull": 10 ** random.uniform(-1, 1, count),
        "limit": np.where(np.arange(count) % 7 == 3, 0.05, random.uniform(0.8, 2, count)),
        "weight": random.choice([INF, 50.0], count),
    }
    if count > 5:
        x0[4], params["goal"][4], params["disc"][4] = 0.0, [0.0, 0.25], 9.0
        params["pull"][5] = np.nan
    return x0, params


@contextlib.contextmanager
def step_by_step():
    """The QPs and the functions stay native, so that only the loop differs."""
    with contextlib.ExitStack() as patches:
        for module in (forward, active_set):
            patches.enter_context(mock.patch.object(module, "why_not_whole", lambda *_: "a test"))
        yield


def both_ways(make_problem, solve, *arguments):
    def run():
        problem = make_problem()
        return jax.device_get(jax.jit(jax.vmap(lambda *each: solve(problem, *each)))(*arguments))

    whole = run()
    with step_by_step():
        return whole, run()


def assert_same_iterates(found, expected):
    for name in ("status", "iterations"):
        assert_array_equal(getattr(found, name), getattr(expected, name), name)
    for name in set(found.trace._fields) - {"qp_iterations"}:
        ours, theirs = getattr(found.trace, name), getattr(expected.trace, name)
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-7, err_msg=name)
    for name in ("states", "controls", "slacks", "multipliers", "costates", "cost"):
        ours, theirs = getattr(found, name), getattr(expected, name)
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6, err_msg=name)
    assert_array_equal(found.blame.stall, expected.blame.stall)
    assert_allclose(found.blame.violation, expected.blame.violation, rtol=1e-5, atol=1e-7)


def test_both_loops_take_the_same_steps():
    def solve(problem, x0, params):
        return tg.solve(problem, x0, params, options=TRACED)

    found, expected = both_ways(unicycle, solve, *lanes(12))
    assert_same_iterates(found, expected)
    assert_array_equal(found.blame[:2], expected.blame[:2])
    assert {tg.Status.SOLVED, tg.Status.INFEASIBLE, tg.Status.NON_FINITE} <= set(found.status)
    assert np.nansum(found.trace.relaxed) > 0, "no lane was restored"
    assert np.any((found.trace.step_length > 0) & (found.trace.step_length < 1))


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 12])
@pytest.mark.parametrize(
    ("make_problem", "options"),
    [(with_a_cone_and_a_price, TRACED), (unicycle, REAL_TIME), (unicycle, FIXED_STEPS)],
    ids=["cone", "real time", "fixed steps"],
)
def test_they_do_with_other_rows_and_options(make_problem, options, count):
    x0, params = lanes(count)
    problem = make_problem()
    guess = jax.vmap(lambda *lane: tg.solve(problem, *lane, options=TRACED))(x0, params)
    # Some guesses count as converged, and so get the Lagrangian's Hessian.
    status = jnp.where(np.arange(count) % 2, int(tg.Status.MAX_ITERATIONS), guess.status)

    def solve(problem, x0, params, guess):
        return tg.solve(problem, x0 + 0.05, params, guess, options=options)

    found, expected = both_ways(make_problem, solve, x0, params, guess._replace(status=status))
    assert_same_iterates(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pendulum swing-up", "Zermelo's ship", "catalyst mixing"])
def test_they_do_on_published_problems(name):
    classic = importlib.import_module("problems.classic").CLASSICS[name]
    grid = importlib.import_module("problems.transcription").Transcription(classic)
    starts = grid.starts(4)
    guesses = jax.tree.map(lambda *each: np.stack(each), *map(grid.guess, starts))

    def solve(problem, x0, guess):
        return tg.solve(problem, x0, guess=guess, options=TRACED)

    found, expected = both_ways(grid.problem, solve, starts, guesses)
    assert np.all(found.status == tg.Status.SOLVED)
    assert_same_iterates(found, expected)


def test_both_have_the_same_constants():
    header = (Path(__file__).parents[3] / "native/core/sqp/constants.hpp").read_text("utf-8")
    native_ones = {
        (group, name.lower()): float(value)
        for group, body in re.findall(r"namespace (\w+) \{(.*?)\}", header, re.DOTALL)
        for name, value in re.findall(r"constexpr double k(\w+) = (.*);", body)
    }
    assert native_ones == {
        (group.lower(), name.replace("_", "")): value
        for group, rules in vars(constants).items()
        if group.isupper()
        for name, value in rules._asdict().items()
    }


def effort(problem, x0, params):
    plan = tg.solve(problem, x0, params, options=tg.Options(tolerance=1e-10))
    return jnp.sum(plan.controls[:3] ** 3) + plan.cost + jnp.sum(plan.slacks + plan.multipliers)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 12])
def test_both_give_the_same_derivative_in_either_mode(count):
    def slopes(problem, x0, params):
        params = params | {"weight": jnp.minimum(params["weight"], 1e3)}
        reverse = jax.grad(effort, (1, 2))(problem, x0, params)
        ones = jax.tree.map(jnp.ones_like, (x0, params))
        return reverse, jax.jvp(lambda *at: effort(problem, *at), (x0, params), ones)[1]

    found, expected = both_ways(unicycle, slopes, *lanes(count))
    assert np.abs(found[1]).max() > 0.1
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6, atol=1e-7), found, expected)


def test_a_batch_is_one_call_and_its_derivative_one_more():
    def calls(function):
        text = jax.jit(jax.vmap(function)).lower(*lanes(3)).compile().as_text()
        return re.findall(r'custom_call_target="(turbompc\w+)"', text)

    problem = unicycle()
    assert calls(lambda *lane: tg.solve(problem, *lane)) == ["turbompc_solve"]
    assert calls(jax.grad(lambda *lane: effort(problem, *lane), (0, 1))) == ["turbompc_solve"] * 2


@pytest.fixture
def threads():
    before = native.thread_limit()
    yield native.limit_threads
    native.limit_threads(before)


@pytest.mark.sanitized
@pytest.mark.parametrize(
    ("make_problem", "options"),
    [
        (unicycle, TRACED),
        pytest.param(unicycle, REAL_TIME, marks=pytest.mark.slow),
        pytest.param(with_a_cone_and_a_price, TRACED, marks=pytest.mark.slow),
    ],
    ids=["converged", "real time", "cone"],
)
def test_a_lane_depends_on_neither_its_neighbours_nor_the_threads(make_problem, options, threads):
    """The lanes take from 1 to 60 iterations, so most are refilled at different times."""
    problem, (x0, params) = make_problem(), lanes(37)
    first = jax.jit(jax.vmap(lambda *lane: tg.solve(problem, *lane, options=options)))(x0, params)
    guess = first._replace(status=jnp.where(np.arange(37) % 3, first.status, 0) + 0)
    if options is TRACED:
        guess = guess._replace(status=jnp.full(37, int(tg.Status.NON_FINITE)))

    def first_control(x0, params, guess):
        plan = tg.solve(problem, x0, params, guess, options=options)
        return plan.controls[0, 0], plan

    solve = jax.jit(jax.vmap(jax.grad(first_control, (0, 1), has_aux=True)))
    expected = solve(x0, params, guess)
    for count in (1, 2):
        threads(count)
        order = np.random.default_rng(count).permutation(37)
        shuffled, wanted = jax.tree.map(
            lambda x, order=order: x[order], ((x0, params, guess), expected)
        )
        jax.tree.map(assert_array_equal, solve(*shuffled), wanted)


@pytest.mark.slow
@pytest.mark.sanitized
def test_a_problem_alone_gets_the_answer_that_it_gets_in_a_batch(instruction_sets):
    x0, params = lanes(9)
    for _ in instruction_sets:
        problem = unicycle()

        def solve(x0, params, problem=problem):
            def cost(x0):
                plan = tg.solve(problem, x0, params, options=TRACED)
                return jnp.sum(plan.controls[0]), plan

            return jax.grad(cost, has_aux=True)(x0)

        slopes, batch = jax.jit(jax.vmap(solve))(x0, params)
        own_slopes, alone = jax.jit(lambda *all: jax.lax.map(lambda x: solve(*x), all))(x0, params)
        assert_same_iterates(alone, batch)
        assert_allclose(own_slopes, slopes, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("count", [pytest.param(1, marks=pytest.mark.slow), 9])
def test_a_solve_that_runs_out_of_time_returns_its_last_iterate(count):
    problem, (x0, params) = unicycle(), lanes(count, seed=1)

    def solve(**options):
        each = jax.vmap(lambda *lane: tg.solve(problem, *lane, options=tg.Options(**options)))
        return jax.jit(each)(x0, params)

    patient, hurried = solve(time_limit=1e3), solve(time_limit=1e-9)
    jax.tree.map(assert_array_equal, patient, solve())
    slow = (patient.status == tg.Status.SOLVED) & (patient.iterations > 2)
    assert slow.any()
    assert np.all(hurried.status[slow] == tg.Status.MAX_ITERATIONS)
    assert np.all(hurried.iterations[slow] == 1) and np.all(np.isfinite(hurried.cost[slow]))
    assert_array_equal(hurried.states[:, 0], x0)
    assert np.all(np.abs(hurried.controls) <= params["limit"][:, None, None])


def test_the_time_limit_also_stops_a_long_qp():
    problem = tg.Problem(
        30, 1, 1, tg.discrete(lambda x, u, p, t: x + u), lambda x, u, p, t: x**2 + u**2,
        constraints=[tg.control_bounds(-0.1, 0.1)],
    )  # fmt: skip
    plan = tg.solve(problem, 2.0, options=tg.Options(method="admm", time_limit=1e-9))
    assert plan.status == tg.Status.MAX_ITERATIONS and plan.qp_iterations == 1
    assert np.abs(plan.controls).max() <= 0.1 and "stalled" not in plan.summary()


def test_a_time_limit_that_cannot_be_kept_is_refused():
    x0, params = jax.tree.map(lambda leaf: leaf[0], lanes(1))
    with pytest.raises(ValueError, match=r"time_limit needs .* backend is 'jax'"):
        tg.solve(unicycle(), x0, params, options=tg.Options(backend="jax", time_limit=1.0))
    for limit in (0, -1.0, np.nan):
        with pytest.raises(ValueError, match="time_limit"):
            tg.Options(time_limit=limit)
