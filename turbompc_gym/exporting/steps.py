"""What is exported: one step of a policy or of a plain problem, as a pure function."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.common.trees import select, strongly_typed
from turbompc_gym.envs.foreign import ForeignTask
from turbompc_gym.envs.mpc import Inputs
from turbompc_gym.policies.policy import MpcPolicy, on_task
from turbompc_gym.policies.state import PolicyState
from turbompc_gym.solver import Guess, Options, Problem, Status, blank_solution, solve
from turbompc_gym.solver.solve import traced
from turbompc_gym.solver.transcription.params import Params, attributes_of

Parameters = Sequence[jax.Array]


class Step(NamedTuple):
    """A state of zeros begins an episode."""

    apply: Callable[[Parameters, jax.Array, PolicyState], tuple[jax.Array, PolicyState]]
    parameters: list[tuple[str, np.ndarray]]  # by name
    observation: np.ndarray  # an example
    state: PolicyState  # of shapes
    problem: Problem
    inputs: Callable[[Parameters, jax.Array], Inputs]
    options: Options


def of_policy(policy: MpcPolicy) -> Step:
    options, task = _exported(policy.options), policy.task
    if options != policy.options:
        policy = on_task(policy, task, options=dataclasses.asdict(options))
    named, structure = jax.tree.flatten_with_path(policy.parameters)
    observation = np.zeros(task.observation_space.shape)
    if not isinstance(task, ForeignTask):
        observation = np.asarray(task.observe(task.reset(jax.random.key(0), {})), float)

    def inputs(parameters: Parameters, observation: jax.Array) -> Inputs:
        weights = policy.weights(jax.tree.unflatten(structure, parameters), observation)
        return policy.mpc.inputs(observation, weights)

    return Step(
        lambda parameters, *rest: policy.apply(jax.tree.unflatten(structure, parameters), *rest),
        [(_joined(path), np.asarray(leaf, float)) for path, leaf in named],
        observation,
        jax.eval_shape(policy.initial_state, observation),
        policy.mpc.problem,
        inputs,
        options,
    )


def of_problem(problem: Problem, params: object, options: Options, guess: Guess | None) -> Step:
    """Like a policy in real time, it plays a plan that has run out of iterations."""
    options, given = _exported(options), Params(params)
    held = traced(problem, params, pins_control=False)[0].held
    numbers = [np.array(leaf) for leaf in given.numbers(held)]

    def inputs(parameters: Parameters, x0: jax.Array) -> Inputs:
        typed = [x.astype(like.dtype) for x, like in zip(parameters, numbers, strict=True)]
        return Inputs(x0, given.rebuild(held, typed))

    def cold(parameters: Parameters, x0: jax.Array) -> PolicyState:
        plan = blank_solution(problem, x0, inputs(parameters, x0).params, guess, options)
        return PolicyState(
            strongly_typed(plan), x0, jnp.array(False), plan.status, jnp.array(False)
        )

    def apply(
        parameters: Parameters, x0: jax.Array, state: PolicyState
    ) -> tuple[jax.Array, PolicyState]:
        fallback = select(state.has_plan, state.plan.shift(), cold(parameters, x0).plan)
        solution = solve(problem, x0, inputs(parameters, x0).params, fallback, options=options)
        good = (solution.status == Status.SOLVED) | (solution.status == Status.MAX_ITERATIONS)
        plan = select(good, solution, fallback)
        action = jnp.where(jnp.isfinite(plan.controls[0]), plan.controls[0], 0.0)
        return action, PolicyState(plan, x0, good | state.has_plan, solution.status, ~good)

    observation, names = np.zeros(problem.state_dim), _names(given.rebuild(held, numbers), numbers)
    state = jax.eval_shape(cold, numbers, observation)
    parameters = list(zip(names, numbers, strict=True))
    return Step(apply, parameters, observation, state, problem, inputs, options)


def _exported(options: Options) -> Options:
    if options.time_limit is not None:
        warnings.warn(
            "an export has no clock of its own, so it leaves time_limit out: give your clock and a "
            "deadline to its step_until function",
            stacklevel=4,
        )
    return dataclasses.replace(options, time_limit=None, trace=False)


def _joined(path: Sequence[Any]) -> str:
    return jax.tree_util.keystr(tuple(path), simple=True, separator=".")


def _names(params: object, numbers: Sequence[np.ndarray]) -> list[str]:
    """The keys and attributes that lead to each of these arrays, or else its number."""
    names, pending = dict[int, str](), [((), params)]
    while pending:
        before, holder = pending.pop()
        for path, leaf in jax.tree.leaves_with_path(holder):
            if id(leaf) not in names:
                names[id(leaf)] = _joined((*before, *path)) or "params"
                pending.append(((*before, *path), _attributes(leaf)))
    found = [names.get(id(array), "params") for array in numbers]
    return [x if found.count(x) == 1 else f"{x}.{i}" for i, x in enumerate(found)]


def _attributes(thing: object) -> dict[str, object]:
    if isinstance(thing, type) or callable(thing):
        return {}
    return {name: value for (name, _), value in attributes_of(thing).items()}
