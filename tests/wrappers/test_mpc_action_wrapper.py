"""With one stage, the integrator's MPC plays u = -q x / (1 + q), within |u| <= 1."""

import pickle

import gymnasium as gym
import jax
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from toy_tasks import Counter, Integrator

import turbompc_gym as tg
from turbompc_gym.envs.faces.single import TaskEnv
from turbompc_gym.envs.faces.vector import TaskVectorEnv


@pytest.fixture(scope="module")
def policy():
    return tg.make_policy(Integrator(), horizon=1)


def closed_form(x, action, factor=10.0):
    q = factor ** np.clip(action, -1, 1)
    return np.clip(-q * x / (1 + q), -1, 1)


def test_the_action_scales_the_cost_weight_and_zero_is_the_policy(policy):
    env = tg.MpcActionWrapper(TaskEnv(Integrator), policy, factor=4.0)
    assert isinstance(env, gym.Wrapper) and isinstance(env, tg.MpcActionWrapper)
    assert env.action_space == gym.spaces.Box(-1, 1, (1,))  # the wall is no cost weight
    for action, control in [(0, -0.4), (1, -0.64), (-1, -0.16), (0.5, -1.6 / 3), (7, -0.64)]:
        env.reset(options={"state": [0.8]})
        observation, *_, info = env.step([action])
        np.testing.assert_allclose(info["applied_action"], [control], atol=1e-6)
        np.testing.assert_allclose(observation, [0.8 + control], atol=1e-6)
        assert info["mpc_status"] == tg.Status.SOLVED and not info["mpc_failed"]


def test_a_failed_solve_is_reported_and_no_plan_survives_a_reset():
    policy = tg.make_policy(Integrator(), horizon=2)
    env = tg.MpcActionWrapper(TaskEnv(Integrator), policy)
    env.reset(options={"state": [1.0]})
    env.step([0.0])  # plans (-0.6, -0.2)
    good, policy.parameters = policy.parameters, policy.parameters | {"wall": np.array(-100.0)}
    info = env.step([0.0])[-1]
    assert info["mpc_failed"] and info["mpc_status"] == tg.Status.INFEASIBLE
    np.testing.assert_allclose(info["applied_action"], [-0.2], atol=1e-6)
    env.reset(options={"state": [1.0]})
    assert env.step([0.0])[-1]["applied_action"] == 0
    policy.parameters = good
    assert not env.step([0.0])[-1]["mpc_failed"]


def sync(mode):
    def make():
        return gym.wrappers.TimeLimit(TaskEnv(Integrator), 4)

    return SyncVectorEnv([make] * 3, autoreset_mode=mode)


VECTOR_ENVS = {
    "own": lambda: TaskVectorEnv(Integrator, 3),
    "on the device": lambda: TaskVectorEnv(Integrator, 3, to_numpy=False),
    "same step": lambda: sync(AutoresetMode.SAME_STEP),
}


@pytest.mark.parametrize("kind", VECTOR_ENVS)
def test_lanes_follow_the_closed_form_across_episodes(policy, kind, monkeypatch):
    traces, apply = [], policy.apply
    monkeypatch.setattr(policy, "apply", lambda *inputs: traces.append(1) or apply(*inputs))
    envs = tg.MpcActionWrapper(VECTOR_ENVS[kind](), policy)
    assert isinstance(envs, gym.vector.VectorWrapper)
    observations, _ = envs.reset(seed=0)
    envs.action_space.seed(0)
    for step in range(11):
        actions, before = envs.action_space.sample(), np.array(observations)
        observations, *_, info = envs.step(actions)
        only_reset = kind != "same step" and step % 5 == 4
        assert (np.asarray(info["_applied_action"]) != only_reset).all()
        expected = 0 if only_reset else closed_form(before, actions)
        np.testing.assert_allclose(info["applied_action"], expected, atol=1e-6)
        assert isinstance(info["applied_action"], jax.Array) == (kind == "on the device")
    assert len(traces) == 1


@pytest.mark.parametrize("how", ["mask", "next step", "same step"])
def test_only_a_lane_that_restarts_loses_its_plan(how):
    policy = tg.make_policy(Integrator(), horizon=2)
    limits = [9, 1 if how != "mask" else 9]
    mode = AutoresetMode.SAME_STEP if how == "same step" else AutoresetMode.NEXT_STEP
    makers = [lambda n=n: gym.wrappers.TimeLimit(TaskEnv(Integrator), n) for n in limits]
    envs = tg.MpcActionWrapper(SyncVectorEnv(makers, autoreset_mode=mode), policy)
    envs.reset(seed=0, options={"state": [1.0]})
    envs.step(np.zeros((2, 1)))
    if how == "mask":
        envs.reset(options={"reset_mask": np.array([False, True])})
    if how == "next step":
        envs.step(np.zeros((2, 1)))
    policy.parameters |= {"wall": np.array(-100.0)}
    info = envs.step(np.zeros((2, 1)))[-1]
    kept = -0.08 if how == "next step" else -0.2
    np.testing.assert_allclose(info["applied_action"], [[kept], [0.0]], atol=1e-6)


def test_gymnasium_checks_pickles_and_rebuilds_it(registry, policy):
    env = tg.MpcActionWrapper(gym.make(registry("integrator", Integrator)), policy)
    with pytest.warns(UserWarning):  # about wrappers, and about unbounded observations
        check_env(env, skip_render_check=True)
    env.reset(seed=3)
    env.step([0.3])
    rebuilt, copy = gym.make(env.spec), pickle.loads(pickle.dumps(env))
    assert isinstance(rebuilt, tg.MpcActionWrapper)
    assert copy.step([-0.3])[0] == env.step([-0.3])[0]


def test_mistakes_are_named(policy):
    plant = TaskEnv(Integrator)
    with pytest.raises(TypeError, match="Gymnasium environment"):
        tg.MpcActionWrapper("drone")
    with pytest.raises(TypeError, match="turbompc_gym environment"):
        tg.MpcActionWrapper(gym.make("Pendulum-v1"))
    with pytest.raises(ValueError, match="NormalizeObservation outside"):
        tg.MpcActionWrapper(gym.wrappers.NormalizeObservation(plant), policy)
    with pytest.raises(ValueError, match="action_space"):
        tg.MpcActionWrapper(TaskEnv(Integrator, limit=2.0), policy)
    with pytest.raises(ValueError, match="no cost weight"):
        tg.MpcActionWrapper(TaskEnv(Counter))
    with pytest.raises(ValueError, match="above 1"):
        tg.MpcActionWrapper(plant, policy, factor=1)
    env = tg.MpcActionWrapper(plant, policy)
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.0])
    env.reset(seed=0)
    with pytest.raises(ValueError, match="shape"):
        env.step([0.0, 0.0])
    with pytest.raises(ValueError, match="not finite"):
        env.step([np.nan])
