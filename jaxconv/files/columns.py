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
    if kept == list(range(table.values.shape[1])):
        return table._replace(titles=table.titles[: len(kept)])
    titles = [table.titles[i] for i in kept] if table.titles else []
    cells = [[row[i] for i in kept] for row in table.cells]
    return table._replace(values=table.values[:, kept], titles=titles, cells=cells)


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


def _is_empty(table: Table, column: int) -> bool:
    return not any(cells[column] for cells in table.cells)


def _without_margins(table: Table) -> Table:
    """Drop empty columns before the table, and refuse one that was meant to hold values."""
    rows, width = table.values.shape
    cells = min(map(len, table.cells))
    for i, title in enumerate(table.titles[:cells]):
        if title and _is_empty(table, i):
            raise InputError(f"Its column {title!r} is empty. Fill it in, or remove it.")
    if width == 1 < cells and rows >= _FEW and _is_ramp(table.values[:, 0]):
        raise InputError(
            "It has an x column and then an empty one. Fill that in, or remove the separators."
        )
    start = next(i for i in range(width) if rows == 1 or not _is_empty(table, i))
    return _select(table, list(range(start, width)))


def _is_index(table: Table, column: int) -> bool:
    index = table.values[:, column]
    untitled = bool(table.titles) and table.titles[column].lower() in _INDEX_TITLES
    return untitled and bool(index[0] == np.round(index[0]) and (np.diff(index) == 1).all())


def _data_columns(table: Table, x_column: bool | None) -> list[int]:
    """All but pandas' index. Beside named signals with no other x, that is their x, and stays."""
    rows, width = table.values.shape
    index = next((i for i in (0, width - 1) if _is_index(table, i)), None)
    others = [i for i in range(width) if i != index]
    if index is None or rows == 1 or width == 1:
        return list(range(width))
    ordered = any(_is_ordered(table.values[:, i]) for i in (others[0], others[-1]))
    has_x = width > 2 and (x_column or ordered)
    signals = _is_tall(rows, width) and (width == 2 or not table.titles[others[0]].isdigit())
    return [index, *others] if signals and not has_x and x_column is not False else others


def understood(table: Table, x_column: bool | None) -> tuple[Table, str]:
    """The table without what is not data, and its axes: X, XC, YX, or "x" if x comes first."""
    table = _without_margins(_without_numeric_titles(table))
    table = _select(table, _data_columns(table, x_column))
    rows, width = table.values.shape
    if min(rows, width) == 1:
        return table, "X"
    solid = [i for i in range(width) if not _is_empty(table, i)]
    tall = _is_tall(rows, len(solid))
    if x_column or (x_column is None and tall and _is_ordered(table.values[:, 0])):
        return _select(table, solid), "x"
    if x_column is None and tall and _is_ordered(table.values[:, -1]):
        return _select(table, [solid[-1], *solid[:-1]]), "x"
    return (_select(table, solid), "XC") if tall and rows > 8 * width else (table, "YX")
