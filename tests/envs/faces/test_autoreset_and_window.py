"""Each autoreset mode against Gymnasium's own vector class, and the window."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_array_equal
from toy_tasks import Counter

import turbompc_gym as tg
from turbompc_gym.envs.faces.vector import TaskVectorEnv


class Sliding(Counter):
    slide = 0.0
    plant_parameters = {"slide": tg.PlantParameter()}  # noqa: RUF012

    def move(self, x, action):
        return x + action + self.slide

    def render(self, states, plan=None):
        colour = [100 * states["x"][-1, 0], 0 if plan is None else plan[0, 0], 0]
        return np.full((4, 6, 3), colour, np.uint8)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_every_mode_equals_gymnasiums_with_its_infos(registry, mode):
    arguments = {"id": registry("sliding", Sliding), "num_envs": 3, "max_episode_steps": 4}
    arguments |= {"spread": 0.9, "plant": {"slide": (0.0, 0.1)}}
    ours = gym.make_vec(autoreset_mode=mode, **arguments)
    theirs = gym.make_vec(
        vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}, **arguments
    )
    assert ours.metadata["autoreset_mode"] == mode
    assert TaskVectorEnv.metadata["autoreset_mode"] == AutoresetMode.NEXT_STEP
    assert data_equivalence(ours.reset(seed=7), theirs.reset(seed=7))
    endings = np.zeros(2)
    for actions in np.random.default_rng(0).uniform(-0.2, 1, (30, 3, 1)):
        mine, reference = ours.step(actions), theirs.step(actions)
        if not mine[4].get("_effort", np.ones(1)).any():  # Gymnasium drops what no lane has
            del mine[4]["effort"], mine[4]["_effort"]
        assert data_equivalence(mine, reference), (mine, reference)
        endings += mine[2].sum(), mine[3].sum()
        if mode == AutoresetMode.DISABLED and (ended := mine[2] | mine[3]).any():
            with pytest.raises(gym.error.ResetNeeded, match="autoreset is disabled"):
                ours.step(actions)
            starts = [env.reset(options={"reset_mask": ended})[0] for env in (ours, theirs)]
            assert_array_equal(*starts)
    assert endings.all()


def test_gymnasiums_statistics_read_same_step_episodes():
    env = TaskVectorEnv(Counter, 2, autoreset_mode="SameStep")
    env = gym.wrappers.vector.RecordEpisodeStatistics(env)
    env.reset()
    for _ in range(4):
        env.step(np.array([[1.0], [0.5]]))
    assert list(env.length_queue) == [2, 2, 4]
    with pytest.raises(ValueError, match=r"autoreset_mode.*SameStep"):
        TaskVectorEnv(Counter, autoreset_mode="same")


def test_the_window_shows_each_lane_and_its_plan_until_it_is_closed(registry, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    env = gym.make_vec(registry("sliding", Sliding), 2, render_mode="human")
    env.reset()
    env.show_plan(np.array([[[30.0]], [[60.0]]]))
    env.step(np.array([[1.0], [0.5]]))
    import pygame

    pixels = pygame.surfarray.array3d(pygame.display.get_surface())
    assert pixels[[0, -1], 0].tolist() == [[100, 30, 0], [50, 60, 0]]
    assert env.render() is None
    pygame.event.post(pygame.event.Event(pygame.QUIT))
    for _ in range(2):
        env.step(np.zeros((2, 1)))
    assert not pygame.display.get_init()
    env.close()
