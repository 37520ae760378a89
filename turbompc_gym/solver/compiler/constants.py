"""The constants of a trace, as graph nodes."""

from collections.abc import Sequence

import jax
import numpy as np

from .flatten import Operation, Value, run
from .graph import Graph, Unsupported
from .rules import Nodes, check_integers, constant_nodes, is_real


class Constants:
    """JAX computes those that no rule does, such as random numbers from a fixed key."""

    def __init__(self, graph: Graph, operations: Sequence[Operation]) -> None:
        self._graph, self._operations = graph, operations
        self._known: dict[Value, jax.Array] = {}

    def nodes(self, value: Value) -> Nodes:
        if not is_real(value.aval.dtype):
            raise Unsupported(f"numbers of type {value.aval.dtype}")
        numbers = value.constant
        if numbers is None:
            with jax.ensure_compile_time_eval():
                (numbers,) = run(self._operations, self._known, [value])
        numbers = np.asarray(numbers, value.aval.dtype)
        if numbers.dtype.kind in "iu":
            check_integers(numbers, numbers.dtype)
        return constant_nodes(self._graph, numbers)
