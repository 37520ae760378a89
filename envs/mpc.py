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
    """

    value: ArrayLike
    low: ArrayLike | None = None
    high: ArrayLike | None = None
    unit: float | None = None
    per_stage: bool = False
    tied_to: str | None = None


class Inputs(NamedTuple):
    """The arguments of `solve` at one step."""

    x0: jax.Array
    params: PyTree = None
    u0: jax.Array | None = None


class Mpc:
    """A task's controller. Use it as it is, or subclass it. All methods are pure, for one lane."""

    options: Options = Options()
    cost: str = "diagonal"
    """The default parameterisation of the weights: "diagonal" or "neural"."""
    presets: Mapping[str, Mapping[str, ArrayLike]] = MappingProxyType({})
    """Named sets of weight values, for `make_policy(env, weights=name)`."""
    real_time: bool = False
    """Real-time iteration: a solve that ends at its iteration limit has not failed."""
    reset_solves: int = 0
    """Extra solves, each started from the last, before the first one of an episode."""
    first_options: Mapping[str, object] = MappingProxyType({})
    """Changes to the solver's options for those extra solves."""

    def __init__(self, problem: Problem, weights: Mapping[str, Weight] | None = None) -> None:
        self.problem = problem
        self.weights = dict(weights or {})
        for name, weight in self.weights.items():
            if not isinstance(weight, Weight):
                raise ValueError(f"the weight {name!r} must be a tg.Weight: write tg.Weight(value)")

    def inputs(self, observation: jax.Array, weights: Weights) -> Inputs:
        """By default x0 is the start of the observation, and `params` is the weights."""
        return Inputs(observation[: self.problem.state_dim], weights)

    def features(self, observation: jax.Array) -> jax.Array:
        """What a neural cost reads."""
        return observation[: self.problem.state_dim]

    def cold_guess(self, inputs: Inputs) -> Guess | None:
        """Where the first solve of an episode starts."""
        return None

    def shift(self, plan: Solution, planned_at: jax.Array, observation: jax.Array) -> Solution:
        """Move a plan that starts at the observation `planned_at` on by one step."""
        return plan.shift()

    def action(self, plan: Solution) -> jax.Array:
        """The action that a plan calls for now."""
        return plan.controls[0]
