import runpy
import sys
from pathlib import Path

import gymnasium as gym
import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "mjx_gymnasium.py"


@pytest.mark.slow
@pytest.mark.filterwarnings("error::turbompc_gym.SlowPathWarning")
def test_the_double_pendulum_reaches_gymnasiums_threshold(monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(EXAMPLE), "--episodes", "2"])
    example = runpy.run_path(str(EXAMPLE), run_name="__main__")
    env = gym.make("InvertedDoublePendulum-v5")
    assert example["metrics"]["mean_return"] >= env.spec.reward_threshold
    assert example["metrics"]["failed_solves"] == 0

    (observation, _), state, total, ended = env.reset(seed=0), None, 0.0, False
    while not ended:
        action, state = example["policy"].predict(observation, state)
        observation, reward, terminated, truncated, _ = env.step(action)
        total, ended = total + reward, terminated or truncated
    assert total >= env.spec.reward_threshold
