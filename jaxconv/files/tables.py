"""Find the table of numbers in a text file, whatever its encoding, separator and decimal mark."""

import codecs
import collections
import csv
import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxconv.core.errors import InputError

_SEPARATORS = ("\t", ";", "|", " ", ",")
_COMMENTS = ("#", "%", "//", "!")
_MISSING = ("", "nan", "na", "n/a", "null", "none", "-")
_SHEET_ERROR = re.compile(r"#n/a|#(div/0|value|ref|num|null)!|#name\?", re.IGNORECASE)
_NUMBERS = {
    point: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+)"
        r"(?:[ed][+-]?\d+)?|[+-]?inf(?:inity)?",
        re.ASCII,
    )
    for point, group in (".,", ",.")
}
_PROBED = 2000  # The lines on which a dialect is tried.

Row = list[float]


class Table(NamedTuple):
    values: np.ndarray
    header: list[str]
    footer: list[str]
    lines: list[int]  # The line number of each row.


class Dialect(NamedTuple):
    separator: str
    point: str

    def cells(self, line: str) -> list[str]:
        if self.separator == " ":
            return [cell.strip('"') for cell in line.split()]
        cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float | None:
        cell = cell.lower().replace("−", "-").replace("\u00a0", " ").replace("\u202f", " ")
        if cell in _MISSING or _SHEET_ERROR.fullmatch(cell):
            return np.nan
        if not _NUMBERS[self.point].fullmatch(cell):
            return None
        plain = re.sub(r"[,' ]" if self.point == "." else r"[.' ]", "", cell)
        return float(plain.replace(",", ".").replace("d", "e"))

    def row(self, line: str) -> Row | None:
        row = [self.number(cell) for cell in self.cells(line)]
        return None if None in row else row  # type: ignore[return-value]


def decode(raw: bytes) -> str:
    """By the byte-order mark, else as UTF-8, else as Windows writes Western text."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if raw[:200].count(0) > len(raw[:200]) / 3:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def _is_blank(line: str) -> bool:
    text = line.strip(' \t;,|"\x1a\u00a0')
    return not text or (text.startswith(_COMMENTS) and not _SHEET_ERROR.match(text))


def _choose_dialect(lines: dict[int, str], decimal: str | None) -> Dialect:
    probe = dict(itertools.islice(lines.items(), _PROBED))
    dialects = [Dialect(s, p) for p in decimal or ".," for s in _SEPARATORS if (s, p) != (",", ",")]
    if decimal != ".":  # Decimal commas in quotes, between commas.
        dialects += [Dialect(",", ",")] * any('"' in line for line in probe.values())
    readings = {d: {n: row for n, line in probe.items() if (row := d.row(line))} for d in dialects}

    def score(dialect: Dialect) -> tuple[int, int]:
        widths = collections.Counter(map(len, readings[dialect].values()))
        return len(readings[dialect]), max(widths.values(), default=0)

    best, *rivals = [d for d in dialects if score(d) == max(map(score, dialects))]
    rows = readings[best]
    rival = next((d for d in rivals if repr(readings[d]) != repr(rows)), None)
    telling = [n for n in rows if "," in probe[n]]
    if rival is None or not telling:
        spaced = next((d for d in rivals if d.separator == " " and d.point == best.point), best)
        return spaced if not any(best.separator in probe[n] for n in rows) else best
    # A comma that can be a decimal mark, and also a separator or a thousands mark.
    point, comma = (next((d for d in (best, *rivals) if d.point == p), None) for p in ".,")
    if point and point.separator == "," and comma:
        title = [line for n, line in probe.items() if n < min(rows)][-1:]
        firsts = np.diff([row[0] for row in readings[point].values()])
        if any(re.search(r",0\d", probe[n]) for n in rows):
            return comma
        if (title and title[0].count(",") == 1) or (
            len(firsts) > 3 and np.ptp(firsts) == 0 != firsts[0]
        ):
            return point
    if not (point and comma):
        return best
    raise InputError(
        f"Line {telling[0]}, {probe[telling[0]].strip()!r}, is ambiguous: its comma may or may not "
        "be a decimal mark. Pass --decimal ',' or --decimal '.' (in Python, decimal=)."
    )


def _is_damaged(cells: list[str], dialect: Dialect, width: int) -> bool:
    """Whether a line beside the table is more like a spoilt row than a header or a footer."""
    cells = [cell for cell in cells if cell]
    numbers = sum(dialect.number(cell) is not None for cell in cells)
    digits = all(re.search(r"\d", cell) for cell in cells)
    starts = bool(re.fullmatch(r"[+-]?\d\S*", cells[0]))
    return len(cells) == width and (starts or numbers > 1 or (digits and numbers > 0))


def read_table(text: str, decimal: str | None) -> Table:
    everything = text.splitlines()
    lines = {n: line for n, line in enumerate(everything, 1) if not _is_blank(line)}
    if not lines:
        raise InputError("It is empty. Export it again.")
    dialect = _choose_dialect(lines, decimal)
    parsed = {n: row for n, line in lines.items() if (row := dialect.row(line))}
    if not parsed:
        raise InputError("It holds no line of numbers alone. Remove any column of text.")
    for row in parsed.values():  # Trailing separators make no columns.
        while len(row) > 1 and row[-1] != row[-1]:
            row.pop()
    width = collections.Counter(map(len, reversed(parsed.values()))).most_common(1)[0][0]
    full = [n for n, row in parsed.items() if len(row) == width]
    order = list(lines)
    first, last = order.index(full[0]), order.index(full[-1])
    rows = {}
    for position in range(max(first - 1, 0), min(last + 2, len(order))):
        n = order[position]
        cells, found = dialect.cells(lines[n]), parsed.get(n)
        if found and len(found) <= width <= len(cells):
            rows[n] = found + [np.nan] * (width - len(found))
        elif first <= position <= last or found or _is_damaged(cells, dialect, width):
            raise InputError(
                f"Line {n}, {lines[n].strip()[:60]!r}, is not a row of {width} number(s) as the "
                "others are. Mend it, or start it with #."
            )
    while width > 1 and np.isnan(rows[min(rows)]).all():  # Such as a row of units, "-,-".
        del rows[min(rows)]
    values = np.array(list(rows.values()))
    values = values[:, ~np.isnan(values).all(0)] if len(values) > 1 else values
    header, footer = everything[: min(rows) - 1], everything[max(rows) :]
    return Table(values, header, footer, list(rows))
