"""`[report]`, checked against the study before anything is computed or written."""

from collections.abc import Iterator

from jaxconv.core.errors import InputError, check_name
from jaxconv.kernels.boundaries import BOUNDARIES
from jaxconv.methods.table import METHODS
from jaxconv.sweeps.axes import CHOICES, Value
from jaxconv.sweeps.config import blaming
from jaxconv.sweeps.draws import LEVELS, MEASURED, Draw
from jaxconv.sweeps.imaging import IMAGING
from jaxconv.sweeps.report.curves import Condition
from jaxconv.sweeps.report.naming import Names, scene_of
from jaxconv.sweeps.schema import Config, zoom_box
from jaxconv.sweeps.store.outline import Outline, Problem, Series

OF_DATA = ("scene", "psf", "restoring_psf", *IMAGING, "noise_kind", *LEVELS, "seed")
OF_METHOD = ("boundary", "method", *CHOICES, "rule")


def fits(zoom: str, problem: Problem) -> bool:
    box, plane = zoom_box(zoom), problem.shape[-2:]
    return len(box) == len(plane) and all(s.stop <= n for s, n in zip(box, plane, strict=True))


def values_of_data(names: Names, problem: Problem, level: Draw) -> dict[str, set[Value]]:
    """For each axis, the values by which `report.figures` may name this data."""
    found = problem.settings() | level.settings()
    short = {"scene": names.scene(problem), "psf": names.psf(problem.psf_name)}
    return {key: {found[key], short.get(key, found[key])} for key in OF_DATA if key != "seed"}


def values_of_method(series: Series) -> dict[str, set[Value]]:
    """The same for a method. It lacks the axes that the method does not have."""
    found = {key: value for key, value in series.asked.settings().items() if key in OF_METHOD}
    return {key: {value} for key, value in (found | series.listed).items()}


def _row_names(names: Names, every: list[Series], axis: str) -> Iterator[list[str]]:
    """As they are with or without the tuned options, and the axis of the columns."""
    yield [names.case(series.asked) for series in every]
    yield [names.case(series.without(series.listed)) for series in every]
    yield [names.case(series.without([axis])) for series in every]
    yield [names.case(series.without([axis, *series.listed])) for series in every]


def _check_labels(
    config: Config, outline: Outline, problems: list[Problem], every: list[Series]
) -> None:
    report = config.report
    plain, labelled = Names(outline, {}), Names(outline, report.labels)
    lists = [
        [*_row_names(names, every, report.columns), [*map(names.scene, problems)]]
        for names in (plain, labelled)
    ]
    for before, after in zip(*lists, strict=True):
        meanings: dict[str, str] = {}
        for name, label in zip(before, after, strict=True):
            if meanings.setdefault(label, name) != name:
                raise InputError(f"{meanings[label]} and {name} would both be called {label!r}.")
    for problem in problems:
        psf = MEASURED if problem.measured else problem.psf_name
        for level in problem.levels:
            plain.words(Condition(psf, problem.restoring_name, problem.imaging, level))
    for metric in outline.metrics:
        plain.metric(metric)
    values = {str(v) for series in every for own in values_of_method(series).values() for v in own}
    for name in report.labels:
        if name not in (*METHODS, *BOUNDARIES):  # So that one list of labels serves many studies.
            check_name("name", name, sorted({*plain.offered, *values}))


def check_report(config: Config, outline: Outline) -> None:
    report, metrics = config.report, [metric.name for metric in outline.metrics]
    problems = [problem for problem in outline.problems if not problem.tuning]
    every = list({s.asked: s for p in problems for group in p.groups for s in group}.values())
    own_decimals = report.decimals if isinstance(report.decimals, dict) else {}
    for key, named in (("metrics", report.metrics), ("decimals", own_decimals)):
        with blaming(f"report.{key}"):
            for name in named:
                check_name("recorded metric", name, metrics)
    with blaming("report.columns"):
        own = [key for series in every for key in (*series.listed, series.parameter) if key]
        check_name("axis", report.columns, dict.fromkeys([*OF_DATA, *OF_METHOD, *own, "metric"]))
    if report.zoom and not any(fits(report.zoom, problem) for problem in problems):
        shape = "×".join(map(str, problems[0].shape[-2:]))
        raise InputError(
            f"report.zoom: {report.zoom} lies within no scene. The truth of "
            f"{scene_of(problems[0])} has {shape} samples."
        )
    if report.labels:
        with blaming("report.labels"):
            _check_labels(config, outline, problems, every)
    if report.figures:
        names, known = Names(outline, {}), dict[str, set[Value]]()
        of_data = (values_of_data(names, p, level) for p in problems for level in p.levels)
        for found in (*of_data, *map(values_of_method, every)):
            for key, values in found.items():
                known.setdefault(key, set()).update(values)
        with blaming("report.figures"):
            for key, wanted in report.figures.items():
                for value in set(wanted) - known[check_name("axis", key, known)]:
                    check_name(key, str(value), sorted(map(str, known[key])))
