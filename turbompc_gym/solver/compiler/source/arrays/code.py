"""The statements of one function, with the scratch memory that they need."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

Shape = tuple[int, ...]
Position = int | str  # along one axis: a number, or an expression that needs no brackets
Index = tuple[Position, ...]


def plus(*positions: Position) -> Position:
    known = sum(x for x in positions if not isinstance(x, str))
    terms = [x for x in positions if isinstance(x, str)]
    if not terms:
        return int(known)
    return (
        terms[0]
        if len(terms) == 1 and not known
        else f"({' + '.join(terms + [str(known)] * bool(known))})"
    )


def times(factor: int, position: Position) -> Position:
    if not isinstance(position, str):
        return factor * position
    return position if factor == 1 else f"{factor} * {position}"


def flat(index: Index, shape: Shape) -> Position:
    """The place of an entry in a row-major array."""
    return plus(*(times(math.prod(shape[k + 1 :]), x) for k, x in enumerate(index) if shape[k] > 1))


@dataclass(eq=False)
class Buffer:
    size: int
    name: str
    first: int  # the lines between which it is in use
    last: int = -1


class Code:
    def __init__(self) -> None:
        self._lines: list[str] = []
        self._buffers: list[Buffer] = []
        self._known: list[dict[str, str]] = [{}]  # the constants that each open block has defined

    def line(self, text: str) -> None:
        self._lines.append("  " * (len(self._known) - 1) + text)

    def let(self, value: str, kind: str = "double") -> str:
        """Names a value until its block ends. No block both reads and writes what it names."""
        if value not in self._known[-1]:
            self._known[-1][value] = name = f"{kind[0]}{len(self._lines)}"
            self.line(f"{'[[maybe_unused]] ' * (kind != 'double')}const {kind} {name} = {value};")
        return self._known[-1][value]

    def buffer(self, size: int) -> Buffer:
        self._buffers.append(Buffer(size, f"a{len(self._buffers)}", len(self._lines)))
        return self._buffers[-1]

    def pointer(self, buffer: Buffer) -> str:
        """For a use in the next line."""
        buffer.last = len(self._lines)
        return buffer.name

    @contextmanager
    def block(self, head: str = "") -> Iterator[None]:
        """It may be a loop, so an earlier buffer that it uses stays in use until it ends."""
        first = len(self._lines)
        self.line(f"{head} {{".lstrip())
        self._known.append({})
        yield
        self._known.pop()
        for buffer in self._buffers:
            if buffer.first <= first <= buffer.last:
                buffer.last = len(self._lines)
        self.line("}")

    @contextmanager
    def loops(self, shape: Sequence[int]) -> Iterator[Index]:
        """A block that is run for each index."""
        with ExitStack() as blocks:
            index: list[Position] = []
            for size in shape:
                index.append(i := f"n{len(self._known)}" if size != 1 else 0)
                if i:
                    blocks.enter_context(self.block(f"for (int {i} = 0; {i} < {size}; ++{i})"))
            if not any(index):
                blocks.enter_context(self.block())
            yield tuple(index)

    def finish(self) -> tuple[list[str], int]:
        """The lines, and the doubles that they need at `scratch`."""
        placed: dict[Buffer, int] = {}
        for buffer in sorted((x for x in self._buffers if x.last >= 0), key=lambda x: -x.size):
            rivals = [x for x in placed if x.first <= buffer.last and buffer.first <= x.last]
            offset = 0
            for rival in sorted(rivals, key=placed.__getitem__):
                if placed[rival] < offset + buffer.size:
                    offset = max(offset, placed[rival] + rival.size)
            placed[buffer] = offset
        used = (buffer for buffer in self._buffers if buffer in placed)
        names = [f"double* const {buffer.name} = scratch + {placed[buffer]};" for buffer in used]
        return names + self._lines, max((at + x.size for x, at in placed.items()), default=0)
