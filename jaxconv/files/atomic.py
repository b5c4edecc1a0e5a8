"""Outputs appear whole or not at all, and never replace an input."""

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxconv.core.errors import InputError

_REMEDIES = {
    errno.ELOOP: "A symbolic link on its path leads back to itself. Mend or remove the link.",
    errno.ENAMETOOLONG: "Its name is too long for the file system. Shorten it.",
    errno.ENOTDIR: "A part of its path is a file, not a folder. Check the path.",
    errno.EACCES: "Permission denied. Check the rights to its folder.",
}


def status(path: Path) -> os.stat_result | None:
    """What is at `path`, or None if nothing is. A path that cannot exist is an InputError."""
    try:
        return path.stat()
    except FileNotFoundError:
        return None
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, f"{error.strerror}. Check the path.")
        raise InputError(f"Cannot use {path}: {remedy}") from error


def is_zarr(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zarray", ".zgroup"))


class Inputs:
    """Files that no output may replace, indexed so that a check does not grow with their number."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._by_identity: dict[tuple[int, int], Path] = {}
        self._by_place: dict[Path, Path] = {}
        self._by_folder: dict[Path, Path] = {}
        for path in paths:
            with contextlib.suppress(OSError):  # Reading it will say what is wrong.
                found, real = path.stat(), Path(os.path.realpath(path))
                self._by_identity[found.st_dev, found.st_ino] = self._by_place[real] = path
                self._by_folder.update(dict.fromkeys(real.parents, path))

    def harmed_by(self, target: Path) -> Path | None:
        """The input that `target` is, contains or lies inside."""
        found, real = status(target), Path(os.path.realpath(target))
        same = self._by_identity.get((found.st_dev, found.st_ino)) if found else None
        around = (self._by_place[folder] for folder in real.parents if folder in self._by_place)
        return same or self._by_folder.get(real) or next(around, None)


def check_target(path: Path, force: bool, inputs: Inputs | Iterable[Path] = ()) -> None:
    """Refuse an output that cannot or must not be written. For many, build `Inputs` once."""
    inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
    if source := inputs.harmed_by(path):
        raise InputError(f"{path} would overwrite the input {source}. Choose another output.")
    if path.is_dir() and not is_zarr(path):
        raise InputError(f"{path} is a folder. Give the output a file name.")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} exists already. Choose another name, or pass --force.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"The folder {path.parent} cannot be written to. Check its rights.")


@contextlib.contextmanager
def output_folder(path: Path) -> Iterator[None]:
    """Make the folder for several outputs. If it is new and stays empty, it is removed again."""
    is_new = status(path) is None
    if not is_new and not path.is_dir():
        raise InputError(f"{path} is a file. For several inputs, make the output a folder.")
    try:
        path.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {path}: {error.strerror}. "
            "Check that the folder above it exists and can be written to."
        ) from error
    try:
        yield
    finally:
        if is_new and not any(path.iterdir()):
            path.rmdir()


@contextlib.contextmanager
def scratch_for(path: Path) -> Iterator[Path]:
    """Yield a path of the same name in a folder beside it, which is removed afterwards."""
    try:
        with tempfile.TemporaryDirectory(prefix=".jaxconv-", dir=path.parent) as folder:
            yield Path(folder) / path.name
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Check the disk's space and rights."
        ) from error


@contextlib.contextmanager
def atomic(path: Path, force: bool = True) -> Iterator[Path]:
    """Yield a scratch path of the same name, and move it into place if all goes well."""
    with scratch_for(path) as scratch:
        yield scratch
        check_target(path, force)
        if scratch.is_file():
            with scratch.open("r+b") as file:
                os.fsync(file.fileno())
        if path.is_dir() or (scratch.is_dir() and path.exists()):
            shutil.move(path, scratch.with_name(".replaced"))
        os.replace(scratch, path)
