"""Turns terms on graphs into the sum over stages that native/cpu/programs.hpp describes."""

import enum
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.native import OPERATION_CODES, counted
from ..graph import ZERO
from ..graph_term import GraphTerm, Layout
from ..scalarise import BY_POSITION
from ..sloped import STAGE, TABLES, Source
from .loader import Target, load
from .printer import print_module
from .schedule import Call, Schedule

_GENERATED = -1
_SPECIAL_INPUTS = {STAGE: -1, TABLES: -2}
_SPARSE = 0.4  # below this share of a row, its entries are added one by one


class _Store(enum.IntEnum):
    WRITE_ROW, ADD_ROW, ADD_ENTRIES, ADD_AT_INDICES = range(4)


class Program(NamedTuple):
    words: np.ndarray
    constants: np.ndarray
    slots: int
    inputs: list[Source]  # in the order in which the native call takes them


class TermCode:
    """A term's machine code, which is loaded, and what its slots hold."""

    def __init__(self, term: GraphTerm, target: Target) -> None:
        self.schedule = schedule = Schedule(term.graph, term.results(), target.inline)
        tables = dict.fromkeys(node[1:3] for node in schedule.nodes if node[0] == "table")
        self.tables = {place: i for i, place in enumerate(tables)}
        self.steps: list[int] = []
        pieces = 0
        for step in schedule.steps:
            if isinstance(step, Call):
                self.steps += [OPERATION_CODES[step.function], *step.slots]
            else:
                self.steps += [_GENERATED, pieces, 0, 0]
                pieces += 1
        self.key = load(print_module(schedule, target.width, self.tables), pieces, target)

    def slot(self, node: int) -> int:
        return self.schedule.slot[self.schedule.number[node]]


def assemble(terms: Sequence[GraphTerm], outputs: Mapping[Hashable, Layout]) -> Program:
    inputs, constants = dict[Source, int](), [0.0]
    words, slots = assemble_among(terms, outputs, inputs, constants)
    return Program(words, np.array(constants), slots, list(inputs))


def assemble_among(
    terms: Sequence[GraphTerm],
    outputs: Mapping[Hashable, Layout],
    inputs: dict[Source, int],
    constants: list[float],
) -> tuple[np.ndarray, int]:
    """The words and slots of one of several programs, which add to the same inputs and constants.

    The term with the most entries comes first, and writes its rows. The others add to them. An
    output that has no rows is left alone.
    """
    terms = [term for term in terms if term.parts and len(term.stages)]
    terms.sort(key=lambda term: -len(term.stages) * sum(map(len, term.parts.values())))
    assembler, target = _Assembler(outputs, inputs, constants), Target.current()
    codes = [term.cached(target, lambda term: TermCode(term, target)) for term in terms]
    words = [word for pair in zip(terms, codes, strict=True) for word in assembler.words(*pair)]
    slots = max((code.schedule.slots for code in codes), default=1)
    return np.array([*counted(assembler.cleared()), len(terms), *words], np.int32), slots


class _Assembler:
    def __init__(
        self, outputs: Mapping[Hashable, Layout], inputs: dict[Source, int], constants: list[float]
    ) -> None:
        self._outputs = {name: layout for name, layout in outputs.items() if layout.rows}
        self._numbers = {name: i for i, name in enumerate(outputs)}
        self._written: dict[Hashable, np.ndarray] = {}  # the rows that a first store fills
        self.inputs, self.constants = inputs, constants

    def words(self, term: GraphTerm, code: TermCode) -> list[int]:
        schedule, constants, loads = code.schedule, [], dict[tuple, list[int]]()
        for node in sorted(schedule.leaves[1:], key=lambda node: schedule.nodes[node][3:]):
            kind, *details = schedule.nodes[node]
            if kind == "constant":
                constants += [schedule.slot[node], len(self.constants)]
                self.constants += details
            else:
                loads.setdefault(tuple(details[:2]), []).extend((schedule.slot[node], details[2]))
        tables = [word for place in code.tables for word in self._table(term, *place)]
        groups = [(self._input(x), shift, *counted(pairs)) for (x, shift), pairs in loads.items()]
        groups.sort()  # the stage and the point first, since the rest is often loaded only once
        stores = [
            self._store(term, code, name, shift)
            for name, shift in sorted(term.parts, key=lambda place: -place[1])
            if name in self._outputs
        ]
        lists = code.key, constants, _joined(groups), tables, code.steps, _joined(stores)
        return counted(term.stages.tolist(), *lists)

    def cleared(self) -> list[int]:
        runs = []
        for name, (rows, size) in self._outputs.items():
            left = np.setdiff1d(np.arange(rows if size else 0), self._written.get(name, []))
            for run in np.split(left, np.flatnonzero(np.diff(left) > 1) + 1) if len(left) else []:
                runs += [self._numbers[name], run[0], len(run)]
        return runs

    def _input(self, source: Source) -> int:
        return _SPECIAL_INPUTS.get(source) or self.inputs.setdefault(source, len(self.inputs))

    def _table(self, term: GraphTerm, source: Source, shift: int) -> tuple[int, int]:
        if source == TABLES:  # its shift says where it lies among the constants
            shift = len(self.constants)
            self.constants += term.graph.tables.tolist()
        return self._input(source), shift

    def _store(self, term: GraphTerm, code: TermCode, name: Hashable, shift: int) -> list[int]:
        entries, (count, size) = term.parts[name, shift], self._outputs[name]
        rows = np.arange(len(term.stages)) if shift == BY_POSITION else term.stages + shift
        first = name not in self._written and rows[-1] < count
        self._written.setdefault(name, np.zeros(0, int))
        where = self._numbers[name], shift
        if any(entry.offset != ZERO for entry in entries):
            triples = [(code.slot(x.value), x.element, code.slot(x.offset)) for x in entries]
            return [_Store.ADD_AT_INDICES, *where, *counted(_joined(triples))]
        if not first and len(entries) < _SPARSE * size:
            pairs = [(code.slot(entry.value), entry.element) for entry in entries]
            return [_Store.ADD_ENTRIES, *where, *counted(_joined(pairs))]
        slots = [0] * size
        for entry in entries:
            slots[entry.element] = code.slot(entry.value)
        if first:
            self._written[name] = rows
        return [_Store.WRITE_ROW if first else _Store.ADD_ROW, *where, *counted(slots)]


def _joined(groups: Sequence[Sequence[int]]) -> list[int]:
    return [word for group in groups for word in group]
