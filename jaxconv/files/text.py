"""Signals and PSFs as text: one column or row, columns beside an x column, or a matrix."""

import re
from pathlib import Path

import numpy as np

from jaxconv.core.errors import InputError, check_name
from jaxconv.files.dataset import Dataset, Query, check_size
from jaxconv.files.tables import Table, decode, read_table

_MAX_SIGNALS = 8  # A tall table with no more columns than this holds signals, not an image.
_UNEVEN = 0.1  # How far x may stray from an even grid, in steps. Printed values are rounded.


def _step(table: Table) -> float:
    x = table.values[:, 0]
    if not np.isfinite(x).all():
        line = table.lines[np.isfinite(x).argmin()]
        raise InputError(
            f"Its x column has no number at line {line}. Fill it in, or drop the line."
        )
    step = (x[-1] - x[0]) / max(len(x) - 1, 1)
    if not np.abs(x - np.linspace(x[0], x[-1], len(x))).max() < _UNEVEN * abs(step):
        gaps = np.abs(np.diff(x) - np.median(np.diff(x)))
        raise InputError(
            f"Its x column is not evenly spaced, worst at line {table.lines[gaps.argmax() + 1]}. "
            "Resample it onto an even grid, or pass --no-x-column if that column is data."
        )
    return abs(float(step))


def _is_ordered(column: np.ndarray) -> bool:
    steps = np.diff(column[np.isfinite(column)])
    return bool(max((steps > 0).sum(), (steps < 0).sum()) > 0.9 * max(len(steps), 1))


def read(query: Query) -> Dataset:
    if query.decimal is not None:
        check_name("decimal mark", query.decimal, ".,")
    check_size([query.path.stat().st_size // 2])
    table = read_table(decode(query.path.read_bytes()), query.decimal)
    values, (rows, columns) = table.values, table.values.shape
    native = {"header": table.header, "footer": table.footer, "row": rows == 1}
    if min(rows, columns) == 1:
        return Dataset(values.ravel(), "X", native={"text": native})
    tall = columns <= _MAX_SIGNALS and rows > (2 if columns == 2 else 2 * columns)
    ordered = _is_ordered(values[:, 0])
    if tall and not ordered and query.x_column is None and _is_ordered(values[:, -1]):
        values, ordered = np.roll(values, 1, 1), True
        table = table._replace(values=values)
    if query.x_column or (query.x_column is None and tall and ordered):
        native["x"] = values[:, 0]
        data = values[:, 1] if columns == 2 else values[:, 1:]
        return Dataset(data, "XC"[: data.ndim], {"X": _step(table)}, "", native={"text": native})
    return Dataset(values, "XC" if tall and rows > 8 * columns else "YX", native={"text": native})


def _comment(line: str) -> str:
    """A comment in which no spreadsheet finds a formula."""
    line = re.sub(r"""([,;\t]["\s]*)(?=[=+@]|-(?![\d.]+\s*(?:[,;\t]|$)))""", r"\1'", line)
    return (line if line.startswith("#") else f"# {line}").rstrip() + "\n"


def write(path: Path, dataset: Dataset, record: str) -> None:
    data, native = dataset.data, dataset.native.get("text", {})
    if data.ndim > 2 or data.dtype.kind == "c":
        raise InputError(f"Text cannot hold {data.dtype} of shape {data.shape}. Write a .npy file.")
    table = data[None] if native.get("row") else data.reshape(len(data), -1)
    lines = [list(map(str, row)) for row in table]
    for line, x in zip(lines, native.get("x", []), strict=False):
        line.insert(0, str(x))
    separator = "," if path.suffix.lower() == ".csv" else "\t"
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(map(_comment, [record] * bool(record) + native.get("header", [])))
        file.writelines(separator.join(line) + "\n" for line in lines)
        file.writelines(map(_comment, native.get("footer", [])))
