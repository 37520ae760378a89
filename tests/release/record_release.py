"""Writes the files of a release, and what that release makes of them, for later ones to test.

Run it in the release's own environment, with the `integrations` extra:

    python tests/release/record_release.py CHECKOUT_OF_THE_RELEASE NEW_FOLDER
"""

import contextlib
import csv
import itertools
import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import gymnasium as gym
import jax
import numpy as np
import public_interface

import turbompc_gym as tg
from turbompc_gym import train as training
from turbompc_gym.train.study import Study, maximise
from turbompc_gym.train.trainer import TRAINERS, find_trainer

TASKS = ("point-mass", "linear", "drone", "humanoid", "racing")
SMALL_TASK = {"state_dim": 2, "control_dim": 1, "u_max": 20.0}  # a bound would hide the weights
RUNS = {  # the settings, and the step or trial that is interrupted
    "apg": ({"steps": 5, "batch": 2, "rollout_steps": 8}, 4),
    "imitation": ({"steps": 5, "demos": "demonstrations.npz", "start": "log-weights"}, 4),
    "bayes": ({"steps": 8, "batch": 4, "scenarios": 2, "rollout_steps": 8}, 7),
}
SEARCH = {"low": {"x": np.full(2, -2.0)}, "high": {"x": np.full(2, 2.0)}, "batch": 2}


def bowl(p):
    return -((p["x"][0] - 1.0) ** 2) - (p["x"][1] + 0.5) ** 2


def metrics(run):
    with Path(run, "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    return {name: [float(row[name]) for row in rows] for name in rows[0]}


def record_interface(checkout):
    pages = [checkout / "README.md", *checkout.glob("docs/**/*.md"), *checkout.glob("examples/*.*")]
    manual = "\n".join(page.read_text() for page in pages)
    names = {f"{m.__name__}:{name}" for m in (tg, training) for name in m.__all__}
    for module, imported in re.findall(r"from (turbompc_gym[\w.]*) import ([\w, ]+)", manual):
        names |= {f"{module}:{name.strip()}" for name in imported.split(",")}
    commands = ["", "doctor", *(f"eval {task}" for task in TASKS)]
    commands += [f"train {task} --trainer {name}" for task in TASKS for name in TRAINERS]
    ids = [name for name in gym.registry if name.startswith("turbompc_gym/")]
    return {
        "names": {name: public_interface.describe(name) for name in sorted(names)},
        "flags": {command: " ".join(public_interface.flags(command)) for command in commands},
        "environments": {name: public_interface.environment(name) for name in ids},
    }


def record_policy(name, task, **arguments):
    """A policy whose parameters are off their starting values, and its action at a start."""
    policy, random = tg.make_policy(task, **arguments), np.random.default_rng(0)
    policy.parameters = jax.tree.map(
        lambda leaf: leaf + 0.2 * random.standard_normal(leaf.shape), policy.parameters
    )
    policy.save(f"{name}.npz")
    observation = np.asarray(task.observe(task.reset(jax.random.key(1), {})))
    action, state = policy.predict(observation)
    assert not state.failed
    weights = policy.weights(policy.parameters, observation)
    return {
        "observation": observation.tolist(),
        "weights": {name: np.ravel(value).tolist() for name, value in weights.items()},
        "action": action.tolist(),
    }


def record_policies():
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    track = np.column_stack([120 * np.cos(angles), 70 * np.sin(angles), np.full((24, 2), 5.0)])
    linear = tg.make_task("linear", **SMALL_TASK)
    options = tg.Options(tolerance=1e-8)
    return {
        "diagonal": record_policy("diagonal", linear, horizon=4, options=options),
        "neural": record_policy("neural", tg.make_task("point-mass"), cost="neural", seed=3),
        "racing": record_policy("racing", tg.make_task("racing", track=track), weights="tuned"),
    }


def record_demonstrations():
    expert = tg.make_policy(tg.make_task("linear", **SMALL_TASK), horizon=4)
    demonstrations = training.record_demonstrations(expert, steps=12)
    demonstrations.save("demonstrations.npz")
    demonstrations.save("demonstrations.csv")
    return {name: array.ravel().tolist() for name, array in demonstrations._asdict().items()}


@contextlib.contextmanager
def interrupted(owner, method, call):
    """Presses Ctrl-C at this call of a method."""
    calls, original = itertools.count(1), getattr(owner, method)

    def or_interrupt(*arguments):
        if next(calls) == call:
            raise KeyboardInterrupt
        return original(*arguments)

    with mock.patch.object(owner, method, or_interrupt), contextlib.suppress(KeyboardInterrupt):
        yield


def record_run(trainer):
    settings, cut = RUNS[trainer]
    place = (Study, "tell") if trainer == "bayes" else (find_trainer(trainer), "advance")
    arguments = {"task_arguments": SMALL_TASK, "policy_arguments": {"horizon": 4}, "seed": 2}
    with interrupted(*place, cut):
        training.train("linear", out=trainer, trainer=trainer, **arguments, **settings)
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(trainer, Path(scratch, "run"))
        summary = training.train("linear", out=copy, resume=True)
        return {"metrics": metrics(copy), "weights": summary["weights"], "after": summary["after"]}


def record_study():
    best, value = maximise(bowl, **SEARCH, trials=4, storage="sqlite:///study.db")
    return {"best": best["x"].tolist(), "value": value}


def write(name, content):
    text = json.dumps(content, indent=1)
    one_line_lists = re.sub(r"\[[^][{}]*\]", lambda m: json.dumps(json.loads(m[0])), text)
    Path(name).write_text(one_line_lists + "\n")


if __name__ == "__main__":
    checkout, folder = (Path(argument).resolve() for argument in sys.argv[1:])
    folder.mkdir()
    os.chdir(folder)
    write("interface.json", record_interface(checkout))
    results = {"policies": record_policies(), "demonstrations": record_demonstrations()}
    results |= {"runs": {name: record_run(name) for name in RUNS}, "study": record_study()}
    write("results.json", results)
