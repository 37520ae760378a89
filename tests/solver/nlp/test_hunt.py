"""Generated problems, judged by CasADi, IPOPT and central differences: benchmarks/hunt.py."""

import importlib

import jax
import numpy as np
import pytest

import turbompc_gym as tg

pytestmark = pytest.mark.slow

# The least number of 25 that must be solved. No solver reaches a state that runs far enough away.
CONVEX = {
    "weights over 20 orders": 25,
    "one huge or tiny term": 25,
    "degenerate rows": 24,
    "contradictory rows": 0,
    "starts on bounds": 25,
    "unstable plants": 18,
    "barriers": 24,
    "barriers, wide weights": 24,
    "curved convex rows": 22,
}
OTHERS = {
    "singular starts": 24,
    "singular starts, wide weights": 21,
    "saddles": 24,
    "saddles, wide weights": 21,
}


@pytest.fixture
def hunt():
    module = importlib.import_module("hunt")
    assert module.KINDS.keys() == CONVEX.keys() | OTHERS.keys() | module.mixed.KINDS.keys()
    return module


@pytest.fixture
def judge():
    return importlib.import_module("judges.nasty")


@pytest.mark.parametrize(
    ("backend", "name"),
    [("cpu", name) for name in CONVEX | OTHERS] + [("jax", name) for name in list(CONVEX)[:5]],
)
def test_no_status_is_false_and_no_gradient_wrong(hunt, backend, name):
    counts, faults = hunt.hunt(name, range(25), tg.Options(backend=backend))
    assert not faults
    assert counts["solved"] >= (CONVEX | OTHERS)[name]
    assert counts["gradients judged"] > 0 or counts["infeasible"] == 25


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        ("weights over 20 orders", 500005),  # terms are those at the plan, not at zero
        ("one huge or tiny term", 51),  # a reverse derivative beside huge multipliers
        ("one huge or tiny term", 179),  # a huge slack weight
        ("starts on bounds", 800313),  # a derivative whose dependent rows disagree a little
        ("unstable plants", 29),
        ("unstable plants", 1300021),  # a residual of zero beside costates of 1e18
        ("barriers", 50),
        ("barriers", 700590),  # a derivative beside a curvature of 1e22
        ("barriers, wide weights", 121),  # a certificate of infeasibility made of rounding errors
        ("barriers, wide weights", 400053),  # a derivative beside a bound's huge multiplier
        ("singular starts, wide weights", 110),  # a derivative along a nearly flat direction
        ("singular starts, wide weights", 100037),  # a derivative that takes hundreds of iterations
        ("saddles, wide weights", 100333),  # reverse converges slowly, and forward diverges
        ("saddles, wide weights", 700245),  # multipliers that are zero, but move fast
        ("singular starts, wide weights", 600128),
        ("saddles, wide weights", 800363),  # a saddle whose nudges find costlier minima
        ("unstable plants", 100069),  # plans whose differences are not the solutions'
        ("saddles, wide weights", 100082),
        ("saddles, wide weights", 600253),
        ("curved convex rows", 296),  # feasible, but only where the state has run away
        ("curved convex rows", 626),
        ("curved convex rows", 15),  # a derivative beside costates of 1e15, with its controls held
    ],
)
def test_a_problem_that_needs_one_safeguard(hunt, name, seed):
    counts, faults = hunt.hunt(name, range(seed, seed + 1), tg.Options(backend="cpu"))
    assert not faults and not counts["infeasible"]


def test_the_judge_finds_each_fault(hunt, judge):
    name = "weights over 20 orders"
    family, drawn = hunt.KINDS[name].family, [judge.draw(name, 0)] * hunt.BATCH
    solve = judge.our_solver(family, tg.Options(backend="cpu"))
    result = solve(*jax.tree.map(lambda *each: np.stack(each), *drawn))
    result = jax.tree.map(lambda leaf: np.asarray(leaf[0]), result)

    def faults(result=result, **changes):
        changed = result._replace(plan=result.plan._replace(**changes))
        found = judge.verdicts(name, *drawn[0], changed)
        return [fault for fault in hunt.FAULTS if found.get(fault)]

    assert faults() == []
    assert faults(controls=result.plan.controls + 1e-5) == ["false SOLVED"]
    assert faults(costates=result.plan.costates * 1.001) == ["false SOLVED"]
    assert faults(cost=result.plan.cost * 1.001) == ["false SOLVED"]
    assert faults(status=result.plan.status + tg.Status.INFEASIBLE) == ["false INFEASIBLE"]
    assert faults(result._replace(reverse=result.reverse + 0.1)) == ["wrong gradient"]
    assert faults(result._replace(forward=result.forward * np.nan)) == ["wrong gradient"]
    assert faults(result._replace(loss=result.loss + 0.1 * judge.STEPS)) == []


def test_the_judge_finds_a_saddle(judge):
    """A car whose goal lies beside it gains nothing, to first order, by moving."""
    family = judge.KINDS["saddles"].family
    drawn = (judge.draw("saddles", seed)[0] for seed in range(25))
    p = next(p for p in drawn if p["goal"][1] > 0)
    p["effort"][:] = 1e-3
    plan = tg.solve(judge.as_problem(family), p["x0"], p, options=tg.Options(max_iterations=1))
    at = judge.Judge(family, p).linearised(p, jax.device_get(plan))
    assert "curvature" in judge.doubt_of_solved(family, at, plan, None)
