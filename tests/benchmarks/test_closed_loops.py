"""The kicked closed loops run, and the checks on them can fail. Nothing here fetches acados."""

import casadi
import closed_loops
import growth
import jax
import jax.numpy as jnp
import latency
import numpy as np
import pytest
from harness import pinned
from numpy.testing import assert_allclose
from peers import acados_search, acados_wheel, jax_to_casadi
from peers.acados_problems import STATEMENTS
from peers.acados_solver import PARTIAL_HPIPM, Settings
from problems import kicked

import turbompc_gym as tg

PROBLEM = tg.Problem(
    horizon=3,
    state_dim=1,
    control_dim=1,
    dynamics=tg.euler(lambda x, u, p, t: u - p * jnp.sin(x), 0.5),
    cost=lambda x, u, p, t: x @ x + 0.1 * u @ u,
    constraints=[tg.control_bounds(-0.5, 0.5)],
)
TOY = kicked.Loop(PROBLEM, np.zeros(1), 1.0, kick=np.array([0.5]))


@pytest.fixture(autouse=True)
def untimed(monkeypatch):
    monkeypatch.setattr("turns.TURN_SECONDS", 0.0)
    monkeypatch.setattr("turns.TURNS", 1)
    monkeypatch.setitem(kicked.LOOPS, "toy", lambda: TOY)


def test_bounds_come_and_go_in_a_loop_that_we_run_alone(capsys):
    result = closed_loops.compare("toy", kicked.CONVERGED, batch=2, peer="none")
    assert 0 < result.active < 1 and result.changed > 0
    assert result.iterations["batched"] == result.iterations["alone"] > 1
    closed_loops.print_results({("toy", kicked.CONVERGED): result}, 2)
    assert "| toy, converged | none |" in capsys.readouterr().out


def test_the_means_cover_the_first_three_problems_and_need_each_of_their_times(capsys):
    def result(**times):
        return closed_loops.Comparison(times, dict.fromkeys(times, 1.0), 0.5, 0.5, "", None)

    results = {
        ("cart-pole", kicked.CONVERGED): result(acados=8.0, alone=4.0, batched=1.0),
        ("chain", kicked.CONVERGED): result(acados=8.0, alone=16.0, batched=4.0),
        ("drone", kicked.CONVERGED): result(acados=900.0, alone=1.0, batched=1.0),
    }
    closed_loops.print_results(results, 64)
    assert "batch 64: 4.00, least 2.00\n- one problem: 1.00, least 0.50" in capsys.readouterr().out
    results["quadrotor", kicked.CONVERGED] = result(alone=1.0, batched=1.0)
    closed_loops.print_results(results, 64)
    assert "geometric mean" not in capsys.readouterr().out


@pytest.mark.parametrize("error", [0.01, np.nan, np.inf])
def test_one_wrong_state_is_a_gap_in_its_lane(error):
    expected = np.linspace(0, 1, 24).reshape(3, 4, 2) * [1000.0, 1.0]
    states = expected.copy()
    states[2, 1, 1] += error
    assert (kicked.gaps(states, expected) <= kicked.LARGEST_GAP).tolist() == [True, True, False]
    assert (kicked.gaps(states[[2, 0]], expected, [2, 0]) == 0).tolist() == [False, True]


def test_the_iteration_limit_is_a_failure_only_when_converging():
    record = kicked.Record(*[np.array([tg.Status.SOLVED, tg.Status.MAX_ITERATIONS])] * 5)
    kicked.check_solved(record, kicked.ONE_ITERATION)
    with pytest.raises(RuntimeError, match="1 of our solves ended as MAX_ITERATIONS"):
        kicked.check_solved(record, kicked.CONVERGED)


def test_each_loop_has_a_statement_and_finalists():
    for name in kicked.LOOPS.keys() - {"toy"}:
        assert name in STATEMENTS
        assert all(acados_search.recorded(f"{name}, {mode}") for mode in kicked.MODES)


def test_casadi_gets_the_function_that_jax_has():
    loop, random = kicked.quadrotor(), np.random.default_rng(0)

    def step(x, u):
        return loop.problem.dynamics.step(x, u, loop.params, 0)

    symbols = [casadi.SX.sym("x", 13), casadi.SX.sym("u", 4)]
    translated = casadi.Function("step", symbols, [jax_to_casadi.call(step, *symbols)])
    x, u = random.standard_normal(13), random.standard_normal(4)
    assert_allclose(translated(x, u).full().ravel(), step(x, u), atol=1e-12)
    with pytest.raises(NotImplementedError, match="sort"):
        jax_to_casadi.call(jnp.sort, symbols[0])


@pytest.mark.slow
def test_the_sections_on_our_side_alone_run():
    assert growth.gradient_row("toy", batch=2)[0] == growth.size_row("toy", batch=2)[0] == "toy"
    assert latency.call_times("point-mass", calls=3).shape == (2, 3)


@pytest.mark.slow
@pytest.mark.skipif(not acados_wheel.PACKAGE.exists(), reason="`make bench` fetches acados")
def test_acados_agrees_with_our_loop_and_not_with_another():
    """In a process of its own, because acados' symbols become global."""
    assert pinned(accepted_by_the_search, (1.0, 1.01)) == [True, False]


def accepted_by_the_search(factors):
    loop, mode = kicked.cart_pole(), kicked.ONE_ITERATION
    lanes, statement = loop.lanes(1), STATEMENTS["cart-pole"](loop)
    states = np.asarray(kicked.batched(loop, mode)(loop.params, lanes).states)
    theirs = [statement.lane(jax.tree.map(lambda leaf: np.asarray(leaf[0]), lanes))]
    searches = (acados_search.Search(statement, mode, theirs, k * states) for k in factors)
    return [
        bool(search.fastest([Settings("DISCRETE", PARTIAL_HPIPM, 5, "BALANCE")]))
        for search in searches
    ]
