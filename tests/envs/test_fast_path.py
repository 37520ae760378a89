"""No task that ships leaves the solver's fast path or draws a warning from it, on any JAX."""

import re

import gymnasium as gym
import jax
import pytest

import turbompc_gym as tg
from turbompc_gym.envs.registry import TASKS


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", TASKS)
def test_a_solve_and_its_gradient_stay_on_the_fast_path(name):
    policy = tg.make_policy(gym.make(TASKS[name].id, disable_env_checker=True))
    mpc = policy.mpc

    def first_control(parameters, observation):
        x0, params, u0 = mpc.inputs(observation, policy.weights(parameters, observation))
        return tg.solve(mpc.problem, x0, params, u0=u0, options=policy.options).controls[1, 0]

    observation = jax.ShapeDtypeStruct(policy.task.observation_space.shape, float)
    program = jax.jit(jax.value_and_grad(first_control)).lower(policy.parameters, observation)
    assert re.findall(r"custom_call @(turbompc\w+)", program.as_text()) == ["turbompc_solve"] * 2
