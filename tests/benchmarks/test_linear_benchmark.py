"""The benchmark treats every solver alike, and its figures mean what their labels say."""

import importlib

import numpy as np
import pytest


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.setattr("turns.TURN_SECONDS", 0.0)
    return importlib.import_module


def test_solvers_take_turns_and_each_gets_its_median(benchmark):
    order, times = [], {"ours": [1, 9, 3, 4, 5], "peer": [10, 20, 30, 40, 900]}

    def run(name):
        order.append(name)
        return times[name].pop()

    medians = benchmark("turns").in_turns({name: lambda n=name: run(n) for name in times})
    assert order == ["ours", "peer"] * 5 and medians == {"ours": 4, "peer": 30}


@pytest.mark.slow
def test_the_share_of_active_bounds_is_piqps_and_a_wrong_peer_is_refused(benchmark):
    rollout, peers = benchmark("problems.linear"), benchmark("peers.linear")
    case = rollout.Case(batch=3, horizon=1, states=2, controls=1, u_max=0.3, tolerance=1e-8)
    (piqp,), on_bound = peers.piqp_settings(case), []

    def watched(x):
        on_bound.append(abs((u := piqp(x))[0]) > 0.2997)  # one stage: the plan is this control
        return u

    costs = rollout.closed_loop(case, watched).costs
    assert 0 < rollout.active_share(case) == np.mean(on_bound) < 1
    with pytest.raises(RuntimeError, match="returns of idle differ"):
        peers.fastest_run("idle", [lambda x: np.zeros(1)], case, costs)
