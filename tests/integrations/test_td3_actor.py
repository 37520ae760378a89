"""A short run of the example. Whether the return improves shows only in a run of minutes."""

import runpy
import sys
from pathlib import Path

import gymnasium as gym
import jax
import numpy as np
import pytest

pytestmark = pytest.mark.integration

EXAMPLE = Path(__file__).parents[2] / "examples" / "td3_actor.py"


@pytest.fixture(scope="module")
def example():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [str(EXAMPLE), "--steps", "200", "--episodes", "2"])
        return runpy.run_path(str(EXAMPLE), run_name="__main__")


def test_training_moves_the_policy_that_the_agent_plays(example):
    policy, agent = example["policy"], example["agent"]
    first = policy.init(jax.random.key(0))
    assert not any(jax.tree.leaves(jax.tree.map(np.array_equal, first, policy.parameters)))
    assert example["after"]["mean_return"] != example["before"]["mean_return"]
    assert example["failed"] == 0
    observation, _ = gym.make("Reacher-v5").reset(seed=0)
    ours, theirs = policy.predict(observation)[0], agent.predict(observation, deterministic=True)[0]
    np.testing.assert_allclose(theirs, ours, atol=1e-5)


def test_the_critics_gradient_in_the_actor_matches_differences(example):
    import torch

    agent = example["agent"]
    observations = agent.replay_buffer.sample(64).observations
    leaves = list(agent.actor.parameters())
    actions = agent.actor(observations)
    value = agent.critic.q1_forward(observations, actions).sum()
    slope, *gradient = torch.autograd.grad(value, [actions, *leaves])

    # Actions are float32, so a shorter step would measure their rounding.
    step, random = 1e-3, torch.Generator().manual_seed(0)
    for leaf, part in zip(leaves, gradient, strict=True):
        direction, ends = torch.randn(leaf.shape, generator=random, dtype=leaf.dtype), []
        with torch.no_grad():
            for move in (step, -2 * step):
                leaf += move * direction
                ends.append(agent.actor(observations).double())
            leaf += step * direction
        difference = (slope * (ends[0] - ends[1])).sum() / (2 * step)
        assert float((part * direction).sum()) == pytest.approx(float(difference), rel=1e-2)
