"""The results in full: each scene for print, and all as `table.csv` and `differences.csv`."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxconv.sweeps.draws import LEVELS
from jaxconv.sweeps.imaging import IMAGING
from jaxconv.sweeps.report.curves import Interval
from jaxconv.sweeps.report.description import data_name, footnotes
from jaxconv.sweeps.report.naming import MEAN, Names
from jaxconv.sweeps.report.numbers import Numbers, parameter_text
from jaxconv.sweeps.report.ranking import Column, Entry, Ranking
from jaxconv.sweeps.report.typesetting import Cell, Table
from jaxconv.sweeps.store.outline import Metric
from jaxconv.sweeps.store.results_csv import as_text, write_csv

_WIDEST = 5  # Columns under a scene's name that fit across a page.
_SETTINGS = ["psf", "restoring_psf", "noise_kind", "noise", "noise_std", "scene", "metric"]
_STATISTICS = ["mean", "low", "high", "over", "count"]


def _scores(column: Column, methods: Sequence[str], numbers: Numbers) -> list[Cell]:
    """Those of the data, and then of each method."""
    metric = column.metric
    cells = [Cell(numbers.score(column.data.interval.mean, metric) if column.data else "")]
    leader = column.leader if metric.sign and len(column.entries) > 1 else None
    for name in methods:
        if entry := column.entries.get(name):
            marks = "†" * entry.at_grid_end + "‡" * (not entry.converged)
            cells.append(Cell(numbers.score(entry.interval.mean, metric), name == leader, marks))
        else:
            cells.append(Cell("n/a"))
    return cells


def _gap(column: Column, name: str, numbers: Numbers) -> Cell:
    if name not in column.entries or column.leader in (None, name):
        return Cell("")
    gap = column.difference(name, str(column.leader))
    spread = "" if gap.half is None else f" ± {numbers.score(gap.half, column.metric)}"
    return Cell(numbers.score(gap.mean, column.metric, "+") + spread)


def _parameter(column: Column, name: str) -> Cell:
    curve = column.entries[name].curve if name in column.entries else None
    return Cell(parameter_text([curve], column.metric.name) if curve else "")


def details(ranking: Ranking, metric: Metric, names: Names, numbers: Numbers) -> Iterator[Table]:
    """Every scene, and each method's distance from the best."""
    columns, methods = ranking.columns[metric.name], [*ranking.methods]
    last, data = columns[-1], data_name(ranking.curves[0].problem)
    labels = [[*map(Cell, [data, *methods])], [*map(Cell, ["", *ranking.methods.values()])]]
    cells = [(column.scene or MEAN, _scores(column, methods, numbers)) for column in columns]
    shown = [m for m in methods if len(columns) == 1 or ranking.methods[m] == "tuned"]
    if shown and ranking.condition.psf != MEAN:
        values = [_parameter(columns[0], m) if m in shown else Cell("") for m in methods]
        cells.insert(0, ("value", [Cell(""), *values]))
    reference, unit = "best" if metric.sign else "least", "seed" if last.scene else "scene"
    cells.append((f"less the {reference}", [Cell(""), *(_gap(last, m, numbers) for m in methods)]))
    paired = f"The difference is paired by {unit}, and ± gives its 95% interval."
    # Counted from the end, so that the mean and its difference stay together.
    width = math.ceil(len(cells) / math.ceil(len(cells) / _WIDEST))
    stops = range(len(cells), 0, -width)[::-1]
    for number, stop in enumerate(stops, 1):
        title = f"{names.in_prose([metric])} on each scene ({ranking.title})"
        title += f", part {number} of {len(stops)}" * (len(stops) > 1)
        heads, block = zip(*cells[max(stop - width, 0) : stop], strict=True)
        rows = [list(row) for row in zip(*labels, *block, strict=True)]
        marks = footnotes(cell for row in rows for cell in row)
        note = " ".join([paired] * (stop == len(cells)) + marks)
        yield Table(title, ["method", "parameter", *heads], rows, note, 2)


def _row(ranking: Ranking, column: Column, entry: Entry, found: Interval) -> dict[str, Any]:
    psf, restoring, imaging, level = ranking.condition
    labels = {"psf": psf, "restoring_psf": restoring, "scene": column.scene or MEAN}
    labels |= {"metric": column.metric.name} | {k: str(v) for k, v in imaging._asdict().items()}
    spread = {"over": "seeds" if column.scene else "scenes", "count": len(entry.samples)}
    settings = level.settings() | {k: as_text(v) for k, v in labels.items()}
    return settings | found.as_dict() | spread


def _all_columns(rankings: Sequence[Ranking]) -> Iterator[tuple[Ranking, Column]]:
    return ((r, column) for r in rankings for columns in r.columns.values() for column in columns)


def _best_rows(rankings: Sequence[Ranking]) -> Iterator[dict[str, Any]]:
    for ranking, column in _all_columns(rankings):
        data = {data_name(ranking.curves[0].problem): column.data} if column.data else {}
        for name, entry in (data | column.entries).items():
            row = _row(ranking, column, entry, entry.interval) | {"method": as_text(name)}
            row |= {"at_grid_end": entry.at_grid_end, "converged": entry.converged}
            chosen = entry.curve.chosen_options(column.metric.name) if entry.curve else {}
            row["tuned_options"] = as_text(
                " ".join(f"{k}={v}" for k, v in chosen.items()) or "none"
            )
            if curve := entry.curve:
                row |= {"parameter": curve.parameter_name, "chosen_by": curve.chosen_by}
                yield row | {"value": curve.parameter(column.metric.name)}
            else:
                way = ranking.methods.get(name, "none")
                chosen_by = way if way in ("none", "tuned") else "scene"
                yield row | {"parameter": "none", "value": "", "chosen_by": chosen_by}


def _difference_rows(rankings: Sequence[Ranking]) -> Iterator[dict[str, Any]]:
    for ranking, column in _all_columns(rankings):
        for first, second in column.pairs():
            row = _row(ranking, column, column.entries[first], column.difference(first, second))
            yield row | {"first": as_text(first), "second": as_text(second)}


def write_csv_tables(folder: Path, rankings: Sequence[Ranking]) -> None:
    found = [r.condition.imaging._asdict() | r.condition.level.settings() for r in rankings]
    rare = {key: axis.default for key, axis in (IMAGING | LEVELS).items() if key not in _SETTINGS}
    in_use = [key for key, unused in rare.items() if any(row[key] != unused for row in found)]
    chosen = ["parameter", "value", "chosen_by", "at_grid_end", "converged"]
    chosen += ["tuned_options"] * any(c.tuned_options for r in rankings for c in r.curves)
    best, pairs = [*_SETTINGS, "method", *_STATISTICS, *chosen], [*_SETTINGS, "first", "second"]
    write_csv(folder / "table.csv", best + in_use, _best_rows(rankings))
    write_csv(folder / "differences.csv", pairs + _STATISTICS + in_use, _difference_rows(rankings))
