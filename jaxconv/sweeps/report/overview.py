"""The table for a paper: methods as rows, and one axis of the sweep as columns.

Scenes and seeds are averaged. The data's other axes give blocks of rows, and a method's other
settings are in its name. A method that lacks the axis of the columns has its score in each of them.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxconv.sweeps.axes import AUTO, GAUSSIAN
from jaxconv.sweeps.batching import batches, grouped
from jaxconv.sweeps.draws import LEVELS, RELATIVE
from jaxconv.sweeps.imaging import IMAGING
from jaxconv.sweeps.report import description
from jaxconv.sweeps.report.curves import Curve
from jaxconv.sweeps.report.naming import MEAN, SYMBOLS, Names, Word, joined, scene_of, spoken
from jaxconv.sweeps.report.numbers import Numbers, parameter_text
from jaxconv.sweeps.report.ranking import shared_by_psfs, way_of_choosing
from jaxconv.sweeps.report.settings import OF_DATA, values_of_method
from jaxconv.sweeps.report.typesetting import Cell, Table
from jaxconv.sweeps.schema import PARAMETERS, Report
from jaxconv.sweeps.scores import ISNR
from jaxconv.sweeps.store.outline import Metric

# What fits on a page: columns of numbers with a short heading each, those under a name, and rows.
_WIDEST_JOINT, _WIDEST, _LONGEST = 9, 12, 40
_MEAN = Word(None, MEAN)
_NOUNS = {"psf": "PSF", "restoring_psf": "restoring PSF", RELATIVE: "noise level"} | SYMBOLS
_NOUNS |= {"noise_kind": "kind of noise", "iterations": "count of iterations"}
_NOUNS |= {key: axis.title for key, axis in IMAGING.items()}
Places = Sequence[tuple[Word, Metric]]  # What each column of numbers holds.


class Placed(NamedTuple):
    curve: Curve
    block: tuple[Word, ...]
    row: str
    head: Word | None  # None if its method lacks the axis.


class Score(NamedTuple):
    mean: float
    mark: str = ""
    parameter: str = ""


def _narrowed(curve: Curve, seeds: slice = slice(None), column: int | None = None) -> Curve:
    """For some of its seeds, or at one value of its parameter."""
    found = dataclasses.replace(
        curve,
        scores={name: values[seeds] for name, values in curve.scores.items()},
        converged=curve.converged[seeds],
        baseline={name: values[seeds] for name, values in curve.baseline.items()},
        winners={name: _narrowed(own, seeds, column) for name, own in curve.winners.items()},
    )
    if column is None:
        return found
    return dataclasses.replace(
        found,
        parameters=curve.parameters[[column]],
        scores={name: values[:, [column]] for name, values in found.scores.items()},
        converged=found.converged[:, [column]],
        best=dict.fromkeys(curve.best, 0),
    )


def _by_data(curve: Curve, axis: str, names: Names) -> Iterator[Placed]:
    words, row, level = names.words(curve.condition), names.case(curve.case), curve.level
    if axis == "seed":
        for i, seed in enumerate(curve.problem.seeds):
            head = Word(seed, f"seed {seed}")
            yield Placed(_narrowed(curve, slice(i, i + 1)), (*words.values(),), row, head)
        return
    if axis == "scene":
        head = Word(scene_of(curve.problem), names.scene(curve.problem))
    elif axis == "noise_kind":
        head = Word(level.noise_kind, level.noise_kind.capitalize())
        amount = level._replace(noise_kind=GAUSSIAN)  # Whose name leaves the kind out.
        words[RELATIVE] = Word(amount, names.level(amount))
    else:
        head = words.pop(axis)._replace(goes_without_saying=False)
    if axis == "psf" and curve.problem.own_level:
        words[RELATIVE] = shared_by_psfs(curve)
    yield Placed(curve, (*words.values(),), row, head)


def _by_method(curve: Curve, axis: str, names: Names) -> Iterator[Placed]:
    block, case = (*names.words(curve.condition).values(),), curve.case
    if axis == "method":  # With all its settings but the boundary, which is left to name the rows.
        name, way = names.case(case._replace(boundary="")), way_of_choosing(curve)
        row = names.label(case.boundary) if case.boundary not in ("", AUTO, names.boundary) else ""
        head = Word(name, f"{name} ({way.partition(':')[0]})")
        yield Placed(curve, block, row or "restored", head)
    elif axis == "rule":
        way = way_of_choosing(curve).removeprefix("rule: ")
        row = names.case(case._replace(rule=AUTO))
        yield Placed(curve, block, row, Word(way, names.label(way)))
    elif axis == curve.series.parameter and curve.is_swept:
        for i, value in enumerate(curve.parameters):
            head = Word(value, f"{SYMBOLS[axis]} = {value:.4g}")
            yield Placed(_narrowed(curve, column=i), block, names.case(case), head)
    else:
        row = names.case(curve.series.without([axis, *curve.tuned_options]))
        (value,) = values_of_method(curve.series).get(axis, {None})
        if value is None or (axis, value) == ("boundary", AUTO):
            yield Placed(curve, block, row, None)
        else:
            prefix = "" if axis in case._fields else f"{axis} = "
            yield Placed(curve, block, row, Word(value, prefix + names.label(str(value))))


def _heads(placed: Sequence[Placed]) -> tuple[Word, ...]:
    return tuple(dict.fromkeys(each.head for each in placed if each.head))


def _scenes(placed: Sequence[Placed]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(scene_of(each.curve.problem) for each in placed))


def _mean(scores: Sequence[Score | None]) -> Score | None:
    """None if any is missing, as the mean of the rest could not be compared."""
    present = [score for score in scores if score]
    if not present or len(present) < len(scores):
        return None
    marks = "".join(score.mark for score in present)
    with np.errstate(invalid="ignore"):
        mean = float(np.mean([score.mean for score in present]))
    return Score(mean, "".join(mark for mark in description.MARKS if mark in marks))


def _restored(curve: Curve, metric: str) -> Score:
    marks = "†" * bool(curve.grid_end(metric)) + "‡" * (not curve.has_converged(metric))
    with np.errstate(invalid="ignore"):
        return Score(curve.at_best(metric).mean(), marks)


def _observed(curve: Curve, metric: str) -> Score | None:
    values = 0 * curve.baseline["error"] if metric == ISNR else curve.baseline[metric]
    return None if np.isnan(values).any() else Score(values.mean())


@dataclasses.dataclass(frozen=True)
class Overview:
    report: Report
    metrics: Sequence[Metric]  # Those that are shown.
    names: Names
    numbers: Numbers

    @property
    def _axis(self) -> str:
        return RELATIVE if self.report.columns in LEVELS else self.report.columns

    @property
    def _noun(self) -> str:
        return _NOUNS.get(self._axis, self._axis)

    @property
    def _compares_within_rows(self) -> bool:
        """Whether the columns are the methods, or say how each parameter was chosen."""
        return self._axis in ("method", "rule")

    def _column(
        self, block: list[Placed], rows: Sequence[str], head: Word, metric: str
    ) -> list[Score | None]:
        """The data's score, and then each row's."""
        if head == _MEAN:
            columns = [self._column(block, rows, own, metric) for own in _heads(block)]
            return [_mean(row) for row in zip(*columns, strict=True)]
        own = [each for each in block if each.head in (head, None)]
        scenes = len(_scenes(own if self._axis == "scene" else block))
        data = {
            each.curve.problem: each.curve for each in (own if self._axis in OF_DATA else block)
        }
        found = [_mean([_observed(curve, metric) for curve in data.values()])]
        by_row = grouped(own, lambda each: each.row)
        for curves in ([each.curve for each in by_row.get(row, ())] for row in rows):
            score = _mean([_restored(c, metric) for c in curves]) if len(curves) == scenes else None
            if score and self.report.parameters:
                score = score._replace(parameter=parameter_text(curves, metric))
            found.append(score)
        return found

    def _leaders(self, columns: list[list[Score | None]], places: Places) -> set[tuple[int, int]]:
        """The row and the column of each score that beats its rivals, or prints like that one."""
        losses = {
            (i, j): metric.sign * score.mean
            for j, (column, (_, metric)) in enumerate(zip(columns, places, strict=True))
            for i, score in enumerate(column[1:], 1)
            if score and metric.sign and not math.isnan(score.mean)
        }
        if self._compares_within_rows:
            rivals = grouped(losses, lambda at: (at[0], places[at[1]][1]))
        else:
            rivals = grouped(losses, lambda at: at[1])
        texts = {at: self.numbers.score(loss, places[at[1]][1]) for at, loss in losses.items()}
        bests = ((own, min(own, key=losses.__getitem__)) for own in rivals.values() if own[1:])
        return {at for own, best in bests for at in own if texts[at] == texts[best]}

    def _rows(self, block: list[Placed], places: Places) -> list[list[Cell]]:
        families = grouped(block, lambda each: each.curve.case.method).values()
        by_row = grouped((each for family in families for each in family), lambda each: each.row)
        rows = [[Cell(text)] for text in (description.data_name(block[0].curve.problem), *by_row)]
        if not self._compares_within_rows:
            for row, own in zip(rows, [[], *by_row.values()], strict=True):
                ways = dict.fromkeys(way_of_choosing(each.curve) for each in own)
                row.append(Cell(" / ".join(ways)))
        columns = [self._column(block, [*by_row], head, metric.name) for head, metric in places]
        leaders = self._leaders(columns, places)
        for j, (column, (_, metric)) in enumerate(zip(columns, places, strict=True)):
            for i, score in enumerate(column):
                if score is None:
                    rows[i].append(Cell("n/a" if i else ""))
                else:
                    text = self.numbers.score(score.mean, metric)
                    rows[i].append(Cell(text, (i, j) in leaders, score.mark, score.parameter))
        return rows

    def _title(self, metrics: Sequence[Metric], heads: Sequence[Word], setting: str) -> str:
        by = f" and each {self._noun}" * (len(heads) > 1 and self._axis != "method")
        given = [head.text for head in heads if len(heads) == 1 and self._axis != "method"]
        about = joined(*given, setting)
        return f"{self.names.in_prose(metrics)} for each method{by}" + f" ({about})" * bool(about)

    def _note(self, placed: list[Placed], rows: list[list[Cell]]) -> list[str]:
        curves, cells = [each.curve for each in placed], [cell for row in rows for cell in row]
        averaged = [key for key in ("scene", "seed") if key != self._axis]
        own_levels = {
            c.condition: None for c in curves if c.problem.own_level and self._axis == "psf"
        }
        lacking = _heads(placed) and not all(each.head for each in placed)
        among = "row" if self._compares_within_rows else "column"
        median = ", or its median over the scenes" * (
            "scene" in averaged and len(_scenes(placed)) > 1
        )
        return [
            description.how_made(curves),
            *(
                f"The PSF {self.names.psf(c.psf)} has its own noise ({self.names.level(c.level)})."
                for c in own_levels
            ),
            description.assumed(self.names) if self._axis != "boundary" else "",
            description.averaging(curves, self.names, averaged),
            *description.choices(map(way_of_choosing, curves)),
            f"The parameter{median} is in brackets." * any(cell.aside for cell in cells),
            f"A method that is given no {self._noun} has one score in all columns." * bool(lacking),
            f"The best of each {among} is in bold." * any(cell.bold for cell in cells),
            *description.footnotes(cells),
        ]

    def _table(
        self, blocks: Sequence[list[Placed]], heads: Sequence[Word], metrics: Sequence[Metric]
    ) -> Table:
        places = [(head, metric) for head in heads for metric in metrics]
        rows, breaks = list[list[Cell]](), []
        for block in blocks:
            own = self._rows(block, places)
            if blocks[1:]:
                setting = [spoken(block[0].block), *[""] * len(own)]
                own = [[Cell(text), *row] for text, row in zip(setting, own, strict=False)]
            breaks.append(len(rows))
            rows += own
        labels = ["data"] * (len(blocks) > 1) + ["" if self._axis == "method" else "method"]
        labels += ["parameter"] * (not self._compares_within_rows)
        by_head = len(metrics) == 1 and (len(heads) > 1 or self._axis == "method")
        header = [head.text if by_head else self.names.metric(metric) for head, metric in places]
        has_spans = not by_head and (len(heads) > 1 or self._axis == "method")
        spans = [(head.text, len(metrics)) for head in heads if has_spans]
        title = self._title(metrics, heads, "" if blocks[1:] else spoken(blocks[0][0].block))
        sentences = self._note([each for own in blocks for each in own], rows)
        note = " ".join(dict.fromkeys(filter(None, sentences)))
        return Table(title, labels + header, rows, note, len(labels), spans, breaks[1:])

    def tables(self, curves: Sequence[Curve]) -> Iterator[Table]:
        """One for all blocks that have the same scenes and columns, unless it fits no page."""
        axis, place = self._axis, _by_data if self._axis in OF_DATA else _by_method
        placed = [each for curve in curves for each in place(curve, axis, self.names)]
        blocks = grouped(placed, lambda each: each.block).values()
        for alike in grouped(blocks, lambda b: (_scenes(b), axis == "psf" and _heads(b))).values():
            heads = list(_heads([each for block in alike for each in block])) or [Word("", "")]
            if axis in PARAMETERS:
                heads.sort(key=lambda head: head.value)  # type: ignore[arg-type, return-value]
            heads += [_MEAN] * (len(heads) > 1 and axis in ("psf", "scene"))
            height = 1 + max(len({each.row for each in block}) for block in alike)
            columns: list[tuple[Sequence[Word], Sequence[Metric]]] = [(heads, self.metrics)]
            if heads[1:] and len(heads) * len(self.metrics) > _WIDEST_JOINT:
                width = math.ceil(len(heads) / math.ceil(len(heads) / _WIDEST))
                columns = [(own, [m]) for m in self.metrics for own in batches(heads, width)]
            parts = list(itertools.product(columns, batches(alike, max(_LONGEST // height, 1))))
            for number, ((own_heads, metrics), some) in enumerate(parts, 1):
                table, part = (
                    self._table(some, own_heads, metrics),
                    f", part {number} of {len(parts)}",
                )
                yield table._replace(title=table.title + part * (len(parts) > 1))
