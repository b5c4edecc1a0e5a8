"""Reading a config, with errors that name the key at fault."""

import contextlib
import copy
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pydantic

from jaxconv.core.errors import InputError, check_name, unknown_name
from jaxconv.files.tables import decode
from jaxconv.methods.rules.table import RULES
from jaxconv.sweeps.axes import LIKELIHOOD
from jaxconv.sweeps.cases import count_points
from jaxconv.sweeps.draws import RELATIVE
from jaxconv.sweeps.imaging import IMAGING
from jaxconv.sweeps.plugins import Plugins
from jaxconv.sweeps.schema import (
    DEFAULT,
    PARAMETERS,
    Config,
    Pair,
    ProblemTable,
    PsfSource,
    Report,
    RunTable,
    Source,
    Sweep,
    Table,
    check_points,
)
from jaxconv.sweeps.scores import find_metric, ordered_metrics
from jaxconv.sweeps.solvers import find_likelihood, find_solver
from jaxconv.sweeps.sources import anchored

FORMAT = 1
ConfigSource = str | os.PathLike[str] | Mapping[str, Any]
_DEFAULT_NOISE = 0.01
_KEY_PART = r"""(?:"[^"]*")|'[^']*'|[^.="']"""  # A character of a key, or a part of it in quotes.
_TABLES: dict[str, type[Table]] = {
    "": Config,
    "problem": ProblemTable,
    "sweep": Sweep,
    "run": RunTable,
    "report": Report,
}
_ENTRIES: dict[str, type[Table]] = {"pair": Pair, "psf": PsfSource}


@contextlib.contextmanager
def blaming(key: str) -> Iterator[None]:
    """Start the message of any refusal with the key, or the file, that is at fault."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _explain(error: Any) -> str:
    path = [part for part in error["loc"] if isinstance(part, str)]
    key, parent = ".".join(path), path[-2] if len(path) > 1 else ""
    if error["type"] == "extra_forbidden":
        table = _TABLES.get(parent, _ENTRIES.get(parent, Source))
        homes = [name for name, other in _TABLES.items() if path[-1] in other.model_fields]
        if homes and parent in _TABLES:
            home = f"in [{homes[0]}]" if homes[0] else "at the top"
            return f"{key}: this key belongs {home}. Choose from: {', '.join(table.model_fields)}."
        return f"{key}: {unknown_name('key', path[-1], table.model_fields)}"
    if error["type"] == "missing":
        return f"{key} is missing. Add it{', as format = 1' if key == 'format' else ''}."
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}"
    return f"{key}: {error['msg'].replace('Input', 'it')}, not {error['input']!r:.60}."


def split_override(text: str, tables: Iterable[str] = _TABLES) -> tuple[list[str], Any]:
    """The path of the key that `--set` names, and its value. A bare key is sought in the tables."""
    if not (found := re.fullmatch(rf"((?:{_KEY_PART}|\.)+)=(.*)", text, re.S)):
        raise InputError(f"Cannot read --set {text!r}. Write it as sweep.seeds=32.")
    try:
        value = tomllib.loads(f"value = {found[2]}")["value"]
    except tomllib.TOMLDecodeError:
        value = found[2].strip()
    path = [part.strip().strip("\"'") for part in re.findall(f"(?:{_KEY_PART})+", found[1])] or [""]
    homes = [name for name in tables if name and path[0] in _TABLES[name].model_fields]
    return homes[:1] + path, value


def set_key(raw: dict[str, Any], path: Sequence[str], value: Any) -> None:
    *parents, name = path
    for parent in parents:
        raw = raw.setdefault(parent, {})
        if not isinstance(raw, dict):
            raise InputError(
                f"Cannot set {name}: {parent} is not a table. Set {parent} as a whole."
            )
    raw.pop({"seed": "seeds", "seeds": "seed"}.get(name, name), None)
    raw[name] = value


def _check_methods(sweep: Sweep, plugins: Plugins) -> None:
    """Each method has values for its parameter, and no key is left that nothing reads."""
    solvers = {name: find_solver(name, plugins) for name in sweep.method}
    with blaming("sweep.rule"):
        rules = [*RULES, *(rule for solver in solvers.values() for rule in solver.rules)]
        for rule in sweep.rule:
            check_name("rule", rule, dict.fromkeys(rules))
    with blaming(f"sweep.{LIKELIHOOD}"):
        for text in {text for name in solvers for text in sweep.values(name, LIKELIHOOD)}:
            if text != DEFAULT:
                find_likelihood(text, plugins)
    for name, options in sweep.options.items():
        if name not in solvers:
            raise InputError(f"sweep.options.{name} is not used. Add it to sweep.method.")
        with blaming(f"sweep.options.{name}"):
            solvers[name].check_options(options)
    for name, solver in solvers.items():
        key = solver.parameter
        by_rule = key != "iterations" and set(sweep.rule) & set(solver.rules)
        if key and not sweep.values(name, key) and not by_rule:
            raise InputError(f"sweep.{key} is missing. The method {name} needs it.")
    for key in PARAMETERS:
        if getattr(sweep, key) and all(solver.parameter != key for solver in solvers.values()):
            raise InputError(
                f"sweep.{key} is not used: it is not the parameter of {' or '.join(solvers)}. "
                "Remove it, or add a method that sweeps it."
            )


def _check_problem(problem: ProblemTable, sweep: Sweep) -> None:
    """It states a problem, and has no key that none of its problems reads."""
    if bool(problem.scene) != bool(problem.psf or problem.make) or not (
        problem.scene or problem.pair
    ):
        raise InputError("problem needs a scene with a psf or with make, or a pair.")
    readers = dict.fromkeys(("view", *IMAGING), problem.psf)
    readers |= {"tune_on": problem.scene, "restoring_psf": problem.psf or problem.pair}  # type: ignore[dict-item]
    for key, entries in readers.items():
        if not entries and getattr(problem, key) != getattr(ProblemTable(), key):
            raise InputError(
                f"problem.{key} is not used: none of these problems reads it. Remove it."
            )
    if sweep.amounts and problem.psf and not problem.make and all(b.level for b in problem.psf):
        raise InputError(
            f"sweep.{sweep.amounts[0][0]} is not used: every PSF has its own noise. Remove it."
        )


def _default_noise(problem: ProblemTable) -> list[float]:
    """A plugin's data has its noise already."""
    if any(not blur.level for blur in problem.psf) or not problem.scene:
        return [_DEFAULT_NOISE]
    return [0.0] if problem.make else []


def check_best_by(sweep: Sweep, ranked: Sequence[str]) -> None:
    if sweep.best_by is not None:
        check_name("sweep.best_by", sweep.best_by, ranked)


def completed(config: Config, plugins: Plugins) -> Config:
    """Check the keys against each other, and spell out the defaults that depend on others."""
    sweep = config.sweep
    _check_problem(config.problem, sweep)
    with blaming("sweep.method"):
        count = count_points(config, plugins)
    check_points(count)
    _check_methods(sweep, plugins)
    names = ordered_metrics(sweep.metrics)
    with blaming("sweep.metrics"):
        ranked = [name for name in names if find_metric(name, plugins).sign]
    with blaming("sweep.boundary"):
        for text in sweep.boundary:
            plugins.boundaries(text)
    check_best_by(sweep, ranked)
    update: dict[str, list] = {"seed": sweep.seed or [0], "metrics": names}
    if not sweep.amounts:
        update[RELATIVE] = _default_noise(config.problem)
    return config.model_copy(update={"sweep": sweep.model_copy(update=update)})


def _with_seed_list(sweep: Sweep) -> Sweep:
    if sweep.seeds and sweep.seed:
        raise InputError("sweep.seeds is a count and sweep.seed a list. Give only one of them.")
    if not sweep.seeds:
        return sweep
    check_points(sweep.seeds)
    return sweep.model_copy(update={"seed": list(range(sweep.seeds)), "seeds": None})


def read_toml(path: Path) -> dict[str, Any]:
    lines: list[str] = []
    try:
        lines = re.split(r"\r\n?|\n", decode(path.read_bytes()).replace("\0", ""))
        return tomllib.loads("\n".join(lines))
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from error
    except ValueError as error:
        at = re.search(r"at line (\d+)", str(error))  # Quoting it shows what cannot be seen.
        quoted = f" That line is {lines[int(at[1]) - 1]!r:.100}." if at else ""
        raise InputError(f"{path} is not valid TOML: {error}.{quoted}") from error


def config_name(source: ConfigSource) -> str:
    return "config" if isinstance(source, Mapping) else os.fspath(source)


def config_folder(source: ConfigSource) -> Path:
    """What its paths are relative to."""
    return Path() if isinstance(source, Mapping) else Path(source).parent


def validated(raw: dict[str, Any]) -> Config:
    if type(raw.get("format")) is int and raw["format"] != FORMAT:
        raise InputError(
            f"format is {raw['format']!r}, but this jaxconv reads format {FORMAT}. Upgrade it."
        )
    try:
        return Config.model_validate(raw)
    except pydantic.ValidationError as error:
        problems = sorted(error.errors(), key=lambda entry: entry["type"] == "missing")
        raise InputError(_explain(problems[0])) from None


def read_config(source: ConfigSource, overrides: Sequence[str]) -> Config:
    """What the config names, with a label on every source and absolute paths."""
    raw = copy.deepcopy(dict(source)) if isinstance(source, Mapping) else read_toml(Path(source))
    with blaming(config_name(source)):
        for text in overrides:
            set_key(raw, *split_override(text))
        config = validated(raw)
        problem = anchored(config.problem, config_folder(source))
        return config.model_copy(
            update={"sweep": _with_seed_list(config.sweep), "problem": problem}
        )
