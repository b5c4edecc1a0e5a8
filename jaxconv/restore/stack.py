"""Data as `deblur` sees it: items to restore apart, read a window at a time from any array-like."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxconv.calibration.periodogram import window_slices
from jaxconv.core.arrays import Shape
from jaxconv.core.errors import InputError
from jaxconv.restore.diagnosis import filled, is_smooth_across

Item = tuple[int, ...]  # An index on the axes that are not blurred.
Window = tuple[slice, ...]  # On the blurred axes. A slice that passes an end wraps around.
_MAX_WINDOWS = 4
_BLOCK = 2**21  # Samples that the survey reads at a time.
_SEAM = 2**16  # Samples per line that the test for periodicity reads.


@dataclasses.dataclass(frozen=True)
class Sample:
    """The part of the data that choices rest on: a stack of windows and their weights."""

    windows: np.ndarray
    weights: np.ndarray
    shape: Shape  # Of a whole item.
    scale: float  # The data's largest magnitude.
    periodic: bool  # Whether it is smooth across its opposite edges.

    @property
    def is_whole(self) -> bool:
        return self.windows.shape[1:] == self.shape


def working_dtype(dtype: np.dtype) -> np.dtype:
    """float32 where that holds every value, else the widest float that JAX has on."""
    if dtype.kind not in "biuf":
        raise InputError(f"The data must be an array of real numbers, not of {dtype}.")
    single = dtype.itemsize <= (4 if dtype.kind == "f" else 2)
    return np.dtype(np.float32 if single else jax.dtypes.canonicalize_dtype(float))


def aligned(array: Any, name: str, shape: Shape, axes: Shape) -> Any:
    """A mask or weights in the data's shape. They may be given for the blurred axes alone."""
    if array is None or np.shape(array) == shape:
        return np.asarray(array) if isinstance(array, list | jax.Array) else array
    array = array if hasattr(array, "dask") else np.asarray(array)
    if array.shape == tuple(shape[i] for i in axes):
        array = array.reshape([n if i in axes else 1 for i, n in enumerate(shape)])
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(
            f"The {name} has shape {array.shape}. Give it the data's, {shape}."
        ) from None


def _take(array: Any, index: tuple) -> Any:
    for axis, (where, n) in enumerate(zip(index, array.shape, strict=True)):
        if isinstance(where, slice) and (where.start < 0 or where.stop > n):
            halves = slice(where.start % n, n), slice(0, where.stop % n or n)
            parts = [_take(array, (*index[:axis], half, *index[axis + 1 :])) for half in halves]
            return np.concatenate(parts, sum(isinstance(i, slice) for i in index[:axis]))
    return array[index]


@dataclasses.dataclass(frozen=True)
class Stack:
    data: Any
    axes: Shape  # The blurred axes, in order.
    dtype: np.dtype
    mask: Any = None
    weights: Any = None
    saturation: float | None = None
    decode: Callable[[np.ndarray], np.ndarray] | None = None  # From stored values to intensities.

    @property
    def shape(self) -> Shape:
        return tuple(self.data.shape[i] for i in self.axes)

    def items(self) -> list[Item]:
        return list(np.ndindex(*(n for i, n in enumerate(self.data.shape) if i not in self.axes)))

    def index(self, item: Item, window: Window) -> tuple:
        parts = iter(item), iter(window)
        return tuple(next(parts[i in self.axes]) for i in range(len(self.data.shape)))

    def cut(self, item: Item, window: Window) -> list[Any]:
        """A window of the data, the mask and the weights. For dask arrays it is lazy."""
        index = self.index(item, window)
        return [
            None if a is None else _take(a, index) for a in (self.data, self.mask, self.weights)
        ]

    def prepare(self, data: Any, mask: Any, weights: Any) -> tuple[np.ndarray, np.ndarray, int]:
        """What `cut` gave, with zeros at unusable samples, its weights, and its count of NaN."""
        b = np.asarray(data).astype(self.dtype, copy=False)
        w = np.ones_like(b) if weights is None else np.array(weights, self.dtype)
        if weights is not None and not (np.isfinite(w) & (w >= 0)).all():
            raise InputError("weights must be finite and not negative. Use 0 to ignore a sample.")
        if mask is not None:
            w *= np.asarray(mask) == 0
        if self.saturation is not None:
            w *= ~(b >= self.saturation)
        finite, missing = np.isfinite(b), 0
        if not (finite.all() and w.all()):
            missing = int((~finite & (w > 0)).sum())
            b, w = np.where(finite & (w > 0), b, 0), w * finite
        return self.decode(b) if self.decode else b, w, missing

    def load(self, item: Item, window: Window) -> tuple[np.ndarray, np.ndarray]:
        return self.prepare(*self.cut(item, window))[:2]

    def blocks(self) -> list[Window]:
        size = list(self.shape)
        while math.prod(size) > _BLOCK:
            axis = int(np.argmax(size[:-1])) if max(size[:-1], default=1) > 1 else -1
            size[axis] = (size[axis] + 1) // 2
        lines = [
            [slice(i, min(i + m, n)) for i in range(0, n, m)]
            for n, m in zip(self.shape, size, strict=True)
        ]
        return list(itertools.product(*lines))

    def _wraps(self, item: Item) -> bool:
        side = round(_SEAM ** (1 / max(len(self.shape) - 1, 1)))
        middle = [slice(max((n - side) // 2, 0), min((n + side) // 2, n)) for n in self.shape]
        for axis, n in enumerate(self.shape):
            if n < 16 or math.prod(self.shape) // n < 32:
                return False
            seam = filled(*self.load(item, (*middle[:axis], slice(-8, 8), *middle[axis + 1 :])))
            if not is_smooth_across(np.moveaxis(seam, axis, 0)):
                return False
        return True

    def survey(self, items: Sequence[Item], taps: Shape) -> Sample:
        """Read the items once, and keep a few windows of those that are not constant."""
        ranges: dict[Item, tuple[float, float]] = {}
        missing = 0
        for item, window in itertools.product(items, self.blocks()):
            b, w, count = self.prepare(*self.cut(item, window))
            missing += count
            if w.any():
                low, high = ranges.get(item, (np.inf, -np.inf))
                ranges[item] = min(low, b.min()), max(high, b.max())
        if not ranges:
            raise InputError("Every sample is NaN or masked. In a mask, true marks a bad sample.")
        if missing:
            warnings.warn(f"Masked {missing} NaN or infinite sample(s).", stacklevel=4)
        lively = [item for item, (low, high) in ranges.items() if low < high] or list(ranges)
        lively = lively[:: math.ceil(len(lively) / _MAX_WINDOWS)]
        for most in (
            _MAX_WINDOWS // len(lively),
            16 * _MAX_WINDOWS,
        ):  # Look further if all is flat.
            places = itertools.product(lively, window_slices(self.shape, taps, most))
            loaded = (self.load(*place) for place in places)
            useful = ((b, w) for b, w in loaded if w.any() and np.ptp(b[w > 0]) > 0)
            if found := list(itertools.islice(useful, _MAX_WINDOWS)):
                break
        found = found or [self.load(lively[0], window_slices(self.shape, taps, 1)[0])]
        windows, weights = map(np.stack, zip(*found, strict=True))
        scale = float(np.abs(list(ranges.values())).max()) or 1.0
        return Sample(windows, weights, self.shape, scale, all(map(self._wraps, lively)))
