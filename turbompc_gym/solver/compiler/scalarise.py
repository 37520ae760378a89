"""Writes a traced function out in scalars.

What does not depend on the point, and is costly or has no rule (a loop, a random number, a large
product), is left to XLA. The graph reads the result as a further input.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..runtime.jax_internals import Jaxpr
from .builder import Builder, Place, count_products
from .derivatives import Derivatives
from .flatten import Depends, Operation, Value
from .graph import ONE, Unsupported
from .rules import COSTLY, has_rule, is_real
from .sloped import SlopedGraph, Source
from .unroll import Unroller

BY_POSITION = -1  # as a shift: the row of t's place among the stages that the function runs at

# Without the point, more work than this is cheaper once in XLA than at every stage.
_LARGEST_REPEATED = 4096
# Where an integer may wrap round or lose digits, as in a hash of t.
_GROWING = ("mul", "pow", "integer_pow", "square", "dot_general", "reduce_prod", "cumprod")
_LARGEST_JACOBIAN = 100_000  # nodes, each counted for every variable that it depends on


class ScalarFunction:
    """A function as a `graph`, with the nodes of its `variables` and its `result`.

    `places` says where its inputs are read. The graph also reads the values in `further`, which
    `operations` compute, each from the source `(label, its position)`.
    """

    def __init__(
        self,
        jaxpr: Jaxpr,
        constants: Sequence[Value],
        inputs: Sequence[Value],
        places: Mapping[Value, Place],
        label: Source,
    ) -> None:
        unroller = Unroller()
        outputs = unroller.call(jaxpr, inputs, constants)
        self.graph, self.operations, self.label = SlopedGraph(), unroller.operations, label
        self.further: list[Value] = []
        self._places = dict(places)
        builder = Builder(self.graph, self.operations, self._place_of)
        vectors = [builder.read(value) for value in inputs if value.depends == Depends.POINT]
        self.variables: list[int] = np.concatenate(vectors).tolist()
        self.result = builder.build(outputs, _belongs_in_the_graph)[0].ravel()
        self._check_derivatives()

    def _place_of(self, value: Value) -> Place:
        if not is_real(value.aval.dtype):
            raise Unsupported(f"numbers of type {value.aval.dtype}")
        if value not in self._places:
            shift = BY_POSITION if value.depends == Depends.STAGE else 0
            self._places[value] = Place((self.label, len(self.further)), shift)
            self.further.append(value)
        return self._places[value]

    def _check_derivatives(self) -> None:
        """Now is the time to decline a function for its size, or for a custom rule."""
        derivatives, results = Derivatives(self.graph.copy()), self.result.tolist()
        linear = derivatives.linearised(results)
        reach = linear.reach(self.variables)
        if sum(bits.bit_count() for bits in reach.values()) > _LARGEST_JACOBIAN:
            raise Unsupported(f"a Jacobian of more than {_LARGEST_JACOBIAN:,} operations")
        if derivatives.graph.linear:
            derivatives.linearised(linear.reverse([(x, ONE) for x in results], linear.inputs()))


def _belongs_in_the_graph(operation: Operation) -> bool:
    if operation.depends == Depends.POINT:
        return True
    if operation.depends == Depends.NOTHING or not has_rule(operation):
        return has_rule(operation)
    result = operation.results[0]
    if operation.name in COSTLY or (result.aval.dtype.kind in "iu" and operation.name in _GROWING):
        return False
    if operation.name == "dot_general":
        return count_products(operation) <= _LARGEST_REPEATED // 16
    summed = operation.operands if str(operation.name).startswith("reduce") else []
    return all(value.size <= _LARGEST_REPEATED for value in (result, *summed))
