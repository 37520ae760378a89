"""A share at one stage, on its function's graph. `jax_terms.py` has the same in plain JAX."""

from collections.abc import Iterable
from functools import partial, reduce

import numpy as np

from ..compiler.derivatives.matrices import Derivatives
from ..compiler.graph import ONE, ZERO
from ..compiler.graph_term import GraphTerm, entries_of
from ..compiler.rules.table import RULES, Nodes, each_entry
from ..compiler.sloped import SlopedGraph
from ..compiler.terms import COSTATES, MULTIPLIERS, VARIABLES
from .scaled_problem import ScaledProblem
from .shares import VANISHING, Share, probe
from .smoothness import spared_nodes

Parts = dict[tuple[str, int], Nodes]


def on_graph(nlp: ScaledProblem, share: Share) -> GraphTerm:
    """For a share whose function has a graph. It may hold more than the share's names."""
    if "dynamics" in share.names:  # at no cost, a step's code then serves the derivative too
        share = share._replace(names=share.names | {"defects"})
    function = share.function
    key = share.role, share.names, share.only_finite, share.row_range, function and function.key
    if key not in nlp.graph_terms:
        nlp.graph_terms[key] = _Stage(nlp, share).term()
    return nlp.graph_terms[key].at(share.stages)


class _Stage:
    def __init__(self, nlp: ScaledProblem, share: Share) -> None:
        self._nlp, self._share, self._names = nlp, share, share.names
        if share.function is None or (scalar := share.function.scalar) is None:
            self._graph, spared = SlopedGraph(), {}
            self._at = self._loads(VARIABLES, 0, range(nlp.variables)).tolist()
            self._result = np.array(self._at)[share.bounded]
        else:
            self._graph, self._at, self._result = (
                scalar.graph.copy(),
                scalar.variables,
                scalar.result,
            )
            spared = spared_nodes(share.function, scalar, self._graph)
        self._derivatives = Derivatives(self._graph, spared)

    def term(self) -> GraphTerm:
        roles = {"cost": self._of_cost, "dynamics": self._of_dynamics, "rows": self._of_rows}
        found = roles[self._share.role]()
        parts = {key: entries_of(nodes) for key, nodes in found.items() if key[0] in self._names}
        nonzero = {key: entries for key, entries in parts.items() if entries}
        return GraphTerm(self._derivatives, nonzero, self._share.stages)

    def _of_cost(self) -> Parts:
        parts = self._of_weighted_sum("gradient", np.array([ONE]))
        return parts | {("cost", 0): self._result, ("stage_costs", 0): self._result}

    def _of_dynamics(self) -> Parts:
        nlp, n, graph = self._nlp, self._nlp.variables, self._graph
        parts: Parts = {("defects", 0): self._result}
        costate = self._loads(COSTATES, 0, range(nlp.states))
        if not nlp.implicit:
            following = self._loads(VARIABLES, 1, range(nlp.states))
            parts["defects", 0] = each_entry(graph.sub, self._result, following)
            parts["constraint_gradient", 1] = each_entry(graph.neg, costate)
        if self._names & {"dynamics", "next_dynamics"}:
            jacobian = self._derivatives.jacobian(self._result, self._at)
            parts |= {("dynamics", 0): jacobian[:, :n], ("next_dynamics", 0): jacobian[:, n:]}
        return parts | self._of_weighted_sum("constraint_gradient", costate)

    def _of_rows(self) -> Parts:
        first, last = self._share.row_range
        y = self._loads(MULTIPLIERS, 0, range(first, last))
        parts: Parts = {("values", 0): np.pad(self._result, (first, 0))}
        if self._names & {"general", "row_slopes", "degenerate_gradient"}:
            jacobian = self._derivatives.jacobian(self._result, self._at)
            parts["general", 0] = np.pad(jacobian, ((first, 0), (0, 0)))
            parts["row_slopes", 0] = np.pad(self._row_norms(jacobian), (first, 0))
            if "degenerate_gradient" in self._names:
                parts["degenerate_gradient", 0] = self._degenerate_gradient(jacobian, y)
        return parts | self._of_weighted_sum("constraint_gradient", y)

    def _of_weighted_sum(self, name: str, weights: Nodes) -> Parts:
        """Its gradient under this name, and its second derivatives."""
        matrices = self._names & {"hessian", "cross"}
        if not matrices and not self._names & {name, "curvature"}:
            return {}
        gradient = self._derivatives.gradient(self._result, weights, self._at)
        parts, n = self._per_stage(name, gradient), self._nlp.variables
        if matrices or "curvature" in self._names:
            matrix = self._derivatives.hessian(gradient, self._at, diagonal=not matrices)
            parts |= self._per_stage("curvature", np.diagonal(matrix))
            if self._share.only_finite:
                finite = RULES["is_finite"](self._graph, matrix)
                matrix = each_entry(self._graph.select, finite, np.array(ZERO), matrix)
            parts |= {("hessian", 0): matrix[:n, :n], ("hessian", 1): matrix[n:, n:]}
            parts["cross", 0] = matrix[:n, n:]
        return parts

    def _degenerate_gradient(self, jacobian: Nodes, multipliers: Nodes) -> Nodes:
        graph, direction = self._graph, map(self._graph.constant, probe(len(self._at)))
        change = self._derivatives.along(jacobian, dict(zip(self._at, direction, strict=True)))

        def of_row(slope: int, bend: int, y: int) -> int:
            vanishes = graph.apply("lt", slope, graph.mul(graph.constant(VANISHING), bend))
            return graph.select(vanishes, ZERO, graph.mul(graph.apply("abs", y), slope))

        rows = each_entry(of_row, self._row_norms(jacobian), self._row_norms(change), multipliers)
        return np.array(reduce(graph.add, rows.tolist()))

    def _row_norms(self, matrix: Nodes) -> Nodes:
        sizes = each_entry(partial(self._graph.apply, "abs"), matrix)
        return RULES["reduce_sum"](self._graph, sizes, axes=(1,))

    def _per_stage(self, name: str, vector: Nodes) -> Parts:
        return {(name, i): row for i, row in enumerate(vector.reshape(-1, self._nlp.variables))}

    def _loads(self, source: str, shift: int, elements: Iterable[int]) -> Nodes:
        return np.array([self._graph.load(source, shift, i) for i in elements], int)
