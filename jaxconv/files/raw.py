"""Windows of an uncompressed array on disk.

A memory map would count every page that it touches as resident, and crash on a full disk.
"""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxconv.core.errors import InputError


@dataclasses.dataclass(frozen=True)
class RawArray:
    """Takes an index of one integer or plain slice per axis."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def _box(self, index: tuple) -> list[range]:
        return [
            range(n)[i] if isinstance(i, slice) else range(i, i + 1)
            for i, n in zip(index, self.shape, strict=True)
        ]

    def _runs(self, box: list[range], block: np.ndarray) -> Iterator[tuple[int, Any]]:
        """The position of each stretch that is contiguous on disk, and its part of the block."""
        split = max((i for i, r in enumerate(box) if len(r) < self.shape[i]), default=0)
        corner = np.ix_(*box[:split], *([r.start] for r in box[split:]))
        starts = np.ravel_multi_index(corner, self.shape).ravel() * self.dtype.itemsize
        return zip(
            (self.offset + starts).tolist(), block.reshape(len(starts), -1).view("B"), strict=True
        )

    def __getitem__(self, index: tuple) -> np.ndarray:
        box = self._box(index)
        block = np.empty([len(r) for r in box], self.dtype)
        with self.path.open("rb", buffering=0) as file:
            for position, run in self._runs(box, block):
                file.seek(position)
                if file.readinto(run) < len(run):
                    raise InputError("It is truncated. Copy or export it again.")
        return block[tuple(slice(None) if isinstance(i, slice) else 0 for i in index)]

    def __setitem__(self, index: tuple, block: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            for position, run in self._runs(
                self._box(index), np.ascontiguousarray(block, self.dtype)
            ):
                file.seek(position)
                file.write(run)
