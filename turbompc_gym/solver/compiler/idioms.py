"""Short runs of operations that mean more together than apart."""

from collections.abc import Sequence

import numpy as np

from .flatten import Depends, Operation, Value


def recognise_idioms(operations: Sequence[Operation]) -> None:
    """Renames the last operation of each. It can then go on a graph, and no longer run in JAX."""
    for last in operations:
        if last.name == "bitcast_convert_type" and last.depends >= Depends.POINT:
            _rename_masked_bits(last)


def flag_position(operation: Operation) -> int | None:
    """Which factor of a product is a boolean made into a number, as in `(x > 0) * y`.

    XLA may compile such a product as a choice, which is zero even where y is NaN.
    """
    inner_product = operation.name == "dot_general" and not operation.results[0].aval.shape
    of_vectors = inner_product and operation.operands[0].aval.ndim == 1
    if (operation.name == "mul" or of_vectors) and operation.results[0].aval.dtype == np.float64:
        return next((i for i, x in enumerate(operation.operands) if _is_flag(x)), None)
    return None


def _is_flag(value: Value) -> bool:
    if value.aval.dtype == np.bool_:
        return value.depends != Depends.NOTHING
    return any(map(_is_flag, _operands(value, "broadcast_in_dim", "convert_element_type")))


def _rename_masked_bits(last: Operation) -> None:
    """JAX masks a double's low bits in the derivatives of `erf`."""
    masked = _operands(last.operands[0], "and")
    source = masked and _operands(masked[0], "bitcast_convert_type")
    if not source or masked[1].depends != Depends.NOTHING:
        return
    types = [value.aval.dtype for value in (source[0], masked[0], last.results[0])]
    if types == [np.float64, np.int64, np.float64]:
        last.name, last.operands = "bit_and", [source[0], masked[1]]


def _operands(value: Value, *names: str) -> list[Value]:
    return value.made_by.operands if value.made_by and value.made_by.name in names else []
