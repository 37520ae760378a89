"""An MPC's weights in the space where they are learnt: logarithms, or multiples of a unit."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from turbompc_gym.common.arguments import Shape, check_choice, check_known, float_array
from turbompc_gym.common.trees import PyTree
from turbompc_gym.envs.mpc import Mpc, Weight, Weights, networks

DEFAULT_RANGE = 100.0

Vector = TypeVar("Vector", np.ndarray, jax.Array)
WeightChoice = str | Mapping[str, ArrayLike] | ArrayLike | None


def encode(name: str, weight: Weight, value: object) -> np.ndarray:
    shape = np.shape(weight.value)
    array = np.broadcast_to(float_array(f"the weight {name!r}", value, shape, ()), shape)
    if weight.unit is not None:
        return array / weight.unit
    if not (array > 0).all():
        kind, hint = ("model", ", unless it has a unit") if weight.model else ("cost", "")
        raise ValueError(
            f"the {kind} weight {name!r} must be positive: its logarithm is learnt{hint}"
        )
    return np.log(array)


def physical(mpc: Mpc, encoded: Mapping[str, jax.Array]) -> Weights:
    return {
        name: jnp.exp(encoded[name]) if weight.unit is None else weight.unit * encoded[name]
        for name, weight in mpc.weights.items()
    }


def decode(mpc: Mpc, encoded: Mapping[str, PyTree]) -> Weights:
    """The values that the MPC receives, with a row a stage for those that ask for it."""
    return {
        name: jnp.broadcast_to(value, staged_shape(mpc, mpc.weights[name]))
        for name, value in physical(mpc, encoded).items()
    } | {name: encoded[name] for name in networks(mpc)}


def staged_shape(mpc: Mpc, weight: Weight) -> Shape:
    return (mpc.problem.horizon + 1,) * weight.per_stage + np.shape(weight.value)


def split(vector: Vector, shapes: Mapping[str, Shape]) -> dict[str, Vector]:
    """Cut a vector into named arrays, in the order of `shapes`."""
    parts, start = {}, 0
    for name, shape in shapes.items():
        end = start + int(np.prod(shape))
        parts[name], start = vector[start:end].reshape(shape), end
    return parts


def total_size(shapes: Mapping[str, Shape]) -> int:
    return sum(int(np.prod(shape)) for shape in shapes.values())


def chosen_weights(mpc: Mpc, choice: WeightChoice = None) -> dict[str, PyTree]:
    """Encode a preset's name, some values by name, or all values in their declared order."""
    if isinstance(choice, str):
        check_choice("set of weights", choice, mpc.presets)
        choice = mpc.presets[choice]
    elif choice is None:
        choice = {}
    elif not isinstance(choice, Mapping):
        shapes = {name: np.shape(weight.value) for name, weight in mpc.weights.items()}
        choice = split(float_array("weights", choice, (total_size(shapes),)), shapes)
    check_known("weight", choice, mpc.weights)
    chosen = {name: encode(name, w, choice.get(name, w.value)) for name, w in mpc.weights.items()}
    return chosen | dict(networks(mpc))


def search_bounds(
    mpc: Mpc, names: Iterable[str] | None = None
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The encoded lower and upper ends of the range of these weights; by default, of all."""
    lows, highs = {}, {}
    for name in mpc.weights if names is None else names:
        weight = mpc.weights[name]
        if weight.unit is not None and (weight.low is None or weight.high is None):
            raise ValueError(f"the weight {name!r} has a unit, so it needs low and high")
        value = np.asarray(weight.value)
        low = value / DEFAULT_RANGE if weight.low is None else weight.low
        high = value * DEFAULT_RANGE if weight.high is None else weight.high
        lows[name], highs[name] = encode(name, weight, low), encode(name, weight, high)
        if (lows[name] > highs[name]).any():
            raise ValueError(f"the weight {name!r} has crossed bounds: low is above high")
    return lows, highs
