import gymnasium as gym
import numpy as np
import pytest

pytestmark = pytest.mark.integration


def pendulum():
    env = gym.make("Pendulum-v1", max_episode_steps=2)
    space = gym.spaces.Dict(all=env.observation_space)
    return gym.wrappers.TransformObservation(env, lambda x: {"all": x}, space)


def test_dict_observations_end_and_restart_as_in_their_own_vector_environment():
    from stable_baselines3.common.vec_env import DummyVecEnv

    from turbompc_gym.integrations.sb3 import Sb3VecEnv

    results = []
    for env in (Sb3VecEnv(gym.vector.SyncVectorEnv([pendulum] * 2)), DummyVecEnv([pendulum] * 2)):
        env.seed(0)
        env.reset()
        for _ in range(2):
            fresh, _, ended, infos = env.step(np.ones((2, 1), np.float32))
        assert ended.all()
        results.append([fresh["all"], [info["terminal_observation"]["all"] for info in infos]])
    np.testing.assert_array_equal(*results)
