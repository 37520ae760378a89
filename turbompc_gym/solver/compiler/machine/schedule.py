"""Orders a graph's nodes into steps, and gives a slot in memory to each value that outlives one.

A step is a piece of generated code, or a library function such as the sine. A call would spill
every register, so the functions run in rounds between the pieces. Pieces are short, since LLVM's
time grows faster than their length.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from ..graph import ONE, ZERO, Node
from ..sloped import ALIASES, LEAVES, SlopedGraph

_LONGEST_PIECE = 300
_CIRCULAR = ("sin", "cos")  # one call finds both


class Piece(NamedTuple):
    nodes: list[int]
    kept: set[int]  # those that are stored


class Call(NamedTuple):
    function: str
    slots: list[int]  # the result's, and then the operands'


class Schedule:
    """`inline` names the kinds of node that generated code computes, or is None for all.

    It has its own `nodes`, only those that the results need, and no aliases among them. `number`
    translates the graph's.
    """

    def __init__(
        self,
        graph: SlopedGraph,
        results: Sequence[int],
        inline: Collection[str] | None,
        longest_piece: int = _LONGEST_PIECE,
    ) -> None:
        self.nodes: list[Node] = [graph.nodes[ZERO], graph.nodes[ONE]]
        self.number = {ZERO: ZERO, ONE: ONE}
        self._inline, self._longest_piece = inline, longest_piece
        self._renumber(graph, results)
        self.leaves = [i for i, node in enumerate(self.nodes) if node[0] in ("constant", "load")]
        self.slot = {node: i for i, node in enumerate(self.leaves)}
        self.slots = len(self.leaves)
        self.steps = self._allocate(self._groups(), {self.number[node] for node in results})

    def _renumber(self, graph: SlopedGraph, results: Sequence[int]) -> None:
        number, known = self.number, dict[Node, int]()
        for node in graph.leading_to(results, with_slopes=False):
            words = graph.nodes[node]
            if words[0] in ALIASES:
                number[node] = number[words[1]]
            elif node not in number:
                if words[0] not in LEAVES:
                    words = (words[0], *[number[operand] for operand in words[1:]])
                number[node] = known.setdefault(words, len(self.nodes))
                if number[node] == len(self.nodes):
                    self.nodes.append(words)

    def _is_called(self, node: int) -> bool:
        return self._inline is not None and self.nodes[node][0] not in self._inline

    def _groups(self) -> list[list[int]]:
        """The nodes of each step. What no function needs comes after all of them."""
        inner = [i for i, node in enumerate(self.nodes) if node[0] not in LEAVES]
        depth = [0] * len(self.nodes)  # the rounds of functions that it waits for
        for node in inner:
            depth[node] = max([depth[x] for x in self.nodes[node][1:]]) + self._is_called(node)
        last = 2 * max(depth)
        phase = [last] * len(self.nodes)  # even for generated code, and odd for functions
        for node in reversed(inner):
            if self._is_called(node):
                phase[node] = 2 * depth[node] - 1
            for operand in self.nodes[node][1:]:
                phase[operand] = min(phase[operand], phase[node] // 2 * 2)
        phases: list[list[int]] = [[] for _ in range(last + 1)]
        for node in inner:
            phases[phase[node]].append(node)
        split = self._pieces, self._calls
        return [group for i, nodes in enumerate(phases) for group in split[i % 2](nodes)]

    def _pieces(self, nodes: list[int]) -> Iterable[list[int]]:
        longest = self._longest_piece
        return (nodes[i : i + longest] for i in range(0, len(nodes), longest))

    def _calls(self, nodes: list[int]) -> Iterable[list[int]]:
        calls: dict[Node, list[int]] = {}
        for node in nodes:
            kind, *operands = self.nodes[node]
            calls.setdefault(("sin" if kind in _CIRCULAR else kind, *operands), []).append(node)
        return (calls[key] for key in sorted(calls))

    def _allocate(self, groups: list[list[int]], results: set[int]) -> list[Piece | Call]:
        """The slot that was freed last is taken first, as the likeliest to be in cache."""
        last_use = {
            x: i for i, group in enumerate(groups) for n in group for x in self.nodes[n][1:]
        }
        last_use |= dict.fromkeys(results, len(groups))
        spare, self.slots = self.slots, self.slots + 1  # for a sine or cosine that is not wanted
        free: list[int] = []
        ending: dict[int, list[int]] = {}
        steps: list[Piece | Call] = []
        for i, group in enumerate(groups):
            kept = [node for node in group if last_use[node] > i]
            for node in kept:
                if not free:
                    free.append(self.slots)
                    self.slots += 1
                self.slot[node] = free.pop()
                ending.setdefault(last_use[node], []).append(self.slot[node])
            free += ending.pop(i, [])
            called = self._is_called(group[0])
            steps.append(self._call(group, spare) if called else Piece(group, set(kept)))
        return steps

    def _call(self, group: list[int], spare: int) -> Call:
        kind, *operands = self.nodes[group[0]]
        sources = [self.slot[operand] for operand in operands]
        if kind not in _CIRCULAR:
            return Call(kind, [self.slot[group[0]], sources[0], sources[-1]])
        slots = {self.nodes[node][0]: self.slot[node] for node in group}
        return Call("sin_cos", [slots.get("sin", spare), sources[0], slots.get("cos", spare)])
