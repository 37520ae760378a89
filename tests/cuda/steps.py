"""The compiled steps of a task, each with its arguments."""

import gymnasium as gym
import jax
import numpy as np

from turbompc_gym.envs.faces.batch import reset_batch
from turbompc_gym.envs.faces.vector import TaskVectorEnv
from turbompc_gym.train.imitation.demonstrations import Demonstrations
from turbompc_gym.train.trainer import find_trainer

LANES = 2


def vector_env(name):
    return TaskVectorEnv(name, LANES, **{"humanoid": {"physics": "mjx"}}.get(name, {}))


def policy_step(policy, envs):
    observations, starts = np.zeros(envs.observation_space.shape), np.zeros(LANES, bool)
    state = jax.eval_shape(jax.vmap(policy.initial_state), observations)
    return jax.vmap(policy.apply, (None, 0, 0, 0)), policy.parameters, observations, state, starts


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
