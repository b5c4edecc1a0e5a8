"""The config's schema, and errors that name the key at fault."""

import copy
import math
import os
import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from jaxconv.core.errors import InputError, check_name, unknown_name
from jaxconv.core.sizes import parse_bytes
from jaxconv.files.tables import decode
from jaxconv.kernels.boundaries import parse_boundary
from jaxconv.solvers.rules import RULES
from jaxconv.solvers.strategies import PENALTIES, STRATEGIES
from jaxconv.sweeps.problems import NOISE_KINDS

FORMAT = 1
MAX_POINTS = 1_000_000
METRICS = ("error", "border_error", "psnr", "ssim", "residual")
# Each method, and the key that holds its parameter.
PARAMETERS = {
    "tikhonov": "lam",
    "tsvd": "threshold",
    "tv": "lam",
    "cgls": "iterations",
    "gmres": "iterations",
    "richardson_lucy": "iterations",
}


def check_points(count: int) -> None:
    if count > MAX_POINTS:
        raise InputError(
            f"The sweep has at least {count} points, past the limit of {MAX_POINTS}. "
            "Split it into several configs."
        )


def _listed(value: Any) -> Any:
    """A scalar is a list of one, and {from, to, count} is a log-spaced list."""
    if isinstance(value, dict) and {"from", "to", "count"} & set(value):
        for key in value:
            check_name("range key", key, ("from", "to", "count"))
        ends, count = [value.get("from"), value.get("to")], value.get("count")
        positive = all(type(end) in (int, float) and 0 < end < math.inf for end in ends)  # type: ignore[operator]
        if not positive or type(count) is not int or count < 1:
            raise InputError(
                "A range is { from = 1e-6, to = 1, count = 40 }, with positive numbers."
            )
        check_points(count)
        return [float(f"{v:.12g}") for v in np.geomspace(*ends, count)]  # type: ignore[call-overload]
    return list(value) if isinstance(value, list | tuple) else [value]


def _whole(value: Any) -> Any:
    return sorted({round(v) for v in _listed(value)}) if isinstance(value, dict) else _listed(value)


def _distinct(values: list) -> list:
    if len(set(map(repr, values))) < len(values):
        raise InputError("It lists a value twice. Remove one.")
    return values


def _one_of(what: str, names: Collection[str]) -> AfterValidator:
    return AfterValidator(lambda name: check_name(what, name, names))


def _boundary(text: str) -> str:
    names = [name.strip() for name in text.split(",")]
    return ",".join(parse_boundary(names, len(names)))


def _memory(text: str) -> str:
    parse_bytes(text)
    return text


def _sources(value: Any) -> Any:
    return [
        {"source": os.fspath(v)} if isinstance(v, str | os.PathLike) else v for v in _listed(value)
    ]


Axis = BeforeValidator(_listed), AfterValidator(_distinct), Field(min_length=1)
Optional = BeforeValidator(_listed), AfterValidator(_distinct)
Level = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class _Table(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True)


class Source(_Table):
    source: str
    label: str | None = None


class Pair(_Table):
    observed: str
    truth: str
    psf: str
    label: str | None = None


class Problems(_Table):
    scene: Annotated[list[Source], BeforeValidator(_sources)] = []
    psf: Annotated[list[Source], BeforeValidator(_sources)] = []
    pair: Annotated[list[Pair], BeforeValidator(_listed)] = []
    size: Annotated[int, Field(ge=1)] | None = None


class Sweep(_Table):
    boundary: Annotated[list[Annotated[str, AfterValidator(_boundary)]], *Axis] = ["reflexive"]
    method: Annotated[list[Annotated[str, _one_of("method", PARAMETERS)]], *Axis] = ["tikhonov"]
    strategy: Annotated[
        list[Annotated[str, _one_of("strategy", ("auto", *STRATEGIES, "plain"))]], *Axis
    ] = ["auto"]
    penalty: Annotated[list[Annotated[str, _one_of("penalty", PENALTIES)]], *Axis] = ["identity"]
    basis: Annotated[list[Annotated[str, _one_of("basis", ("auto", "eigen", "svd"))]], *Axis] = [
        "auto"
    ]
    noise: Annotated[list[Level], *Axis] = [0.01]
    noise_kind: Annotated[list[Annotated[str, _one_of("noise kind", NOISE_KINDS)]], *Axis] = [
        "gaussian"
    ]
    lam: Annotated[list[Level], *Optional] = []
    threshold: Annotated[list[Level], *Optional] = []
    iterations: Annotated[
        list[Annotated[int, Field(ge=1, le=100_000)]],
        BeforeValidator(_whole),
        AfterValidator(_distinct),
    ] = []
    rule: Annotated[list[Annotated[str, _one_of("rule", RULES)]], *Optional] = []
    seeds: Annotated[int, Field(ge=1)] | None = None
    seed: Annotated[list[Annotated[int, Field(ge=0, lt=2**53)]], *Optional] = []
    metrics: Annotated[list[Annotated[str, _one_of("metric", METRICS)]], *Axis] = ["error", "psnr"]


class Machine(_Table):
    dtype: Annotated[str, _one_of("dtype", ("auto", "float32", "float64"))] = "auto"
    device: Annotated[str, _one_of("device", ("auto", "cpu", "gpu", "tpu"))] = "auto"
    memory: Annotated[str, AfterValidator(_memory)] = "1GB"


class Config(_Table):
    format: int
    title: str = "jaxconv sweep"
    problem: Problems
    sweep: Sweep
    run: Machine = Machine()


_TABLES: dict[str, type[_Table]] = {"": Config, "problem": Problems, "sweep": Sweep, "run": Machine}


def _explain(error: Any) -> str:
    path = [part for part in error["loc"] if isinstance(part, str)]
    key, parent = ".".join(path), path[-2] if len(path) > 1 else ""
    if error["type"] == "extra_forbidden":
        table = _TABLES.get(parent, Pair if parent == "pair" else Source)
        homes = [name for name, other in _TABLES.items() if path[-1] in other.model_fields]
        if homes and parent in _TABLES:
            return f"{key}: this key belongs {f'in [{homes[0]}]' if homes[0] else 'at the top'}."
        return f"{key}: {unknown_name('key', path[-1], table.model_fields)}"
    if error["type"] == "missing":
        return f"{key} is missing. Add it{', as format = 1' * (key == 'format')}."
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}"
    return f"{key}: {error['msg'].replace('Input', 'it')}, not {error['input']!r:.60}."


def _override(raw: dict[str, Any], text: str) -> None:
    key, equals, written = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"Cannot read --set {text!r}. Write it as sweep.seeds=32.")
    try:
        value = tomllib.loads(f"value = {written}")["value"]
    except tomllib.TOMLDecodeError:
        value = written
    *parents, name = key.split(".")
    parents = parents or [t for t, table in _TABLES.items() if t and name in table.model_fields]
    for parent in parents:
        raw = raw.setdefault(parent, {})
        if not isinstance(raw, dict):
            raise InputError(f"Cannot set {key}: {parent} is not a table. Set {parent} as a whole.")
    raw.pop({"seed": "seeds", "seeds": "seed"}.get(name, name), None)
    raw[name] = value


def _complete(config: Config) -> Config:
    """Check the keys against each other, and spell out the seeds."""
    problem, sweep = config.problem, config.sweep
    if bool(problem.scene) != bool(problem.psf) or not (problem.scene or problem.pair):
        raise InputError("problem needs both scene and psf, or a pair.")
    if sweep.seeds and sweep.seed:
        raise InputError("sweep.seeds is a count and sweep.seed a list. Give only one of them.")
    for method in sweep.method:
        if not getattr(sweep, PARAMETERS[method]) and not (method == "tikhonov" and sweep.rule):
            raise InputError(
                f"sweep.{PARAMETERS[method]} is missing. The method {method} needs it."
            )
    for key in set(PARAMETERS.values()) - {PARAMETERS[method] for method in sweep.method}:
        if getattr(sweep, key):
            users = [method for method, used in PARAMETERS.items() if used == key]
            raise InputError(
                f"sweep.{key} is not used. Remove it, or add {' or '.join(users)} to sweep.method."
            )
    check_points(sweep.seeds or 0)
    metrics = [name for name in METRICS if name == "error" or name in sweep.metrics]
    update = {
        "seed": sweep.seed or list(range(sweep.seeds or 1)),
        "seeds": None,
        "metrics": metrics,
    }
    return config.model_copy(update={"sweep": sweep.model_copy(update=update)})


def load_config(source: Any, overrides: Sequence[str] = ()) -> tuple[Config, Path]:
    """The checked config, and the folder that its paths are relative to."""
    if isinstance(source, Mapping):
        raw, base, where = copy.deepcopy(dict(source)), Path(), "config"
    else:
        base, where = Path(source).parent, os.fspath(source)
        try:
            raw = tomllib.loads(re.sub(r"\r\n?", "\n", decode(Path(source).read_bytes())))
        except OSError as error:
            raise InputError(f"Cannot read the config {where}: {error.strerror}.") from error
        except ValueError as error:
            raise InputError(f"{where} is not valid TOML: {error}.") from error
    try:
        for text in overrides:
            _override(raw, text)
        if type(raw.get("format")) is int and raw["format"] != FORMAT:
            raise InputError(
                f"format is {raw['format']!r}, but this jaxconv reads format {FORMAT}. Upgrade it."
            )
        return _complete(Config.model_validate(raw)), base
    except pydantic.ValidationError as error:
        problems = sorted(error.errors(), key=lambda entry: entry["type"] == "missing")
        raise InputError(f"{where}: {_explain(problems[0])}") from None
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
