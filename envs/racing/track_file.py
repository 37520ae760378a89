"""Read a track from a file in the TUMFTM or F1TENTH layout."""

import os
import warnings

import numpy as np

from turbompc_gym.common.tables import Table, read_table

_POINTS = (("x_m", "y_m"), ("x", "y"))
_WIDTHS = (("w_tr_right_m", "w_tr_left_m"), ("w_tr_right", "w_tr_left"))
_KNOWN = [name for pair in _POINTS + _WIDTHS for name in pair]
_RACE_LINE_COLUMNS = 7  # s, x, y, heading, curvature, speed, acceleration
_NAME_THEM = "Name the columns: x_m, y_m and, if there are widths, w_tr_right_m and w_tr_left_m"
# Beyond these, two unnamed columns are probably not the widths of a road.
_WIDEST_SIDE = 25.0  # m; a Grand Prix circuit has 4 to 11
_MOST_VARIATION = 10.0  # the widest place of a side over its narrowest
_MOST_ASYMMETRY = 3.0  # one side's median over the other's


def read_track(path: str | os.PathLike[str]) -> np.ndarray:
    """A row for each point: x, y and, if the file has them, the widths to the right and left."""
    table = read_table(path, known=_KNOWN)
    points, widths = _points(table), _widths(table)
    if table.names is None and (doubt := _doubt(table, points, widths)):
        warnings.warn(f"{table.path} has no header, so {doubt}. {_NAME_THEM}", stacklevel=2)
    return points if widths is None else np.hstack([points, widths])


def _points(table: Table) -> np.ndarray:
    if table.names is not None:
        return table.values(_named(table.names, _POINTS) or _POINTS[0])
    if table.width not in (2, 4, _RACE_LINE_COLUMNS):
        raise ValueError(f"{table.path} has {table.width} columns and no header. {_NAME_THEM}")
    return table.values([1, 2] if table.width == _RACE_LINE_COLUMNS else [0, 1])


def _widths(table: Table) -> np.ndarray | None:
    columns: tuple[str | int, ...] | None
    if table.names is None:
        columns = (2, 3) if table.width == 4 else None
    else:
        # A width under another name is an error, not a track of the default width.
        has_widths = any(
            {"w", "width", "left", "right"} & set(name.split("_")) for name in table.names
        )
        columns = _named(table.names, _WIDTHS) or (_WIDTHS[0] if has_widths else None)
    if columns is None:
        return None
    widths = table.values(columns)
    if widths.min() < 0:
        line = table.lines[(widths < 0).any(axis=1).argmax()]
        guess = f". With no header, columns 3 and 4 are read as widths. {_NAME_THEM}"
        raise ValueError(
            f"{table.path}, line {line}: a width is negative{guess * (not table.names)}"
        )
    return widths


def _doubt(table: Table, points: np.ndarray, widths: np.ndarray | None) -> str | None:
    """Why unnamed columns are probably not what their number suggests."""
    chords = np.diff(points @ [1, 1j])
    if len(chords) < 2:
        return None
    if table.width == _RACE_LINE_COLUMNS:
        distances = np.diff(table.values([0])[:, 0])
        if not np.isclose(distances, abs(chords), rtol=0.1).mean() > 0.5:
            return (
                "columns 2 and 3 are read as x and y, but column 1 is not the distance along them"
            )
    if widths is None:
        return None
    reading = f"columns 3 and 4 are read as widths of {widths.min():.3g} to {widths.max():.3g} m"
    for number, column in enumerate(widths.T, 3):
        if _is_heading(column[:-1], np.angle(chords)):
            return f"{reading}, but column {number} looks like a heading"
    narrower, wider = np.sort(np.median(widths, axis=0))
    varies = (widths.max(axis=0) > _MOST_VARIATION * widths.min(axis=0)).any()
    if varies or widths.max() > _WIDEST_SIDE or wider > _MOST_ASYMMETRY * narrower:
        return f"{reading}, which is unlike a road"
    return None


def _is_heading(column: np.ndarray, headings: np.ndarray) -> bool:
    """Whether a column turns with the line: in radians or degrees, either way, from any zero."""
    angles = np.outer([1, -1, np.pi / 180, -np.pi / 180], column)
    return abs(np.exp(1j * (angles - headings)).mean(axis=1)).max() > 0.95


def _named(names: tuple[str, ...], pairs: tuple[tuple[str, str], ...]) -> tuple[str, str] | None:
    return next((pair for pair in pairs if set(pair) <= set(names)), None)
