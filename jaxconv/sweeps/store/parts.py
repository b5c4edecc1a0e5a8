"""The finished points in a run folder. Each is known by its settings, and never by its position."""

import collections
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.files.atomic import atomic
from jaxconv.sweeps.batching import grouped
from jaxconv.sweeps.points import HISTORY, Block, Scores, digest, draw_key
from jaxconv.sweeps.scores import ISNR
from jaxconv.sweeps.store.outline import Outline
from jaxconv.sweeps.study import Study

_NAME = re.compile(r"[0-9a-f]{24}\.npz")
_MISSING = -1


def store(folder: Path, study: Study, block: Block, found: Scores) -> None:
    """Write draws × rows × columns of values, with the reasons for failures and any histories."""
    group, messages = study.groups[block.group], found.messages
    settings = {
        "problem": group.scenario.key,
        "draws": [draw_key(group.draws[d]) for d in block.draws],
        "rows": [group.row_key(r) for r in block.rows],
        "columns": [study.definitions.column_key(name) for name in block.columns],
        "messages": [[*map(int, at), messages[at]] for at in zip(*messages.nonzero(), strict=True)],
    }
    arrays: dict[str, Any] = {"values": np.stack([found.columns[c] for c in block.columns], -1)}
    if found.histories and HISTORY in block.columns:
        settings["histories"] = [[*at, len(errors)] for at, errors in found.histories.items()]
        arrays["errors"] = np.concatenate(list(found.histories.values()))
    text = json.dumps(settings)
    with atomic(folder / "parts" / f"{digest(text)}.npz") as scratch:
        np.savez(scratch, settings=np.array(text.encode()), **arrays)


class Part(NamedTuple):
    path: Path
    settings: dict[str, Any]
    arrays: Mapping[str, np.ndarray]


def read_parts(folder: Path, done: set[Path]) -> Iterator[Part]:
    """Those that are not among `done`, to which they are added."""
    for path in sorted(set(folder.glob("parts/*.npz")) - done):
        done.add(path)
        if _NAME.fullmatch(path.name):
            try:
                with np.load(path, allow_pickle=False) as file:
                    arrays = dict(file)
                settings = json.loads(arrays["settings"].item())
            except Exception as error:
                raise damaged(path) from error
            yield Part(path, settings, arrays)


class Results:
    """Per sheet, an array of draws × rows × columns, which fills up from the folder's parts.

    Args:
        folder: The run folder.
        outline: The points that are wanted.
        only_present: Whether to pass over points that an earlier release defined otherwise.
    """

    def __init__(self, folder: Path, outline: Outline, only_present: bool = False) -> None:
        self._folder, self._read, self.columns = folder, set[Path](), list(outline.columns)
        self._columns = {key: i for i, key in enumerate(outline.columns.values())}
        sheets = outline.sheets
        shapes = [(len(s.problem.draws), len(s.rows), len(self.columns)) for s in sheets]
        self.values = [np.full(shape, np.nan) for shape in shapes]
        # For each value: how many of its definition's changes had been made when it was computed.
        self.changes = [np.full(shape, _MISSING, np.int8) for shape in shapes]
        self._failures: list[dict[tuple[int, int], tuple[int, str]]] = [{} for _ in sheets]
        self.histories: list[dict[tuple[int, int], np.ndarray]] = [{} for _ in sheets]
        self._places = collections.defaultdict(list)  # Two labels may stand for one problem.
        draw_places = {}
        for number, (problem, _, rows) in enumerate(sheets):
            if id(problem.draws) not in draw_places:
                draw_places[id(problem.draws)] = {
                    draw_key(d): i for i, d in enumerate(problem.draws)
                }
            row_places = {
                series.key(value, changes): (i, changes)
                for i, (series, value) in enumerate(rows)
                for changes in range(len(series.definition.changes) + 1)
                if not only_present or changes == len(series.definition.changes)
            }
            self._places[problem.key].append((number, draw_places[id(problem.draws)], row_places))

    def column(self, sheet: int, name: str) -> np.ndarray:
        return self.values[sheet][..., self.columns.index(name)]

    def message(self, sheet: int, draw: int, row: int) -> str:
        """Why a point failed, or one of its metrics, unless it has been computed again since."""
        changes, text = self._failures[sheet].get((draw, row), (_MISSING, ""))
        return text if text and changes in self.changes[sheet][draw, row] else ""

    def add_isnr(self, outline: Outline) -> None:
        """Once all is read: the ISNR, from the error of each draw's data."""
        for number, sheet in enumerate(outline.sheets):
            before = np.array(sheet.problem.data_scores["error"])
            with np.errstate(all="ignore"):
                isnr = 20 * np.log10(before[:, None] / self.column(number, "error"))
            self.values[number] = np.dstack([self.values[number], isnr])
        self.columns.append(ISNR)

    def _take(self, part: Part) -> None:
        """Its values replace those of the same definition, or of an earlier one."""
        _, settings, arrays = part
        recorded = settings.get("histories", [])
        ends = np.cumsum([length for *_, length in recorded])
        histories = np.split(arrays["errors"], ends) if recorded else []
        columns = np.array([self._columns.get(key, -1) for key in settings["columns"]])
        for sheet, draw_places, row_places in self._places.get(settings["problem"], ()):
            draws = np.array([draw_places.get(key, -1) for key in settings["draws"]])
            rows, changes = np.array([row_places.get(k, (-1, -1)) for k in settings["rows"]]).T
            taken = (draws >= 0)[:, None, None] & (rows >= 0)[:, None] & (columns >= 0)
            taken &= changes[:, None] >= self.changes[sheet][np.ix_(draws, rows, columns)]
            if min(columns) < 0:  # A metric has been edited since, and may be why a point failed.
                for draw, row, _ in settings["messages"]:
                    taken[draw, row] = False
            d, r, c = taken.nonzero()
            target = draws[d], rows[r], columns[c]
            self.values[sheet][target] = arrays["values"][taken]
            self.changes[sheet][target] = changes[r]
            for draw, row, message in settings["messages"]:
                if taken[draw, row].any():
                    self._failures[sheet][draws[draw], rows[row]] = changes[row], message
            for (draw, row, _), errors in zip(recorded, histories, strict=False):
                if taken[draw, row].any():
                    self.histories[sheet][draws[draw], rows[row]] = errors

    def refresh(self) -> bool:
        """Read any new parts, and say whether the run is complete."""
        for part in read_parts(self._folder, self._read):
            try:
                self._take(part)
            except (KeyError, IndexError, ValueError) as error:
                raise damaged(part.path) from error
        return all((changes != _MISSING).all() for changes in self.changes)

    def missing(self) -> Iterator[Block]:
        """What is left to do, as blocks in which nothing is done."""
        for number, changes in enumerate(self.changes):
            lacking = changes == _MISSING
            for draws in _alike(lacking):
                for rows in _alike(lacking[draws[0]]):
                    wanted = np.flatnonzero(lacking[draws[0], rows[0]])
                    yield Block(number, draws, rows, [self.columns[i] for i in wanted])


def _alike(masks: np.ndarray) -> list[list[int]]:
    """The positions of the masks that are not empty, with equal masks together."""
    wanted = (position for position, mask in enumerate(masks) if mask.any())
    return list(grouped(wanted, lambda position: masks[position].tobytes()).values())


def damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged. Delete it, and run again to redo it.")
