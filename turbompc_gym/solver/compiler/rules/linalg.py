"""Small factorisations and linear systems, on arrays of graph nodes.

They are differentiated as they are written. A pivot is chosen at run time, by exchanges of rows.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from ..graph import ONE, ZERO, ZEROS, Graph

Nodes = np.ndarray
Rows = list[list[int]]


def cholesky(graph: Graph, matrices: Nodes, **_: object) -> Nodes:
    return _for_each(lambda rows: [_cholesky(graph, rows)], matrices)[0]


def lu(graph: Graph, matrices: Nodes, **_: object) -> list[Nodes]:
    """Both factors in one matrix, the row that each step took, and the order of the rows."""

    def factor(rows: Rows) -> list[Rows | list[int]]:
        numbered = [[*row, graph.constant(i)] for i, row in enumerate(rows)]
        pivots = _eliminate(graph, numbered, len(rows[0]), carried=1)
        return [[row[:-1] for row in numbered], pivots, [row[-1] for row in numbered]]

    return _for_each(factor, matrices)


def triangular_solve(
    graph: Graph,
    a: Nodes,
    b: Nodes,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: object,
) -> Nodes:
    if transpose_a == left_side:
        a, lower = np.swapaxes(a, -1, -2), not lower
    (x,) = _for_each(
        lambda triangle, right: [_substitute(graph, triangle, right, lower, unit_diagonal)],
        a,
        b if left_side else np.swapaxes(b, -1, -2),
    )
    return x if left_side else np.swapaxes(x, -1, -2)


def solve(graph: Graph, matrix: Nodes, right: Nodes) -> Nodes:
    rows = np.column_stack([matrix, right]).tolist()
    _eliminate(graph, rows, len(rows), carried=0)
    reduced = [row[-1:] for row in rows]
    return np.ravel(_substitute(graph, rows, reduced, lower=False, unit=False))


def _for_each(function: Callable[..., list], *batches: Nodes) -> list[Nodes]:
    shape = batches[0].shape[:-2]
    results = [function(*(x[index].tolist() for x in batches)) for index in np.ndindex(shape)]
    stacks = [np.array(parts, int) for parts in zip(*results, strict=True)]
    return [stack.reshape(shape + stack.shape[1:]) for stack in stacks]


def _less_products(graph: Graph, start: int, a: list[int], b: list[int]) -> int:
    return reduce(graph.sub, map(graph.mul, a, b), start)


def _cholesky(graph: Graph, matrix: Rows) -> Rows:
    """As in JAX, a matrix that is not positive definite gives NaN."""
    factor, definite = [[ZERO] * len(matrix) for _ in matrix], ONE
    for j, pivot_row in enumerate(factor):
        pivot = _less_products(graph, matrix[j][j], pivot_row[:j], pivot_row[:j])
        definite = graph.mul(definite, graph.apply("lt", ZERO, pivot))
        pivot_row[j] = graph.apply("sqrt", pivot)
        for i in range(j + 1, len(matrix)):
            entry = _less_products(graph, matrix[i][j], factor[i][:j], pivot_row[:j])
            factor[i][j] = graph.div(entry, pivot_row[j])
    poison = graph.select(definite, graph.constant(np.nan), ONE)
    return [[graph.mul(poison, entry) for entry in row] for row in factor]


def _eliminate(graph: Graph, rows: Rows, columns: int, carried: int) -> list[int]:
    """Gaussian elimination with partial pivoting, in place. The last `carried` entries of a row
    only move with it. Returns the row that each step took."""
    pivots = []
    for k in range(min(len(rows), columns)):
        below = [i for i in range(k + 1, len(rows)) if rows[i][k] not in ZEROS]
        best, size = graph.constant(k), graph.apply("abs", rows[k][k])
        for i in below:
            larger = graph.apply("lt", size, candidate := graph.apply("abs", rows[i][k]))
            best = graph.select(larger, best, graph.constant(i))
            size = graph.select(larger, size, candidate)
        first = rows[k]
        for i in below:
            chosen = graph.apply("eq", best, graph.constant(i))
            rows[k] = [graph.select(chosen, *pair) for pair in zip(rows[k], rows[i], strict=True)]
            rows[i] = [graph.select(chosen, *pair) for pair in zip(rows[i], first, strict=True)]
        divisor = graph.select(graph.apply("eq", size, ZERO), rows[k][k], ONE)
        for i in below:
            rows[i][k] = ratio = graph.div(rows[i][k], divisor)
            for j in range(k + 1, len(rows[i]) - carried):
                rows[i][j] = graph.sub(rows[i][j], graph.mul(ratio, rows[k][j]))
        pivots.append(best)
    return pivots


def _substitute(graph: Graph, triangle: Rows, right: Rows, lower: bool, unit: bool) -> Rows:
    solved: dict[int, list[int]] = {}
    for i in range(len(right))[:: 1 if lower else -1]:
        known = [triangle[i][j] for j in solved]
        row = [
            _less_products(graph, entry, known, [x[column] for x in solved.values()])
            for column, entry in enumerate(right[i])
        ]
        solved[i] = row if unit else [graph.div(entry, triangle[i][i]) for entry in row]
    return [solved[i] for i in range(len(right))]
