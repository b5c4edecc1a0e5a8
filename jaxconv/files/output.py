"""An output file that is filled a window at a time, and appears only when it is whole."""

import contextlib
import dataclasses
import json
import math
import os
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxconv
from jaxconv.core.errors import InputError
from jaxconv.files.atomic import atomic, scratch_for
from jaxconv.files.dataset import Dataset
from jaxconv.files.formats import Format, loss_notice, writable_format, writing
from jaxconv.files.metadata import Recording
from jaxconv.files.raw import RawArray, RawOutput
from jaxconv.files.storage import Storage
from jaxconv.files.windows import Reordered

_REHEARSED = 5  # Rows and columns of a trial output. Fewer could be taken for colours.
_LONGEST = {"JPEG": 65500, "PNG": 10**6}  # Samples along an axis, in libjpeg and libpng.
_LARGEST = {"MAT": 2**31}  # Bytes in a variable.
_UNCOMPRESSED = ("TIFF", "NPY", "NPZ", "MAT")


@dataclasses.dataclass(frozen=True)
class Sink:
    """Stores a window, and returns the number of samples clipped. It can be sent to a worker."""

    array: Any
    storage: Storage
    notice: str = ""  # What the format cannot hold, if anything.
    errors: "Sink | None" = None  # For the standard errors, if they are wanted.

    @property
    def factor(self) -> float:
        return self.storage.factor

    def __call__(self, index: tuple, values: np.ndarray) -> int:
        self.array[index], clipped = self.storage.convert(np.asarray(values), index)
        return clipped


def record(command: str, **settings: Any) -> str:
    """One line of ASCII JSON, which every header can hold as text."""
    return json.dumps({"jaxconv": jaxconv.__version__, "command": command, **settings})


def error_path(path: Path, axes: str = "YX") -> Path | None:
    """The second file that takes an output's standard errors. None if it holds them itself."""
    entry = writable_format(path)
    if entry.name == "FITS" or (entry.name == "text" and axes in ("X", "XC", "CX")):
        return None
    stem = re.sub(r"(\.ome)?\.\w+$", "", path.name, flags=re.IGNORECASE)
    ending = ".tif" if entry.dtypes else path.name[len(stem) :]  # PNG and JPEG have no floats.
    return path.with_name(f"{stem}-error{ending}")


def _format(path: Path, tiled: bool) -> Format:
    entry = writable_format(path)
    if tiled and not entry.create:
        raise InputError(
            f"{entry.name} cannot be written in tiles. Write a .tif, .zarr or .npy file."
        )
    return entry


def _blank(source: Dataset, shape: Sequence[int], storage: Storage) -> Dataset:
    """What an output will be, but for its values. It takes no memory."""
    data = np.broadcast_to(np.zeros((), storage.dtype), shape)
    return dataclasses.replace(
        source, data=data, no_data=storage.no_data, flagged=None, variance=None, error=None
    )


def check_output(
    path: Path, source: Dataset, working: np.dtype, wanted: str | None, tiled: bool = False
) -> None:
    """Find out now, by writing a few blank rows and columns, whether a result can be written."""
    entry = _format(path, tiled)
    storage, shape = entry.storage(source, working, wanted), source.data.shape
    size = math.prod(shape) * storage.dtype.itemsize
    if max(shape) > _LONGEST.get(entry.name, math.inf) or size > _LARGEST.get(entry.name, math.inf):
        raise InputError(
            f"{entry.name} cannot hold a shape as large as {shape}. Write a .tif file."
        )
    small = [
        min(n, _REHEARSED) if a in "YX" else n for a, n in zip(source.axes, shape, strict=True)
    ]
    trial = dataclasses.replace(_blank(source, small, storage), positions=None)
    with scratch_for(path) as scratch:
        try:
            with writing(path, entry):
                entry.save(scratch, trial, "")
        except InputError as error:
            raise InputError(str(error).replace(str(tuple(small)), str(shape))) from error
        free = shutil.disk_usage(scratch.parent).free
    if entry.name in _UNCOMPRESSED and 0 < free < size:
        raise InputError(
            f"{path} needs {size / 1e6:.0f} MB, but its disk has {free / 1e6:.0f} MB free. "
            "Make room, or write elsewhere."
        )


@contextlib.contextmanager
def open_draft(
    path: Path, shape: tuple[int, ...], working: np.dtype, on_disk: bool, errors: bool = False
) -> Iterator[Sink]:
    """Holds a result in floats until its type is chosen: in memory, or beside `path`."""
    with contextlib.ExitStack() as stack:
        second = stack.enter_context(open_draft(path, shape, working, on_disk)) if errors else None
        if on_disk:
            scratch = stack.enter_context(scratch_for(path)).absolute().with_name("draft")
            scratch.touch()
            os.truncate(scratch, math.prod(shape) * working.itemsize)
        array = (
            RawOutput(RawArray(scratch, 0, shape, working)) if on_disk else np.zeros(shape, working)
        )
        yield Sink(array, Storage(working), errors=second)


@contextlib.contextmanager
def open_output(
    path: Path,
    source: Dataset,
    working: np.dtype,
    wanted: str | None,
    note: str | Callable[[], str],
    force: bool,
    chunks: tuple[int, ...] | None = None,
    errors: bool = False,
) -> Iterator[Sink]:
    """With `chunks`, windows go straight to the disk. Otherwise they gather in memory.

    A `note` that is a function is called when the file's header is written: at once with `chunks`.
    With `errors` the sink has a second one, which writes to the same file or to `error_path`.
    """
    worded = note if callable(note) else lambda: note
    entry = _format(path, bool(chunks))
    storage = entry.storage(source, working, wanted)
    if chunks and storage.dtype.kind == "b":
        storage = dataclasses.replace(storage, dtype=np.dtype("B"))
    blank = _blank(source, source.data.shape, storage)
    notice = loss_notice(path, blank)
    with contextlib.ExitStack() as filling:
        scratch, beside, within = filling.enter_context(atomic(path, force)), None, None
        if errors and (second := error_path(path, source.axes)):
            linear = dataclasses.replace(source, profile=None, recording=Recording())
            beside = filling.enter_context(
                open_output(second, linear, working, working.name, note, force, chunks)
            )
        elif errors:
            within = Sink(np.zeros(source.data.shape, working), Storage(working))
        if chunks and entry.create:
            layout = entry.lay_out(path, blank)
            order = layout.order or range(len(chunks))
            stored = layout.stored(), tuple(chunks[i] for i in order)
            with writing(path, entry):
                array = filling.enter_context(entry.create(scratch, *stored, worded()))
            yield Sink(Reordered(array, order), storage, notice, beside)
        else:
            sink = Sink(
                np.zeros(source.data.shape, storage.dtype), storage, notice, beside or within
            )
            yield sink
            filled = dataclasses.replace(blank, data=sink.array, error=within and within.array)
            with writing(path, entry):
                entry.save(scratch, filled, worded())
