"""The constants of a trace, as graph nodes."""

from collections.abc import Sequence
from contextlib import suppress

import jax
import numpy as np

from ..runtime.jax_internals import bind, eval_context
from .flatten import Operation, Value
from .graph import Graph, Unsupported
from .rules.integers import check_integers
from .rules.table import (
    Nodes,
    apply_rule,
    constant_nodes,
    constant_values,
    has_rule,
    is_real,
)

_MOST_FOLDED = 256  # entries; for more, XLA is quicker than the rules, although it must compile


class Constants:
    """Computes values that depend on nothing. JAX does it where no rule is sure to be exact."""

    def __init__(self) -> None:
        self._known: dict[Value, jax.Array | np.ndarray] = {}
        self._repeated: dict[tuple, list[np.ndarray]] = {}

    def array(self, value: Value) -> jax.Array | np.ndarray:
        pending = [value]
        while pending:
            if (last := pending[-1]) in self._known:
                pending.pop()
            elif last.made_by is None:
                self._known[last] = last.constant
            elif missing := [x for x in last.made_by.operands if x not in self._known]:
                pending += missing
            else:
                self._known.update(zip(last.made_by.results, self._run(last.made_by), strict=True))
        return self._known[value]

    def numbers(self, value: Value) -> np.ndarray:
        if not is_real(value.aval.dtype):
            raise Unsupported(f"numbers of type {value.aval.dtype}")
        numbers = np.asarray(self.array(value), value.aval.dtype)
        if numbers.dtype.kind in "iu":
            check_integers(numbers, numbers.dtype)
        return numbers

    def nodes(self, graph: Graph, value: Value) -> Nodes:
        return constant_nodes(graph, self.numbers(value))

    def _run(self, operation: Operation) -> Sequence[jax.Array | np.ndarray]:
        values = [*operation.operands, *operation.results]
        whole = all(is_real(x.aval.dtype) and x.aval.dtype.kind != "f" for x in values)
        if whole and has_rule(operation) and all(x.size <= _MOST_FOLDED for x in values):
            with suppress(Unsupported):
                return self._folded(operation)
        with eval_context():
            return bind(operation.equation, *(self._known[x] for x in operation.operands))

    def _folded(self, operation: Operation) -> list[np.ndarray]:
        """A jitted helper that is called many times repeats the same equations."""
        key = id(operation.equation), *(self.numbers(x).tobytes() for x in operation.operands)
        if key not in self._repeated:
            graph = Graph()
            found = apply_rule(
                graph, operation, *(self.nodes(graph, x) for x in operation.operands)
            )
            pairs = zip(found, operation.results, strict=True)
            self._repeated[key] = [constant_values(graph, x).astype(y.aval.dtype) for x, y in pairs]
        return self._repeated[key]
