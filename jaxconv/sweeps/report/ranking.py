"""Each method at its best parameter: per scene, averaged, and paired against the others."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxconv.sweeps.axes import AUTO, GAUSSIAN
from jaxconv.sweeps.batching import grouped
from jaxconv.sweeps.draws import LEVELS, RELATIVE, Draw
from jaxconv.sweeps.report.curves import Condition, Curve, Interval, interval
from jaxconv.sweeps.report.naming import MEAN, Names, Word, joined, spoken
from jaxconv.sweeps.scores import ISNR
from jaxconv.sweeps.store.outline import Metric

_MIXED = float("nan")  # The noise level of a mean over PSFs that have their own. It is one object.
_ALL_PAIRS = 24  # With more methods than this, each is paired with the best one only.


@dataclasses.dataclass(frozen=True)
class Entry:
    """A method's metric for each seed of one scene, or its mean for each of several scenes."""

    samples: np.ndarray
    at_grid_end: bool = False
    converged: bool = True
    curve: Curve | None = None

    @functools.cached_property
    def interval(self) -> Interval:
        return interval(self.samples)


@dataclasses.dataclass(frozen=True)
class Column:
    """All methods on one scene, or on average over the scenes. One that failed has no entry."""

    scene: str | None
    metric: Metric
    entries: dict[str, Entry]
    data: Entry | None  # The score of the data itself, which is not ranked.

    @property
    def leader(self) -> str | None:
        """The method of the best mean, or of the least if the metric does not say what is best."""
        sign = self.metric.sign or 1
        means = {name: sign * entry.interval.mean for name, entry in self.entries.items()}
        known = {name: mean for name, mean in means.items() if not np.isnan(mean)}
        return min(known, key=known.__getitem__, default=None)

    def difference(self, first: str, second: str) -> Interval:
        """Paired: by seed on one scene, and by scene on average."""
        with np.errstate(invalid="ignore"):
            return interval(self.entries[first].samples - self.entries[second].samples)

    def pairs(self) -> Iterator[tuple[str, str]]:
        if len(self.entries) <= _ALL_PAIRS:
            return itertools.combinations(self.entries, 2)
        leader = self.leader
        return ((name, leader) for name in self.entries if leader not in (None, name))  # type: ignore[misc]


@dataclasses.dataclass(frozen=True)
class Ranking:
    """The methods under one condition, or on average over the PSFs."""

    condition: Condition
    title: str
    methods: dict[str, str]  # Each one's name, and how its parameter was chosen.
    curves: list[Curve]
    # For each metric: a column per scene and, if there are several, their average as the last.
    columns: dict[str, list[Column]]


def way_of_choosing(curve: Curve) -> str:
    """How its parameter was chosen, and whether its options were tuned."""
    if curve.is_swept:
        return curve.chosen_by if curve.parameters[1:].size or curve.tuned_options else "fixed"
    way = "automatic" if curve.chosen_by == AUTO else f"rule: {curve.chosen_by}"
    return f"{way}, tuned options" if curve.tuned_options else way


def _pooled(entries: Sequence[Entry | None], samples: Callable[[list], Any]) -> Entry | None:
    """One entry for several, if none is missing. It has the marks of any of them."""
    present = [entry for entry in entries if entry]
    if len(present) < len(entries):
        return None
    marks = any(e.at_grid_end for e in present), all(e.converged for e in present)
    with np.errstate(invalid="ignore"):
        return Entry(samples([entry.samples for entry in present]), *marks)


def _pooled_column(
    scene: str | None, columns: Sequence[Column], samples: Callable[[list], Any]
) -> Column:
    names = columns[0].entries
    entries = {name: _pooled([c.entries.get(name) for c in columns], samples) for name in names}
    data = _pooled([column.data for column in columns], samples)
    return Column(scene, columns[0].metric, {n: e for n, e in entries.items() if e}, data)


def _with_mean(columns: list[Column]) -> list[Column]:
    if len(columns) == 1:
        return columns
    return [*columns, _pooled_column(None, columns, lambda scenes: np.mean(scenes, 1))]


def _column(scene: str, curves: dict[str, Curve], metric: Metric) -> Column:
    name = metric.name
    entries = {
        method: Entry(c.at_best(name), bool(c.grid_end(name)), c.has_converged(name), c)
        for method, c in curves.items()
    }
    baseline = next(iter(curves.values())).baseline
    data = 0 * baseline["error"] if name == ISNR else baseline[name]
    return Column(scene, metric, entries, None if np.isnan(data).any() else Entry(data))


def _methods(names: Names, curves: Sequence[Curve]) -> dict[str, str]:
    families = grouped(curves, lambda curve: curve.case.method).values()
    cases = grouped(itertools.chain(*families), lambda curve: names.case(curve.case))
    return {
        name: " / ".join(dict.fromkeys(map(way_of_choosing, own))) for name, own in cases.items()
    }


def _ranking(names: Names, curves: list[Curve], metrics: Sequence[Metric]) -> Ranking:
    condition, methods = curves[0].condition, _methods(names, curves)
    order = {name: i for i, name in enumerate(methods)}
    scenes = {}
    for scene, own in grouped(curves, lambda curve: names.scene(curve.problem)).items():
        named = {names.case(curve.case): curve for curve in own}
        scenes[scene] = {name: named[name] for name in sorted(named, key=order.__getitem__)}
    columns = {
        metric.name: _with_mean([_column(scene, own, metric) for scene, own in scenes.items()])
        for metric in metrics
    }
    return Ranking(condition, spoken(names.words(condition).values()), methods, curves, columns)


def _setting(curve: Curve) -> Condition:
    """What the PSFs that are averaged have in common. They may each have their own noise level."""
    condition, level = curve.condition, curve.level
    if curve.problem.own_level:
        level = Draw(GAUSSIAN if LEVELS[level.key].own_kind else level.noise_kind, amount=_MIXED)
    return condition._replace(psf=MEAN, level=level)


def shared_by_psfs(curve: Curve) -> Word:
    """What can be said of the noise of PSFs that each have their own level."""
    kind = _setting(curve).level.noise_kind
    return Word(kind, f"{kind.capitalize()} noise", kind == GAUSSIAN)


def _over_psfs(names: Names, rankings: Sequence[Ranking]) -> Ranking:
    """Each scene's scores are averaged seed by seed, so differences stay paired."""
    curves, first = [curve for ranking in rankings for curve in ranking.curves], rankings[0]
    columns = {}
    for metric, own in first.columns.items():
        listed = (c for ranking in rankings for c in ranking.columns[metric] if c.scene)
        gap = Column(None, own[0].metric, {}, None)
        columns[metric] = _with_mean(
            [
                _pooled_column(
                    scene,
                    found + [gap] * (len(found) < len(rankings)),
                    lambda psfs: np.mean(psfs, 0),
                )
                for scene, found in grouped(listed, lambda column: column.scene).items()
            ]
        )
    words = names.words(first.condition)
    del words["psf"]
    if curves[0].problem.own_level:
        words[RELATIVE] = shared_by_psfs(curves[0])
    title = joined(f"mean of {len(rankings)} PSFs", spoken(words.values()))
    return Ranking(_setting(curves[0]), title, _methods(names, curves), curves, columns)


def rank(curves: Sequence[Curve], metrics: Sequence[Metric], names: Names) -> Iterator[Ranking]:
    """For each setting: a ranking per PSF and then, if there are several, their average."""
    for alike in grouped(curves, _setting).values():
        by_psf = grouped(alike, lambda curve: curve.condition).values()
        yield from (rankings := [_ranking(names, own, metrics) for own in by_psf])
        if rankings[1:]:
            yield _over_psfs(names, rankings)
