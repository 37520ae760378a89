"""The libraries are imported inside the tests, so that collection needs none of them."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toy_tasks import Counter, Geared, Integrator

import turbompc_gym as tg
from turbompc_gym.envs.registry import TASKS

pytestmark = pytest.mark.integration
KEY = jax.random.PRNGKey


def brax_env(task, **arguments):
    from turbompc_gym.integrations.brax import BraxEnv

    return BraxEnv(task, **arguments)


def test_actions_span_the_space_and_steps_have_their_derivative():
    env = brax_env(Integrator, limit=2.0)
    state = env.reset(KEY(0))
    x = state.obs[0]
    following = env.step(state, jnp.array([0.25]))
    assert following.obs[0] == pytest.approx(x + 0.5)
    assert following.reward == pytest.approx(-(5 * (x + 0.5) ** 2 + 0.25))
    slope = jax.grad(lambda action: env.step(state, action).reward)(jnp.array([0.25]))
    assert slope[0] == pytest.approx(-2 * (10 * (x + 0.5) + 1))
    with pytest.raises(ValueError, match="shape"):
        env.step(state, jnp.zeros(2))
    with pytest.raises(ValueError, match="unbounded"):
        brax_env(Integrator, limit=np.inf)


def test_their_wrappers_see_termination_truncation_and_metrics():
    from brax.envs.wrappers.training import wrap

    env = wrap(brax_env(Counter), episode_length=3)
    state, step = env.reset(jax.random.split(KEY(0), 2)), jax.jit(env.step)
    seen = []
    for _ in range(3):
        state = step(state, jnp.array([[1.0], [0.5]]))
        seen.append(
            [state.obs[:, 0], state.done, state.info["truncation"], state.metrics["effort"]]
        )
    expected = [
        [[1, 0.5], [0, 0], [0, 0], [1, 0.25]],
        [[0, 1.0], [1, 0], [0, 0], [2, 0.5]],
        [[1, 0.0], [0, 1], [0, 1], [1, 0.75]],
    ]
    np.testing.assert_allclose(np.array(seen), expected)


def test_an_autoreset_does_not_replay_the_gusts():
    from brax.envs.wrappers.training import wrap

    env = wrap(brax_env("drone"), episode_length=1)
    state, step = env.reset(jax.random.split(KEY(0), 1)), jax.jit(env.step)
    first = step(state, jnp.zeros((1, 3)))
    assert first.reward != step(first, jnp.zeros((1, 3))).reward


@pytest.mark.parametrize("name", list(TASKS))
def test_every_task_steps_under_their_wrappers(name):
    from brax.envs.wrappers.training import wrap

    face = brax_env(name)
    env = wrap(face, episode_length=face.episode_length)
    state = jax.jit(env.reset)(jax.random.split(KEY(0), 2))
    following = jax.jit(env.step)(state, jnp.zeros((2, face.action_size)))
    assert following.obs.shape == (2, face.observation_size)
    assert np.isfinite(following.obs).all() and np.isfinite(following.reward).all()
    assert (following.obs != state.obs).any()


def test_a_task_of_the_user_has_the_face(registry):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own_task.py"))
    env = brax_env("crane", rope=2.0)
    assert isinstance(env.task, tg.Task) and env.task.rope == 2.0
    assert env.step(env.reset(KEY(0)), jnp.zeros(1)).reward < 0


@pytest.mark.parametrize("algorithm", ["apg", "ppo"])
def test_their_trainers_improve_the_return(run_example, algorithm):
    before, after = run_example("brax_training.py", algorithm, "--updates", 60, label="mean return")
    assert after > 0.7 * before  # returns are negative


def test_their_autoreset_draws_a_new_plant_and_the_steps_run_on_it():
    from brax.envs.wrappers.training import wrap

    env = wrap(brax_env(Geared, plant={"gain": (0.5, 2.0)}), episode_length=2)
    state, step = env.reset(jax.random.split(KEY(0), 3)), jax.jit(env.step)
    gains = []
    for _ in range(3):
        first = step(state, jnp.ones((3, 1)))
        gains.append(first.info["plant"]["gain"])
        np.testing.assert_allclose((first.obs - state.obs)[:, 0], gains[-1])
        state = step(first, jnp.ones((3, 1)))
        np.testing.assert_array_equal(state.info["plant"]["gain"], gains[-1])
    assert len(np.unique(gains)) == 9
