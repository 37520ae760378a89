"""Applies the rules to a list of operations, one after another."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from .constants import Constants
from .derivatives.custom import RuleTraces, has_slope
from .flatten import Depends, Operation, Value, needed_for
from .graph import MAX_NODES, ZERO, DenseProducts, Unsupported
from .idioms import flag_position, recognise_idioms
from .primitives import is_on_arrays, obstacle
from .rules import linalg, lookups
from .rules.signs import apply_exactly, exact_operations
from .rules.table import RULES, Nodes, apply_rule, each_entry, has_rule, is_nonzero
from .sloped import TABLES, SlopedGraph, Source
from .unroll import CUSTOM, LINEAR_SOLVE, Unroller

_DENSE_LAYER, _MOST_DENSE_PRODUCTS = 256, 3000  # multiplications: in one product, and in all such
_LARGEST_ARRAY = 10 * MAX_NODES
_SHORT_TABLE = 16  # entries that are cheaper to try in turn than to compute in XLA


class Place(NamedTuple):
    """Where an array lies in memory."""

    source: Source
    shift: int  # from t, of the row
    first: int = 0  # its first element in that row


class Builder:
    """`place_of` is asked for each value that is read, and that is neither known nor computed."""

    def __init__(
        self,
        graph: SlopedGraph,
        operations: Sequence[Operation],
        place_of: Callable[[Value], Place] | None,
        known: Iterable[tuple[Value, Nodes]] = (),
        traces: RuleTraces | None = None,
    ) -> None:
        self._graph, self._operations, self._place_of = graph, operations, place_of
        self._nodes, self._constants = dict(known), Constants()
        self._traces = traces or RuleTraces()
        self._tables: dict[Value, Place | None] = {}
        self._dense_products = 0.0

    def build(self, outputs: Sequence[Value], belongs: Callable[[Operation], bool]) -> list[Nodes]:
        if not all(is_on_arrays(operation.equation) for operation in self._operations):
            raise Unsupported("a mutable array")
        recognise_idioms(self._operations)
        chosen = needed_for(outputs, self._operations, belongs, with_flags=True)
        exact = exact_operations(chosen)
        for operation in chosen:
            results = self._results(operation, operation in exact)
            self._nodes.update(zip(operation.results, results, strict=False))
        return [self.read(value) for value in outputs]

    def read(self, value: Value) -> Nodes:
        if value not in self._nodes:
            if value.size > _LARGEST_ARRAY:
                raise DenseProducts("a large array")
            if value.depends == Depends.NOTHING or self._place_of is None:
                self._nodes[value] = self._constants.nodes(self._graph, value)
            else:
                source, shift, first = self._place_of(value)
                nodes = [self._graph.load(source, shift, first + i) for i in range(value.size)]
                self._nodes[value] = np.array(nodes, int).reshape(value.aval.shape)
        return self._nodes[value]

    def _results(self, operation: Operation, exact: bool) -> list[Nodes]:
        if operation.name not in (CUSTOM, LINEAR_SOLVE) and not has_rule(operation):
            raise Unsupported(_without_a_rule(operation))
        try:
            if any(value.size > _LARGEST_ARRAY for value in operation.results):
                raise Unsupported("a large array")
            return self._applied(operation, exact)
        except Unsupported as reason:
            if operation.depends == Depends.NOTHING:
                return []  # JAX computes it, if it is read
            raise type(reason)(f"{reason}, at the operation {operation}") from None

    def _applied(self, operation: Operation, exact: bool) -> list[Nodes]:
        graph, name = self._graph, operation.name
        if lookups.has_unknown_index(operation):
            return [self._indexed(operation)]
        if name == CUSTOM:
            return self._custom(operation)
        if name == "dot_general":
            self._count_dense_products(operation)
        operands = [self._operand(operation, value) for value in operation.operands]
        if name == LINEAR_SOLVE:
            solution, right, *columns = operands
            matrix = np.stack([column.ravel() for column in columns], axis=1)
            eliminated = linalg.solve(graph, matrix, right.ravel()).reshape(right.shape)
            return [each_entry(graph.sloped, solution, eliminated)]
        if name == "stop_gradient":
            return [each_entry(graph.hold, *operands)]
        if (flag := flag_position(operation)) is not None:
            chosen = each_entry(graph.select, operands[flag], np.array(ZERO), operands[1 - flag])
            return [chosen if name == "mul" else np.array(reduce(graph.add, chosen.tolist(), ZERO))]
        return (apply_exactly if exact else apply_rule)(graph, operation, *operands)

    def _count_dense_products(self, operation: Operation) -> None:
        count: float = count_products(operation)
        if count < _DENSE_LAYER or operation.depends == Depends.NOTHING:
            return
        for value in operation.operands:
            if value in self._nodes or value.depends == Depends.NOTHING:
                count *= is_nonzero(self.read(value)).mean()
        self._dense_products += count if count >= _DENSE_LAYER else 0
        if self._dense_products > _MOST_DENSE_PRODUCTS:
            raise DenseProducts("large matrix products")

    def _operand(self, operation: Operation, value: Value) -> Nodes:
        inside = value.made_by is not None and value.made_by.taken is operation.taken
        return self.read(value) if inside else self._entering(operation, value, self.read(value))

    def _entering(self, operation: Operation, value: Value, nodes: Nodes) -> Nodes:
        """No slope enters a branch that is not taken, where it might meet a NaN."""
        if operation.taken is None or not has_slope(value):
            return nodes
        return each_entry(self._graph.gate, nodes, self.read(operation.taken))

    def _indexed(self, operation: Operation) -> Nodes:
        graph, (array, *rest) = self._graph, operation.operands
        operands = [self._operand(operation, value) for value in rest]
        if operation.name not in lookups.READS:
            return lookups.write(graph, operation, self._operand(operation, array), *operands)
        if array not in self._tables:
            self._tables[array] = self._table(array)
        if (place := self._tables[array]) is None:
            return lookups.read(graph, operation, self._operand(operation, array), *operands)

        def table(index: int, element: int) -> int:
            return graph.lookup(index, place.source, place.shift, place.first + element)

        return self._entering(operation, array, lookups.read(graph, operation, table, *operands))

    def _table(self, array: Value) -> Place | None:
        """Where the array is in memory, if it is or can be."""
        if array.depends == Depends.NOTHING:
            return Place(TABLES, 0, self._graph.add_table(self._constants.numbers(array)))
        if array in self._nodes:
            first, *rest = (self._graph.nodes[x] for x in self._nodes[array].ravel().tolist())
            in_a_row = (x == (*first[:3], first[-1] + i) for i, x in enumerate(rest, 1))
            if first[0] == "load" and all(in_a_row) and array.depends < Depends.POINT:
                return Place(*first[1:])
            if array.depends >= Depends.POINT or array.size <= _SHORT_TABLE:
                return None
        return self._place_of(array) if self._place_of else None

    def _custom(self, operation: Operation) -> list[Nodes]:
        count = len(operation.results)
        results = [self.read(value) for value in operation.operands[:count]]
        operands = [
            (value, self._operand(operation, value))
            if value.depends != Depends.NOTHING
            else (Value(value.aval, Depends.NOTHING, self._constants.array(value)), np.array([]))
            for value in operation.operands[count:]
        ]
        moving = [i for i, value in enumerate(operation.results) if has_slope(value)]
        rule = partial(_add_tangents, self._traces, operation, operands)
        wrapped = iter(
            self._graph.custom(
                _joined(results[i] for i in moving), _joined(x for _, x in operands), rule
            )
        )
        for i in moving:
            results[i] = each_entry(lambda _: next(wrapped), results[i])
        return results


def count_products(product: Operation) -> int:
    axes, shape = product.equation.params["dimension_numbers"][0][0], product.operands[0].aval.shape
    return product.results[0].size * math.prod(shape[axis] for axis in axes)


def _add_tangents(
    traces: RuleTraces, call: Operation, operands: list[tuple[Value, Nodes]], graph: SlopedGraph
) -> list[int]:
    jaxpr, moved = traces.of(call, [value for value, _ in operands])
    inputs = [Value(value.aval, value.depends, value.constant) for value, _ in operands]
    known = [(x, nodes) for x, (_, nodes) in zip(inputs, operands, strict=True) if x.depends]
    seeds = [
        (Value(inputs[i].aval, Depends.TANGENT), each_entry(graph.seed, operands[i][1]))
        for i in moved
    ]
    unroller = Unroller(everything=True)
    outputs = unroller.call(jaxpr, [*inputs, *(value for value, _ in seeds)], within=call)
    builder = Builder(graph, unroller.operations, None, [*known, *seeds], traces)
    return _joined(builder.build(outputs, lambda step: bool(step.depends) or has_rule(step)))


def _joined(arrays: Iterable[Nodes]) -> list[int]:
    return [node for nodes in arrays for node in nodes.ravel().tolist()]


def _without_a_rule(operation: Operation) -> str:
    equation = operation.equation
    known = equation.primitive.name in (*RULES, "convert_element_type")
    if (known or equation.primitive.name in ("scan", "cond")) and obstacle(equation):
        return f"the operation {operation} with its parameter `{obstacle(equation)}`"
    dtypes = {str(value.aval.dtype) for value in (*operation.operands, *operation.results)}
    unusual = sorted(dtypes - {"float64", "bool"}) if known else []
    return f"the operation {operation}" + (f" on {' and '.join(unusual)}" if unusual else "")
