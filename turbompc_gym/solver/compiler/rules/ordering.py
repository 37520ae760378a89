"""Sorting and searching, on arrays of graph nodes."""

from collections.abc import Callable, Sequence

import numpy as np

from ..graph import ONE, ZERO, Graph

Nodes = np.ndarray


def sorts_before(graph: Graph, a: int, b: int) -> int:
    """a < b, where NaN is greater than any number."""
    a_is_a_number = graph.apply("eq", a, a)
    return graph.select(graph.apply("le", b, a), a_is_a_number, ZERO)


def sort(graph: Graph, *arrays: Nodes, dimension: int, num_keys: int, **_: object) -> list[Nodes]:
    """Stable, by exchanges of neighbours."""
    table = np.moveaxis(np.stack(arrays, -1), dimension, -2).copy()
    for index in np.ndindex(table.shape[:-2]):
        rows, keys = table[index].tolist(), table[index][:, :num_keys]
        if all(node in graph.values for node in keys.ravel().tolist()):
            numbers = [[graph.values[node] for node in key] for key in keys.T[::-1].tolist()]
            table[index] = table[index][np.lexsort(numbers)]
            continue
        for i in (i for end in range(1, len(rows)) for i in range(end, 0, -1)):
            swap = _precedes(graph, rows[i][:num_keys], rows[i - 1][:num_keys])
            pairs = list(zip(rows[i - 1], rows[i], strict=True))
            rows[i - 1] = [graph.select(swap, a, b) for a, b in pairs]
            rows[i] = [graph.select(swap, b, a) for a, b in pairs]
        table[index] = rows
    return list(np.moveaxis(np.moveaxis(table, -2, dimension), -1, 0))


def position_of(greatest: bool) -> Callable[..., Nodes]:
    """The rule of `argmax` or `argmin`. The first of equals wins, and so does the first NaN."""

    def search(graph: Graph, nodes: list[int]) -> int:
        position, best = ZERO, nodes[0]
        for i, node in enumerate(nodes[1:], 1):
            keeps = graph.apply("le", *((node, best) if greatest else (best, node)))
            wins = graph.select(keeps, graph.apply("eq", best, best), ZERO)
            position = graph.select(wins, position, graph.constant(i))
            best = graph.select(wins, best, node)
        return position

    def rule(graph: Graph, x: Nodes, *, axes: Sequence[int], **_: object) -> Nodes:
        return np.apply_along_axis(lambda line: search(graph, line.tolist()), axes[0], x)

    return rule


def _precedes(graph: Graph, a: list[int], b: list[int]) -> int:
    before = sorts_before(graph, a[0], b[0])
    if len(a) == 1:
        return before
    tied = graph.select(sorts_before(graph, b[0], a[0]), _precedes(graph, a[1:], b[1:]), ZERO)
    return graph.select(before, tied, ONE)
