"""Each case's scores over its parameter and the seeds, and where they are best."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxconv.sweeps.axes import Value
from jaxconv.sweeps.batching import grouped
from jaxconv.sweeps.cases import Case
from jaxconv.sweeps.draws import MEASURED, Draw
from jaxconv.sweeps.imaging import Imaging
from jaxconv.sweeps.points import CHOSEN, CONVERGED, HISTORY
from jaxconv.sweeps.schema import Config
from jaxconv.sweeps.scores import ISNR
from jaxconv.sweeps.solvers import FIXED
from jaxconv.sweeps.store.outline import Metric, Outline, Problem, Series
from jaxconv.sweeps.store.parts import Results


class Interval(NamedTuple):
    """A mean, and half the width of its 95% confidence interval. One sample has none."""

    mean: float
    half: float | None

    def as_dict(self) -> dict[str, float | None]:
        if self.half is None:
            return {"mean": self.mean, "low": None, "high": None}
        return {"mean": self.mean, "low": self.mean - self.half, "high": self.mean + self.half}


def interval(samples: np.ndarray) -> Interval:
    """By Student's t."""
    with np.errstate(invalid="ignore"):  # An exact restoration has an infinite PSNR.
        mean, n = float(samples.mean()), len(samples)
    if n < 2 or not np.isfinite(mean):
        return Interval(mean, None)
    return Interval(mean, float(stdtrit(n - 1, 0.975) * samples.std(ddof=1) / n**0.5))


class Condition(NamedTuple):
    """What methods are compared and tuned under. Scenes are averaged within it."""

    psf: str
    restoring_psf: str
    imaging: Imaging
    level: Draw


class History(NamedTuple):
    errors: np.ndarray  # After each step.
    seconds: float  # Of them all.


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """One case of one problem at one noise level."""

    problem: Problem
    series: Series
    level: Draw
    parameters: np.ndarray  # In rising order. For a rule, what it chose for each seed.
    scores: dict[str, np.ndarray]  # For each metric, seeds × parameters.
    converged: np.ndarray  # Seeds × parameters.
    baseline: dict[str, np.ndarray]  # The data's own scores for each seed.
    histories: dict[int, History]  # Those of the first seed, by their column.
    best: dict[str, int]  # For each metric, the column at which it is reported.
    tuned: bool = False  # Whether other scenes chose that column. Else it is the oracle's.
    tuned_options: Collection[str] = ()  # The options that they chose too.
    # It has the options that they chose for the error. These have those of the other metrics.
    winners: Mapping[str, "Curve"] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def case(self) -> Case:
        """What names its row."""
        return self.series.without(self.tuned_options)

    @property
    def condition(self) -> Condition:
        problem = self.problem
        psf = MEASURED if problem.measured else problem.psf_name
        return Condition(psf, problem.restoring_name, problem.imaging, self.level)

    @property
    def chosen_by(self) -> str:
        """Either "oracle", "tuned", "auto", or the name of a rule."""
        if not self.is_swept:
            return self.series.case.rule
        return "tuned" if self.tuned else "oracle"

    @property
    def is_swept(self) -> bool:
        return self.series.case.rule == FIXED

    @property
    def parameter_name(self) -> str:
        return self.series.parameter or "lam"

    def of_metric(self, metric: str) -> "Curve":
        return self.winners.get(metric, self)

    def chosen_options(self, metric: str = "error") -> dict[str, Value]:
        return {key: self.of_metric(metric).series.listed[key] for key in self.tuned_options}

    def has_converged(self, metric: str = "error") -> bool:
        """Whether every seed's solve met its tolerance or its rule."""
        own = self.of_metric(metric)
        return own.series.counts_steps or bool(own.converged[:, own.best[metric]].all())

    def parameter(self, metric: str = "error") -> float:
        """The best, or the median of a rule's choices."""
        own = self.of_metric(metric)
        return float(
            own.parameters[own.best[metric]] if own.is_swept else np.median(own.parameters)
        )

    def at_best(self, metric: str = "error") -> np.ndarray:
        """The metric for each seed."""
        own = self.of_metric(metric)
        return own.scores[metric][:, own.best[metric]]

    def grid_end(self, metric: str = "error") -> str:
        """Either "lower" or "upper" if a better parameter may lie past that end, else empty."""
        if not self.is_swept or len(self.parameters) < 2:
            return ""
        least = 1 if self.parameter_name == "iterations" else 0
        if self.best[metric] == 0 and self.parameters[0] > least:
            return "lower"
        return "upper" if self.best[metric] == len(self.parameters) - 1 else ""


class _Judge(NamedTuple):
    metrics: Sequence[Metric]
    best_by: str | None

    def best_columns(self, scores: Mapping[str, np.ndarray]) -> dict[str, int]:
        """Each metric picks its own, if it can and `best_by` does not. One with a failure loses."""
        own, broken = {}, ~np.isfinite(scores["error"]).all(0)
        for name, _, sign in self.metrics:
            if sign:
                with np.errstate(invalid="ignore"):
                    means = sign * scores[name].mean(0)
                own[name] = int(np.where(np.isnan(means) | broken, np.inf, means).argmin())
        own[ISNR] = own.get("psnr", own[ISNR])  # They differ by a constant, which may be infinite.
        by = self.best_by
        return {name: own[by] if by else own.get(name, own["error"]) for name in scores}


def _curves(outline: Outline, results: Results, number: int, judge: _Judge) -> Iterator[Curve]:
    (problem, every, _), start = outline.sheets[number], 0
    seeds, recorded = len(problem.seeds), results.histories[number]
    for series in every:
        rows = (start + np.argsort(series.values)).tolist()
        start += len(rows)
        for first, level in zip(itertools.count(0, seeds), problem.levels):
            draws = slice(first, first + seeds)
            found = {c: results.column(number, c)[draws, rows] for c in results.columns}
            scores = {metric.name: found[metric.name] for metric in outline.metrics}
            swept = series.case.rule == FIXED
            histories = {
                i: History(recorded[first, row], found[HISTORY][0, i])
                for i, row in enumerate(rows)
                if (first, row) in recorded and HISTORY in found
            }
            yield Curve(
                problem,
                series,
                level,
                parameters=np.sort(series.values) if swept else found[CHOSEN][:, 0],
                scores=scores,
                converged=found[CONVERGED] == 1,
                baseline={k: np.array(own[draws]) for k, own in problem.data_scores.items()},
                histories=histories,
                best=judge.best_columns(scores),
            )


def _choice(judge: _Judge, curves: Sequence[Curve]) -> dict[str, tuple[Case, int]]:
    """For each metric: the options and the column of the best mean over these scenes."""
    rivals = grouped(curves, lambda curve: curve.series.asked)
    scenes = max(map(len, rivals.values()))
    rivals = {asked: own for asked, own in rivals.items() if len(own) == scenes}
    pooled = {
        name: np.hstack([np.vstack([c.scores[name] for c in own]) for own in rivals.values()])
        for name in curves[0].scores
    }
    places = list(itertools.product(rivals, range(len(curves[0].series.values))))
    columns = judge.best_columns(pooled)
    if not np.isfinite(pooled["error"][:, columns["error"]]).all():
        return {}
    return {name: places[column] for name, column in columns.items()}


def _tuned(judge: _Judge, curves: Sequence[Curve], compared: str) -> Iterator[Curve]:
    """The test scenes' curves, at the options and the parameter that the tuning scenes chose.

    The option that the table's columns compare is not tuned.
    """

    def options(curve: Curve) -> list[str]:
        return [key for key in curve.series.listed if key != compared]

    def family(curve: Curve) -> tuple[Condition, Case]:
        return curve.condition, curve.series.without(options(curve))

    tuning = grouped((curve for curve in curves if curve.problem.tuning), family)
    choices = {key: _choice(judge, own) for key, own in tuning.items()}
    tested = [curve for curve in curves if not curve.problem.tuning]
    for (_, key), own in grouped(tested, lambda curve: (curve.problem, family(curve))).items():
        choice, rivals = choices.get(key), {curve.series.asked: curve for curve in own}
        if not choice or any(asked not in rivals for asked, _ in choice.values()):
            yield from own
            continue
        best = {name: column for name, (_, column) in choice.items()}
        winners = {
            name: dataclasses.replace(
                rivals[asked], best=best, tuned=True, tuned_options=options(own[0])
            )
            for name, (asked, _) in choice.items()
        }
        yield dataclasses.replace(winners["error"], winners=winners)


def find_curves(config: Config, outline: Outline, results: Results) -> list[Curve]:
    """Those of the test scenes, but for any that failed at the parameter that is reported."""
    judge = _Judge(outline.metrics, config.sweep.best_by)
    found = [c for i in range(len(outline.sheets)) for c in _curves(outline, results, i, judge)]
    if config.problem.tune_on:
        found = list(_tuned(judge, found, config.report.columns))
    return [curve for curve in found if np.isfinite(curve.at_best()).all()]


def warn_of_grid_ends(curves: Sequence[Curve]) -> None:
    for method, own in grouped(curves, lambda curve: curve.case.method).items():
        ends = [{curve.grid_end(metric) for metric in curve.best} - {""} for curve in own]
        if any(ends):
            name, sides = own[0].parameter_name, " or ".join(sorted(set().union(*ends)))
            warnings.warn(
                f"The best {name} of {method} is at the {sides} end of its grid in "
                f"{sum(map(bool, ends))} of {len(own)} case(s), so the tables may understate it. "
                "Add values there with --extend.",
                stacklevel=4,
            )
