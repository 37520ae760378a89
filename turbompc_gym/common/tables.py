"""Read a text table of numbers, as people, scripts and spreadsheets save it."""

import codecs
import csv
import math
import os
import re
from array import array
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

MAX_BYTES = 256 * 2**20

_SEPARATORS = (";", "\t", ",", "|", " ")  # " " stands for any run of white space
_SAMPLE_ROWS = 200
_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What stands in a row of data for a number that is missing: #DIV/0!, #N/A, null and their like.
_MISSING = re.compile(r"#[A-Z][A-Z0/]+[!?]?|#{3,}|(?i:n/?a|null|none)")
_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2},\d{3}")


class _Line(NamedTuple):
    number: int
    text: str  # without a comment's "#"
    is_comment: bool


@dataclass(frozen=True)
class Table:
    """The rows of a file. A cell that is not a finite number is an error once it is asked for."""

    path: str
    names: tuple[str, ...] | None  # "X (m)" is given as "x_m"; None if there is no header
    lines: np.ndarray  # (rows,), each row's line in the file, from 1
    _numbers: np.ndarray
    _faults: dict[int, tuple[int, str]]  # column -> line and text of its first bad cell

    @property
    def width(self) -> int:
        return self._numbers.shape[1]

    def values(self, columns: Sequence[str | int] | None = None) -> np.ndarray:
        """These columns, by name or position (default: all), as finite floats (rows, columns)."""
        chosen = range(self.width) if columns is None else [self._position(c) for c in columns]
        faults = [(*self._faults[column], column) for column in chosen if column in self._faults]
        if faults:
            line, text, column = min(faults, key=lambda fault: fault[0])
            name = self.names[column] if self.names and self.names[column] else column + 1
            found = repr(text[:40]) if text else "an empty cell"
            raise ValueError(
                f"{self.path}, line {line}, column {name}: expected a finite number, found {found}"
            )
        return self._numbers[:, list(chosen)]

    def _position(self, column: str | int) -> int:
        if not isinstance(column, str):
            return range(self.width)[column]
        names = self.names or ()
        if column not in names:
            found = f"its columns are {', '.join(names)}" if names else "it has no header"
            raise ValueError(f"{self.path} has no column {column}: {found}")
        if names.count(column) > 1:
            raise ValueError(f"{self.path} has {names.count(column)} columns named {column}")
        return names.index(column)


def read_table(
    path: str | os.PathLike[str], known: Collection[str] = (), max_bytes: int = MAX_BYTES
) -> Table:
    """Read a table, finding its encoding, separator, decimal mark and header.

    `known` holds the column names that the caller understands, spelled as in `Table.names`. They
    tell the header from a title, a comment or a row of units.
    """
    path = os.fspath(path)
    lines = _meaningful_lines(_read_text(path, max_bytes))
    sample = [line.text for line in lines if not line.is_comment][-_SAMPLE_ROWS:]
    separator = max(_SEPARATORS, key=lambda candidate: _score(sample, candidate))
    rows = [row for text in sample if _count_values(row := _split(text, separator))]
    if not rows:
        raise ValueError(f"{path} holds no rows of numbers")
    # Of equally common shapes the later wins: titles and export details stand at the top.
    shape = Counter(map(_shape, reversed(rows))).most_common(1)[0][0]
    typical = next(row for row in reversed(rows) if _shape(row) == shape)

    names, start = _find_header(lines, separator, typical, known)
    body = [line for line in lines[start:] if not line.is_comment]
    width = len(names) if names else _filled(typical)
    return _parse_rows(path, names, body, separator, width)


def _read_text(path: str, max_bytes: int) -> str:
    with open(path, "rb") as file:
        data = file.read(max_bytes + 1)
    if len(data) > max_bytes:
        raise ValueError(f"{path} is larger than the limit of {max_bytes / 2**20:g} MiB")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Numbers are ASCII in every legacy code page, so what is replaced here is only ever prose.
    text = data.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; save the table as CSV")
    return text


def _meaningful_lines(text: str) -> list[_Line]:
    lines = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.replace("\ufeff", "")), start=1):
        bare = line.lstrip(' \t"')
        if not line.strip(' \t\xa0",;|') or bare.startswith("```"):
            continue
        if bare.startswith("#") and not _starts_with_missing_value(bare):
            lines.append(_Line(number, re.sub("#+ *", "", line, count=1), True))
        else:
            lines.append(_Line(number, line.partition(" # ")[0], False))
    return lines


def _starts_with_missing_value(text: str) -> bool:
    """Whether a line that starts with "#" is a row with a spreadsheet's error, not a comment."""
    first, *others = re.split(r'[\s",;|]+', text.rstrip(' \t",;|'))
    is_error = first.endswith(("!", "?", "/A")) or _count_values(others) == len(others) > 0
    return is_error and _MISSING.fullmatch(first) is not None


def _split(text: str, separator: str) -> list[str]:
    if '"' not in text or len(text) > csv.field_size_limit():
        cells = text.split(None if separator == " " else separator)
    else:
        cells = next(csv.reader([text.strip(" ")], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _number(cell: str) -> float | None:
    if "_" in cell:  # Python would read 1_0 as 10
        return None
    try:
        return float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None


def _count_values(cells: list[str]) -> int:
    return sum(_number(cell) is not None or bool(_MISSING.fullmatch(cell)) for cell in cells)


def _score(sample: list[str], separator: str) -> tuple[int, int]:
    """The right separator leaves the most numbers, and then the fewest other cells."""
    cells = [cell for text in sample for cell in _split(text, separator) if cell]
    return _count_values([cell for cell in cells if not cell.endswith(",")]), -len(cells)


def _filled(cells: list[str]) -> int:
    """The number of cells, not counting empty ones at the end."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def _shape(cells: list[str]) -> tuple[int, int]:
    return _filled(cells), _count_values(cells)


def _fits(cells: list[str], width: int) -> bool:
    return _filled(cells) <= width <= len(cells)


def _find_header(
    lines: list[_Line], separator: str, typical: list[str], known: Collection[str]
) -> tuple[tuple[str, ...] | None, int]:
    """The column names, if any, and the index of the line at which the data start."""
    above: list[list[str]] = []  # the cells of each line above the first sound row; none if comment
    for line in lines:
        cells = [] if line.is_comment else _split(line.text, separator)
        if _count_values(cells) >= _count_values(typical):
            break
        above.append(cells)

    candidates = []
    for index in range(max(0, len(above) - _SAMPLE_ROWS), len(above)):
        # A header behind "#" is often typed by hand, with a separator of its own.
        for mark in (separator, *_SEPARATORS) if lines[index].is_comment else (separator,):
            cells = _split(lines[index].text, mark)
            names = tuple(_plain_name(cell) for cell in cells[: _filled(cells)])
            recognised, fits = len(set(names) & set(known)), _fits(typical, len(names))
            if (fits or recognised > 1) and not _count_values(cells):
                candidates.append(((recognised, fits, len(set(names)), index), names))
    (*_, header), best = max(candidates, key=lambda c: c[0], default=((-1,), None))

    for index in range(header + 1, len(above)):  # a damaged first row is data, not a title
        values, filled = _count_values(above[index]), _filled(above[index])
        if values and (best or values == filled or filled >= _filled(typical)):
            return best, index
    return best, len(above)


def _plain_name(cell: str) -> str:
    return re.sub(r"[\W_]+", "_", cell.casefold()).strip("_")


def _parse_rows(
    path: str, names: tuple[str, ...] | None, body: list[_Line], separator: str, width: int
) -> Table:
    numbers = array("d")
    faults: dict[int, tuple[int, str]] = {}
    examples: dict[str, tuple[int, str]] = {}  # the first number written in each style
    for line in body:
        cells = _split(line.text, separator)
        if not _fits(cells, width):
            source = "the header has" if names else "the other rows have"
            raise ValueError(
                f"{path}, line {line.number}: {_filled(cells)} columns, but {source} {width}"
            )
        for column, cell in enumerate(cells[:width]):
            value = _number(cell)
            if value is None or not math.isfinite(value):
                faults.setdefault(column, (line.number, cell))
            elif "," in cell:
                style = "thousands" if _THOUSANDS.fullmatch(cell) else "comma"
                examples.setdefault(style, (line.number, cell))
            elif "." in cell:
                examples.setdefault("point", (line.number, cell))
            numbers.append(math.nan if value is None else value)
    _check_decimal_mark(path, examples, separator)
    lines = np.array([line.number for line in body])
    return Table(path, names, lines, np.array(numbers).reshape(-1, width), faults)


def _check_decimal_mark(path: str, examples: dict[str, tuple[int, str]], separator: str) -> None:
    """Refuse a file in which 1,234 or 1.234 might mean more than a thousand."""
    comma = examples.get("comma") or examples.get("thousands")
    if comma and "point" in examples:
        line, text = examples["point"]
        raise ValueError(
            f"{path}, line {comma[0]}: {comma[1]!r} has a comma, but {text!r} on line {line} has a "
            "point; use one decimal mark and no thousands separator"
        )
    if comma and "comma" not in examples and separator != ";":
        raise ValueError(
            f"{path}, line {comma[0]}: the comma in {comma[1]!r} may mark decimals or thousands; "
            "use decimal points and no thousands separator"
        )
