"""An output file that is filled a window at a time, and appears only when it is whole."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxconv
from jaxconv.core.errors import InputError
from jaxconv.files.atomic import atomic
from jaxconv.files.dataset import Dataset
from jaxconv.files.formats import convert, format_of, storage, writing


@dataclasses.dataclass(frozen=True)
class Gamma:
    """The sRGB curve, for values from 0 to `white`. It is odd, so overshoots survive."""

    white: float

    def decode(self, stored: np.ndarray) -> np.ndarray:
        v = np.abs(stored) / self.white
        return np.sign(stored) * np.where(v <= 0.04045, v / 12.92, ((v + 0.055) / 1.055) ** 2.4)

    def encode(self, light: np.ndarray) -> np.ndarray:
        v = np.abs(light)
        return (
            np.sign(light)
            * self.white
            * np.where(v <= 0.0031308, v * 12.92, 1.055 * v ** (1 / 2.4) - 0.055)
        )


@dataclasses.dataclass(frozen=True)
class Sink:
    """Stores a window, and returns the number of samples clipped. It can be sent to a worker."""

    array: Any
    factor: float
    gamma: Gamma | None = None

    def __call__(self, index: tuple, values: np.ndarray) -> int:
        values = self.gamma.encode(values) if self.gamma else values
        self.array[index], clipped = convert(values, self.array.dtype, self.factor)
        return clipped


def record(command: str, **settings: Any) -> str:
    """One line of ASCII JSON, which every header can hold as text."""
    return json.dumps({"jaxconv": jaxconv.__version__, "command": command, **settings})


@contextlib.contextmanager
def open_output(
    path: Path,
    source: Dataset,
    working: np.dtype,
    wanted: str | None,
    note: str,
    force: bool,
    chunks: tuple[int, ...] | None = None,
) -> Iterator[Sink]:
    """With `chunks`, windows go straight to the disk. Otherwise they gather in memory."""
    entry = format_of(path)
    if chunks and not entry.create:
        raise InputError(
            f"{entry.name} cannot be written in tiles. Write a .tif, .zarr or .npy file."
        )
    dtype, factor = storage(entry, source.data, working, wanted)
    with atomic(path, force) as scratch:
        if chunks and entry.create:
            dtype = np.dtype("B") if dtype.kind == "b" else dtype
            with writing(path, entry):
                array = entry.create(scratch, source, dtype, chunks, note)
            yield Sink(array, factor)
        else:
            sink = Sink(np.zeros(source.data.shape, dtype), factor)
            yield sink
            with writing(path, entry):
                entry.write(scratch, dataclasses.replace(source, data=sink.array), note)
