"""Exported for a GPU, every task stays on the device, and an MPC is our CUDA call."""

import re

import jax
import pytest
from steps import LANES, environment_step, policy_step, training_step, vector_env

import turbompc_gym as tg
from turbompc_gym.envs.faces.vector import TaskVectorEnv
from turbompc_gym.envs.registry import TASKS

pytestmark = pytest.mark.cuda

OURS = "turbompc_cuda_qp"


def exported_calls(function, *arguments):
    """The custom calls. Export itself refuses a host callback, and any other call of ours."""
    allowed = [jax.export.DisabledSafetyCheck.custom_call(OURS)]
    exported = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=allowed)(
        *arguments
    )
    text = exported.mlir_module()
    calls = re.findall(r"custom_call @([\w.]+)", text)
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    assert not [call for call in calls if "callback" in call]
    return calls


@pytest.mark.parametrize("name", TASKS)
def test_an_environments_step(name):
    exported_calls(*environment_step(vector_env(name)))


def test_a_policys_step_and_its_training(tmp_path):
    """test_real_compilers.py has every task's."""
    policy = tg.make_policy(envs := vector_env("drone"))
    assert OURS in exported_calls(*policy_step(policy, envs))
    assert OURS in exported_calls(*training_step(policy, tmp_path))


def test_physics_on_the_host_would_be_noticed():
    step, *arguments = environment_step(TaskVectorEnv("humanoid", LANES, physics="mujoco"))
    assert "pure_callback" in str(jax.jit(step).trace(*arguments).jaxpr)
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        exported_calls(step, *arguments)
