"""The module paths of release 0.1.0 that programs import, or files store, still resolve.

tests/release holds the signatures of these names, and the stored files.
"""

import importlib
import pickle
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec

import turbompc_gym as tg

SHOWN = {
    "envs": "Drone Humanoid Linear PointMass Racing",
    "envs.stepping": "Lane",
    "envs.host": "on_host",
    "envs.racing.track": "Track oval",
    "envs.racing.track_file": "read_track",
    "envs.racing.vehicle": "rates",
    "train": "Demonstrations evaluate load_demonstrations record_demonstrations train",
    "train.study": "maximise",
    "cli": "main",
    "integrations.brax": "BraxEnv",
    "integrations.sb3": "Sb3VecEnv",
    "integrations.torch": "TorchFunction",
}
# A pickle, in the text protocol, of Linear(state_dim=2), and one of its policy with a horizon of 3.
LINEAR = b"cturbompc_gym.envs.linear\nLinear\n"
TASK = b"cturbompc_gym.envs.arguments\nbuild\n(" + LINEAR + b"(Vstate_dim\nI2\ndtR"
POLICY = b"cturbompc_gym.policies.policy\n_rebuild\n(" + TASK + b"(Vhorizon\nI3\nd(dtR"


def marked(module):
    return pytest.param(module, marks=[pytest.mark.integration] * ("integrations" in module))


@pytest.mark.parametrize("module", [marked(module) for module in SHOWN])
def test_a_module_has_its_names(module):
    found = importlib.import_module(f"turbompc_gym.{module}")
    assert [name for name in SHOWN[module].split() if not callable(getattr(found, name))] == []


def test_the_humanoid_keeps_its_notice():
    assert "Unitree" in (Path(tg.envs.__file__).parent / "humanoid/g1/NOTICE").read_text("utf-8")


def test_a_stored_spec_makes_both_faces():
    spec = EnvSpec(
        "turbompc_gym/Linear-v0",
        entry_point="turbompc_gym.envs.single:TaskEnv",
        vector_entry_point="turbompc_gym.envs.vector:TaskVectorEnv",
        kwargs={"task": "linear"},
    )
    assert type(gym.make(spec).unwrapped) is type(gym.make(spec.id).unwrapped)
    assert type(gym.make_vec(spec, 2)) is type(gym.make_vec(spec.id, 2))


def test_a_pickled_task_and_policy_load():
    assert pickle.loads(TASK + b".").observation_space.shape == (2,)
    assert pickle.loads(POLICY + b".").mpc.problem.horizon == 3
