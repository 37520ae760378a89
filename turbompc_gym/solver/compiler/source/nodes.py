"""The nodes of a graph as expressions and statements."""

from collections.abc import Callable, Mapping, Sequence

from ..graph import Node
from ..machine.schedule import Piece, Schedule
from ..sloped import LEAVES, SlopedGraph
from .unit import indented, literal

_LONGEST_PIECE = 1000

# Any other kind is a function of libm's, by the same name.
_FORMS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-({})",
    "lt": "double({} < {})",
    "le": "double({} <= {})",
    "eq": "double({} == {})",
    "select": "{0} != 0.0 ? {2} : {1}",
    "abs": "fabs({})",
    "max": "max_of({}, {})",
    "min": "min_of({}, {})",
    "sign": "sign_of({})",
    "logistic": "1.0 / (1.0 + exp(-({})))",
    "bit_and": "masked_bits({}, {})",
    "lookup": "({1})[int({0})]",
}


def expression(kind: str, operands: Sequence[str]) -> str:
    """For operands that need no brackets."""
    return _FORMS[kind].format(*operands) if kind in _FORMS else f"{kind}({', '.join(operands)})"


def statements(
    graph: SlopedGraph, stores: Sequence[tuple[int, str]], of_leaf: Callable[[Node], str]
) -> list[str]:
    """Computes nodes, and puts each after its text in `stores`, such as "row[2] +="."""
    schedule = Schedule(graph, [node for node, _ in stores], None, _LONGEST_PIECE)
    nodes, pieces = schedule.nodes, [x.nodes for x in schedule.steps if isinstance(x, Piece)]
    heads: dict[int, list[str]] = {}
    for node, head in stores:
        heads.setdefault(schedule.number[node], []).append(head)
    piece_of = {node: i for i, piece in enumerate(pieces) for node in piece}
    crossing = {x for n, i in piece_of.items() for x in nodes[n][1:] if piece_of.get(x, i) < i}
    slots = {x: i for i, x in enumerate(sorted({schedule.slot[node] for node in crossing}))}
    kept = {node: f"kept[{slots[schedule.slot[node]]}]" for node in crossing}

    def leaf(node: int) -> str:
        return literal(nodes[node][1]) if nodes[node][0] == "constant" else of_leaf(nodes[node])

    bodies = [_piece(nodes, piece, heads, kept, leaf) for piece in pieces]
    lines = [f"{head} {leaf(x)};" for x in heads if nodes[x][0] in LEAVES for head in heads[x]]
    if len(bodies) == 1:
        return lines + bodies[0]
    lines += [f"double kept[{len(slots)}];"] * bool(slots)
    return lines + [line for body in bodies for line in ("apart([&] {", *indented(body), "});")]


def _piece(
    nodes: Sequence[Node],
    piece: Sequence[int],
    heads: Mapping[int, list[str]],
    kept: Mapping[int, str],
    leaf: Callable[[int], str],
) -> list[str]:
    lines, names = [], dict[int, str]()

    def define(node: int, value: str) -> str:
        lines.append(f"const double v{node} = {value};")
        return names.setdefault(node, f"v{node}")

    def name(node: int) -> str:
        if nodes[node][0] in ("constant", "table"):
            return leaf(node)
        return names.get(node) or define(node, kept.get(node) or leaf(node))

    for node in piece:
        kind, *operands = nodes[node]
        define(node, expression(kind, [name(x) for x in operands]))
        places = heads.get(node, []) + ([f"{kept[node]} ="] if node in kept else [])
        lines += [f"{head} v{node};" for head in places]
    return lines
