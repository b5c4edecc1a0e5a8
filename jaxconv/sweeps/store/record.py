"""`run.json`: what a run was made from, and whether another config is the same run."""

import dataclasses
import importlib.metadata
import json
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import pydantic

from jaxconv.core.devices import find_devices
from jaxconv.core.errors import InputError
from jaxconv.sweeps import sources
from jaxconv.sweeps.points import digest
from jaxconv.sweeps.schema import Config, PsfSource, Source
from jaxconv.sweeps.study import Study

FORMAT = 4


class Machine(pydantic.BaseModel):
    versions: dict[str, str]
    devices: list[str]
    processes: int


class Content(pydantic.BaseModel):
    """What one of the config's sources or pairs held: hashes of arrays, and models' texts."""

    kind: str
    label: str
    content: list[str]

    @property
    def identity(self) -> tuple[str, ...]:
        return self.kind, *self.content


class Record(Machine):
    format: int = FORMAT
    config: dict[str, Any]  # With the defaults spelled out, and paths relative to the folder.
    problems: list[Content]
    inputs: dict[str, str]  # The hash of each array.
    plugins: dict[str, str]
    # The rest carries over from run to run.
    first_hashes: dict[str, str]  # As of `Definitions`.
    earlier: list[Machine] = []
    left_out: list[list[str]] = []
    blank_settings: bool = False  # Whether results.csv leaves unused settings empty.

    @property
    def key(self) -> str:
        """A hash that changes when the run is extended."""
        points = self.config["problem"], self.config["sweep"], self.plugins
        return digest(json.dumps(points, sort_keys=True))


@dataclasses.dataclass(frozen=True)
class Stored:
    """A folder's record, and its config with absolute paths."""

    folder: Path
    record: Record
    config: Config


def refusal(folder: Path, what: str, remedy: str = "Choose a new folder.") -> InputError:
    return InputError(f"{folder} holds a run of another config ({what}). {remedy}")


def stored_config(raw: Mapping[str, Any], folder: Path) -> Config:
    config = Config.model_validate(raw)
    return config.model_copy(update={"problem": sources.absolute(config.problem, folder)})


def _own_level(entry: Source) -> list[str]:
    return [json.dumps(entry.level)] if isinstance(entry, PsfSource) and entry.level else []


def contents(study: Study) -> list[Content]:
    problem, content = study.config.problem, study.loader.content
    return [
        Content(kind=key, label=entry.label, content=[content(entry.source), *_own_level(entry)])
        for key in sources.SOURCE_KEYS
        for entry in getattr(problem, key)
    ] + [
        Content(
            kind="pair",
            label=str(pair.label),
            content=[*map(content, (pair.truth, pair.observed, pair.psf))],
        )
        for pair in problem.pair
    ]


def describe(study: Study, paths: Mapping[str, str]) -> Record:
    """`paths` has the text that the folder keeps for each source that is a file."""
    config, definitions = study.config, study.definitions
    problem = sources.moved(config.problem, lambda text, _: paths.get(text, text))
    raw = config.model_copy(update={"problem": problem}).model_dump(exclude_none=True)
    raw["run"]["dtype"] = study.dtype.name
    packages = ("jaxconv", "jax", "jaxlib", "numpy")
    return Record(
        config=raw,
        problems=contents(study),
        inputs={paths.get(text, text): own for text, own in study.loader.hashes.items()},
        plugins=definitions.plugins.hashes,
        first_hashes=definitions.noted(config.sweep.metrics),
        versions={"python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in packages},
        devices=[device.device_kind for device in find_devices(config.run.device)],
        processes=jax.process_count(),
    )


def _axes(config: Config, record: Record) -> dict[str, set]:
    """What decides which points there are. Their order, labels and paths do not."""
    sweep, problem = config.sweep, config.problem
    axes = {f"sweep.{key}": values for key, values in sweep if isinstance(values, list)}
    for method, table in sweep.options.items():
        axes |= {f"sweep.options.{method}.{key}": values for key, values in table.items()}
    axes |= {f"problem.{k}": v for k, v in (problem.imaging | {"make": problem.make}).items()}
    axes["problem"] = [entry.identity for entry in record.problems]
    return {key: set(values) for key, values in axes.items()}


def edited_plugins(old: Record, new: Record) -> list[str]:
    return [f"{name}.py" for name, was in old.plugins.items() if new.plugins.get(name, was) != was]


def check_same_run(stored: Stored, record: Record, extend: bool) -> None:
    """Raise unless the stored points hold for this record and, without `extend`, are all of it."""
    folder, old, config = stored.folder, stored.record, Config.model_validate(record.config)
    for table, key in [("problem", key) for key in ("size", "view", "colour")] + [("run", "dtype")]:
        if getattr(getattr(stored.config, table), key) != getattr(getattr(config, table), key):
            raise refusal(folder, f"{table}.{key} differs")
    held = {entry.identity for entry in record.problems}
    labels = {(entry.kind, entry.label) for entry in record.problems}
    for entry in old.problems:
        if entry.identity not in held and (extend or (entry.kind, entry.label) in labels):
            raise refusal(folder, f"the input files or models differ, at {entry.label}")
    if extend:
        return
    if edited := edited_plugins(old, record):
        raise refusal(
            folder,
            f"the plugin {edited[0]} has changed",
            "Pass --extend to compute its points again and keep the others.",
        )
    theirs, ours = _axes(stored.config, old), _axes(config, record)
    if changed := [key for key in ours | theirs if theirs.get(key) != ours.get(key)]:
        raise refusal(
            folder, f"{changed[0]} differs", "Pass --extend to add to it, or choose a new folder."
        )


def succeeding(old: Record, new: Record) -> Record:
    """The record that replaces one. It keeps the versions and devices of the earlier points."""
    before, now = (Machine.model_validate(record.model_dump()) for record in (old, new))
    update = {
        "plugins": old.plugins | new.plugins,
        "earlier": old.earlier if before in (*old.earlier, now) else [*old.earlier, before],
        "left_out": old.left_out,
        "blank_settings": old.blank_settings,
    }
    return new.model_copy(update=update)
