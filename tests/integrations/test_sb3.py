"""The libraries are imported inside the tests, so that collection needs none of them."""

import gymnasium as gym
import numpy as np
import pytest
from toy_tasks import Counter, Integrator

import turbompc_gym as tg
from turbompc_gym.envs.faces.single import TaskEnv
from turbompc_gym.envs.faces.vector import TaskVectorEnv

pytestmark = pytest.mark.integration


def as_vec_env(envs):
    from turbompc_gym.integrations.sb3 import Sb3VecEnv

    return Sb3VecEnv(envs)


def test_it_behaves_as_their_own_vec_env_over_single_environments():
    from stable_baselines3.common.vec_env import DummyVecEnv

    ours = as_vec_env(TaskVectorEnv(Counter, 5, max_episode_steps=4, spread=1.0))
    theirs = DummyVecEnv([lambda: gym.wrappers.TimeLimit(TaskEnv(Counter, spread=1.0), 4)] * 5)
    for env in (ours, theirs):
        env.seed(7)
        env.set_options([{"state": [lane / 10]} for lane in range(5)])
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    endings = set()
    for actions in np.random.default_rng(0).uniform(-0.3, 1, (30, 5, 1)):
        (*got, got_infos), (*wanted, wanted_infos) = ours.step(actions), theirs.step(actions)
        for one, other in zip(got, wanted, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-14, strict=True)
        for one, other in zip(got_infos, wanted_infos, strict=True):
            assert one.keys() == other.keys()
            for name in one:
                np.testing.assert_allclose(one[name], other[name], rtol=1e-14)
        endings |= {i["TimeLimit.truncated"] for i in got_infos if "terminal_observation" in i}
    assert endings == {True, False}
    np.testing.assert_allclose(ours.reset(), theirs.reset(), rtol=1e-14)  # no seed, no options


@pytest.mark.parametrize("face", ["single", "vector"])
def test_their_evaluation_runs_our_policy(face):
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import VecMonitor

    class FromOne(Integrator):
        def reset(self, key, options):
            return np.ones(1)

    if face == "single":
        env = Monitor(gym.wrappers.TimeLimit(TaskEnv(FromOne), 4))
    else:
        env = VecMonitor(as_vec_env(TaskVectorEnv(FromOne, 3)))
    mean, spread = evaluate_policy(tg.make_policy(env, horizon=1), env, n_eval_episodes=6)
    # Each step halves x, with u = -x/2, and costs 6 (x/2)^2.
    assert mean == pytest.approx(-6 * sum(0.25**k for k in range(1, 5)), abs=1e-5)
    assert spread < 1e-5


def test_their_checker_accepts_the_wrapper():
    from stable_baselines3.common.env_checker import check_env

    env = tg.MpcActionWrapper(TaskEnv(Integrator))
    check_env(env)
    assert env.action_space.dtype == np.float32


def test_attributes_frames_and_mistakes():
    plant = TaskVectorEnv(Counter, 2, render_mode="rgb_array")
    env = as_vec_env(gym.wrappers.vector.ClipReward(plant, max_reward=0.5))
    env.reset()
    assert env.step(np.zeros((2, 1)))[1].tolist() == [0.5, 0.5]
    assert env.render().shape == (800, 640, 3)
    assert env.get_attr("task", 1) == [plant.task] and not env.has_attr("nothing")
    assert env.env_is_wrapped(gym.wrappers.vector.ClipReward) == [True, True]
    env.set_attr("note", 3)
    assert plant.note == 3
    with pytest.raises(ValueError, match="only some"):
        env.env_method("close", indices=[0])
    env.set_options([{"state": [0.0]}, {}])
    with pytest.raises(ValueError, match="same names"):
        env.reset()
    with pytest.raises(TypeError, match="make_vec"):
        as_vec_env(TaskEnv(Counter))
    with pytest.raises(ValueError, match="to_numpy"):
        as_vec_env(TaskVectorEnv(Counter, to_numpy=False))


def test_ppo_over_the_mpc_beats_the_default_mpc(run_example):
    default, learnt = run_example("sb3_ppo.py", "--steps", 50_000, label="mean return")
    assert learnt > default + 0.03


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_policy_warns_of_their_wrappers_that_change_observations():
    from stable_baselines3.common.vec_env import VecFrameStack, VecMonitor, VecNormalize

    env = VecMonitor(as_vec_env(TaskVectorEnv(Integrator, 2)))
    tg.make_policy(VecNormalize(env, norm_obs=False))
    for wrapped in (VecNormalize(env), VecFrameStack(env, 2)):
        with pytest.warns(UserWarning, match=f"changed by {type(wrapped).__name__}, but"):
            tg.make_policy(wrapped)
