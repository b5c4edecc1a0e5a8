"""Find the table of numbers in a text file, whatever its encoding, separator and decimal mark."""

import collections
import csv
import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxconv.core.errors import InputError

_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_ENCODINGS += ["cp1251", "koi8-r", "cp866", "cp932", "gb18030", "cp949"]
_TELLING = re.compile(rb"[\x80-\xff]{2}|\0")  # A lone µ or Å says nothing of the code page.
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
_PADDING = ' \t;,|"\x1a\u00a0'
_EMPTY_CELL = '""'  # How pandas writes a missing value that is alone in its row.
_ROUGH_NUMBER = re.compile(r"([<>~≈]=?|about|approx\.?|ca\.?)? ?[+-]?\d\S*", re.IGNORECASE)
_PROBED = 2000  # The lines on which a dialect is tried.

Row = list[float]


class Table(NamedTuple):
    values: np.ndarray
    header: list[str]
    footer: list[str]
    lines: list[int]  # The line number of each row.
    cells: list[list[str]]  # Each row as it is written.
    titles: list[str]  # The cells of the last line above the table, if there is one per column.
    gaps: list[int]  # The numbers of lines that may be rows whose cells are all empty.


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
    """The text of a file. Its rows of numbers would drown the few lines that tell its encoding."""
    import chardet

    sample = b"".join(filter(_TELLING.search, raw.splitlines(keepends=True)))
    found = chardet.detect(sample, include_encodings=_ENCODINGS, empty_input_encoding="cp1252")
    return raw.decode(found["encoding"] or "cp1252", "replace")


def _is_blank(line: str) -> bool:
    return not line.strip(_PADDING)


def _is_comment(line: str) -> bool:
    text = line.strip(_PADDING)
    return text.startswith(_COMMENTS) and not _SHEET_ERROR.match(text)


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
    starts = bool(_ROUGH_NUMBER.fullmatch(cells[0]))
    if width == 1 and _ROUGH_NUMBER.fullmatch(" ".join(cells)):
        return True
    return len(cells) == width and (starts or numbers > 1 or (digits and numbers > 0))


def _filled(cells: list[str]) -> int:
    """The number of cells, without those that trailing separators make."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _width(rows: list[list[str]]) -> int:
    """The number of columns that the most rows agree with, and of those the latest rows'."""
    forms = collections.Counter((_filled(cells), len(cells)) for cells in reversed(rows))

    def agreeing(width: int) -> int:
        return sum(count for (least, most), count in forms.items() if least <= width <= most)

    return max((least for least, _ in forms), key=agreeing)


def _gaps(everything: list[str], rows: list[int], width: int) -> list[int]:
    """Blank lines between rows. In a table of several columns, only those with separators."""
    blank = [n for n in range(rows[0], rows[-1]) if _is_blank(everything[n - 1])]
    blank = [n for n in blank if width == 1 or len(everything[n - 1].strip(" ")) >= width - 1]
    double_spaced = len(rows) > 2 and blank == [n + 1 for n in rows[:-1]]
    return [] if double_spaced else blank


def _titles(header: list[str], dialect: Dialect, width: int) -> list[str]:
    """The last line above the table, or the one before it if that is a line of units."""
    lines = [line for line in header if not _is_blank(line) and not line.startswith("# {")][-2:]
    rows = [dialect.cells(line.removeprefix("#").lstrip(" ")) for line in lines]
    if not rows or len(rows[-1]) < width or _filled(rows[-1]) < max(width - 1, min(width, 2)):
        return []
    if _filled(rows[-1]) > width and (_is_comment(lines[-1]) or dialect.separator == " "):
        return []  # Prose.
    alike = _filled(rows[0]) == _filled(rows[-1]) and not _is_comment(lines[0])
    return rows[0] if alike and len(rows[0]) >= width else rows[-1]


def read_table(text: str, decimal: str | None) -> Table:
    # A lone NUL is padding. A run of them is damage, which must spoil its row.
    everything = re.sub("\0(?!\0)", "", text).replace("\r\r\n", "\n").splitlines()
    numbered = list(enumerate(everything, 1))
    lines = {n: line for n, line in numbered if not (_is_blank(line) or _is_comment(line))}
    if not lines:
        raise InputError("It is empty. Export it again.")
    dialect = _choose_dialect(lines, decimal)
    parsed = {n: row for n, line in lines.items() if (row := dialect.row(line))}
    if not parsed:
        raise InputError("It holds no line of numbers alone. Remove any column of text.")
    cells = {n: dialect.cells(line) for n, line in lines.items()}
    width = _width([cells[n] for n in parsed])
    fitting = {n: None for n in parsed if _filled(cells[n]) <= width <= len(cells[n])}
    order = list(lines)
    first, last = order.index(min(fitting)), order.index(max(fitting))
    for position in range(max(first - 1, 0), min(last + 2, len(order))):
        n = order[position]
        inside = first <= position <= last
        if n not in fitting and (inside or n in parsed or _is_damaged(cells[n], dialect, width)):
            raise InputError(
                f"Line {n}, {lines[n].strip()[:60]!r}, is not a row of {width} number(s) as the "
                "others are. Mend it, or start it with #."
            )
    rows = {n: parsed[n][:width] for n in fitting}
    while width > 1 and len(rows) > 1 and _is_units(cells[min(rows)]):
        del rows[min(rows)]
    if width == 1 and first and cells[min(rows)][0] == "-":
        raise InputError(
            f"Line {min(rows)}, '-', may be a unit or a missing value. Write NaN, or delete it."
        )
    if width == 1:
        below = max((n for n in lines if n < min(rows)), default=0)
        empty = {n: [np.nan] for n, line in numbered[below:] if line.strip() == _EMPTY_CELL}
        rows = dict(sorted((rows | empty).items()))
    header, footer = everything[: min(rows) - 1], everything[max(rows) :]
    return Table(
        np.array(list(rows.values())),
        header,
        footer,
        list(rows),
        [cells.get(n, [""]) for n in rows],
        _titles(header, dialect, width),
        [n for n in _gaps(everything, list(rows), width) if n not in rows],
    )


def _is_units(cells: list[str]) -> bool:
    """Such as "-,-". A first row of NaN is data."""
    return set(cells) <= {"-", ""}
