"""Windows of an uncompressed array on disk.

A memory map would count every page that it touches as resident, and crash on a full disk.
"""

import contextlib
import dataclasses
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.files.windows import Box, box_shape, split_index

_INTERPRETER = uuid.uuid4().hex


def _this_process() -> tuple[str, int]:
    """Unlike a host's name and a process number, this differs between containers too."""
    return _INTERPRETER, os.getpid()


@dataclasses.dataclass(frozen=True)
class RawArray:
    """An array in C order, `offset` bytes into a file."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def _runs(self, box: Box, block: np.ndarray) -> Iterator[tuple[int, Any]]:
        """The position of each stretch that is contiguous on disk, and its part of the block."""
        lines = [range(part.start, part.stop) for part in box]
        split = max((i for i, line in enumerate(lines) if len(line) < self.shape[i]), default=0)
        corner = np.ix_(*lines[:split], *([line.start] for line in lines[split:]))
        starts = np.ravel_multi_index(corner, self.shape).ravel() * self.dtype.itemsize
        return zip(
            (self.offset + starts).tolist(), block.reshape(len(starts), -1).view("B"), strict=True
        )

    def __getitem__(self, index: Any) -> np.ndarray:
        box, within = split_index(index, self.shape)
        block = np.empty(box_shape(box), self.dtype)
        with self.path.open("rb") as file:
            for position, run in self._runs(box, block):
                file.seek(position)
                if file.readinto(run) < len(run):
                    raise InputError("It is truncated. Copy or export it again.")
        return block[within]

    def store(self, box: Box, block: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            for position, run in self._runs(box, np.ascontiguousarray(block, self.dtype)):
                file.seek(position)
                file.write(run)


@dataclasses.dataclass(frozen=True)
class RawOutput:
    """A raw array that many workers fill, though only the process that made it opens its file.

    Neighbouring tiles share blocks of the file. A network file system writes whole blocks back
    from each host's cache, so one host could undo what another wrote. Workers therefore leave
    each window in a file of its own, and the owner copies those in.
    """

    array: RawArray
    owner: tuple[str, int] = dataclasses.field(default_factory=_this_process)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        box = split_index(index, self.shape)[0]
        block = np.reshape(values, box_shape(box))
        if self.owner == _this_process():
            self.array.store(box, block)
            return
        unfinished = self.array.path.with_name(uuid.uuid4().hex)  # A task may run twice at once.
        with unfinished.open("wb") as file:
            np.save(file, block)
        unfinished.replace(unfinished.with_name("-".join(str(p.start) for p in box) + ".window"))

    def __getitem__(self, index: Any) -> np.ndarray:
        self.collect()
        return self.array[index]

    def collect(self) -> None:
        for path in sorted(self.array.path.parent.glob("*.window")):
            block, starts = np.load(path), map(int, path.stem.split("-"))
            box = tuple(slice(i, i + n) for i, n in zip(starts, block.shape, strict=True))
            self.array.store(box, block)
            path.unlink()


@contextlib.contextmanager
def filling(array: RawArray) -> Iterator[RawOutput]:
    """`array` must lie in a folder of its own, as the scratch file of an output does."""
    output = RawOutput(array)
    yield output
    output.collect()
