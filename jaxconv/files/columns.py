"""What a table's columns are: an index, x, signals, or the columns of a matrix."""

import re

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.files.tables import Table

_MAX_SIGNALS = 8  # A tall table with no more columns than this holds signals, not an image.
_INDEX_TITLES = ("", "unnamed: 0", "index")
_FEW = 4  # With fewer rows or columns than this, counting up from 0 may well be chance.


def _is_ordered(column: np.ndarray) -> bool:
    steps = np.diff(column[np.isfinite(column)])
    return bool(max((steps > 0).sum(), (steps < 0).sum()) > 0.9 * max(len(steps), 1))


def _is_ramp(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) > 0 and steps[0] != 0 and np.allclose(steps, steps[0], 0.1, 0)


def _is_tall(rows: int, columns: int) -> bool:
    return columns <= _MAX_SIGNALS and rows > (2 if columns == 2 else 2 * columns)


def _select(table: Table, kept: list[int]) -> Table:
    titles = [table.titles[i] for i in kept] if table.titles else []
    return table._replace(values=table.values[:, kept], titles=titles)


def _has_numeric_titles(table: Table) -> bool:
    """pandas names columns 0, 1, 2 unless it is told otherwise, and numbers the rows too."""
    first, body = table.cells[0][: table.values.shape[1]], table.values[1:]
    if table.titles or len(body) < 2:
        return False
    if first[0] == "" and len(first) > 1 and np.array_equal(body[:, 0], np.arange(len(body))):
        return True
    if first != [str(i) for i in range(len(first))]:
        return False
    below = [cell for cells in table.cells[1:] for cell in cells if cell]
    whole = any(re.fullmatch(r"-?\d+", cell) for cell in below)
    # A program that writes 2.0 further down would have written 0.0 here, were it data.
    pointed = not whole and any(re.fullmatch(r"-?\d+[.,]0", cell) for cell in below)
    continues_x = len(first) > 1 and _is_ramp(table.values[:, 0])
    breaks_x = not continues_x and len(body) >= _FEW and _is_ramp(body[:, 0])
    if len(first) > 1 and (breaks_x or (pointed and not continues_x)):
        return True
    unlike = (not whole and len(body) >= _FEW) or (len(first) >= _FEW and not _is_ramp(body[0]))
    if pointed or (unlike and not continues_x):
        raise InputError(
            f"Line {table.lines[0]} counts from 0 as pandas' column names do, but may be data. "
            "If it is a header, start it with #. If it is data, write 0.0 for its 0."
        )
    return False


def _without_numeric_titles(table: Table) -> Table:
    if not _has_numeric_titles(table):
        return table
    titles = table.cells[0]
    return table._replace(
        values=table.values[1:],
        header=[*table.header, ",".join(titles)],
        lines=table.lines[1:],
        cells=table.cells[1:],
        titles=titles,
    )


def _without_margins(table: Table) -> tuple[Table, list[int]]:
    """Drop empty columns before the table. Also returns the empty ones within it."""
    width = table.values.shape[1]
    filled = [any(cells[i] for cells in table.cells) for i in range(width)]
    for i, title in enumerate(table.titles):
        if title and (not filled[i] if i < width else len(table.cells[0]) > i):
            raise InputError(f"Its column {title!r} is empty. Fill it in, or remove it.")
    start = filled.index(True) if len(table.values) > 1 else 0
    spacers = [i - start for i in range(start, width) if not filled[i]]
    return _select(table, list(range(start, width))), spacers


def _has_index(table: Table) -> bool:
    index = table.values[:, 0]
    untitled = bool(table.titles) and table.titles[0].lower() in _INDEX_TITLES
    counts = index[0] == np.round(index[0]) and (np.diff(index) == 1).all()
    return untitled and table.values.shape[1] > 1 and bool(counts)


def understood(table: Table, x_column: bool | None) -> tuple[Table, str]:
    """The table without what is not data, and its axes: X, XC, YX, or "x" if x comes first."""
    table, spacers = _without_margins(_without_numeric_titles(table))
    rows, width = table.values.shape
    if rows > 1 and _has_index(table):
        next_is_x = width > 2 and (x_column or _is_ordered(table.values[:, 1]))
        # Beside signals with no other x, the index is their x.
        named = width == 2 or not table.titles[1].isdigit()
        if x_column is False or next_is_x or not (named and _is_tall(rows, width)):
            table, spacers = _select(table, list(range(1, width))), [i - 1 for i in spacers]
            width -= 1
    if min(rows, width) == 1:
        return table, "X"
    solid = [i for i in range(width) if i not in spacers]
    tall = _is_tall(rows, len(solid))
    if x_column or (x_column is None and tall and _is_ordered(table.values[:, 0])):
        return _select(table, solid), "x"
    if x_column is None and tall and _is_ordered(table.values[:, -1]):
        return _select(table, [solid[-1], *solid[:-1]]), "x"
    return (_select(table, solid), "XC") if tall and rows > 8 * width else (table, "YX")
