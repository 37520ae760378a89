"""Training on from a policy, in Python and on the command line."""

import csv
import json

import jax.numpy as jnp
import numpy as np
import pytest
from toy_tasks import Integrator

import turbompc_gym as tg
from turbompc_gym.cli import main
from turbompc_gym.train import train
from turbompc_gym.train.runs import run


@pytest.fixture
def saved(registry, monkeypatch, tmp_path):
    """A policy whose weight q is 3, which neither its task nor its arguments tell."""
    registry("integrator", Integrator)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run, "_report", lambda *_: {"before": {}, "after": {}})
    policy = tg.make_policy(tg.make_task("integrator", limit=2.0), horizon=1)
    policy.parameters = policy.parameters | {"q": jnp.log(3.0)}
    policy.save("saved.npz")
    return policy


def rows(path):
    with (path / "metrics.csv").open() as file:
        return list(csv.DictReader(file))


def test_apg_goes_on_as_from_those_weights_and_resumes(saved, tmp_path):
    arguments = {"horizon": 1, "weights": {"q": 3.0}}
    train(saved.task, out="named", policy_arguments=arguments, steps=3, progress=False)
    assert main(["train", "saved.npz", "--out", "on", "--steps", "1", "--quiet"]) == 0
    train(saved, out="on", steps=2, resume=True, progress=False)
    assert main(["train", "integrator", "--out", "on", "--steps", "3", "--resume", "--quiet"]) == 0
    assert rows(tmp_path / "on") == rows(tmp_path / "named")
    on = tg.load_policy("on")
    assert on.parameters == tg.load_policy("named").parameters != saved.parameters
    assert (on.task.limit, on.mpc.problem.horizon) == (2.0, 1)
    assert saved.parameters["q"] == jnp.log(3.0)
    with pytest.raises(ValueError, match="not started from this policy"):
        train(on, out="on", resume=True)


def test_bayes_tries_the_policy_first_and_resumes(saved, tmp_path):
    flags = ["--out", "on", "--quiet", "--limit", "3"]
    assert main(["train", "saved.npz", "--trainer", "bayes", "--steps", "1", *flags]) == 0
    assert np.exp(tg.load_policy("on").parameters["q"]) == pytest.approx(3.0)
    assert main(["train", "saved.npz", "--resume", "--steps", "2", *flags]) == 0
    assert [row["trial"] for row in rows(tmp_path / "on")] == ["0", "1"]
    config = json.loads((tmp_path / "on" / "config.json").read_text())
    assert config["task_arguments"] == {"limit": 3.0}


@pytest.mark.parametrize(
    "other_start",
    [
        {"random_weights": True},
        {"trainer": "imitation", "start": "bounds"},
        {"policy_arguments": {"weights": "eager"}},
        {"policy_arguments": {"cost": "neural"}},
    ],
)
def test_a_second_start_is_refused(saved, other_start):
    with pytest.raises(ValueError, match="policy to train on from"):
        train(saved, **other_start)
