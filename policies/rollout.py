"""A closed-loop episode as one pure function, to batch, compile and differentiate."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from turbompc_gym.common.arguments import whole_number
from turbompc_gym.common.trees import select
from turbompc_gym.envs.faces.lanes import observe_lane, reset_lane, step_lane, traced_options
from turbompc_gym.envs.task import Episode, State
from turbompc_gym.policies.costs import Parameters
from turbompc_gym.policies.policy import MpcPolicy
from turbompc_gym.solver.meshes import on_any_mesh


def rollout(
    policy: MpcPolicy,
    parameters: Parameters,
    key: jax.Array,
    options: Mapping[str, Any] | None = None,
    steps: int | None = None,
) -> Episode:
    """Run one lane of the policy's task from a reset with `options`, carrying the warm start.

    `steps` defaults to the task's time limit. After termination the state is held, and each step
    scores the task's `reward_after_termination`.
    """
    reset_key, step_key = jax.random.split(key)
    start = reset_lane(policy.task, reset_key, traced_options(policy.task, options))
    return rollout_from(policy, parameters, start, step_key, steps)


@on_any_mesh
def rollout_from(
    policy: MpcPolicy,
    parameters: Parameters,
    start: State,
    step_key: jax.Array,
    steps: int | None = None,
) -> Episode:
    """`rollout`, from a state of the task."""
    task = policy.task
    steps = whole_number("steps", task.episode_steps if steps is None else steps)
    first_observation = observe_lane(task, start)

    def step(carry: Any, key: jax.Array) -> tuple[Any, Episode]:
        state, observation, memory, alive, just_ended = carry
        action, memory = policy.apply(parameters, observation, memory, just_ended)
        following, reward, terminated, info = step_lane(task, state, action, key)
        state = select(alive, following, state)
        reached = observe_lane(task, state)
        reward = jnp.where(alive, reward, task.reward_after_termination)
        ended = alive & terminated
        record = Episode(state, reached, action, reward, alive, ended, alive & memory.failed, info)
        alive &= ~terminated
        # Solves near a crash are slow, and a batch waits for its slowest lane. So a lane that has
        # ended idles at its first observation, from a cold start.
        return (state, jnp.where(alive, reached, first_observation), memory, alive, ended), record

    memory = policy.initial_state(first_observation)
    carry = (start, first_observation, memory, jnp.array(True), jnp.array(False))
    keys = jax.random.split(step_key, steps)
    _, episode = jax.lax.scan(step, carry, keys)
    states, observations = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest]),
        (start, first_observation),
        (episode.states, episode.observations),
    )
    return episode._replace(states=states, observations=observations)
