"""In sentences that a caption can print: how the data was made, and how each method ran."""

import collections
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from jaxconv.sweeps.axes import CHOICES
from jaxconv.sweeps.batching import grouped
from jaxconv.sweeps.draws import LEVELS, MEASURED, Draw
from jaxconv.sweeps.report.curves import Curve
from jaxconv.sweeps.report.naming import Names, listing
from jaxconv.sweeps.report.typesetting import Cell
from jaxconv.sweeps.store.outline import Outline, Problem, Series
from jaxconv.sweeps.store.parts import Results

MARKS = {
    "†": "A best parameter lies at the end of its grid.",
    "‡": "A solve did not converge, or never met its rule.",
}
_CHOICES = {
    "oracle": "An oracle parameter is the best for each scene, found with its truth.",
    "tuned": "What is tuned was chosen on other scenes.",
    "rule": "A rule chooses the parameter from the data, and some rules know the noise level.",
    "automatic": "An automatic method chooses for itself.",
}
_NAMED_SCENES = 4  # More are only counted.


def _noise(level: Draw) -> Iterator[str]:
    declared = LEVELS[level.key]
    if level.noise_kind != MEASURED and level.amount != declared.default:
        if level.noise_kind != level.key:
            yield f"{level.noise_kind.capitalize()} noise was added."
        yield declared.note(level.amount)


def how_made(curves: Sequence[Curve]) -> str:
    """How the data of these curves was made."""
    sentences = [note for curve in curves for note in curve.problem.notes]
    sentences += [note for level in {c.level: None for c in curves} for note in _noise(level)]
    return " ".join(dict.fromkeys(sentences))


def assumed(names: Names) -> str:
    return names.boundary and f"The methods assume the {names.label(names.boundary)} boundary."


def averaging(curves: Sequence[Curve], names: Names, over: Collection[str]) -> str:
    """`over` has "scene", "seed" or both."""
    scenes = list(dict.fromkeys(names.scene(curve.problem) for curve in curves))
    seeds = max(len(curve.problem.seeds) for curve in curves)
    many = f"{len(scenes)} scenes" if scenes[_NAMED_SCENES:] else f"the scenes {listing(scenes)}"
    means = [many] * ("scene" in over and len(scenes) > 1)
    means += [f"{seeds} draws of the noise"] * ("seed" in over and seeds > 1)
    sentences = [f"The scene is {scenes[0]}."] * (len(scenes) == 1)
    sentences += [f"Each value is the mean over {', and over '.join(means)}."] * bool(means)
    return " ".join(sentences)


def choices(ways: Iterable[str]) -> list[str]:
    """What the words mean that say how a parameter was chosen."""
    used = " ".join(set(ways))
    return [meaning for word, meaning in _CHOICES.items() if word in used]


def footnotes(cells: Iterable[Cell]) -> list[str]:
    marks = "".join(cell.mark for cell in cells)
    return [f"{mark} {meaning}" for mark, meaning in MARKS.items() if mark in marks]


def failures(outline: Outline, results: Results) -> str:
    """Which methods have points that failed, since the tables can only leave those out."""
    counts = collections.Counter[str]()
    for number, sheet in enumerate(outline.sheets):
        failed = (~np.isfinite(results.column(number, "error"))).sum(0)
        for (series, _), count in zip(sheet.rows, failed.tolist(), strict=True):
            counts[series.case.method] += count
    listed = ", ".join(f"{count} of {method}" for method, count in counts.items() if count)
    return listed and f"Points that failed are left out: {listed}."


def earlier_definitions(outline: Outline, results: Results) -> str:
    """Which points an earlier release defined otherwise. It warns if a method has both kinds."""
    before, after = (collections.Counter[tuple[str, str]]() for _ in range(2))
    for sheet, changes in zip(outline.sheets, results.changes, strict=True):
        for row, (series, _) in enumerate(sheet.rows):
            for number, text in enumerate(series.definition.changes):
                before[text, series.case.method] += (changes[:, row].min(-1) <= number).sum()
                after[text, series.case.method] += (changes[:, row].max(-1) > number).sum()
    sentences = []
    for text, own in grouped(+before, lambda key: key[0]).items():
        counts = listing(f"{before[key]} of {key[1]}" for key in own)
        sentences.append(f"Some points ({counts}) were computed before {text}.")
        if mixed := listing(method for _, method in own if after[text, method]):
            sentences.append(f"The other points of {mixed} were computed after that.")
            warnings.warn(
                f"The results mix two definitions of {mixed}. {sentences[-2]} Run with "
                "--recompute to replace those.",
                stacklevel=4,
            )
    return " ".join(sentences)


def data_name(problem: Problem) -> str:
    """What stands for the data where it is scored or shown."""
    return f"observed data, {problem.enlarging}" if problem.enlarging else "observed data"


def _settings(series: Series) -> Iterator[tuple[str, str]]:
    own = {key: getattr(series.case, key) for key in ("boundary", *CHOICES)}
    return ((key, value) for key, value in (own | series.options).items() if value)


def method_settings(curves: Sequence[Curve], names: Names) -> list[tuple[str, list[str]]]:
    """Each method's name, and all its options as they resolved. They may differ by the PSF."""
    lines = []
    for name, own in grouped(curves, lambda curve: names.case(curve.case)).items():
        ran = dict.fromkeys(c.series for curve in own for c in (curve, *curve.winners.values()))
        settings = dict.fromkeys(item for series in ran for item in _settings(series))
        texts = [
            f"{key}: {' or '.join(value for _, value in items)}"
            for key, items in grouped(settings, lambda item: item[0]).items()
        ]
        lines.append((name, texts))
    return lines
