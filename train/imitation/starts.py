"""Where the restarts of an imitation run begin."""

import jax
import jax.numpy as jnp
import numpy as np

from turbompc_gym.envs.mpc import Mpc
from turbompc_gym.policies.costs import NeuralCost, Parameters
from turbompc_gym.policies.policy import MpcPolicy
from turbompc_gym.policies.weights import chosen_weights, decode, search_bounds
from turbompc_gym.train.imitation.settings import ImitationSettings


def starting_parameters(
    policy: MpcPolicy, settings: ImitationSettings, key: jax.Array
) -> Parameters:
    """Parameters with a row for each restart. A restart's do not depend on how many there are."""
    start = settings.start or ("bounds" if settings.demos is None else "policy")
    starts = []
    if start == "policy" or policy.arguments["weights"] is not None:
        if settings.demos is None and _has_default_weights(policy):
            raise ValueError(
                "the policy starts at the expert's own weights, so it has nothing to learn: "
                "name other starting weights, or give demos"
            )
        starts.append(policy.parameters)
    for index in range(len(starts), settings.restarts):
        own_key = jax.random.fold_in(key, index)
        weights = _random_weights(policy.mpc, start, settings, own_key)
        starts.append(_parameters_that_give(weights, policy, own_key))
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *starts)


def _random_weights(
    mpc: Mpc, start: str, settings: ImitationSettings, key: jax.Array
) -> Parameters:
    """Encoded weights. A margin or the like always comes from its own range; the model stays."""
    lows, highs = search_bounds(mpc)
    weights = {}
    for index, (name, weight) in enumerate(mpc.weights.items()):
        if weight.model:
            continue
        own_range = weight.unit is not None or start in ("policy", "bounds")
        ends = (lows[name], highs[name]) if own_range else (settings.start_low, settings.start_high)
        drawn = jax.random.uniform(jax.random.fold_in(key, index), lows[name].shape, float, *ends)
        weights[name] = jnp.log(drawn) if start == "weights" and not own_range else drawn
    return weights


def _parameters_that_give(weights: Parameters, policy: MpcPolicy, key: jax.Array) -> Parameters:
    cost = policy.cost
    if not isinstance(cost, NeuralCost):
        return policy.parameters | weights
    offsets = [
        jnp.broadcast_to(weights[name] - cost.start[name], shape).ravel()
        for name, shape in cost.shapes.items()
    ]
    layers = policy.init(key)
    parameters = policy.parameters | {name: layers[name] for name in ("hidden", "output")}
    parameters["output"]["bias"] = jnp.concatenate(offsets)
    return parameters


def _has_default_weights(policy: MpcPolicy) -> bool:
    blank = jnp.zeros(policy.task.observation_space.shape)
    ours = policy.weights(policy.parameters, blank)
    default = decode(policy.mpc, chosen_weights(policy.mpc))
    return jax.tree.all(jax.tree.map(np.array_equal, ours, default))
