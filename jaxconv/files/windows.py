"""Arrays that are read a window at a time, and views of them. All can be sent to a worker."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Box = tuple[slice, ...]  # A slice for each axis, within bounds, not empty and with no step.


def split_index(index: Any, shape: Sequence[int]) -> tuple[Box, tuple]:
    """The box that an index of integers and slices touches, and the index within that box."""
    parts = list(index) if isinstance(index, tuple) else [index]
    gap = next((i for i, part in enumerate(parts) if part is Ellipsis), len(parts))
    before, after = parts[:gap], parts[gap + 1 :]
    parts = before + [slice(None)] * (len(shape) - len(before) - len(after)) + after
    box: list[slice] = []
    within: list[Any] = []
    for part, n in zip(parts, shape, strict=True):
        if not isinstance(part, slice):
            start = range(n)[operator.index(part)]
            box.append(slice(start, start + 1))
            within.append(0)
        elif taken := range(n)[part]:
            box.append(slice(min(taken[0], taken[-1]), max(taken[0], taken[-1]) + 1))
            within.append(slice(None, None, taken.step))
        else:
            box.append(slice(0, 1))
            within.append(slice(0))
    return tuple(box), tuple(within)


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


@dataclasses.dataclass(frozen=True)
class OnDemand:
    """An array-like that takes integers and slices, given a function that reads a box."""

    read: Callable[[Box], Any]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        box, within = split_index(index, self.shape)
        return np.asarray(self.read(box))[within]


def _read_transposed(array: Any, order: Sequence[int], box: Box) -> np.ndarray:
    return array[tuple(box[i] for i in np.argsort(order))].transpose(order)


def transposed(array: Any, order: Sequence[int]) -> Any:
    if isinstance(array, np.ndarray):
        return array.transpose(order)
    shape = tuple(array.shape[i] for i in order)
    return OnDemand(functools.partial(_read_transposed, array, order), shape, array.dtype)


def _read_flipped(array: Any, axis: int, box: Box) -> np.ndarray:
    n, part = array.shape[axis], box[axis]
    return np.flip(
        array[(*box[:axis], slice(n - part.stop, n - part.start), *box[axis + 1 :])], axis
    )


def flipped(array: Any, axis: int) -> OnDemand:
    return OnDemand(functools.partial(_read_flipped, array, axis), array.shape, array.dtype)


def _read_mapped(array: Any, function: Callable, whole: int | None, box: Box) -> np.ndarray:
    taken = [slice(None) if i == whole else part for i, part in enumerate(box[: len(array.shape)])]
    values = function(array[tuple(taken)])
    rest = (part if i in (whole, len(taken)) else slice(None) for i, part in enumerate(box))
    return values[tuple(rest)]


def mapped(array: Any, function: Callable, whole: int | None = None) -> OnDemand:
    """`function` of each sample, or of each line along the axis `whole`. It may add a last axis."""
    line = [n if i == whole else 1 for i, n in enumerate(array.shape)]
    probe = function(np.zeros(line, array.dtype))
    shape = (*array.shape, *probe.shape[len(line) :])
    return OnDemand(functools.partial(_read_mapped, array, function, whole), shape, probe.dtype)


def gather(read: Callable[[tuple[int, ...]], Any], box: Box, leading: int, dtype: Any) -> Any:
    """Fill a box plane by plane. `read` takes an index on the leading axes."""
    block = np.empty(box_shape(box), dtype)
    for place in np.ndindex(*block.shape[:leading]):
        block[place] = read(tuple(part.start + i for part, i in zip(box, place, strict=False)))
    return block


def _read_stacked(parts: Sequence[Any], box: Box) -> np.ndarray:
    return gather(lambda index: parts[index[0]][box[1:]], box, 1, parts[0].dtype)


def stacked(parts: Sequence[Any]) -> OnDemand:
    shape = (len(parts), *parts[0].shape)
    return OnDemand(functools.partial(_read_stacked, parts), shape, parts[0].dtype)


@dataclasses.dataclass(frozen=True)
class Reordered:
    """An array that is written in one order of axes, and stored as that transposed by `order`."""

    stored: Any
    order: Sequence[int]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored.shape[i] for i in np.argsort(self.order))

    @property
    def dtype(self) -> np.dtype:
        return self.stored.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        return transposed(self.stored, np.argsort(self.order).tolist())[index]

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        box = split_index(index, self.shape)[0]
        block = np.reshape(values, box_shape(box)).transpose(self.order)
        self.stored[tuple(box[i] for i in self.order)] = block
