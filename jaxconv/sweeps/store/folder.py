"""The run folder: finding out what it holds, and taking it over for one run."""

import contextlib
import json
import shutil
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import tomli_w

from jaxconv.core.errors import InputError
from jaxconv.files.atomic import atomic
from jaxconv.sweeps.schema import Config
from jaxconv.sweeps.store.inputs import copy_inputs
from jaxconv.sweeps.store.migration import migration
from jaxconv.sweeps.store.record import FORMAT, Record, Stored, check_same_run

_PATIENCE = 90  # Seconds for a network disk to show a new file. NFS caches a folder for 60.


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, "utf-8", newline="\n")


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged, or is not a run's record. Choose a new folder."
        ) from error


def _read_record(folder: Path) -> dict[str, Any] | None:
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
    with _reading(path):
        raw = json.loads(path.read_text("utf-8"))
        if raw["format"] not in range(1, FORMAT + 1):
            raise InputError(
                f"{folder} has format {raw['format']}, and this jaxconv reads {FORMAT}. Upgrade it."
            )
    return raw


class Folder:
    """A folder as it was found. One of an earlier format is seen as if it had the present one."""

    def __init__(self, path: Path, config: Config | None = None) -> None:
        self.path, self._found = path, _read_record(path)
        with _reading(path / "run.json"):
            self._migration = migration(path, self._found, config) if self._found else None

    @property
    def stored(self) -> Stored | None:
        return self._migration.stored if self._migration else None

    def confirm(self, record: Record) -> None:
        """For the other processes: check that the first one has opened this folder for this run."""
        deadline = time.monotonic() + _PATIENCE
        while not ((seen := _read_record(self.path)) and seen["format"] == FORMAT):
            if time.monotonic() > deadline:
                raise InputError(f"{self.path} did not appear. All processes must share that disk.")
            time.sleep(0.1)
        check_same_run(migration(self.path, seen, None).stored, record, extend=False)

    def convert_parts(self) -> None:
        """Bring them to the present format. The folder must be held."""
        if self._migration:
            self._migration.convert_parts()

    def write(self, record: Record, paths: Mapping[str, str]) -> None:
        """Start the folder, or bring it up to date. It must be held.

        `paths` are those of `stored_paths`.
        """
        self.convert_parts()
        raw = record.model_dump()
        texts = {"run.json": json.dumps(raw, indent=1), "config.toml": tomli_w.dumps(record.config)}
        # run.json makes a folder a run's, so it comes first. Later it comes last, so that a run
        # that is killed in between writes both again.
        for name in reversed(texts) if self._found else texts:
            if self._found != raw or not (self.path / name).exists():
                write_text(self.path / name, texts[name])
        copy_inputs(paths, self.path)
        (self.path / "parts").mkdir(exist_ok=True)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Hold it against other runs."""
        lock_file = self.path / ".jaxconv.lock"
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(lock_file).acquire(timeout=0)
        except filelock.Timeout:
            raise InputError(
                f"Another run is writing to {self.path}. Wait for it, or stop it. If it was "
                f"killed, on a disk that does not then release its lock, delete {lock_file}."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror}. Choose another folder."
            ) from error
        with lock:
            if _read_record(self.path) != self._found:
                raise InputError(f"Another run has just changed {self.path}. Run again.")
            for leftover in list(self.path.rglob(".jaxconv-*")):  # What killed runs were writing.
                shutil.rmtree(leftover, ignore_errors=True)
            yield
