"""The parameters of JAX's primitives that this package understands.

A new JAX may add a parameter that changes what a primitive computes. Whatever reads an equation
asks `obstacle` first, and leaves the equation to JAX if there is one.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..runtime.jax_internals import JaxprEqn, ShapedArray

Test = Callable[[Any, JaxprEqn], bool]

# Calls that compute just what their body does, and the parameter that holds it.
PLAIN_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
}
# Calls with the value of their body, and a derivative of their own.
CUSTOM_CALLS = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def _any(value: object, equation: JaxprEqn) -> bool:
    return True


def _none(value: object, equation: JaxprEqn) -> bool:
    return value is None


def _empty(value: object, equation: JaxprEqn) -> bool:
    return not value


def _type_of_the_operands(dtype: np.dtype | None, equation: Any) -> bool:
    return dtype is None or all(atom.aval.dtype == dtype for atom in equation.invars)


def _widest_type_of_the_operands(dtype: np.dtype | None, equation: Any) -> bool:
    """A product of doubles with another type, as in `np.array([1, 0]) @ x`, is in doubles."""
    mixed = dtype == np.float64 and any(atom.aval.dtype == dtype for atom in equation.invars)
    return mixed or _type_of_the_operands(dtype, equation)


def _named(*names: str) -> Test:
    return lambda value, equation: getattr(value, "name", None) in names


def _increasing(axes: Sequence[int], equation: JaxprEqn) -> bool:
    return list(axes) == sorted(axes)


def _just(name: str) -> Test:
    def test(jaxpr: Any, equation: JaxprEqn) -> bool:
        names = [step.primitive.name for step in getattr(jaxpr, "eqns", ())]
        return names == [name] and set(jaxpr.eqns[0].invars) == set(jaxpr.invars)

    return test


def _all_of(names: str) -> dict[str, Test]:
    return dict.fromkeys(names.split(), _any)


# On any primitive. They say where a result lives or how it promotes, or ask for less than float64.
_COMMON: dict[str, Test] = {
    **_all_of("sharding out_sharding weak_type precision"),
    "accuracy": lambda value, equation: value is None or _named("HIGHEST")(value, equation),
    "out_dtype": _type_of_the_operands,
    "preferred_element_type": _widest_type_of_the_operands,
}
_INDEXING: dict[str, Test] = {
    **_all_of("dimension_numbers indices_are_sorted unique_indices"),
    "mode": _named("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"),
}
_REMAT = _all_of("jaxpr prevent_cse differentiated policy")
_OWN: dict[str, dict[str, Test]] = {
    "jit": _all_of(
        "jaxpr name inline keep_unused donated_invars ctx_mesh compiler_options_kvs "
        "in_shardings out_shardings in_layouts out_layouts"
    ),
    "checkpoint": _REMAT,
    "remat2": _REMAT,
    "closed_call": _all_of("call_jaxpr"),
    "custom_jvp_call": _all_of("call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros"),
    "custom_vjp_call": _all_of(
        "call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros"
    ),
    "broadcast_in_dim": {"shape": _any, "broadcast_dimensions": _increasing},
    "reshape": _all_of("new_sizes dimensions"),
    "slice": _all_of("start_indices limit_indices strides"),
    "pad": _all_of("padding_config"),
    "iota": _all_of("dtype shape dimension"),
    "squeeze": _all_of("dimensions"),
    "rev": _all_of("dimensions"),
    "transpose": _all_of("permutation"),
    "tile": _all_of("reps"),
    "concatenate": _all_of("dimension"),
    "stack": _all_of("axis"),
    "unstack": _all_of("axis"),
    "split": _all_of("sizes axis"),
    "dot_general": _all_of("dimension_numbers"),
    **{f"cum{name}": _all_of("axis reverse") for name in ("sum", "prod")},
    **{f"arg{name}": _all_of("axes index_dtype") for name in ("max", "min")},
    "sort": _all_of("dimension is_stable num_keys"),
    "triangular_solve": _all_of("left_side lower transpose_a conjugate_a unit_diagonal"),
    "custom_linear_solve": _all_of("const_lengths jaxprs"),
    "scan": _all_of("jaxpr length reverse unroll num_consts num_carry ft_in ft_out"),
    "while": _all_of("cond_jaxpr cond_nconsts body_jaxpr body_nconsts"),
    "call_hi_primitive": _all_of("_prim"),
    "cond": _all_of("branches branches_platforms"),
    **{f"reduce_{name}": _all_of("axes") for name in ("sum", "prod", "max", "min", "and", "or")},
    "integer_pow": _all_of("y"),
    "polynomial": _all_of("unroll"),
    "round": {"rounding_method": _named("AWAY_FROM_ZERO", "TO_NEAREST_EVEN")},
    "convert_element_type": _all_of("new_dtype"),
    "bitcast_convert_type": _all_of("new_dtype"),
    "dynamic_slice": _all_of("slice_sizes"),
    "gather": _INDEXING | _all_of("slice_sizes fill_value"),
    "scatter": _INDEXING | {"update_jaxpr": _none, "update_consts": _empty},
    **{
        f"scatter-{name}": _INDEXING | {"update_jaxpr": _just(name), "update_consts": _empty}
        for name in ("add", "sub", "mul")
    },
}


def obstacle(equation: JaxprEqn) -> str | None:
    """The first parameter that is unknown, or that has a value which no rule here handles."""
    own = _OWN.get(equation.primitive.name, {})
    for name, value in equation.params.items():
        test = own.get(name) or _COMMON.get(name)
        if test is None or not test(value, equation):
            return name
    return None


def is_on_arrays(equation: JaxprEqn) -> bool:
    """False for one that makes, reads or writes a mutable reference, whose content changes."""
    atoms = (*equation.invars, *equation.outvars)
    return all(isinstance(atom.aval, ShapedArray) for atom in atoms)
