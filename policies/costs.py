"""Cost parameterisations: from a parameter pytree and an observation to encoded weights."""

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.common.trees import PyTree
from turbompc_gym.envs.mpc import Mpc
from turbompc_gym.policies.weights import split, staged_shape, total_size

Parameters = dict[str, PyTree]
"""What is learnt: a pytree of arrays."""


class DiagonalCost:
    """The parameters are the encoded weights themselves, by name."""

    def __init__(self, mpc: Mpc, start: Parameters) -> None:
        self.start = start
        self.direct = list(mpc.weights)  # those that are parameters themselves

    def init(self, key: jax.Array, features: int) -> Parameters:
        return jax.tree.map(jnp.asarray, self.start)

    def __call__(self, parameters: Parameters, features: jax.Array) -> dict[str, jax.Array]:
        return dict(parameters)


class NeuralCost:
    """A network with one tanh layer adds its output, zero at first, to the starting weights.

    The model's weights and networks stay parameters of their own, beside its two layers.
    """

    HIDDEN_UNITS = 8
    FIRST_LAYER_SPREAD = 0.5

    def __init__(self, mpc: Mpc, start: Parameters) -> None:
        self.start = start
        self.direct = [name for name, weight in mpc.weights.items() if weight.model]
        self.shapes = {n: staged_shape(mpc, w) for n, w in mpc.weights.items() if not w.model}
        self._beside = [name for name in start if name not in self.shapes]
        if taken := {"hidden", "output"}.intersection(self._beside):
            raise ValueError(f"a neural cost has a layer {taken.pop()!r}: rename that of the model")

    def init(self, key: jax.Array, features: int) -> Parameters:
        hidden, outputs = self.HIDDEN_UNITS, total_size(self.shapes)
        first = self.FIRST_LAYER_SPREAD * jax.random.normal(key, (features, hidden))
        return {name: jax.tree.map(jnp.asarray, self.start[name]) for name in self._beside} | {
            "hidden": {"kernel": first, "bias": jnp.asarray(np.zeros(hidden))},
            "output": {
                "kernel": jnp.asarray(np.zeros((hidden, outputs))),
                "bias": jnp.asarray(np.zeros(outputs)),
            },
        }

    def __call__(self, parameters: Parameters, features: jax.Array) -> dict[str, jax.Array]:
        hidden, output = parameters["hidden"], parameters["output"]
        activations = jnp.tanh(features @ hidden["kernel"] + hidden["bias"])
        offsets = split(activations @ output["kernel"] + output["bias"], self.shapes)
        weights = {name: self.start[name] + offset for name, offset in offsets.items()}
        return weights | {name: parameters[name] for name in self._beside}


COSTS: dict[str, type[DiagonalCost | NeuralCost]] = {"diagonal": DiagonalCost, "neural": NeuralCost}
