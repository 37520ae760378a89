"""The action nearest to a given one from which a plan exists that keeps every constraint.

Only the first control has a cost, so the later ones are not unique. The proximal-point method makes
each solve well posed without biasing the answer: a weak cost ties the later controls to the last
round's, and vanishes as the rounds converge.
"""

import copy
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.common.trees import select, strongly_typed
from turbompc_gym.envs.foreign import shown_spaces
from turbompc_gym.envs.mpc import Inputs, Mpc
from turbompc_gym.policies.costs import Parameters
from turbompc_gym.policies.policy import MpcPolicy, PolicyState
from turbompc_gym.solver import (
    Options,
    Problem,
    Solution,
    Status,
    blank_solution,
    control_bounds,
    solve,
)
from turbompc_gym.wrappers.faces import ControlInputs

LATER_WEIGHT = 1e-2  # of the later controls, against 1 for the first
MAX_ROUNDS = 20


class _Rounds(NamedTuple):
    plan: Solution  # the last one that was solved
    status: jax.Array  # SOLVED as soon as any round is
    left: jax.Array


class NearestSafeAction:
    """A `Controller`. Distances are in units of half of each action's range."""

    def __init__(self, policy: MpcPolicy) -> None:
        self.policy = policy
        self.action_space, space = (
            copy.deepcopy(shown_spaces(policy.task)[1]),
            policy.task.action_space,
        )
        blank = np.zeros(policy.task.observation_space.shape)
        pinned = jax.eval_shape(lambda x: self._inputs(policy.parameters, x).u0, blank) is not None
        if pinned or type(policy.mpc).action is not Mpc.action:
            raise ValueError(
                "the safety filter needs an MPC whose action is its first control, "
                f"and that of {type(policy.task).__name__} is not"
            )
        if policy.mpc.problem.free_initial:
            raise ValueError(
                "the safety filter needs an MPC whose first state is given, and that of "
                f"{type(policy.task).__name__} has free_initial: it could pick a start that is safe"
            )
        # Least squares whose residual is mostly zero. A real-time iteration would prove nothing.
        self._options = dataclasses.replace(policy.options, hessian="gauss_newton")
        if policy.mpc.real_time:
            self._options = dataclasses.replace(
                self._options, max_iterations=Options().max_iterations, step_length=None
            )
        half_range = (space.high.astype(float) - space.low) / 2
        self._unit = np.where(np.isfinite(half_range) & (half_range > 0), half_range, 1.0)

    def initial_state(self, observation: jax.Array) -> PolicyState:
        plan = self._cold_plan(self._inputs(self.policy.parameters, observation))
        no = jnp.zeros((), bool)
        return PolicyState(plan, observation, no, plan.status, no)

    def apply(self, now: ControlInputs) -> tuple[jax.Array, PolicyState, dict[str, jax.Array]]:
        space = self.policy.task.action_space
        observation = jnp.asarray(now.observation, jnp.float64)
        wanted = jnp.clip(now.action.ravel(), space.low, space.high)  # as the actuators would
        inputs = self._inputs(now.parameters, observation)
        warm = now.state.has_plan & ~now.episode_start
        shifted = self.policy.mpc.shift(now.state.plan, now.state.observation, observation)
        plan, status, _ = self._search(
            inputs, wanted, select(warm, shifted, self._cold_plan(inputs))
        )

        solved = status == Status.SOLVED
        has_plan = solved | warm
        intervened = has_plan & ~self._close(plan.controls[0], wanted)
        safe = jnp.clip(jnp.where(intervened, plan.controls[0], wanted), space.low, space.high)
        state = PolicyState(plan, observation, has_plan, status, ~solved)
        return safe.astype(space.dtype), state, {"intervened": intervened}

    def _search(self, inputs: Inputs, wanted: jax.Array, start: Solution) -> _Rounds:
        def next_round(now: _Rounds) -> _Rounds:
            problem = self._problem(now.plan.controls.at[0].set(wanted))
            # A batch runs until its last lane is done. NaN ends the others' solves at once.
            x0 = jnp.where(now.left > 0, inputs.x0, jnp.nan)
            found = solve(problem, x0, inputs.params, now.plan, options=self._options)
            solved, had_one = found.status == Status.SOLVED, now.status == Status.SOLVED
            settled = had_one & self._close(found.controls[0], now.plan.controls[0])
            done = ~solved | settled | self._close(found.controls[0], wanted)
            return _Rounds(
                select(solved, found, now.plan),
                jnp.where(had_one, now.status, found.status),
                jnp.where(done, 0, now.left - 1),
            )

        first = strongly_typed(_Rounds(start, *jnp.array([Status.MAX_ITERATIONS, MAX_ROUNDS])))
        return jax.lax.while_loop(lambda now: now.left > 0, next_round, first)

    def _problem(self, targets: jax.Array) -> Problem:
        """The MPC's problem with hard constraints, and the distance from `targets` as its cost."""
        own, space = self.policy.mpc.problem, self.policy.task.action_space

        def distance(x: jax.Array, u: jax.Array, p: object, t: jax.Array) -> jax.Array:
            return jnp.where(t == 0, 1.0, LATER_WEIGHT) * jnp.sum(
                ((u - targets[t]) / self._unit) ** 2
            )

        hard = [
            dataclasses.replace(rows, slack_weight=None, slack_price=None)
            for rows in own.constraints
        ]
        return dataclasses.replace(
            own,
            cost=distance,
            terminal_cost=distance,
            coupling_cost=None,
            constraints=[*hard, control_bounds(space.low, space.high, name="action space")],
            control_scale=self._unit,
        )

    def _close(self, one: jax.Array, other: jax.Array) -> jax.Array:
        return jnp.all(jnp.abs(one - other) <= self._options.tolerance * self._unit)

    def _inputs(self, parameters: Parameters, observation: jax.Array) -> Inputs:
        return self.policy.mpc.inputs(observation, self.policy.weights(parameters, observation))

    def _cold_plan(self, inputs: Inputs) -> Solution:
        own = self.policy.mpc.problem
        problem = self._problem(jnp.zeros((own.horizon + 1, own.control_dim)))
        guess = self.policy.mpc.cold_guess(inputs)
        plan = blank_solution(problem, inputs.x0, inputs.params, guess, self._options)
        return strongly_typed(plan)
