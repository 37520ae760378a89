"""Gradients, Jacobians and Hessians of a graph's nodes, as further nodes."""

from collections.abc import Callable, Iterable, Sequence
from types import MappingProxyType

import numpy as np

from ..graph import ONE, ZERO, Unsupported
from ..rules.table import Nodes
from ..sloped import SlopedGraph
from .slopes import FLAT, SLOPES
from .sweeps import Edge, Linearised, Seeds

_WITHOUT_EDGES = frozenset({*FLAT, "load", "lookup", "constant", "table", "hold"})
_LINEAR = frozenset({"add", "sub", "neg", "mul", "div", "select", "gate", "sloped", "seed"})


class Derivatives:
    """A node of `spared` has no slope where the node that it maps to is false."""

    def __init__(self, graph: SlopedGraph, spared: Seeds = MappingProxyType({})) -> None:
        self.graph, self._spared = graph, spared
        self._edges: dict[int, list[Edge]] = {}

    def copy(self) -> "Derivatives":
        other = Derivatives(self.graph.copy(), self._spared)
        other._edges = self._edges.copy()
        return other

    def linearised(self, results: Iterable[int]) -> Linearised:
        ordered, seen = {}, set()
        pending = list(results)[::-1]
        while pending:
            node = pending.pop()
            if node < 0:
                ordered[~node] = self._edges[~node]
            elif node not in seen:
                seen.add(node)
                if node not in self._edges:
                    self._edges[node] = self._edges_of(node)
                pending.append(~node)
                pending += [edge[0] for edge in self._edges[node]]
        return Linearised(self.graph, ordered)

    def gradient(self, results: Nodes, weights: Nodes, variables: Sequence[int]) -> Nodes:
        """Of the weighted sum of the results."""
        seeds = zip(results.tolist(), weights.tolist(), strict=True)
        linear = self.linearised(results.tolist()).in_only(variables)
        return np.array(linear.reverse(seeds, variables), int)

    def along(self, results: Nodes, direction: Seeds) -> Nodes:
        nodes = results.ravel().tolist()
        tangents = self.linearised(nodes).forward(direction)
        return np.array([tangents.get(node, ZERO) for node in nodes], int).reshape(results.shape)

    def jacobian(self, results: Nodes, variables: Sequence[int]) -> Nodes:
        return self._columns(results.tolist(), variables, lambda column: slice(None))

    def hessian(self, gradient: Nodes, variables: Sequence[int], diagonal: bool = False) -> Nodes:
        """One triangle is found and mirrored; or only the diagonal is."""
        upper = self._columns(gradient.tolist(), variables, lambda j: slice(j * diagonal, j + 1))
        return np.where(np.tri(len(upper), dtype=bool), upper.T, upper)

    def _columns(
        self, results: list[int], variables: Sequence[int], rows: Callable[[int], slice]
    ) -> Nodes:
        linear = self.linearised(results).in_only(variables)
        reach, feeds = linear.reach(variables), linear.feeds(results)
        matrix = np.full((len(results), len(variables)), ZERO)
        for j, variable in enumerate(variables):
            wanted = sum(1 << i for i in range(len(results))[rows(j)])
            between = [x for x in linear.edges if reach[x] >> j & 1 and feeds[x] & wanted]
            tangents = linear.forward({variable: ONE}, between)
            matrix[rows(j), j] = [tangents.get(node, ZERO) for node in results[rows(j)]]
        return matrix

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
                return [(a, ONE, ONE), (b, graph.minus_one, ONE)] if a != b else []
            case "neg":
                return [(a, graph.minus_one, ONE)]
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
