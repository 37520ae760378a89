"""A setting that can have no effect draws a warning."""

import warnings

import numpy as np
import pytest
from toy_tasks import Counter, Integrator

import turbompc_gym as tg
from turbompc_gym.envs.faces.single import TaskEnv


def test_an_mpc_has_no_noise_to_switch_on():
    policy = tg.make_policy(Integrator)
    with pytest.warns(UserWarning, match="deterministic=False changes nothing") as caught:
        action, _ = policy.predict([1.0], deterministic=False)
    assert caught[0].filename == __file__
    assert action == pytest.approx([-0.6], abs=1e-5)


def test_a_policys_attribute_works_early_and_warns_late():
    policy = tg.make_policy(Integrator)
    with warnings.catch_warnings(action="error"):
        policy.options = tg.Options(max_iterations=7)
        policy.predict([1.0])
        policy.parameters = dict(policy.parameters)
        policy.note = "a user's own"
    for holder, name in ((policy, "options"), (policy, "horizon"), (policy.mpc, "real_time")):
        with pytest.warns(UserWarning, match=f"{name} is set too late"):
            setattr(holder, name, 1)


def test_a_tasks_attribute_works_early_and_warns_late():
    env = TaskEnv(Counter)
    with warnings.catch_warnings(action="error"):
        env.task.spread = 5.0
        assert env.reset(seed=0)[0] != 0
        env.step(np.ones(1))  # which counts its traces in an attribute
    with pytest.warns(UserWarning, match=r"Counter.spread is set too late.*plant="):
        env.task.spread = 0.0
