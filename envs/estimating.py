"""An MPC that also estimates something about its plant, from one step to the next."""

from abc import ABC, abstractmethod

import jax

from turbompc_gym.common.trees import PyTree
from turbompc_gym.envs.mpc import Inputs, Mpc, Weights


class EstimatingMpc(Mpc, ABC):
    """The policy carries the estimate in its state, and passes no gradient through it."""

    @abstractmethod
    def first_estimate(self, observation: jax.Array, weights: Weights) -> PyTree:
        """At an episode's first observation."""

    @abstractmethod
    def next_estimate(self, last: PyTree, observation: jax.Array, weights: Weights) -> PyTree:
        """`last` is all zeros at an episode's first observation, where this is `first_estimate`."""

    @abstractmethod
    def inputs_with(self, estimate: PyTree, observation: jax.Array, weights: Weights) -> Inputs: ...

    def inputs(self, observation: jax.Array, weights: Weights) -> Inputs:
        return self.inputs_with(self.first_estimate(observation, weights), observation, weights)
