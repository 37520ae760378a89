"""Every file that release 0.1.0 stored still opens, and means what it meant.

record_release.py made the files, and results.json holds what that release computed from them.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import optuna
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from record_release import SEARCH, bowl, metrics

import turbompc_gym as tg
from turbompc_gym.train import load_demonstrations, train
from turbompc_gym.train.study import maximise

RELEASE = Path(__file__).parent / "v0.1.0"
RESULTS = json.loads((RELEASE / "results.json").read_text())
# Two solvers that both meet the tolerance of 1e-6 may differ by a few times that.
SOLVED_ALIKE = {"rtol": 1e-5, "atol": 1e-5}


@pytest.fixture(autouse=True)
def copy_of_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "files"))


def slow(name):
    return pytest.param(name, marks=pytest.mark.slow)


@pytest.mark.parametrize("name", RESULTS["policies"])
def test_a_policy_has_the_same_weights(name):
    policy, expected = tg.load_policy(f"{name}.npz"), RESULTS["policies"][name]
    weights = policy.weights(policy.parameters, np.array(expected["observation"]))
    assert weights.keys() == expected["weights"].keys()
    for key, value in weights.items():
        assert_allclose(np.ravel(value), expected["weights"][key], rtol=1e-12)


@pytest.mark.parametrize("name", ["diagonal", slow("neural"), slow("racing")])
def test_a_policy_takes_the_same_action(name):
    policy, expected = tg.load_policy(f"{name}.npz"), RESULTS["policies"][name]
    action, state = policy.predict(expected["observation"])
    assert not state.failed
    scale = policy.mpc.problem.control_scale
    scale = 1.0 if scale is None else np.asarray(scale)
    assert_allclose(action / scale, np.array(expected["action"]) / scale, **SOLVED_ALIKE)


@pytest.mark.parametrize("suffix", ["npz", "csv"])
def test_demonstrations_hold_the_same_numbers(suffix):
    task = tg.load_policy("diagonal.npz").task
    loaded = load_demonstrations(f"demonstrations.{suffix}", task)
    assert loaded.plans.shape == (12, 4, 1)
    for name, array in loaded._asdict().items():
        assert_array_equal(array.ravel(), RESULTS["demonstrations"][name])


# Imitation's checkpoint holds the solver's own `Solution`, so it is the likeliest to break.
@pytest.mark.parametrize("trainer", [slow("apg"), "imitation", slow("bayes")])
def test_an_unfinished_run_ends_as_it_would_have(trainer):
    expected, before = RESULTS["runs"][trainer], metrics(trainer)
    done = len(before["step"])
    assert 0 < done < len(expected["metrics"]["step"])
    summary = train("linear", out=trainer, resume=True, progress=False)
    after = metrics(trainer)
    for name, values in expected["metrics"].items():
        assert after[name][:done] == before[name]
        assert_allclose(after[name], values, **SOLVED_ALIKE, err_msg=name)
    assert_allclose(summary["weights"]["state"], expected["weights"]["state"], **SOLVED_ALIKE)
    for name, value in expected["after"].items():
        assert_allclose(summary["after"][name], value, **SOLVED_ALIKE, err_msg=name)


def test_a_study_keeps_its_trials_and_takes_more():
    storage = "sqlite:///study.db"
    best, value = maximise(bowl, **SEARCH, trials=4, storage=storage)
    assert {"best": best["x"].tolist(), "value": value} == RESULTS["study"]
    maximise(bowl, **SEARCH, trials=6, storage=storage)
    values = [trial.value for trial in optuna.load_study(study_name=None, storage=storage).trials]
    assert len(values) == 6 and max(values[:4]) == value
