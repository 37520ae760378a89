"""Writes a traced function out in scalars.

What does not depend on the point, and is costly or has no rule (a loop, a random number, a large
product), is left to XLA. The graph reads the result as a further input.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..runtime.jax_internals import Jaxpr
from .builder import Builder, Place, count_products
from .derivatives.matrices import Derivatives
from .flatten import Depends, Operation, Value
from .graph import ONE, Unsupported
from .rules.table import COSTLY, has_rule, is_real
from .sloped import SlopedGraph, Source
from .unroll import Unroller

BY_POSITION = -1  # as a shift: the row of t's place among the stages that the function runs at

# Without the point, more work than this is cheaper once in XLA than at every stage.
_LARGEST_REPEATED = 4096
_GROWING = ("mul", "pow", "integer_pow", "square", "dot_general", "reduce_prod", "cumprod")
_LARGEST_JACOBIAN = 100_000  # nodes, each counted for every variable that it depends on


class ScalarFunction:
    """A function as a `graph`, with the nodes of its `variables` and its `result`.

    `places` says where its inputs are read, of which the last is t. The graph also reads the values
    in `further`, which `operations` compute, each from the source `(label, its position)`.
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
        chosen = _for_the_graph(self.operations, inputs[-1])
        self.result = builder.build(outputs, chosen.__contains__)[0].ravel()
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


def _for_the_graph(operations: Sequence[Operation], stage: Value) -> set[Operation]:
    """Of the integers that do not depend on the point, it takes only t and its like. Others, such
    as a seed or a hash, may have more digits than a double."""
    chosen, small = set(), {stage}

    def is_exact(value: Value) -> bool:
        return value.aval.dtype.kind not in "iu" or not value.depends or value in small

    for operation in (step for step in operations if step.results):
        if operation.depends == Depends.POINT or (not operation.depends and has_rule(operation)):
            chosen.add(operation)
        elif (
            has_rule(operation) and _is_cheap(operation) and all(map(is_exact, operation.operands))
        ):
            chosen.add(operation)
            small.update(operation.results)
    return chosen


def _is_cheap(operation: Operation) -> bool:
    result = operation.results[0]
    if operation.name in COSTLY:
        return False
    if result.aval.dtype.kind in "iu":
        of_reals = any(value.aval.dtype.kind == "f" for value in operation.operands)
        if of_reals or operation.name in _GROWING:
            return False
    if operation.name == "dot_general":
        return count_products(operation) <= _LARGEST_REPEATED // 16
    summed = operation.operands if str(operation.name).startswith("reduce") else []
    return all(value.size <= _LARGEST_REPEATED for value in (result, *summed))
