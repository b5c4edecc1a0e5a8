"""The run folder: its record, and the parts from which a killed run resumes."""

import contextlib
import importlib.metadata
import json
import platform
import shutil
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np
import tomli_w

from jaxconv.core.errors import InputError
from jaxconv.files.atomic import atomic
from jaxconv.sweeps import hosts
from jaxconv.sweeps.config import Config
from jaxconv.sweeps.points import Group
from jaxconv.sweeps.scenes import relocate

FORMAT = 1
_PATIENCE = 300  # Seconds that a process waits for the first one to start the folder.


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, "utf-8", newline="\n")


def resolved(config: Config, base: Path, folder: Path, dtype: np.dtype) -> dict[str, Any]:
    """The config with every default spelled out, and its paths relative to the folder."""
    raw = config.model_dump(exclude_none=True)
    raw["run"]["dtype"] = dtype.name
    for key in ("scene", "psf", "pair"):
        for entry in raw["problem"][key]:
            entry.setdefault("label", entry.get("source") or entry["observed"])
            for field in set(entry) - {"label"}:
                entry[field] = relocate(entry[field], "psf" in (key, field), base, folder)
    return raw


def _identity(record: dict[str, Any]) -> dict[str, Any]:
    """What determines the results. Where the inputs lie, and what runs them, do not."""
    config = record["config"]
    found = {f"sweep.{key}": value for key, value in config["sweep"].items()}
    return found | {
        "problem": record["problems"],
        "problem.size": config["problem"].get("size"),
        "run.dtype": config["run"]["dtype"],
        "the input files": list(record["inputs"].values()),
    }


def describe_run(
    raw: dict[str, Any], hashes: dict[str, str], devices: Sequence[Any]
) -> dict[str, Any]:
    problem = raw["problem"]

    def content(entry: dict[str, str]) -> list[str]:
        return [
            entry["label"],
            *(v for k, v in entry.items() if k != "label" and "/" not in v and v not in hashes),
        ]

    return {
        "format": FORMAT,
        "config": raw,
        "problems": [content(entry) for key in ("scene", "psf", "pair") for entry in problem[key]],
        "inputs": hashes,
        "versions": {"python": platform.python_version()}
        | {
            name: importlib.metadata.version(name) for name in ("jaxconv", "jax", "jaxlib", "numpy")
        },
        "devices": [device.device_kind for device in devices],
        "processes": jax.process_count(),
    }


def _check(folder: Path, record: dict[str, Any]) -> bool:
    """Whether the folder holds this run already. It raises if it holds anything else."""
    path = folder / "run.json"
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the run.")
    foreign = folder.is_dir() and any(
        not entry.name.startswith(".jaxconv") for entry in folder.iterdir()
    )
    if not path.exists():
        if foreign:
            raise InputError(f"{folder} is not empty, and is not a run folder. Choose a new one.")
        return False
    try:
        stored = json.loads(path.read_text("utf-8"))
        theirs = _identity(stored) if stored["format"] == FORMAT else None
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged, or is not a run's record. Choose a new folder."
        ) from error
    if theirs is None:
        raise InputError(
            f"{folder} has format {stored['format']}, and this jaxconv reads {FORMAT}. Upgrade it."
        )
    if changed := [key for key, value in _identity(record).items() if theirs.get(key) != value]:
        raise InputError(
            f"{folder} holds a run of another config ({changed[0]} differs). Choose a new folder."
        )
    return True


@contextlib.contextmanager
def opened(folder: Path, record: dict[str, Any]) -> Iterator[None]:
    """Start the folder, or confirm that it is this run's, and hold it against other runs."""
    if not hosts.is_leader():
        deadline = time.monotonic() + _PATIENCE
        while not (_check(folder, record) and (folder / "parts").is_dir()):
            if time.monotonic() > deadline:
                raise InputError(f"{folder} did not appear. All processes must share that disk.")
            time.sleep(0.1)
        yield
        return
    _check(folder, record)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".jaxconv.lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"Another run is writing to {folder}. Wait for it, or stop it.") from None
    with lock:
        if not _check(folder, record):
            write_text(folder / "run.json", json.dumps(record, indent=1))
        if not (folder / "config.toml").exists():
            write_text(folder / "config.toml", tomli_w.dumps(record["config"]))
        (folder / "parts").mkdir(exist_ok=True)
        yield
        for leftover in folder.glob(".jaxconv-*"):
            shutil.rmtree(leftover, ignore_errors=True)


class Results:
    """Per group, an array of draws × rows × values, which fills up from the folder's parts."""

    def __init__(self, folder: Path, groups: Sequence[Group], width: int) -> None:
        self._parts, self._read = folder / "parts", set[Path]()
        self.values = [np.full((len(g.draws), len(g.rows), width), np.nan) for g in groups]
        self.done = [np.zeros(len(g.draws), bool) for g in groups]
        self.messages: list[dict[int, str]] = [{} for _ in groups]

    def refresh(self) -> bool:
        """Read any new parts, and say whether the run is complete."""
        for path in sorted(set(self._parts.glob("*.npz")) - self._read):
            try:
                with np.load(path, allow_pickle=False) as part:
                    group, draws = int(part["group"]), part["draws"]
                    self.values[group][draws], self.done[group][draws] = part["values"], True
                    self.messages[group] |= dict(
                        zip(draws.tolist(), part["messages"].tolist(), strict=True)
                    )
            except Exception as error:
                raise InputError(
                    f"{path} is damaged. Delete it, and run again to redo it."
                ) from error
            self._read.add(path)
        return all(done.all() for done in self.done)

    def store(
        self, group: int, draws: Sequence[int], values: np.ndarray, messages: Sequence[str]
    ) -> None:
        with atomic(self._parts / f"{group}-{draws[0]}.npz") as scratch:
            np.savez(scratch, group=group, draws=draws, values=values, messages=messages)
