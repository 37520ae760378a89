"""Forward and reverse differentiation on a graph (Griewank and Walther, 2008).

A derivative is more nodes on the same graph, so it can be differentiated again. A slope that is
zero by structure is never made, and so neither costs time nor meets an infinity.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType

import numpy as np

from .graph import ONE, ZERO, ZEROS, Unsupported
from .rules import Nodes
from .sloped import SlopedGraph
from .slopes import FLAT, SLOPES

Edge = tuple[int, int, int]  # an operand, the slope in it, and whether the way to it is open
Seeds = Mapping[int, int]  # a tangent or a cotangent for some nodes

_INPUTS = ("load", "lookup")
_WITHOUT_EDGES = frozenset({*FLAT, *_INPUTS, "constant", "table", "hold"})
_LINEAR = frozenset({"add", "sub", "neg", "mul", "div", "select", "gate", "sloped", "seed"})


class Derivatives:
    """A node of `spared` has no slope where the node that it maps to is false."""

    def __init__(self, graph: SlopedGraph, spared: Seeds = MappingProxyType({})) -> None:
        self.graph, self._spared = graph, spared
        self._edges: dict[int, list[Edge]] = {}
        self._minus_one = graph.constant(-1)

    def copy(self) -> "Derivatives":
        other = Derivatives(self.graph.copy(), self._spared)
        other._edges = self._edges.copy()
        return other

    def order(self, results: Iterable[int]) -> list[int]:
        """The nodes that the results have a slope in, each after its operands."""
        order, seen = [], set()
        pending = list(results)[::-1]
        while pending:
            node = pending.pop()
            if node < 0:
                order.append(~node)
            elif node not in seen:
                seen.add(node)
                if node not in self._edges:
                    self._edges[node] = self._edges_of(node)
                pending.append(~node)
                pending += [edge[0] for edge in self._edges[node]]
        return order

    def inputs(self, order: Iterable[int]) -> list[int]:
        return [node for node in order if self.graph.nodes[node][0] in _INPUTS]

    def forward(self, order: Iterable[int], seeds: Seeds) -> dict[int, int]:
        """The tangents that are not zero."""
        tangents, edges, graph = dict(seeds), self._edges, self.graph
        for node in order:
            moving = [edge for edge in edges[node] if edge[0] in tangents]
            if len(moving) == 2 and graph.nodes[node][0] == "select":
                _, condition, if_false, if_true = graph.nodes[node]
                total = graph.select(condition, tangents[if_false], tangents[if_true])
            else:
                total = ZERO
                for operand, slope, is_open in moving:
                    total = self._plus(total, slope, tangents[operand], is_open)
            if total not in ZEROS:
                tangents[node] = total
        return tangents

    def reverse(
        self, order: Sequence[int], seeds: Iterable[tuple[int, int]], inputs: Iterable[int]
    ) -> dict[int, int]:
        """The cotangent of each of the inputs. A node may have several seeds."""
        reach = self.reach(order, inputs := list(inputs))
        cotangents: dict[int, int] = {}
        for node, seed in seeds:
            cotangents[node] = self.graph.add(cotangents.get(node, ZERO), seed)
        for node in reversed(order):
            if (cotangent := cotangents.get(node, ZERO)) not in ZEROS:
                for operand, slope, is_open in self._edges[node]:
                    if operand in reach:
                        before = cotangents.get(operand, ZERO)
                        cotangents[operand] = self._plus(before, slope, cotangent, is_open)
        return {node: cotangents.get(node, ZERO) for node in inputs}

    def reach(self, order: Iterable[int], inputs: Sequence[int]) -> dict[int, int]:
        """For each node that has a slope in some of the inputs, a bit for each of those."""
        bits = {node: 1 << i for i, node in enumerate(inputs)}
        for node in order:
            found = 0
            for edge in self._edges[node]:
                found |= bits.get(edge[0], 0)
            if found:
                bits[node] = found
        return bits

    def gradient(self, results: Nodes, weights: Nodes, variables: Sequence[int]) -> Nodes:
        """Of the weighted sum of the results."""
        seeds = zip(results.tolist(), weights.tolist(), strict=True)
        found = self.reverse(self.order(results.tolist()), seeds, variables)
        return np.array([found[variable] for variable in variables], int)

    def along(self, results: Nodes, direction: Seeds) -> Nodes:
        nodes = results.ravel().tolist()
        tangents = self.forward(self.order(nodes), direction)
        return np.array([tangents.get(node, ZERO) for node in nodes], int).reshape(results.shape)

    def jacobian(self, results: Nodes, variables: Sequence[int]) -> Nodes:
        return self._columns(results, variables, lambda column: slice(None))

    def hessian(self, gradient: Nodes, variables: Sequence[int], diagonal: bool = False) -> Nodes:
        """One triangle is found and mirrored; or only the diagonal is."""
        upper = self._columns(gradient, variables, lambda j: slice(j if diagonal else 0, j + 1))
        return np.where(np.tri(len(upper), dtype=bool), upper.T, upper)

    def _columns(
        self, results: Nodes, variables: Sequence[int], rows: Callable[[int], slice]
    ) -> Nodes:
        order = self.order(results.tolist())
        reach = self.reach(order, variables)
        order = [node for node in order if node in reach]
        feeds = dict.fromkeys(order, 0)  # a bit for each result that the node leads to
        for i, node in enumerate(results.tolist()):
            feeds[node] = feeds.get(node, 0) | 1 << i
        for node in reversed(order):
            for edge in self._edges[node]:
                feeds[edge[0]] = feeds.get(edge[0], 0) | feeds[node]

        matrix = np.full((len(results), len(variables)), ZERO)
        for j, variable in enumerate(variables):
            wanted = sum(1 << i for i in range(len(results))[rows(j)])
            between = [node for node in order if reach[node] >> j & 1 and feeds[node] & wanted]
            tangents = self.forward(between, {variable: ONE})
            matrix[rows(j), j] = [tangents.get(x, ZERO) for x in results[rows(j)].tolist()]
        return matrix

    def _plus(self, total: int, slope: int, tangent: int, is_open: int) -> int:
        if slope == self._minus_one:
            slope, tangent = ONE, self.graph.neg(tangent)
        term = self.graph.scaled(slope, tangent, is_open)
        return term if total == ZERO else self.graph.add(total, term)

    def _edges_of(self, node: int) -> list[Edge]:
        graph = self.graph
        kind, *operands = graph.nodes[node]
        if node in graph.linear:
            return self._linear_edges(node, kind, operands)
        if kind in _WITHOUT_EDGES:
            return []
        return [
            edge for edge in self._all_edges(node, kind, operands) if edge[0] not in graph.values
        ]

    def _linear_edges(self, node: int, kind: str, operands: list[int]) -> list[Edge]:
        """In a custom rule only the tangents move. All else in it is a coefficient."""
        moving = [operand in self.graph.linear for operand in operands]
        fixed = {"mul": not all(moving), "div": not moving[-1], "select": not moving[0]}
        if kind not in _LINEAR or not fixed.get(kind, True):
            raise Unsupported("a custom derivative that is not linear in its tangents")
        edges = self._all_edges(node, kind, operands)
        return [edge for edge in edges if kind == "seed" or edge[0] in self.graph.linear]

    def _all_edges(self, node: int, kind: str, operands: list[int]) -> list[Edge]:
        graph, a, b = self.graph, operands[0], operands[-1]
        match kind:
            case "add":
                return [(a, ONE, ONE), (b, ONE, ONE)]
            case "sub":
                return [(a, ONE, ONE), (b, self._minus_one, ONE)] if a != b else []
            case "neg":
                return [(a, self._minus_one, ONE)]
            case "mul":
                return [(a, b, ONE), (b, a, ONE)] if a != b else [(a, graph.add(a, a), ONE)]
            case "select":
                return [(operands[1], ONE, graph.apply("eq", a, ZERO)), (b, ONE, a)]
            case "gate":
                return [(a, ONE, b)]
            case "sloped" | "seed":
                return [(b, ONE, ONE)]
            case "custom":
                return [(graph.tangent_of_custom(node), ONE, ONE)]
        # The gates keep an infinite slope from the derivatives of the slope itself.
        is_open = self._spared.get(node, ONE)
        gated = [graph.gate(x, is_open) for x in (node, *operands)]
        return [
            (operand, graph.select(is_open, ZERO, slope(graph, *gated)), is_open)
            for operand, slope in zip(operands, SLOPES[kind], strict=True)
            if operand not in graph.values
        ]
