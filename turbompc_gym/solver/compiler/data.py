"""Tells the arrays that only hold data from those whose entries shape a function.

Data can be an input of the compiled code, which then serves any other numbers too. A zero that
is multiplied is structure: it makes a Jacobian sparse, and it is zero even beside a NaN.
"""

from collections.abc import Sequence

import numpy as np

from ..runtime.jax_internals import Jaxpr
from .flatten import Depends, Operation, Value
from .graph import Unsupported
from .rules.lookups import READS, has_unknown_index
from .rules.table import MOVES
from .unroll import Unroller

_MOVING = {*MOVES, *READS, "convert_element_type"}
_MAKING_NO_ZERO = {"mul", "div", "neg", "abs", "sqrt", "square", "integer_pow", "exp"}
_INDIFFERENT_TO_ZERO = {"add", "sub", "lt", "le", "gt", "ge", "max", "min", "clamp", "select_n"}


def holding_data(jaxpr: Jaxpr, constants: Sequence[Value], inputs: Sequence[Value]) -> set[Value]:
    """Those of the constants that only hold data."""
    candidates = set(filter(_is_finite_array, constants))
    unroller = Unroller()
    try:
        if candidates:
            unroller.call(jaxpr, inputs, constants)
    except Unsupported:
        return set()
    origins = {value: {value} for value in candidates}
    with_zeros = {value for value in candidates if not np.all(value.constant)}
    for operation in unroller.operations:
        used = set().union(*(origins.get(value, ()) for value in operation.operands))
        if not used:
            continue
        if operation.depends != Depends.NOTHING:
            if not _is_indifferent_to_zero(operation):
                candidates -= used & with_zeros
            if operation.name == "pow":  # a whole exponent becomes a product
                candidates -= origins.get(operation.operands[1], set())
            continue
        real = all(value.aval.dtype == np.float64 for value in operation.results)
        if real and operation.name in _MOVING:
            origins.update(dict.fromkeys(operation.results, used))
        elif (
            real and operation.name in _MAKING_NO_ZERO and all(map(origins.get, _arrays(operation)))
        ):
            origins.update(dict.fromkeys(operation.results, used))
            candidates -= used & with_zeros
        else:
            candidates -= used
    return candidates


def _is_finite_array(value: Value) -> bool:
    if value.depends != Depends.NOTHING or value.aval.dtype != np.float64 or not value.size:
        return False
    return bool(np.isfinite(value.constant).all())


def _is_indifferent_to_zero(operation: Operation) -> bool:
    return operation.name in _INDIFFERENT_TO_ZERO or has_unknown_index(operation)


def _arrays(operation: Operation) -> list[Value]:
    """Its operands, but for plain numbers other than zero."""
    return [x for x in operation.operands if x.size > 1 or x.constant is None or not x.constant]
