"""Outputs appear whole or not at all, and never replace an input."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxconv.core.errors import InputError


def check_target(path: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    real = path.resolve()
    for source in inputs:
        nested = source.resolve() in real.parents or real in source.resolve().parents
        if source.exists() and (nested or (path.exists() and path.samefile(source))):
            raise InputError(f"{path} would overwrite the input {source}. Choose another output.")
    if path.is_dir() and not any((path / name).exists() for name in ("zarr.json", ".zarray")):
        raise InputError(f"{path} is a folder. Give the output a file name.")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} exists already. Choose another name, or pass --force.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")


@contextlib.contextmanager
def atomic(path: Path, force: bool = True) -> Iterator[Path]:
    """Yield a scratch path of the same name, and move it into place if all goes well."""
    try:
        with tempfile.TemporaryDirectory(prefix=".jaxconv-", dir=path.parent) as folder:
            scratch = Path(folder) / path.name
            yield scratch
            check_target(path, force)
            if scratch.is_file():
                with scratch.open("r+b") as file:
                    os.fsync(file.fileno())
            if path.is_dir() or (scratch.is_dir() and path.exists()):
                shutil.move(path, f"{scratch}.old")
            os.replace(scratch, path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Check the disk's space and rights."
        ) from error
