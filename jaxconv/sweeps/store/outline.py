"""`outline.json`: what a run's points are, as plain data.

The tables and plots are made from this and the parts alone. So a finished folder can be drawn
again with no input read, no plugin loaded and nothing compiled.
"""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

import pydantic

from jaxconv.core.arrays import Shape
from jaxconv.core.errors import InputError
from jaxconv.files.atomic import atomic
from jaxconv.sweeps.axes import CHOICES, Value
from jaxconv.sweeps.baseline import Baseline
from jaxconv.sweeps.batching import grouped
from jaxconv.sweeps.cases import Case, option_text
from jaxconv.sweeps.definitions import Definition
from jaxconv.sweeps.draws import Draw
from jaxconv.sweeps.imaging import IMAGING, Imaging
from jaxconv.sweeps.points import Group, Variant, row_key
from jaxconv.sweeps.scenarios import Scenario
from jaxconv.sweeps.schema import TRUE_PSF
from jaxconv.sweeps.study import Study

# A problem's settings that the tables have only where they are in use, and their values elsewhere.
UNUSED = {"restoring_psf": TRUE_PSF, "set": "test"} | {k: a.default for k, a in IMAGING.items()}


class Metric(NamedTuple):
    name: str
    title: str
    sign: int  # +1 if lower is better, −1 if higher is, and 0 if neither.


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """A `Variant` without its code: a case at each value of its parameter."""

    asked: Case
    case: Case
    values: list[int | float]
    listed: dict[str, Value]
    definition: Definition
    parameter: str
    counts_steps: bool
    has_steps: bool
    is_spectral: bool
    options: dict[str, str]  # All that it ran with.

    def without(self, keys: Collection[str]) -> Case:
        """The case as it was asked for, with these settings and options left blank."""
        text = f" {self.asked.options} "
        for key in self.listed.keys() & keys:
            text = text.replace(f" {option_text({key: self.listed[key]})} ", " ")
        blanks = dict.fromkeys({"boundary", *CHOICES} & set(keys), "")
        return self.asked._replace(options=text.strip(), **blanks)

    def key(self, value: float, changes: int | None = None) -> str:
        """A row's key now, or when only so many of its changes had been made."""
        edits, made = self.definition
        return row_key(self.case, value, Definition(edits, made[:changes]))


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A `Scenario` without its arrays, and the groups of series that restore it."""

    key: str
    edits: str  # As of a `Definition`, for the plugin that made its data.
    name: str
    psf_name: str
    restoring_name: str
    imaging: Imaging
    tuning: bool
    measured: bool
    own_level: bool
    shape: Shape  # Of the truth, without its colours.
    enlarging: str
    notes: list[str]
    levels: tuple[Draw, ...]
    seeds: tuple[int, ...]
    groups: list[list[Series]]
    data_scores: dict[str, list[float]]  # For each metric, the score of each draw's data.

    @functools.cached_property
    def draws(self) -> list[Draw]:
        return _draws(self.levels, self.seeds)

    def settings(self) -> dict[str, Value]:
        names = {"scene": self.name, "psf": self.psf_name, "restoring_psf": self.restoring_name}
        return {**names, "set": "tuning" if self.tuning else "test", **self.imaging._asdict()}


@functools.lru_cache(maxsize=64)  # So that problems share one list.
def _draws(levels: tuple[Draw, ...], seeds: tuple[int, ...]) -> list[Draw]:
    return [level._replace(seed=seed) for level in levels for seed in seeds]


class Sheet(NamedTuple):
    """A `Group` without its code: the points of some rows, for each of the problem's draws."""

    problem: Problem
    series: list[Series]
    rows: list[tuple[Series, float]]


@pydantic.with_config(pydantic.ConfigDict(ser_json_inf_nan="constants"))
@dataclasses.dataclass(frozen=True, eq=False)
class Outline:
    metrics: list[Metric]  # Those of the tables: the config's, and the ISNR.
    columns: dict[str, str]  # What is stored of each point, and the key that it has in the parts.
    problems: list[Problem]
    skipped: list[str]
    record_key: str = ""  # That of the record under which the run was finished.

    @functools.cached_property
    def sheets(self) -> list[Sheet]:
        """In the order of the study's groups."""
        return [
            Sheet(problem, group, [(series, value) for series in group for value in series.values])
            for problem in self.problems
            for group in problem.groups
        ]

    def finished(self, found: Mapping[Scenario, Baseline], record_key: str) -> "Outline":
        """With the data's own scores, as it is stored."""
        problems = [
            dataclasses.replace(problem, data_scores={k: v.tolist() for k, v in scores.items()})
            for problem, scores in zip(self.problems, found.values(), strict=True)
        ]
        return dataclasses.replace(self, problems=problems, record_key=record_key)


def _series(variant: Variant) -> Series:
    solver = variant.solver
    return Series(
        variant.asked,
        variant.case,
        variant.values,
        variant.listed,
        variant.definition,
        solver.parameter,
        solver.counts_steps,
        solver.has_steps,
        is_spectral=solver.filter is not None,
        options={key: str(value) for key, value in solver.options().items() if value != ""},
    )


def _problem(study: Study, scenario: Scenario, groups: list[Group]) -> Problem:
    draws = groups[0].draws
    seeds = (0,) if scenario.measured else tuple(study.config.sweep.seed)
    return Problem(
        scenario.key,
        study.definitions.edits([scenario.made_by]),
        scenario.name,
        scenario.psf_name,
        scenario.restoring_name,
        scenario.imaging,
        scenario.tuning,
        scenario.measured,
        own_level=bool(scenario.own_level),
        shape=scenario.shape[scenario.channel_axis is not None :],
        enlarging=scenario.enlarging,
        notes=[note for note in scenario.notes() if note],
        levels=tuple(draw.level for draw in draws[:: len(seeds)]),
        seeds=seeds,
        groups=[[_series(variant) for variant in group.variants] for group in groups],
        data_scores={},
    )


def outline_of(study: Study) -> Outline:
    """It lacks the data's scores, which come cheaper once the points have been computed."""
    by_scenario = grouped(study.groups, lambda group: group.scenario)
    return Outline(
        [Metric(metric.name, metric.title, metric.sign) for metric in study.metrics],
        {name: study.definitions.column_key(name) for name in study.columns},
        [_problem(study, scenario, groups) for scenario, groups in by_scenario.items()],
        study.skipped,
    )


def write_outline(folder: Path, outline: Outline) -> None:
    with atomic(folder / "outline.json") as scratch:
        scratch.write_bytes(pydantic.TypeAdapter(Outline).dump_json(outline))


def read_outline(folder: Path) -> Outline | None:
    """None if the folder has not been finished in the present format."""
    if not (path := folder / "outline.json").exists():
        return None
    try:
        return pydantic.TypeAdapter(Outline).validate_json(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is damaged. Delete it, and it is written again.") from error
