"""From results to stored values: the type, rounding and clipping, and no-data put back."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxconv.core.errors import InputError, check_name
from jaxconv.files.dataset import Dataset, is_no_data
from jaxconv.files.windows import mapped

_DTYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")
_BYTE_LIKE = 300  # Floats up to this are taken for 8-bit values that overshoot.
_UNIT_LIKE = 2  # And floats up to this for values in 0..1.


def _limits(dtype: np.dtype) -> tuple[int, int]:
    return (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)


@dataclasses.dataclass(frozen=True)
class Storage:
    dtype: np.dtype
    factor: float = 1.0  # Applied first. Floats in 0..1 fill a format that has no floats.
    missing: Any = None  # Where the source has no data.
    no_data: float | None = None  # What is stored there.

    def convert(self, values: np.ndarray, index: Any) -> tuple[np.ndarray, int]:
        """The stored form of the window at `index`, and the number of samples that were clipped."""
        if self.no_data is None:
            return self._rounded(values)
        missing = self.missing[index]
        stored, clipped = self._rounded(np.where(missing, np.zeros((), values.dtype), values))
        if self.dtype.kind in "iu":  # A measurement must not be rounded or clipped into no-data.
            inwards = -1 if self.no_data == _limits(self.dtype)[1] else 1
            stored[stored == self.no_data] = int(self.no_data) + inwards
        stored[missing] = self.no_data
        return stored, clipped

    def _rounded(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        dtype = self.dtype
        if dtype.kind in "fc" or (values.dtype == dtype and self.factor == 1):
            if values.dtype.kind == "c" and dtype.kind == "f":
                raise InputError(f"Complex values cannot be stored as {dtype}. Write a .npy file.")
            return values.astype(dtype, copy=False), 0
        if values.dtype.kind == "c" or not np.isfinite(values).all():
            raise InputError(
                f"Complex or NaN values cannot be stored as {dtype}. Write a .npy file."
            )
        low, high = _limits(dtype)
        values = np.rint(values.astype(float if dtype.itemsize > 2 else np.float32) * self.factor)
        clipped = int(np.count_nonzero((values < low) | (values > high)))
        return np.clip(values, low, high).astype(dtype), clipped


def _nearest(no_data: float, dtype: np.dtype) -> float:
    """The no-data value, or what stands for it in a type that cannot hold it."""
    if dtype.kind in "fc":
        return math.nan if abs(no_data) > float(np.finfo(dtype).max) * (1 + 1e-7) else no_data
    low, high = _limits(dtype)
    return low if math.isnan(no_data) else int(min(max(no_data, low), high))


def plan_storage(
    source: Dataset,
    working: np.dtype,
    wanted: str | None,
    name: str,
    allowed: tuple[str, ...] | None,
    integers: bool,
) -> Storage:
    """How a format stores results from this source. The last three are fields of its `Format`."""
    data, missing = source.data, None
    if source.no_data is not None:
        missing = mapped(data, functools.partial(is_no_data, no_data=source.no_data))

    def largest() -> float:
        valid = np.isfinite(data) if missing is None else np.isfinite(data) & ~missing[...]
        return float(np.max(data.real, initial=0, where=valid))

    dtype = data.dtype.newbyteorder("=")
    if wanted is not None:
        dtype = np.dtype(check_name(f"{name} dtype", wanted, allowed or _DTYPES))
    elif allowed and dtype.name not in allowed:
        dtype = np.dtype("uint16" if "uint16" in allowed and largest() > _BYTE_LIKE else "uint8")
    elif not integers or dtype.kind in "fc":
        dtype = np.dtype(working)
    unit = allowed and data.dtype.kind in "fb" and dtype.kind == "u" and largest() <= _UNIT_LIKE
    no_data = None if source.no_data is None else _nearest(source.no_data, dtype)
    return Storage(dtype, float(np.iinfo(dtype).max) if unit else 1.0, missing, no_data)
