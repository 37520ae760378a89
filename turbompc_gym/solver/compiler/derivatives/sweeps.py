"""Forward and reverse sweeps over a linearised graph (Griewank and Walther, 2008).

A derivative is more nodes on the same graph, so it can be differentiated again. A slope that is
zero by structure is never made, and so neither costs time nor meets an infinity.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from ..graph import ONE, ZERO, ZEROS
from ..sloped import SlopedGraph

Edge = tuple[int, int, int]  # an operand, the slope in it, and whether the way to it is open
Seeds = Mapping[int, int]  # a tangent for some nodes


class Linearised(NamedTuple):
    """The nodes that some results have a slope in, each after its operands."""

    graph: SlopedGraph
    edges: dict[int, list[Edge]]

    def inputs(self) -> list[int]:
        return [node for node in self.edges if self.graph.nodes[node][0] in ("load", "lookup")]

    def in_only(self, inputs: Iterable[int]) -> "Linearised":
        """Without what has no slope in these, and with each edge led past nodes that have one
        operand. A curve of one quantity then costs one product in each direction, however long
        its formula. This is vertex elimination, wherever it adds no edge."""
        graph, kept = self.graph, dict[int, list[Edge]]((node, []) for node in inputs)
        for node, edges in self.edges.items():
            edges = [edge for edge in edges if edge[0] in kept]
            if all(edge[2] == ONE for edge in edges):
                slopes: dict[int, int] = {}
                for operand, slope, _ in edges:
                    if len(beyond := kept[operand]) == 1 and beyond[0][2] == ONE:
                        operand, slope = beyond[0][0], graph.scaled(slope, beyond[0][1])
                    slopes[operand] = graph.add(slopes.get(operand, ZERO), slope)
                edges = [(x, slope, ONE) for x, slope in slopes.items() if slope not in ZEROS]
            if edges:
                kept[node] = edges
        return Linearised(graph, kept)

    def forward(self, seeds: Seeds, nodes: Iterable[int] | None = None) -> dict[int, int]:
        """The tangents that are not zero: of all nodes, or of these, which are in order."""
        graph, tangents = self.graph, dict(seeds)
        for node in self.edges if nodes is None else nodes:
            moving = [edge for edge in self.edges[node] if edge[0] in tangents]
            if len(moving) == 2 and graph.nodes[node][0] == "select":
                _, condition, if_false, if_true = graph.nodes[node]
                total = graph.select(condition, tangents[if_false], tangents[if_true])
            else:
                total = ZERO
                for operand, slope, is_open in moving:
                    term = graph.scaled(slope, tangents[operand], is_open)
                    total = term if total == ZERO else graph.add(total, term)
            if total not in ZEROS:
                tangents[node] = total
        return tangents

    def reverse(self, seeds: Iterable[tuple[int, int]], inputs: Sequence[int]) -> list[int]:
        """The cotangent of each of the inputs. A node may have several seeds."""
        graph, reach, cotangents = self.graph, self.reach(inputs), dict[int, int]()
        for node, seed in seeds:
            cotangents[node] = graph.add(cotangents.get(node, ZERO), seed)
        for node in reversed(self.edges):
            if (cotangent := cotangents.get(node, ZERO)) not in ZEROS:
                for operand, slope, is_open in self.edges[node]:
                    if operand in reach:
                        term = graph.scaled(slope, cotangent, is_open)
                        cotangents[operand] = graph.add(cotangents.get(operand, ZERO), term)
        return [cotangents.get(node, ZERO) for node in inputs]

    def reach(self, inputs: Sequence[int]) -> dict[int, int]:
        """For each node that has a slope in some of the inputs, a bit for each of those."""
        bits = {node: 1 << i for i, node in enumerate(inputs)}
        for node, edges in self.edges.items():
            found = 0
            for edge in edges:
                found |= bits.get(edge[0], 0)
            if found:
                bits[node] = found
        return bits

    def feeds(self, results: Sequence[int]) -> dict[int, int]:
        """For each node, a bit for each of the results that have a slope in it."""
        bits = dict.fromkeys([*self.edges, *results], 0)
        for i, node in enumerate(results):
            bits[node] |= 1 << i
        for node in reversed(self.edges):
            for edge in self.edges[node]:
                bits[edge[0]] |= bits[node]
        return bits
