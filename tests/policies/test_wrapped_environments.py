"""An MPC reads the task's own observations, so a wrapper that changes them gets a warning."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from toy_tasks import Integrator

import turbompc_gym as tg
from turbompc_gym.envs.faces.single import TaskEnv
from turbompc_gym.envs.faces.vector import TaskVectorEnv
from turbompc_gym.train import record_demonstrations, train

pytestmark = pytest.mark.filterwarnings("error:this environment's observations")


class Halved(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space = gym.spaces.Box(-2.0, 2.0, (1,), np.float64)

    def step(self, action):
        return self.env.step(action / 2)


def one(*layers):
    env = TaskEnv(Integrator)
    for layer in layers:
        env = layer(env)
    return env


def many(layer):
    return layer(TaskVectorEnv(Integrator, 2))


def warnings_of(function, *arguments, **keywords):
    with pytest.warns(UserWarning) as caught:
        function(*arguments, **keywords)
    return [str(w.message) for w in caught if "changed by" in str(w.message)]


RESCALED = {"min_action": -3.0, "max_action": 3.0}
CHANGED = {
    "NormalizeObservation": lambda: one(wrappers.NormalizeObservation, wrappers.OrderEnforcing),
    "RescaleAction": lambda: one(partial(wrappers.RescaleAction, **RESCALED)),
    "DelayObservation": lambda: one(partial(wrappers.DelayObservation, delay=1)),
    "FrameStackObservation": lambda: one(partial(wrappers.FrameStackObservation, stack_size=2)),
    "Halved": lambda: one(Halved),
    "NormalizeObservation, vector": lambda: many(wrappers.vector.NormalizeObservation),
    "RescaleAction, vector": lambda: many(partial(wrappers.vector.RescaleAction, **RESCALED)),
    "NormalizeObservation, in a lane": lambda: SyncVectorEnv(
        [partial(one, wrappers.NormalizeObservation)] * 2
    ),
}


@pytest.mark.parametrize("case", CHANGED)
def test_making_a_policy_names_the_wrapper_once(case):
    (message,) = warnings_of(tg.make_policy, CHANGED[case]())
    assert f"changed by {case.split(',')[0]}, but" in message


def test_an_mpc_inside_the_environment_changes_its_actions():
    with pytest.warns(UserWarning, match="MpcActionWrapper"):
        tg.make_policy(tg.MpcActionWrapper(TaskEnv("linear")))


@pytest.mark.slow
def test_a_wrapper_in_another_process_is_found():
    def lane():
        return wrappers.TransformObservation(TaskEnv("linear"), lambda x: 2 * x, None)

    envs = AsyncVectorEnv([lane], context="spawn")
    try:
        (message,) = warnings_of(tg.make_policy, envs)
    finally:
        envs.close()
    assert "changed by TransformObservation, but" in message


def test_wrappers_that_leave_the_mpc_alone_get_no_warning():
    harmless = (wrappers.ClipAction, wrappers.FlattenObservation, wrappers.NormalizeReward)
    for env in (one(tg.SafetyFilter, *harmless), many(wrappers.vector.RecordEpisodeStatistics)):
        assert isinstance(tg.make_policy(env).task, Integrator)


def test_every_other_way_to_an_mpc_warns_once(tmp_path, registry, monkeypatch):
    registry("integrator", Integrator)
    monkeypatch.setattr("turbompc_gym.train.runs.run._report", lambda *_: {})
    env, lanes = CHANGED["RescaleAction"](), SyncVectorEnv([CHANGED["DelayObservation"]])
    assert len(warnings_of(train, env, out=tmp_path, steps=0, progress=False)) == 1
    assert len(warnings_of(tg.load_policy, tmp_path, env)) == 1
    assert len(warnings_of(record_demonstrations, lambda x: x / 4, env, steps=1)) == 1
    assert len(warnings_of(tg.MpcActionWrapper, lanes)) == 1
