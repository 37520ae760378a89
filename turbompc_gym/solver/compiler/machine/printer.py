"""Prints a schedule's pieces in LLVM's assembly language.

A piece is `void(slots, tables)`, as native/cpu/programs.hpp has it. Numbers other than 0 and 1 are
in slots too, so the text holds none of a problem's data.
"""

from collections.abc import Mapping

from ..graph import ONE, ZERO
from .schedule import Piece, Schedule

NAME = "$piece"  # stands for the prefix of the pieces' names, until the text's key is known

# For more nodes LLVM takes its quick way, which halves its time and makes the code a tenth slower.
_MOST_TUNED = 20_000

_ARITHMETIC = {
    "add": "fadd contract",
    "sub": "fsub contract",
    "mul": "fmul contract",
    "div": "fdiv",
}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "max": "maximum", "min": "minimum"}
ROUNDING = frozenset({"floor", "ceil", "trunc", "rint"})  # not every instruction set has these
INLINE = frozenset({*_ARITHMETIC, *_COMPARISONS, *_INTRINSICS, "neg", "sign", "select", "lookup"})


def print_module(schedule: Schedule, width: int, tables: Mapping[tuple, int]) -> str:
    """`tables` numbers the (source, shift) of each table."""
    pieces = [step for step in schedule.steps if isinstance(step, Piece)]
    printer = _Printer(schedule, width, tables)
    functions = [printer.function(i, piece) for i, piece in enumerate(pieces)]
    return "\n".join([*functions, *sorted(printer.declarations), "!0 = !{}\n"])


class _Printer:
    def __init__(self, schedule: Schedule, width: int, tables: Mapping[tuple, int]) -> None:
        self._schedule, self._width, self._tables = schedule, width, tables
        self._real, self._mask = f"<{width} x double>", f"<{width} x i1>"
        self._literals = {ZERO: "zeroinitializer", ONE: self._splat("double 1.0")}
        self.declarations: set[str] = set()
        self._lines: list[str] = []
        self._names: dict[object, str] = {}

    def function(self, number: int, piece: Piece) -> str:
        schedule, size = self._schedule, 8 * self._width
        slots = f"ptr noalias align {size} dereferenceable({size * schedule.slots}) %slots"
        effort = " noinline optnone" * (len(schedule.nodes) > _MOST_TUNED)
        self._lines = [f'define void @"{NAME}{number}"({slots}, ptr %tables) nounwind{effort} {{']
        self._names = dict(self._literals.items())
        for node in piece.nodes:
            self._names[node] = self._emit(self._expression(node, *schedule.nodes[node]))
            if node in piece.kept:
                self._lines.append(f"store {self._typed(node)}, ptr {self._address(node)}")
        return "\n".join([*self._lines, "ret void\n}"])

    def _expression(self, node: int, kind: str, *operands: int) -> str:
        real, first = self._real, operands[0]
        if kind in _ARITHMETIC:
            return f"{_ARITHMETIC[kind]} {self._typed(first)}, {self._value(operands[1])}"
        if kind == "neg":
            return f"fneg {self._typed(first)}"
        if kind in _COMPARISONS:
            self._names["mask", node] = mask = self._compared(_COMPARISONS[kind], *operands)
            return self._choice(mask, self._literals[ONE], self._literals[ZERO])
        if kind == "select":
            mask = self._names.get(("mask", first)) or self._compared("une", first, ZERO)
            self._names["mask", first] = mask
            return self._choice(mask, self._value(operands[2]), self._value(operands[1]))
        if kind == "sign":
            positive, negative = (self._compared(test, first, ZERO) for test in ("ogt", "olt"))
            rest = self._emit(
                self._choice(negative, self._splat("double -1.0"), self._value(first))
            )
            return self._choice(positive, self._literals[ONE], rest)
        if kind == "lookup":
            return self._lookup(*operands)
        name = f"@llvm.{_INTRINSICS.get(kind, kind)}.v{self._width}f64"
        self.declarations.add(f"declare {real} {name}({', '.join([real] * len(operands))})")
        return f"call {real} {name}({', '.join(map(self._typed, operands))})"

    def _lookup(self, index: int, table: int) -> str:
        """The graph has already brought the index into range."""
        _, source, shift, element = self._schedule.nodes[table]
        first_row, key = self._width * self._tables[source, shift], (index, source, shift)
        if ("row", 0, key) not in self._names:
            integers = f"<{self._width} x i32>"
            whole = self._emit(f"fptosi {self._typed(index)} to {integers}")
            for lane in range(self._width):
                place = self._emit(f"getelementptr ptr, ptr %tables, i64 {first_row + lane}")
                row = self._emit(f"load ptr, ptr {place}")
                offset = self._emit(f"extractelement {integers} {whole}, i32 {lane}")
                entry = self._emit(f"getelementptr double, ptr {row}, i32 {offset}")
                self._names["row", lane, key] = entry
        expression = ""
        for lane in range(self._width):
            so_far = self._emit(expression) if lane else "poison"
            row = self._names["row", lane, key]
            place = self._emit(f"getelementptr double, ptr {row}, i64 {element}")
            entry = self._emit(f"load double, ptr {place}")
            expression = f"insertelement {self._real} {so_far}, double {entry}, i32 {lane}"
        return expression

    def _compared(self, test: str, a: int, b: int) -> str:
        return self._emit(f"fcmp {test} {self._typed(a)}, {self._value(b)}")

    def _choice(self, mask: str, if_true: str, if_false: str) -> str:
        return f"select {self._mask} {mask}, {self._real} {if_true}, {self._real} {if_false}"

    def _typed(self, node: int) -> str:
        return f"{self._real} {self._value(node)}"

    def _value(self, node: int) -> str:
        """No piece writes a slot that it reads, so LLVM may load one again and not spill it."""
        if node not in self._names:
            address = self._address(node)
            self._names[node] = self._emit(f"load {self._real}, ptr {address}, !invariant.load !0")
        return self._names[node]

    def _address(self, node: int) -> str:
        slot = self._schedule.slot[node]
        return self._emit(f"getelementptr inbounds {self._real}, ptr %slots, i64 {slot}")

    def _emit(self, expression: str) -> str:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {expression}")
        return name

    def _splat(self, number: str) -> str:
        return f"<{', '.join([number] * self._width)}>"
