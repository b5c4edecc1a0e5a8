"""`run.json`: what a run was made from, and whether another config is the same run."""

import dataclasses
import importlib.metadata
import json
import platform
from pathlib import Path
from typing import Any

import jax

from jaxconv.core.devices import find_devices
from jaxconv.core.errors import InputError
from jaxconv.sweeps import sources
from jaxconv.sweeps.points import LeftOut
from jaxconv.sweeps.schema import Config, PsfSource, Source
from jaxconv.sweeps.study import Study

FORMAT = 3
# Format 3 is format 2 with these keys in its config. A run that leaves them at their defaults is
# written in format 2, so that earlier releases still open it.
_FORMAT_3_KEYS = {
    "problem": ("view", "colour", "simulate", "downsample", "frames", "make", "tune_on"),
    "sweep": ("bsnr", "peak", "impulse", "likelihood", "history"),
}
# Folders of the releases 0.1.0 and 0.1.1 have rows for these rules alone. They stay so: their
# tables must not change on opening, and format 1 knows a point by its position.
_EARLY_RULES = {
    "tikhonov": ("gcv", "discrepancy", "upre", "lcurve"),
    "cgls": ("discrepancy",),
    "gmres": ("discrepancy",),
}
Record = dict[str, Any]


def _written(config: Config) -> tuple[dict[str, Any], int]:
    """The config as plain data, and the lowest format that holds it."""
    raw, defaults = config.model_dump(exclude_none=True), Config(format=1).model_dump()
    needs_3 = any(entry.level for entry in config.problem.psf)
    for table, keys in _FORMAT_3_KEYS.items():
        for key in keys:
            if raw[table].get(key) == defaults[table][key]:
                raw[table].pop(key, None)
            else:
                needs_3 = True
    return raw, 3 if needs_3 else 2


def _own_level(entry: Source) -> list[str]:
    return [json.dumps(entry.level)] if isinstance(entry, PsfSource) and entry.level else []


def describe(study: Study, folder: Path) -> Record:
    """Its config has the defaults spelled out, and paths that are relative to the folder."""
    config, content = study.config, study.loader.content
    problem = config.problem
    moved = config.model_copy(update={"problem": sources.relative(problem, folder)})
    raw, version = _written(moved)
    raw["run"]["dtype"] = study.dtype.name
    problems = [
        {"kind": key, "label": entry.label, "content": [content(entry.source), *_own_level(entry)]}
        for key in sources.SOURCE_KEYS
        for entry in getattr(problem, key)
    ] + [
        {"kind": "pair", "label": p.label, "content": [*map(content, (p.truth, p.observed, p.psf))]}
        for p in problem.pair
    ]
    hashes = study.loader.hashes.items()
    packages = ("jaxconv", "jax", "jaxlib", "numpy")
    return {
        "format": version,
        "first_format": version,
        "config": raw,
        "problems": problems,
        "inputs": {sources.relative_source(text, folder): digest for text, digest in hashes},
        "plugins": study.plugins.hashes,
        "versions": {"python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in packages},
        "devices": [device.device_kind for device in find_devices(config.run.device)],
        "processes": jax.process_count(),
        "earlier": [],
        "left_out": [],
    }


@dataclasses.dataclass(frozen=True)
class Stored:
    """A folder's record, and its config with absolute paths. Keys that it lacks get defaults."""

    folder: Path
    record: Record
    config: Config

    @property
    def left_out(self) -> LeftOut:
        sweep = self.config.sweep
        pairs = ([method, rule] for method in sweep.method for rule in sweep.rule)
        undefined = [pair for pair in pairs if pair[1] not in _EARLY_RULES.get(pair[0], ())]
        return self.record.get("left_out", undefined)

    def refusal(self, what: str, remedy: str = "Choose a new folder.") -> InputError:
        return InputError(f"{self.folder} holds a run of another config ({what}). {remedy}")


def read_record(folder: Path) -> Stored | None:
    """None if the folder is new or empty. It raises if it holds anything but a run."""
    path = folder / "run.json"
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the run.")
    # In this order, because another process may be starting the folder right now.
    used = folder.is_dir() and any(not p.name.startswith(".jaxconv") for p in folder.iterdir())
    if not path.exists():
        if used:
            raise InputError(f"{folder} is not empty, and is not a run folder. Choose a new one.")
        return None
    try:
        record = json.loads(path.read_text("utf-8"))
        if record["format"] in range(1, FORMAT + 1):
            config = Config.model_validate(record["config"])
            problem = sources.absolute(config.problem, folder)
            return Stored(folder, record, config.model_copy(update={"problem": problem}))
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged, or is not a run's record. Choose a new folder."
        ) from error
    raise InputError(
        f"{folder} has format {record['format']}, and this jaxconv reads {FORMAT}. Upgrade it."
    )


def _contents(record: Record) -> set[tuple]:
    return {(entry["kind"], *entry["content"]) for entry in record["problems"]}


def _axes(record: Record) -> dict[str, Any]:
    """What decides which points there are. Their order, labels and paths do not."""
    config = Config.model_validate(record["config"])
    sweep, ways = config.sweep, ("simulate", "downsample", "frames", "make")
    axes = {f"sweep.{key}": set(values) for key, values in sweep if isinstance(values, list)}
    options = {
        f"sweep.options.{method}.{key}": set(values)
        for method, table in sweep.options.items()
        for key, values in table.items()
    }
    axes |= {f"problem.{key}": set(getattr(config.problem, key)) for key in ways}
    return axes | options | {"problem": _contents(record)}


def check_same_run(stored: Stored, record: Record, extend: bool) -> None:
    """Raise unless the stored points hold for this record and, without `extend`, are all of it."""
    old, contents = stored.record, _contents(record)
    for table, key in [("problem", key) for key in ("size", "view", "colour")] + [("run", "dtype")]:
        if old["config"][table].get(key) != record["config"][table].get(key):
            raise stored.refusal(f"{table}.{key} differs")
    labels = {(entry["kind"], entry["label"]) for entry in record["problems"]}
    for entry in old["problems"]:
        gone = (entry["kind"], *entry["content"]) not in contents
        if gone and (extend or (entry["kind"], entry["label"]) in labels):
            raise stored.refusal(f"the input files or models differ, at {entry['label']}")
    for name, digest in old["plugins"].items():
        if record["plugins"].get(name, digest) != digest:
            raise stored.refusal(
                f"the plugin {name}.py has changed",
                "Choose a new folder, or restore that file and put new code in another.",
            )
    theirs, ours = _axes(old), _axes(record)
    changed = [key for key in ours | theirs if theirs.get(key) != ours.get(key)]
    if changed and not extend:
        raise stored.refusal(
            f"{changed[0]} differs", "Pass --extend to add to it, or choose a new folder."
        )


def succeeding(stored: Stored, new: Record) -> Record:
    """The record that replaces one. It keeps the versions and devices of the earlier points."""
    old = stored.record
    ran_on = {key: old[key] for key in ("versions", "devices", "processes")}
    known = ran_on in old["earlier"] or ran_on.items() <= new.items()
    return new | {
        "first_format": old["first_format"],
        "left_out": stored.left_out,
        "plugins": old["plugins"] | new["plugins"],
        "earlier": old["earlier"] if known else [*old["earlier"], ran_on],
    }
