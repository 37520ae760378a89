"""The contract of a task's MPC: a problem, its learnable weights, and how it meets the plant."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import jax
from numpy.typing import ArrayLike

from turbompc_gym.common.trees import PyTree
from turbompc_gym.solver import Guess, Options, Problem, Solution

Weights = dict[str, jax.Array]
"""The value of each `Weight`, by name, in physical units."""


@dataclass(frozen=True)
class Weight:
    """A learnable number or array of an MPC.

    Attributes:
        value: The default. A cost weight is positive, and is learnt as its logarithm.
        low, high: The range to search in. A cost weight's defaults to 100 times either way.
        unit: Marks a quantity that is no cost weight, such as a margin or a friction coefficient.
            It is learnt linearly, in multiples of this size, and needs `low` and `high`.
        per_stage: The MPC receives a row for each of its N + 1 stages. A neural cost sets each
            row by itself; a diagonal cost repeats one.
        tied_to: The name of another weight, whose value this one takes in a search.

    Example:
        >>> weights = {
        ...     "state": tg.Weight(np.ones(4)),
        ...     "margin": tg.Weight(0.0, low=0.0, high=0.1, unit=0.01),
        ... }
    """

    value: ArrayLike
    low: ArrayLike | None = None
    high: ArrayLike | None = None
    unit: float | None = None
    per_stage: bool = False
    tied_to: str | None = None


class Inputs(NamedTuple):
    """The arguments of `solve` at one step, as `Mpc.inputs` returns them.

    Attributes:
        x0: The first state.
        params: The pytree that the problem's functions receive as `p`.
        u0: The first control, if it is pinned.

    Example:
        >>> inputs = tg.Inputs(jnp.zeros(2), {"goal": jnp.ones(2)})
        >>> inputs.u0 is None
        True
    """

    x0: jax.Array
    params: PyTree = None
    u0: jax.Array | None = None


class Mpc:
    """A task's controller. Use it as it is, or subclass it. All methods are pure, for one lane.

    Args:
        problem: What is solved at each step.
        weights: The learnable `Weight`s, by name. By default their values are the problem's `p`.

    Attributes:
        options: The solver's options.
        cost: The default parameterisation of the weights: "diagonal" or "neural".
        presets: Named sets of weight values, for `make_policy(env, weights=name)`.
        real_time: Real-time iteration: a solve that ends at its iteration limit has not failed.
        reset_solves: Extra solves, each started from the last, before an episode's first.
        first_options: Changes to the solver's options for those extra solves.

    Example:
        >>> problem = tg.Problem(
        ...     horizon=5,
        ...     state_dim=1,
        ...     control_dim=1,
        ...     dynamics=tg.discrete(lambda x, u, p, t: x + u),
        ...     cost=lambda x, u, p, t: p["state"] * x @ x + u @ u,
        ... )
        >>> mpc = tg.Mpc(problem, {"state": tg.Weight(1.0)})
    """

    options: Options = Options()
    cost: str = "diagonal"
    presets: Mapping[str, Mapping[str, ArrayLike]] = MappingProxyType({})
    real_time: bool = False
    reset_solves: int = 0
    first_options: Mapping[str, object] = MappingProxyType({})

    def __init__(self, problem: Problem, weights: Mapping[str, Weight] | None = None) -> None:
        self.problem = problem
        self.weights = dict(weights or {})
        for name, weight in self.weights.items():
            if not isinstance(weight, Weight):
                raise ValueError(f"the weight {name!r} must be a tg.Weight: write tg.Weight(value)")

    def inputs(self, observation: jax.Array, weights: Weights) -> Inputs:
        """Turns an observation into the arguments of `solve`.

        Args:
            observation: One lane's.
            weights: The value of each `Weight`, by name, in physical units.

        Returns:
            `Inputs`. By default x0 is the start of the observation, and `params` is the weights.

        Example:
            >>> mpc = tg.make_task("linear").mpc()
            >>> list(mpc.inputs(jnp.zeros(8), {"state": jnp.ones(8)}).params)
            ['state']
        """
        return Inputs(observation[: self.problem.state_dim], weights)

    def features(self, observation: jax.Array) -> jax.Array:
        """Says what a neural cost reads.

        Args:
            observation: One lane's.

        Returns:
            A vector. By default, the MPC's state at the start of the observation.

        Example:
            >>> tg.make_task("point-mass").mpc().features(jnp.zeros(7)).shape
            (6,)
        """
        return observation[: self.problem.state_dim]

    def cold_guess(self, inputs: Inputs) -> Guess | None:
        """Says where the first solve of an episode starts.

        Args:
            inputs: That solve's, from the method `inputs`.

        Returns:
            A `Guess`; or None, the default, for the solver's own.

        Example:
            >>> mpc = tg.make_task("drone").mpc(horizon=2)
            >>> mpc.cold_guess(tg.Inputs(jnp.ones(6))).states[:, 0].tolist()
            [1.0, 0.5, 0.0]
        """
        return None

    def shift(self, plan: Solution, planned_at: jax.Array, observation: jax.Array) -> Solution:
        """Moves a plan on by one step, to warm-start the next solve.

        Args:
            plan: The last good plan.
            planned_at: The observation at which that plan starts.
            observation: The present one.

        Returns:
            The moved plan. By default, `plan.shift()`.

        Example:
            >>> policy = tg.make_policy("linear", horizon=2)
            >>> plan = policy.plan(policy.parameters, jnp.ones(8))
            >>> moved = policy.mpc.shift(plan, plan.states[0], plan.states[1])
            >>> np.array_equal(moved.controls[0], plan.controls[1])
            True
        """
        return plan.shift()

    def action(self, plan: Solution) -> jax.Array:
        """Reads from a plan the action that it calls for now.

        Args:
            plan: A solution of the MPC's problem.

        Returns:
            An array shaped like the action space. By default, the first control.

        Example:
            >>> policy = tg.make_policy("linear", horizon=2)
            >>> plan = policy.plan(policy.parameters, jnp.ones(8))
            >>> policy.mpc.action(plan).shape
            (4,)
        """
        return plan.controls[0]
