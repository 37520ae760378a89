"""Properties that hold for problems of any size and structure."""

import jax
import jax.numpy as jnp
import numpy as np
import piqp
import pytest
from hypothesis import HealthCheck, Phase, example, given, settings
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import RandomProblem, Structure, structures

import turbompc_gym as tg
from turbompc_gym.solver.runtime.native import native


def seeded(examples):
    """Each example compiles a solver, so they are few, and a failure is not shrunk."""
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.explicit, Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


@pytest.fixture(autouse=True)
def default_machine():
    instruction_set, threads = native.instruction_set(), native.thread_limit()
    yield
    native.select_instruction_set(instruction_set)
    native.limit_threads(threads)


def plans_of(solution):
    return np.concatenate([solution.states, solution.controls], axis=-1)


def check_against_piqp(random, solution):
    assert np.all(solution.status == tg.Status.SOLVED), solution.summary()
    for lane in {0, random.structure.batch - 1}:
        status, plan, cost = random.piqp(lane)
        assert status == piqp.PIQP_SOLVED
        assert_allclose(plans_of(solution)[lane], plan, atol=1e-6)
        assert_allclose(solution.cost[lane], cost, rtol=1e-7, atol=1e-7)


@pytest.mark.sanitized
@seeded(6)
@given(structures())
@example(Structure(1, 1, 1, 0, batch=1))
@example(Structure(1, 3, 2, 2, batch=3, implicit=True, coupled=True, pinned=True))
@example(Structure(5, 17, 6, 5, batch=9, coupled=True, scaled=True))
def test_convex_problems_match_piqp_and_infeasible_ones_are_called_so(structure):
    random = RandomProblem(structure)
    solve = random.solver(tolerance=1e-9)
    impossible = make_infeasible(random) if structure.rows > 1 else None
    for instruction_set in native.instruction_sets():
        native.select_instruction_set(instruction_set)
        check_against_piqp(random, solve(random.x0, random.u0, random.params))
        if impossible is not None:
            statuses = solve(random.x0, random.u0, impossible).status
            assert statuses.tolist() == [tg.Status.INFEASIBLE] + [0] * (structure.batch - 1)


def make_infeasible(random):
    """In lane 0, two hard rows of the last stage are equal, and their intervals miss."""
    p = jax.tree.map(np.copy, random.params)
    p["rows"][0, :, 1] = p["rows"][0, :, 0]
    p["weight"][0, :2] = np.inf
    p["lower"][0, :, :2], p["upper"][0, :, :2] = -np.inf, np.inf
    p["upper"][0, -1, 0], p["lower"][0, -1, 1] = 0.0, 0.01
    return p


@pytest.mark.parametrize(
    "options",
    [{"backend": "jax"}, {"method": "admm"}, {"backend": "jax", "linear_solver": "dense"}],
    ids=str,
)
@pytest.mark.slow
def test_other_methods_match_piqp(options):
    random = RandomProblem(Structure(4, 3, 2, 2, 5, True, True, True, True, True))
    check_against_piqp(random, random.solve(tolerance=1e-9, **options))


@pytest.mark.sanitized
@seeded(3)
@given(structures(curved=True))
@example(Structure(1, 2, 1, 1, batch=3, implicit=True, coupled=True, curved=True))
def test_nonlinear_solutions_satisfy_the_kkt_conditions(structure):
    random = RandomProblem(structure)
    solve = random.solver(tolerance=1e-8)

    @jax.jit
    def conditions(plan, costates, multipliers, p):
        (_, defects, rows), pull_back = jax.vjp(lambda z: random.whole(z, p), plan)
        return defects, rows, pull_back((1.0, costates, multipliers))[0]

    for instruction_set in native.instruction_sets():
        native.select_instruction_set(instruction_set)
        solution = jax.device_get(solve(random.x0, random.u0, random.params))
        assert np.all(solution.status == tg.Status.SOLVED), solution.summary()
        for lane, y in enumerate(solution.multipliers):
            x0, u0, p = random.lane(lane)
            plan = plans_of(solution)[lane]
            defects, rows, slope = map(np.array, conditions(plan, solution.costates[lane], y, p))
            lower, upper, softness = random.limits(p)
            nearest = np.select([y > 0, y < 0], [upper, lower], np.clip(rows, lower, upper))
            given_part = np.concatenate([x0, u0]) if structure.pinned else x0
            assert_array_equal(plan[0, : len(given_part)], given_part)
            assert_allclose(defects, 0, atol=1e-8)
            assert_allclose(rows - softness * y, nearest, atol=1e-8)
            # The dual tolerance holds for variables in units of their scale.
            slope *= random.scale if structure.scaled else 1.0
            assert_allclose(slope.ravel()[len(given_part) :], 0, atol=1e-8)


@seeded(2)
@given(structures(batch=19))
@example(Structure(6, 3, 2, 2, batch=19))
@example(Structure(6, 3, 2, 2, batch=19, curved=True))
def test_a_lane_depends_on_neither_its_neighbours_nor_the_thread_count(structure):
    random = RandomProblem(structure)
    solve, arguments = random.solver(), (random.x0, random.u0, random.params)
    expected = solve(*arguments)
    order = np.random.default_rng(0).permutation(structure.batch)
    x0, u0, params = jax.tree.map(lambda array: array[order], arguments)
    x0[::3] = np.nan
    kept = np.flatnonzero(np.arange(structure.batch) % 3)
    for threads in (1, 2):
        native.limit_threads(threads)
        found = solve(x0, u0, params)
        assert np.all(found.status[::3] == tg.Status.NON_FINITE)
        for name in ("states", "controls", "multipliers", "status", "qp_iterations"):
            assert_array_equal(getattr(found, name)[kept], getattr(expected, name)[order[kept]])


@pytest.mark.parametrize("batch", [1, 9])
def test_the_kept_stages_of_a_factor_change_no_iteration(batch):
    """Only matrices that are the same at every stage have their factor kept."""
    steady = RandomProblem(Structure(12, 3, 2, 2, batch))
    tabled = RandomProblem(Structure(12, 3, 2, 2, batch, varying=True))
    matrices = ("root", "slope", "step", "rows")
    tables = {name: np.repeat(steady.params[name], 13, axis=1) for name in matrices}
    tabled.x0, tabled.params = steady.x0, steady.params | tables
    found, expected = steady.solve(), tabled.solve()
    assert expected.qp_iterations.max() > 2, "no row changed its side"
    assert_array_equal(found.qp_iterations, expected.qp_iterations)
    assert_allclose(plans_of(found), plans_of(expected), atol=1e-10)


@seeded(1)
@given(structures(batch=3, states=3, controls=2))
@example(Structure(4, 3, 2, 2, 3, True, True, True, True, True, curved=True))
@pytest.mark.slow
def test_gradients_match_central_differences(structure):
    random = RandomProblem(structure)
    solve, generator = random.solver(tolerance=1e-11), np.random.default_rng(1)
    arguments = random.x0, random.u0, random.params
    direction = jax.tree.map(lambda a: generator.standard_normal(a.shape), arguments)
    direction[2]["upper"] = direction[2]["lower"]  # equalities stay equalities

    def outcome(*arguments):
        s = solve(*arguments)
        parts = (s.states, s.controls, s.slacks, s.multipliers, s.costates, s.cost)
        return sum(jnp.sum(jnp.sin(part)) for part in parts), s.status

    gradient, status = jax.grad(outcome, (0, 1, 2), has_aux=True)(*arguments)
    assert np.all(status == tg.Status.SOLVED)
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))
    ahead, behind = (
        outcome(*jax.tree.map(lambda a, d, h=h: a + h * d, arguments, direction))[0]
        for h in (1e-7, -1e-7)
    )
    assert_allclose(slope, (ahead - behind) / 2e-7, rtol=1e-5)
