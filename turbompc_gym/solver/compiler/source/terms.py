"""A sum over stages as statements, which call a function for each term."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..graph import Node
from ..graph_term import GraphTerm, Layout
from ..scalarise import BY_POSITION
from ..sloped import STAGE, TABLES, Source
from .nodes import statements
from .unit import Unit

_ARGUMENTS = "const StageArrays& at, [[maybe_unused]] int t, [[maybe_unused]] int place"


class Stored(NamedTuple):
    """An array that a term reads or adds to."""

    pointer: str
    layout: Layout
    columns: int = 0  # if not zero, each run of so many entries is padded to whole vectors
    private: bool = False  # each member of the crew has its own

    def offset(self, element: int) -> str:
        lines, rest = divmod(element, self.columns) if self.columns else (0, element)
        return (
            f"{lines} * padded({self.columns})" + f" + {rest}" * bool(rest) if lines else f"{rest}"
        )

    def rows_at(self, stages: np.ndarray, shift: int) -> np.ndarray:
        return np.minimum(stages + shift, self.layout.rows - 1)


def print_sum(
    unit: Unit,
    terms: Sequence[GraphTerm],
    inputs: Mapping[Source, Stored],
    outputs: Mapping[Source, Stored],
) -> list[str]:
    """What the terms give for any other output is left out."""
    sizes = {x.pointer: x.offset(x.layout.rows * x.layout.size) for x in outputs.values()}
    lines = [f"clear({pointer}, {size});" for pointer, size in sizes.items()]
    lines += ["Crew::barrier();"] * bool(lines)
    for term in terms:
        places = [place for place in term.parts if place[0] in outputs]
        if places and len(term.stages):
            name = unit.function(
                "term", _ARGUMENTS, _Term(unit, term, inputs).body(places, outputs)
            )
            turns = _turns(term.stages, [(outputs[name], shift) for name, shift in places])
            stages = f"{unit.table(term.stages, 'int')}, {len(term.stages)}, {turns}"
            lines.append(f"add_stages<{name}>(at, {stages});")
    return lines


def _turns(stages: np.ndarray, places: Sequence[tuple[Stored, int]]) -> int:
    """The least distance at which no two stages add to the same row."""

    def clash(together: np.ndarray) -> bool:
        rows = [(array.pointer, array.rows_at(together, shift)) for array, shift in shared]
        added = {(name, row, i) for name, each in rows for i, row in enumerate(each.tolist())}
        return len({entry[:2] for entry in added}) < len(added)

    shared = [place for place in places if not place[0].private]
    apart = (n for n in range(1, len(stages)) if not any(clash(stages[i::n]) for i in range(n)))
    return next(apart, len(stages))


class _Term:
    def __init__(self, unit: Unit, term: GraphTerm, inputs: Mapping[Source, Stored]) -> None:
        self._unit, self._term, self._inputs = unit, term, inputs
        self._rows: dict[str, str] = {}

    def body(
        self, places: Sequence[tuple[Source, int]], outputs: Mapping[Source, Stored]
    ) -> list[str]:
        stores = [
            (entry.value, f"{self._entry(outputs[name], shift, entry.element)} +=")
            for name, shift in places
            for entry in self._term.parts[name, shift]
        ]
        lines = statements(self._term.graph, stores, self._leaf)
        return [f"auto* const {name} = {row};" for row, name in self._rows.items()] + lines

    def _leaf(self, node: Node) -> str:
        kind, source, shift, element = node
        if source == STAGE:
            return "double(t)"
        if source == TABLES:
            entry = f"{self._unit.table(self._term.graph.tables)}[{element}]"
        else:
            entry = self._entry(self._inputs[source], shift, element)
        return f"&{entry}" if kind == "table" else entry

    def _entry(self, array: Stored, shift: int, element: int) -> str:
        rows, size = array.layout
        number = "place" if shift == BY_POSITION else f"at_most(t + {shift}, {rows - 1})"
        row = array.pointer + f" + {number} * {array.offset(size)}" * (rows > 1)
        return f"{self._rows.setdefault(row, f'row_{len(self._rows)}')}[{array.offset(element)}]"
