"""The config's keys, and what each may hold."""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, TypeVar

import numpy as np
import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from jaxconv.core.errors import InputError, check_name
from jaxconv.core.sizes import parse_bytes
from jaxconv.kernels.boundaries import parse_boundary
from jaxconv.kernels.custom_boundary import NAMED_BOUNDARIES
from jaxconv.sweeps.axes import AUTO, CHOICES, GAUSSIAN, Axis, Value, one_of
from jaxconv.sweeps.draws import LEVELS, NotNegative
from jaxconv.sweeps.imaging import IMAGING
from jaxconv.sweeps.simulation import NOISE_KINDS

MAX_POINTS = 1_000_000
PARAMETERS = ("lam", "threshold", "iterations")  # What a method's `parameter` can be.
SHARED_KEYS = (*PARAMETERS, *CHOICES)  # Keys of [sweep], of which a method may have its own values.
SYNTHETIC = "synthetic"  # The boundary that is built from the data.
DEFAULT = "default"  # Among an option's values: leave the option out.
TRUE_PSF = "true"  # Among the restoring PSFs: the one that blurred the scene,
MIDDLE_PSF = "middle"  # and the one at the middle of a grid.
# What stored configs may call a method in `options.auto.method`. Their rows keep that spelling.
FORMER_NAMES = {"total_variation": "tv"} | dict.fromkeys(
    ("rl", "richardson-lucy"), "richardson_lucy"
)
_PER_INCH = {"in": 1.0, "cm": 2.54, "mm": 25.4, "pt": 72.27}  # LaTeX's points.
_WIDTHS = 2.5, 20  # In inches. A narrower figure has no room for its labels.
_MOST_DECIMALS = 12


def check_points(count: int) -> None:
    if count > MAX_POINTS:
        raise InputError(
            f"The sweep has {count} points or more, with any that are not defined. That is past "
            f"the limit of {MAX_POINTS}. Split it into several configs."
        )


def _range_length(value: object) -> int:
    """That of a range that has not been checked or written out yet, and else 1."""
    count = value.get("count") if isinstance(value, dict) else 1
    return count if type(count) is int else 1


def _listed(value: Any) -> Any:
    """A scalar is a list of one, and {from, to, count} is a log-spaced list."""
    if isinstance(value, dict) and {"from", "to", "count"} & set(value):
        for key in value:
            check_name("range key", key, ("from", "to", "count"))
        ends: Any = [value.get("from"), value.get("to")]
        count = value.get("count")
        positive = all(type(end) in (int, float) and 0 < end < math.inf for end in ends)
        if not positive or type(count) is not int or count < 1:
            raise InputError(
                "A range is { from = 1e-6, to = 1, count = 40 }, with positive numbers."
            )
        check_points(count)
        return [float(f"{v:.12g}") for v in np.geomspace(ends[0], ends[1], count)]
    return list(value) if isinstance(value, list | tuple) else [value]


def _whole(value: Any) -> Any:
    return sorted({round(v) for v in _listed(value)}) if isinstance(value, dict) else _listed(value)


def _distinct(values: list) -> list:
    if len(set(map(repr, values))) < len(values):
        raise InputError("It lists a value twice. Remove one.")
    return values


def _boundary(text: str) -> str:
    if text.strip() == SYNTHETIC:
        return SYNTHETIC
    names = [name.strip() for name in text.split(",")]
    try:
        for name in names:
            if ":" not in name and name not in NAMED_BOUNDARIES:
                parse_boundary(name, 1)
        return ",".join(names)
    except InputError as error:
        raise InputError(
            f"{error} Or quadratic, {SYNTHETIC} for all axes, or a plugin's FILE:NAME."
        ) from None


def _memory(text: str) -> str:
    parse_bytes(text)
    return text


def _sources(value: Any) -> Any:
    return [
        {"source": os.fspath(v)} if isinstance(v, str | os.PathLike) else v for v in _listed(value)
    ]


def _option_values(key: str, value: Any) -> list:
    """An option that is also a key of [sweep] takes that key's values. Others take scalars."""
    values = _distinct(_whole(value) if key == "iterations" else _listed(value))
    if key in SHARED_KEYS and values and DEFAULT not in values:
        try:
            return getattr(Sweep.model_validate({key: values}), key)
        except pydantic.ValidationError as error:
            reason = error.errors()[0]["msg"].removeprefix("Value error, ").rstrip(".")
            raise InputError(f"{key}: {reason}.") from None
    if not values or not all(isinstance(v, str | int | float) and v == v for v in values):
        raise InputError(f"{key} takes numbers, text, true or false, not {value!r:.60}.")
    return values


def _options(table: dict[str, Any]) -> dict[str, list]:
    check_points(math.prod(map(_range_length, table.values())))
    return {key: _option_values(key, value) for key, value in table.items()}


def _inches(width: object) -> float:
    found = re.fullmatch(rf"(\d+\.?\d*) *({'|'.join(_PER_INCH)})?", str(width).strip())
    inches = float(found[1]) / _PER_INCH[found[2] or "in"] if found else 0
    if not _WIDTHS[0] <= inches <= _WIDTHS[1]:
        raise InputError(
            f"Give {_WIDTHS[0]} to {_WIDTHS[1]} inches, or a text such as "
            f'"88mm", "8.8cm" or "252pt", not {width!r:.60}.'
        )
    return inches


def _decimals(given: object) -> object:
    counts = given.values() if isinstance(given, dict) else [given]
    if not all(type(count) is int and 0 <= count <= _MOST_DECIMALS for count in counts):
        raise InputError(
            f"Give a count from 0 to {_MOST_DECIMALS}, or one for each metric as in "
            f"{{ psnr = 1 }}, not {given!r:.60}."
        )
    return given


def zoom_box(text: str) -> list[slice]:
    spans = [re.fullmatch(r" *(\d+) *: *(\d+) *", span) for span in text.split(",")]
    box = [slice(int(span[1]), int(span[2])) for span in spans if span]
    if len(box) != len(spans) or box[2:] or any(span.stop < span.start + 2 for span in box):
        raise InputError(
            f'Write rows and columns as "40:90,100:150", or "0:40" for a signal, not {text!r:.60}.'
        )
    return box


def _zoom(text: str) -> str:
    zoom_box(text)
    return text


Several = BeforeValidator(_listed), AfterValidator(_distinct), Field(min_length=1)
NoneOrSeveral = BeforeValidator(_listed), AfterValidator(_distinct)
Count = Annotated[int, Field(ge=1)]
NoiseKind = Annotated[str, one_of("noise kind", NOISE_KINDS)]


class Table(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True)


AnyTable = TypeVar("AnyTable", bound=Table)


def _with_keys(keys: Mapping[str, Any]) -> Callable[[type[AnyTable]], type[AnyTable]]:
    """Give a table further keys, each with its type and its default."""
    return lambda table: pydantic.create_model(table.__name__, __base__=table, **keys)


def _lists(axes: Iterable[Axis], may_be_empty: bool = False) -> dict[str, Any]:
    checks = NoneOrSeveral if may_be_empty else Several
    return {
        axis.key: (Annotated[list[axis.type], *checks], [] if may_be_empty else [axis.default])  # type: ignore[name-defined]
        for axis in axes
    }


class Source(Table):
    source: str
    label: str | None = None


@_with_keys({key: (level.type | None, None) for key, level in LEVELS.items()})  # type: ignore[operator]
class PsfSource(Source):
    """A PSF, or several of a seeded family. Its own noise level replaces those of [sweep]."""

    seeds: Annotated[int, Field(ge=1, le=10_000)] | None = None

    @property
    def level(self) -> tuple[str, float] | None:
        given = [(key, value) for key in LEVELS if (value := getattr(self, key)) is not None]
        if len(given) > 1:
            raise InputError(f"The PSF {self.source} has several noise levels. Give it one.")
        return given[0] if given else None


class Pair(Table):
    observed: str
    truth: str
    psf: str
    label: str | None = None
    psf_label: str | None = None


Sources = Annotated[list[Source], BeforeValidator(_sources)]


@_with_keys(_lists(IMAGING.values()))
class ProblemTable(Table):
    scene: Sources = []
    psf: Annotated[list[PsfSource], BeforeValidator(_sources)] = []
    restoring_psf: Annotated[Sources, Field(min_length=1)] = [
        Source(source=TRUE_PSF, label=TRUE_PSF)
    ]
    pair: Annotated[list[Pair], BeforeValidator(_listed)] = []
    size: Count | None = None
    view: Count | None = None
    colour: bool = False
    make: Annotated[list[str], *NoneOrSeveral] = []
    tune_on: Sources = []

    @property
    def imaging(self) -> dict[str, list]:
        return {key: getattr(self, key) for key in IMAGING}


@_with_keys(_lists(CHOICES.values()) | _lists(LEVELS.values(), may_be_empty=True))
class Sweep(Table):
    boundary: Annotated[list[Annotated[str, AfterValidator(_boundary)]], *Several] = ["reflexive"]
    method: Annotated[list[str], *Several] = ["tikhonov"]
    noise_kind: Annotated[list[NoiseKind], *Several] = [GAUSSIAN]
    lam: Annotated[list[NotNegative], *NoneOrSeveral] = []
    threshold: Annotated[list[NotNegative], *NoneOrSeveral] = []
    iterations: Annotated[
        list[Annotated[int, Field(ge=1, le=100_000)]],
        BeforeValidator(_whole),
        AfterValidator(_distinct),
    ] = []
    rule: Annotated[list[str], *NoneOrSeveral] = []
    seeds: Count | None = None
    seed: Annotated[list[Annotated[int, Field(ge=0, lt=2**53)]], *NoneOrSeveral] = []
    metrics: Annotated[list[str], *Several] = ["error", "psnr"]
    best_by: str | None = None
    history: bool = False
    options: dict[str, Annotated[dict[str, Any], AfterValidator(_options)]] = {}

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_long_ranges(cls, given: Any) -> Any:
        """Before they are written out, which takes seconds for a million values."""
        if isinstance(given, dict):
            families = PARAMETERS, LEVELS
            longest = (max(_range_length(given.get(key)) for key in keys) for keys in families)
            check_points(math.prod(longest))
        return given

    @property
    def amounts(self) -> list[tuple[str, float]]:
        """The noise levels, each with the key that gives it."""
        return [(key, value) for key in LEVELS for value in getattr(self, key)]

    def values(self, method: str, key: str) -> list:
        """A method's own values for a key, or else those of [sweep]."""
        shared = getattr(self, key) if key in SHARED_KEYS else [DEFAULT]
        return self.options.get(method, {}).get(key, shared)


class RunTable(Table):
    dtype: Annotated[str, one_of("dtype", (AUTO, "float32", "float64"))] = AUTO
    device: Annotated[str, one_of("device", (AUTO, "cpu", "gpu", "tpu"))] = AUTO
    memory: Annotated[str, AfterValidator(_memory)] | None = None
    save: bool = False


class Report(Table):
    """How the results are shown. None of it changes what is computed."""

    metrics: Annotated[list[str], *NoneOrSeveral] = []
    columns: str = "psf"
    labels: dict[str, str] = {}
    decimals: Annotated[int | dict[str, int], BeforeValidator(_decimals)] = {}
    parameters: bool = False
    zoom: Annotated[str, AfterValidator(_zoom)] | None = None
    width: Annotated[float, BeforeValidator(_inches)] = 7.0  # The text of a two-column paper.
    figures: dict[str, Annotated[list[Value], *Several]] = {}


class Config(Table):
    format: int
    title: str = "jaxconv sweep"
    problem: ProblemTable = ProblemTable()
    sweep: Sweep = Sweep()
    run: RunTable = RunTable()
    report: Report = Report()
