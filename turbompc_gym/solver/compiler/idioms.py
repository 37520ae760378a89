"""Short runs of operations that have a rule together, and none apart."""

from collections.abc import Sequence

import numpy as np

from .flatten import Depends, Operation, Value


def recognise_idioms(operations: Sequence[Operation]) -> None:
    """Renames the last operation of each. It can then go on a graph, and no longer run in JAX.

    The only idiom masks a double's low bits, which JAX does in the derivatives of `erf`.
    """
    for last in operations:
        if last.name != "bitcast_convert_type" or last.results[0].depends != Depends.POINT:
            continue
        masked = _operands(last.operands[0], "and")
        source = masked and _operands(masked[0], "bitcast_convert_type")
        if not source or masked[1].depends != Depends.NOTHING:
            continue
        types = [value.aval.dtype for value in (source[0], masked[0], last.results[0])]
        if types == [np.float64, np.int64, np.float64]:
            last.name, last.operands = "bit_and", [source[0], masked[1]]


def _operands(value: Value, name: str) -> list[Value]:
    return value.made_by.operands if value.made_by and value.made_by.name == name else []
