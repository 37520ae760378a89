"""What the native solver asks of a problem's functions, and the programs that answer it.

They write straight into its workspace, where a row of variables is padded to whole vectors.
"""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...api.options import Options
from ...compiler.graph_term import GraphTerm, Layout
from ...compiler.machine.program import assemble_among
from ...compiler.sloped import Source
from ...compiler.terms import POINT_SOURCES, Shapes
from ...runtime.native import native
from ...transcription.evaluation import MATRICES, OF_COST, fixed_shapes, fixed_shares, shapes_of
from ...transcription.graph_terms import on_graph
from ...transcription.scaled_problem import ScaledProblem
from ...transcription.shares import Hessian, Share, shares_of
from ..context import is_a_qp

# In the order of native/core/sqp/interface.hpp.
_VECTORS = ("stage_costs", "defects", "values", "gradient")
_OF_RESIDUALS = ("constraint_gradient", "curvature", "row_slopes", "degenerate_gradient")
SUMS = (*_VECTORS, *_OF_RESIDUALS, *MATRICES)
OF_VARIABLES = ("gradient", "constraint_gradient", "curvature", *MATRICES)


class Question(NamedTuple):
    """One of the evaluations in native/core/sqp/interface.hpp."""

    shares: list[Share]
    shapes: Shapes


class Questions:
    def __init__(self, nlp: ScaledProblem, options: Options, for_derivative: bool = False) -> None:
        self._nlp, self._is_a_qp = nlp, is_a_qp(nlp, options)
        self._iterates = options.max_iterations > 1 and not self._is_a_qp
        self._for_derivative = for_derivative
        hessian = options.gradient_hessian if for_derivative else options.hessian
        self.uses_lagrangian_hessian = exact = hessian != "gauss_newton" and not nlp.affine
        # A whole solve soon needs the Lagrangian's, so a second one would not repay its compiling.
        self.uses_cost_hessian = not exact or (hessian == "auto" and not self._iterates)
        self._matrices = shapes_of(nlp, MATRICES, exact)
        self._fixed = dict(fixed_shapes(nlp, exact, self._matrices))
        self.matrix_stages = {name: x[0] for name, x in {**self._matrices, **self._fixed}.items()}
        of_cost = fixed_shapes(nlp, False, self._matrices)
        self.steady_hessian = self.uses_cost_hessian and "hessian" in of_cost
        if self.steady_hessian:
            self._fixed["hessian"] = of_cost["hessian"]

    def in_order(self) -> list[Question]:
        """A derivative asks for more than its matrices, so that a step's code serves it too."""
        nlp, solves = self._nlp, not self._for_derivative
        is_sqp, is_qp = solves and not self._is_a_qp, solves and self._is_a_qp
        of_cost, exact = Hessian(False, finite=solves), Hessian(True, finite=solves)
        fixed = [fixed_shares(nlp, name, x[0], of_cost) for name, x in self._fixed.items()]
        curvature = ["curvature"] * (not nlp.quadratic)
        base = [name for name in MATRICES if name not in self._fixed and self.matrix_stages[name]]
        if solves or any(all(self._matrices[name]) for name in base):
            base += [*_VECTORS, *curvature * self._iterates]
        residuals = ["constraint_gradient", *curvature] + ["row_slopes"] * (nlp.general > 0)
        return [
            Question([share for shares in fixed for share in shares], self._fixed),
            self._asking(["curvature"] * is_sqp),
            self._asking(base * self.uses_cost_hessian, of_cost),
            self._asking([*base, "hessian"] * self.uses_lagrangian_hessian, exact),
            self._asking([*_VECTORS, *residuals * is_sqp] * solves),
            self._asking(["degenerate_gradient"] * (is_sqp and nlp.has_curved_rows)),
            self._asking(["stage_costs", "values"] * is_qp),
        ]

    def _asking(self, names: Collection[str], hessian: Hessian = OF_COST) -> Question:
        shapes = shapes_of(self._nlp, names, self.uses_lagrangian_hessian)
        filled = {name: shape for name, shape in shapes.items() if all(shape)}
        return Question(shares_of(self._nlp, filled, hessian), filled)


def dynamics_pattern(terms: Iterable[GraphTerm], states: int, width: int) -> list[int]:
    """The words of `Nonzeros` in native/core/workspace.hpp, for terms with rows of this width."""
    present = np.zeros((states, width), bool)
    for part in (x for term in terms for key, x in term.parts.items() if key[0] == "dynamics"):
        present.flat[[entry.element for entry in part]] = True
    tiles = np.logical_or.reduceat(present, np.arange(0, width, native.sparse_columns()), axis=1)
    lists = [width * np.flatnonzero(rows) for rows in tiles.T]
    starts = np.cumsum([len(lists) + 1, *map(len, lists)])
    return np.concatenate([starts, *lists]).tolist()


class Answer(NamedTuple):
    words: np.ndarray
    outputs: list[Layout]
    read: set[Source]


class Programs:
    """The programs of one native call. `span` is the number of entries that a row is padded to a
    multiple of."""

    def __init__(self, nlp: ScaledProblem, questions: list[Question], span: int) -> None:
        self._nlp, self.width = nlp, math.ceil(nlp.variables / span) * span
        self._inputs: dict[Source, int] = {name: i for i, name in enumerate(POINT_SOURCES)}
        self.constants, self.slots = [0.0], 1
        self.terms: list[GraphTerm] = []
        self.answers = [self._answer(question) for question in questions]

    @property
    def further_inputs(self) -> list[Source]:
        """In the order in which the call takes them."""
        return list(self._inputs)[len(POINT_SOURCES) :]

    def input_layouts(self, further: Mapping[Source, Layout]) -> list[Layout]:
        nlp, nodes = self._nlp, self._nlp.horizon + 1
        point = Layout(nodes, self.width), Layout(nlp.horizon, nlp.states), Layout(nodes, nlp.rows)
        return [*point, *(further[source] for source in self.further_inputs)]

    def add(
        self, terms: Sequence[GraphTerm], outputs: Mapping[Hashable, Layout]
    ) -> tuple[np.ndarray, list[Source]]:
        """The words and the inputs of a further program, which works on the call's own arrays."""
        inputs = dict[Source, int]()
        words, slots = assemble_among(terms, outputs, inputs, self.constants)
        self.slots = max(self.slots, slots)
        return words, list(inputs)

    def _answer(self, question: Question) -> Answer:
        terms = [self._padded(on_graph(self._nlp, share)) for share in question.shares]
        self.terms += terms
        outputs: dict[Hashable, Layout] = {
            name: self._layout(name, question.shapes.get(name, (0,))) for name in SUMS
        }
        words, slots = assemble_among(terms, outputs, self._inputs, self.constants)
        self.slots = max(self.slots, slots)
        return Answer(words, list(outputs.values()), set().union(*(x.sources() for x in terms)))

    def _layout(self, name: str, shape: tuple[int, ...]) -> Layout:
        size = math.prod(shape[1:-1]) * self.width if name in OF_VARIABLES else None
        return Layout(shape[0], math.prod(shape[1:]) if size is None else size)

    def _padded(self, term: GraphTerm) -> GraphTerm:
        n, padding = self._nlp.variables, self.width - self._nlp.variables
        parts = {
            (name, shift): [x._replace(element=x.element + x.element // n * padding) for x in part]
            for (name, shift), part in term.parts.items()
            if name in MATRICES and padding
        }
        return replace(term, parts=term.parts | parts)
