"""Lowered for a GPU, every task stays on the device, and its MPC is our CUDA call."""

import re

import gymnasium as gym
import jax
import numpy as np
import pytest

import turbompc_gym as tg
from turbompc_gym.envs.faces.vector import TaskVectorEnv, reset_batch
from turbompc_gym.envs.registry import TASKS
from turbompc_gym.train.imitation.demonstrations import Demonstrations
from turbompc_gym.train.trainer import find_trainer

pytestmark = pytest.mark.cuda

LANES = 2
OURS = "turbompc_cuda_qp"
ARGUMENTS = {"humanoid": {"physics": "mjx"}}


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


def environment_step(envs: gym.vector.VectorEnv):
    streams = envs._streams(0)
    batch = jax.eval_shape(lambda: reset_batch(envs.task, streams, {}))
    return envs._compiled_step, batch, np.zeros(envs.action_space.shape)


def training_step(policy, folder):
    """The compiled step of the task's own trainer, and its arguments."""
    task, trainer = policy.task, find_trainer(policy.task.trainer)
    settings = dict(task.training.get(task.trainer, {}))
    if task.trainer == "imitation":
        spaces = (task.observation_space, task.action_space)
        Demonstrations(*(np.ones((LANES, *space.shape)) for space in spaces)).save(folder / "d.npz")
        settings["demos"] = str(folder / "d.npz")
    learner = trainer(policy, trainer.Settings(**settings), 0, folder)
    if task.trainer == "imitation":
        data = (np.arange(LANES), learner._observations, learner._targets)
        return learner._compiled_step, jax.eval_shape(learner.start).learners, *data
    if task.trainer == "bayes":
        rows = len(learner._scenarios.keys)
        parameters = jax.tree.map(lambda leaf: np.stack([leaf] * rows), policy.parameters)
        return learner._scorer._play, parameters, learner._scenarios
    return learner._compiled_gradient, policy.parameters, jax.random.key(0), 0


@pytest.mark.parametrize("name", TASKS)
def test_environment_policy_and_training_steps(name, tmp_path):
    envs = TaskVectorEnv(name, LANES, **ARGUMENTS.get(name, {}))
    exported_calls(*environment_step(envs))

    policy = tg.make_policy(envs)
    observations, starts = np.zeros(envs.observation_space.shape), np.zeros(LANES, bool)
    state = jax.eval_shape(jax.vmap(policy.initial_state), observations)
    step = (jax.vmap(policy.apply, (None, 0, 0, 0)), policy.parameters, observations, state, starts)
    assert OURS in exported_calls(*step)

    assert OURS in exported_calls(*training_step(policy, tmp_path))


def test_physics_on_the_host_would_be_noticed():
    step, *arguments = environment_step(TaskVectorEnv("humanoid", LANES, physics="mujoco"))
    assert "pure_callback" in str(jax.jit(step).trace(*arguments).jaxpr)
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        exported_calls(step, *arguments)
