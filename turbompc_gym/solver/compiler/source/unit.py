"""One file of C++ while it is printed: its tables and its functions, each kept once."""

import math
import string
import textwrap
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

_PLAIN = frozenset(string.ascii_letters + string.digits + " _.,:;()[]=+-")


def literal(number: float) -> str:
    """A double, exactly."""
    if math.isnan(number):
        return "kNan"
    return repr(float(number)).replace("inf", "kInfinity")


def quoted(text: str) -> str:
    """A string of C that is also safe in a comment or in Markdown."""
    encoded = text.encode("utf-8", "backslashreplace")
    return '"' + "".join(chr(x) if chr(x) in _PLAIN else f"\\{x:03o}" for x in encoded) + '"'


def indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for line in lines]


class Unit:
    def __init__(self) -> None:
        self._tables: dict[tuple[str, str], str] = {}
        self._functions: dict[tuple[str, ...], str] = {}

    def table(self, numbers: ArrayLike, kind: str = "double") -> str:
        """Returns its name. C++ has no empty array."""
        entries = np.ravel(numbers).tolist()
        if not entries:
            return "nullptr"
        text = ", ".join(map(literal if kind == "double" else str, entries))
        return self._tables.setdefault((kind, text), f"table_{len(self._tables)}")

    def function(self, role: str, arguments: str, body: list[str]) -> str:
        """Returns its name."""
        return self._functions.setdefault((arguments, *body), f"{role}_{len(self._functions)}")

    def text(self) -> str:
        parts = []
        for (kind, entries), name in self._tables.items():
            rows = textwrap.fill(entries, 100, subsequent_indent="    ", break_on_hyphens=False)
            parts.append(f"[[maybe_unused]] TG_TABLE {kind} {name}[] = {{{rows}}};")
        for (arguments, *body), name in self._functions.items():
            head = f"\nTG_CODE TG_APART void {name}({arguments}) {{"
            parts.append("\n".join([head, *indented(body), "}"]))
        return "\n".join(["namespace {\n", *parts, "\n}  // namespace\n"])
