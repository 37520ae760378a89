"""Whole solves as C++, which defines `describe` and `evaluate` of native/printed/source.hpp."""

import enum
import math
from typing import NamedTuple

import numpy as np

from ...compiler.graph_term import Layout
from ...compiler.sloped import STAGE, TABLES, Source
from ...compiler.source.terms import Stored, print_sum
from ...compiler.source.unit import Unit, indented, literal
from ...compiler.terms import POINT_SOURCES
from ...transcription.graph_terms import on_graph
from .description import Job, Nlp, Subject, describe
from .programs import OF_VARIABLES, SUMS, Question, Questions, dynamics_pattern

_INTEGER_TABLES = ("table", "dynamics_pattern")
_ENUMERATIONS = {"Hessian": "sqp::Hessian"}


class PrintedSolve(NamedTuple):
    number: int
    further: list[Source | None]  # what its functions read, in the order of `StageArrays::further`
    nlp: Nlp


class PrintedSolves:
    """Those of one file. They share the functions that they have in common."""

    def __init__(self, unit: Unit, on_gpu: bool) -> None:
        self._unit, self._on_gpu = unit, on_gpu
        self._further: dict[Source, int] = {}
        self._descriptions: list[list[str]] = []
        self._evaluations: list[list[str]] = []
        self.solves: list[PrintedSolve] = []

    def add(self, subject: Subject, known: int, guessed: bool) -> PrintedSolve:
        nlp, options, _, data = subject
        questions = Questions(nlp, options)
        asked = questions.in_order()
        terms = [[on_graph(nlp, share) for share in question.shares] for question in asked]
        every_term = [term for some in terms for term in some]
        read = set().union(*(term.sources() for term in every_term)) - {STAGE, TABLES}
        inputs = _of_point(subject)
        for source in (source for source in data if source in read):
            place = self._further.setdefault(source, len(self._further))
            inputs[source] = Stored(f"at.further[{place}]", data[source].layout)
        self._evaluations.append(
            _switch(
                "int(evaluation)",
                [
                    print_sum(self._unit, some, inputs, _outputs(question, nlp.variables))
                    for question, some in zip(asked, terms, strict=True)
                ],
            )
        )

        described = describe(subject, Job.SOLVE, questions)
        own = described.own | {"known": known, "guessed": guessed, "shared_bounds": False}
        settings = described.settings
        if self._on_gpu:
            settings = settings._replace(active_set_first=False)
        else:
            own["dynamics_pattern"] = dynamics_pattern(every_term, nlp.states, nlp.variables)
        described = described._replace(settings=settings, own=own)
        self._descriptions.append(self._assignments(described))
        further = [source if source in inputs else None for source in self._further]
        self.solves.append(PrintedSolve(len(self.solves), further, described))
        return self.solves[-1]

    def text(self) -> str:
        """With all that the unit holds."""
        lines = [
            self._unit.text(),
            "TG_CODE void describe(int solve, sqp::Nlp& nlp) {",
            *indented(_switch("solve", self._descriptions)),
            "}\n",
            "TG_CODE void evaluate(int solve, sqp::Evaluation evaluation, const StageArrays& at) {",
            *indented(_switch("solve", self._evaluations)),
            "}\n",
        ]
        return "\n".join(lines)

    def _assignments(self, nlp: Nlp) -> list[str]:
        shape = dict(nlp.shape)
        shape |= {f"stages[{i}]": count for i, count in enumerate(shape.pop("stages"))}
        groups = {"shape.": shape, "settings.": nlp.settings._asdict(), "options.": nlp.options}
        return [
            f"nlp.{group}{name} = {self._value(name, value)};"
            for group, fields in (groups | {"": nlp.own}).items()
            for name, value in fields.items()
        ]

    def _value(self, name: str, value: object) -> str:
        if isinstance(value, list):
            return self._unit.table(value, "std::int32_t" if name in _INTEGER_TABLES else "double")
        if isinstance(value, enum.IntEnum):
            kind = type(value).__name__
            return f"{_ENUMERATIONS.get(kind, kind)}({int(value)})"
        if isinstance(value, bool | np.bool_):
            return str(value).lower()
        return literal(value) if isinstance(value, float) else str(value)


def _of_point(subject: Subject) -> dict[Source, Stored]:
    nlp, nodes = subject.nlp, subject.nlp.horizon + 1
    variables, costates, multipliers = POINT_SOURCES
    return {
        variables: Stored("at.variables", Layout(nodes, nlp.variables), nlp.variables),
        costates: Stored("at.costates", Layout(nlp.horizon, nlp.states)),
        multipliers: Stored("at.multipliers", Layout(nodes, nlp.rows)),
    }


def _outputs(question: Question, variables: int) -> dict[Source, Stored]:
    return {
        name: Stored(
            f"at.sums[{SUMS.index(name)}]",
            Layout(rows, math.prod(rest)),
            variables * (name in OF_VARIABLES),
            private=name == "degenerate_gradient",
        )
        for name, (rows, *rest) in sorted(question.shapes.items())
    }


def _switch(choice: str, cases: list[list[str]]) -> list[str]:
    bodies = ([f"case {i}:", *indented([*body, "break;"])] for i, body in enumerate(cases) if body)
    return [f"switch ({choice}) {{", *indented(line for body in bodies for line in body), "}"]
