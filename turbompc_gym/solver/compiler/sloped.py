"""A graph of a function that is going to be differentiated, and that may read tables."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .graph import ONE, ZERO, ZEROS, Graph

Source = Any  # a hashable name for an array that a graph reads or adds to
STAGE: Source = "stage"  # it has one entry, t
TABLES: Source = "tables"  # the graph's own constant tables, end to end

LEAVES = frozenset({"constant", "load", "table"})
# These have the value of their first operand, and differ from it only in their slope.
ALIASES = frozenset({"hold", "gate", "sloped", "custom"})


class SlopedGraph(Graph):
    """Beside arithmetic, it has these nodes.

    hold(a)           a, with no slope
    gate(a, open)     a, with no slope where `open` is false
    sloped(a, b)      a, with the slope of b
    custom(a, ...)    a, with the slope of a rule that is only added when it is asked for
    seed(a)           in such a rule, the tangent of a
    lookup(i, table)  the entry that lies i places after the one that `table` names
    """

    def __init__(self) -> None:
        super().__init__()
        self.tables, self.minus_one = np.zeros(0), self.constant(-1)
        self.linear: set[int] = set()  # the nodes that follow from seeds
        self._rules: dict[int, tuple[Rule, int]] = {}
        self._added: dict[Rule, list[int]] = {}

    def copy(self) -> "SlopedGraph":
        """One to grow without limit. What is built on it does not depend on other copies."""
        other = copy.copy(self)
        vars(other).update({name: copy.copy(part) for name, part in vars(self).items()})
        other.limit = math.inf
        return other

    def hold(self, a: int) -> int:
        return a if a in self.values else self._node(("hold", a))

    def gate(self, a: int, is_open: int) -> int:
        return a if a in self.values or is_open == ONE else self._node(("gate", a, is_open))

    def sloped(self, a: int, b: int) -> int:
        return self.hold(a) if b in self.values else self._node(("sloped", a, b))

    def custom(self, values: list[int], operands: list[int], rule: "Rule") -> list[int]:
        """`rule(graph)` adds the values' tangents, as a linear function of the operands' seeds."""
        if all(operand in self.values for operand in operands):
            return values
        call = self._fresh("operands", *operands)
        nodes = [self._fresh("custom", value, call) for value in values]
        self._rules.update({node: (rule, i) for i, node in enumerate(nodes)})
        return nodes

    def seed(self, a: int) -> int:
        if a in self.values:
            return ZERO
        self.linear.add(node := self._fresh("seed", a))
        return node

    def tangent_of_custom(self, node: int) -> int:
        rule, position = self._rules[node]
        if rule not in self._added:
            first = len(self.nodes)
            self._added[rule] = rule(self)
            for new in range(first, len(self.nodes)):
                if not self.linear.isdisjoint(self.operands(new)):
                    self.linear.add(new)
        tangent = self._added[rule][position]
        return tangent if tangent in self.linear else ZERO

    def lookup(self, index: int, source: Source, shift: int, element: int) -> int:
        if index not in self.values:
            return self._node(("lookup", index, self._node(("table", source, shift, element))))
        element += int(self.values[index])
        if source == TABLES:
            return self.constant(self.tables[element])
        return self.load(source, shift, element)

    def add_table(self, entries: np.ndarray) -> int:
        """Returns its first element in `TABLES`."""
        first, self.tables = len(self.tables), np.append(self.tables, entries)
        return first

    def scaled(self, slope: int, tangent: int, is_open: int = ONE) -> int:
        """Exactly zero where it is not open, whatever the factors hold."""
        if tangent in ZEROS:
            return ZERO
        if self.minus_one in (slope, tangent):
            product = self.neg(tangent if slope == self.minus_one else slope)
        else:
            product = tangent if slope == ONE else self.mul(slope, tangent)
        return product if is_open == ONE else self.select(is_open, ZERO, product)

    def operands(self, node: int) -> tuple[int, ...]:
        words = self.nodes[node]
        return () if words[0] in LEAVES else words[1:]

    def leading_to(self, results: Iterable[int], with_slopes: bool = True) -> list[int]:
        """The nodes that the results need, and that their slopes may, in order."""
        needed, nodes = set(results), self.nodes
        for node in range(max(needed, default=0), 0, -1):
            if node in needed and (kind := nodes[node][0]) not in LEAVES:
                needed.update(nodes[node][1 : None if with_slopes or kind not in ALIASES else 2])
        return sorted(needed)

    def _fresh(self, kind: str, *operands: int) -> int:
        self.nodes.append((kind, *operands))
        return len(self.nodes) - 1


Rule = Callable[[SlopedGraph], list[int]]
