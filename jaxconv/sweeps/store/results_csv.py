"""`results.csv`, with a row per point, and `history.csv`, with a row per step."""

import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxconv.files.atomic import atomic
from jaxconv.sweeps.cases import Case
from jaxconv.sweeps.draws import LEVELS, RELATIVE
from jaxconv.sweeps.points import CHOSEN, CONVERGED, HISTORY, SAVED, array_path
from jaxconv.sweeps.schema import PARAMETERS, Config
from jaxconv.sweeps.solvers import FIXED
from jaxconv.sweeps.store.outline import UNUSED, Outline
from jaxconv.sweeps.store.parts import Results

# What pandas reads as a missing value, and `groupby` then drops.
_MISSING = {"", "NA", "N/A", "n/a", "#NA", "#N/A", "#N/A N/A", "<NA>", "NaN", "nan", "None"}
_MISSING |= {"NULL", "null", "1.#IND", "1.#QNAN"}


class Point(NamedTuple):
    sheet: int
    draw: int
    row: int
    settings: dict[str, Any]
    scores: dict[str, float]


def as_text(label: str) -> str:
    """Mark as text what a spreadsheet would take for a formula, or pandas for a gap."""
    formula = label.lstrip().startswith(("=", "+", "-", "@")) or label[:1] in ("\t", "\r")
    return "'" + label if formula or label in _MISSING else label


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[dict[str, Any]]) -> None:
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, columns))
        writer.writerows([row[name] for name in columns] for row in rows)


def _setting_columns(config: Config, outline: Outline) -> list[str]:
    """A setting that few studies have gets its column only where it is in use."""
    problems = outline.problems
    cases = [series.case for sheet in outline.sheets for series in sheet.series]
    levels = {RELATIVE, *(key for key, _ in config.sweep.amounts)}
    levels |= {blur.level[0] for blur in config.problem.psf if blur.level}
    in_use = {key: key in levels for key in LEVELS}
    in_use |= {key: any(getattr(case, key) for case in cases) for key in Case._field_defaults}
    for key, unused in UNUSED.items():
        in_use[key] = any(problem.settings()[key] != unused for problem in problems)
    names = [*problems[0].settings(), *Case._fields, *problems[0].levels[0].settings(), *PARAMETERS]
    return [name for name in names if in_use.get(name, True)]


def _points(outline: Outline, results: Results, blanks: bool) -> Iterator[Point]:
    no_text, no_number = ("", "") if blanks else ("none", 0)
    empty = dict.fromkeys(Case._fields, no_text)
    for number, (problem, every, rows) in enumerate(outline.sheets):
        names = {key: as_text(str(name)) for key, name in problem.settings().items()}
        shared = names | dict.fromkeys(PARAMETERS, no_number)
        cases = {
            series: empty | {k: as_text(v) for k, v in series.case.settings().items()}
            for series in every
        }
        unknown = {RELATIVE: no_number, "seed": no_number} if problem.measured else {}
        for d, draw in enumerate(problem.draws):
            noise = draw.settings() | unknown
            for r, values in enumerate(results.values[number][d].tolist()):
                series, value = rows[r]
                scores = dict(zip(results.columns, values, strict=True))
                settings = shared | cases[series] | noise
                key = series.parameter or "lam"
                value = value if series.case.rule == FIXED else scores[CHOSEN]
                if math.isfinite(value):
                    settings[key] = int(value) if key == "iterations" else value
                yield Point(number, d, r, settings, scores)


def _saved_at(outline: Outline, results: Results, point: Point) -> str:
    problem, _, rows = outline.sheets[point.sheet]
    changes = results.changes[point.sheet][point.draw, point.row, results.columns.index(SAVED)]
    series, value = rows[point.row]
    return array_path(problem.key, problem.draws[point.draw], series.key(value, changes))


def _result_rows(
    metrics: Sequence[str], outline: Outline, results: Results, blanks: bool
) -> Iterator[dict[str, Any]]:
    for point in _points(outline, results, blanks):
        number, d, r, row, scores = point
        series, reason = outline.sheets[number].rows[r][0], results.message(number, d, r)
        if math.isfinite(scores["error"]):
            row |= {name: f"{scores[name]:.10g}" for name in metrics}
            row["converged"] = series.counts_steps or bool(scores[CONVERGED])
            row["file"] = _saved_at(outline, results, point) if SAVED in scores else ""
            # A metric that was added later may have failed on its own.
            yield row | {"status": "ok", "message": reason and as_text(reason)}
        else:
            reason = reason or "The result is not finite."
            row |= dict.fromkeys([*metrics, "file"], "")
            yield row | {"converged": False, "status": "failed", "message": as_text(reason)}


def _history_rows(outline: Outline, results: Results) -> Iterator[dict[str, Any]]:
    for number, d, r, row, scores in _points(outline, results, blanks=False):
        series, value = outline.sheets[number].rows[r]
        is_part = series.counts_steps and series.has_steps
        if not is_part or value == max(series.values):  # The longest history holds the others.
            errors = results.histories[number].get((d, r), np.zeros(0))
            for step, error in enumerate(errors.tolist(), 1):
                seconds = scores[HISTORY] * step / len(errors)
                yield row | {"step": step, "seconds": f"{seconds:.4g}", "error": f"{error:.10g}"}


def write_results(
    folder: Path, config: Config, outline: Outline, results: Results, blanks: bool
) -> None:
    """A setting that a point does not have is "none" or 0. With `blanks` it is left empty."""
    settings, metrics = _setting_columns(config, outline), config.sweep.metrics
    outcome = [*metrics, "converged", "status", "message", *["file"] * config.run.save]
    rows = _result_rows(metrics, outline, results, blanks)
    write_csv(folder / "results.csv", settings + outcome, rows)
    if config.sweep.history:
        columns = [*settings, "step", "seconds", "error"]
        write_csv(folder / "history.csv", columns, _history_rows(outline, results))
