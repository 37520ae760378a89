"""A term of a sum over stages, written on a graph; and its derivatives, which are terms too."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .derivatives.matrices import Derivatives
from .graph import ZERO, ZEROS
from .rules.table import Nodes
from .sloped import SlopedGraph, Source

T = TypeVar("T")


class Layout(NamedTuple):
    rows: int
    size: int  # of a row


class Entry(NamedTuple):
    """The node `value` is added to a row, `offset` places after an element."""

    value: int
    element: int
    offset: int = ZERO  # a node


# For each (output, shift), as in `terms.Parts`.
GraphParts = dict[tuple[Source, int], list[Entry]]


def entries_of(nodes: Nodes) -> list[Entry]:
    return [Entry(node, i) for i, node in enumerate(nodes.ravel().tolist()) if node not in ZEROS]


@dataclass(frozen=True, eq=False)
class GraphTerm:
    derivatives: Derivatives
    parts: GraphParts  # none is empty
    stages: np.ndarray
    _cache: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def graph(self) -> SlopedGraph:
        return self.derivatives.graph

    def at(self, stages: np.ndarray) -> "GraphTerm":
        """The same term, with the same machine code, at other stages."""
        return replace(self, stages=stages)

    def cached(self, key: Hashable, make: Callable[["GraphTerm"], T]) -> T:
        if key not in self._cache:
            self._cache[key] = make(self)
        return self._cache[key]

    def sources(self) -> set[Source]:
        """The arrays that its values are read from."""
        needed = map(self.graph.nodes.__getitem__, self.graph.leading_to(self.results(), False))
        return {node[1] for node in needed if node[0] in ("load", "table")}

    def results(self) -> list[int]:
        return [node for entry in self._entries() for node in (entry.value, entry.offset)]

    def tangent(self, moved: Mapping[Source, Source]) -> "GraphTerm":
        """`moved` names the array that holds each moving array's tangent."""
        derivatives = self.derivatives.copy()
        linear, seeds = derivatives.linearised(entry.value for entry in self._entries()), {}
        for node in linear.inputs():
            source, shift, element, index = _address(derivatives.graph, node)
            if source in moved:
                seeds[node] = derivatives.graph.lookup(index, moved[source], shift, element)
        found = linear.forward(seeds)
        parts = {
            place: [x._replace(value=found[x.value]) for x in part if x.value in found]
            for place, part in self.parts.items()
        }
        return GraphTerm(derivatives, {key: x for key, x in parts.items() if x}, self.stages)

    def pullback(self, moved: Collection[Source], given: Mapping[Source, Source]) -> "GraphTerm":
        """`given` names the array that holds each output's cotangent. That of each `moved` array
        is an output of the same name."""
        derivatives = self.derivatives.copy()
        graph, parts = derivatives.graph, GraphParts()
        seeds = [
            (entry.value, graph.lookup(entry.offset, given[name], shift, entry.element))
            for (name, shift), part in self.parts.items()
            for entry in (part if name in given else [])
        ]
        linear = derivatives.linearised(node for node, _ in seeds)
        inputs = [x for x in linear.inputs() if _address(graph, x)[0] in moved]
        for node, cotangent in zip(inputs, linear.reverse(seeds, inputs), strict=True):
            source, shift, element, index = _address(graph, node)
            if cotangent not in ZEROS:
                parts.setdefault((source, shift), []).append(Entry(cotangent, element, index))
        return GraphTerm(derivatives, parts, self.stages)

    def _entries(self) -> list[Entry]:
        return [entry for part in self.parts.values() for entry in part]


def _address(graph: SlopedGraph, node: int) -> tuple[Source, int, int, int]:
    """The source, shift, element and index of a load or a lookup."""
    kind, *details = graph.nodes[node]
    if kind == "load":
        return details[0], details[1], details[2], ZERO
    _, source, shift, element = graph.nodes[details[1]]
    return source, shift, element, details[0]
