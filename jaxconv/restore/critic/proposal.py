"""What the critic is shown: the data, a solve's change to it, and the PSF."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

TINY = np.float32(1e-14)  # Below the rounding of any power, for data that spans about 1.


class Origin(NamedTuple):
    """What is known of how a solve came about."""

    psf_estimated: bool = False
    tone_undone: bool = False


class Proposal(NamedTuple):
    """The arrays are float32 of about unit size, with a first axis of colour planes."""

    data: np.ndarray
    change: np.ndarray  # The solve's result less the data.
    residual: np.ndarray  # The data less the blurred result.
    psf: np.ndarray
    origin: Origin
    unit: float  # What the arrays were divided by.

    @classmethod
    def of(
        cls,
        data: np.ndarray,
        result: np.ndarray,
        blurred: np.ndarray,
        psf: np.ndarray,
        origin: Origin,
    ) -> "Proposal":
        """From arrays in any units, with or without an axis of planes."""
        unit = float(np.ptp(data)) or 1.0
        shape = (-1, *data.shape[-psf.ndim :])
        arrays = data - data.mean(), result - data, data - blurred
        data, change, residual = (np.asarray(a / unit, np.float32).reshape(shape) for a in arrays)
        return cls(data, change, residual, psf, origin, unit)

    def cut(self, window: Sequence[slice]) -> "Proposal":
        data, change, residual = (array[:, *window] for array in self[:3])
        return self._replace(data=data, change=change, residual=residual)

    @property
    def axes(self) -> tuple[int, ...]:
        """Those that are blurred."""
        return tuple(range(1, self.data.ndim))

    @property
    def widths(self) -> np.ndarray:
        """The PSF's mean distance from its centroid, along each axis."""
        mass = np.abs(self.psf) / np.abs(self.psf).sum()
        places = np.indices(mass.shape, sparse=True)
        return np.array([(mass * np.abs(i - (mass * i).sum())).sum() for i in places])

    @property
    def context(self) -> list[float]:
        """What both networks are told besides their own features."""
        ranks = [float(min(self.psf.ndim, 3) == rank) for rank in (1, 2, 3)]
        width = float(np.log(self.widths.mean() + 0.5))
        return [*ranks, width, *map(float, self.origin), float(len(self.data) > 1)]


def log(power: np.ndarray | float) -> np.ndarray:
    return np.log(np.maximum(power, TINY))


def correlation(product: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """From the mean product of two arrays, and their mean squares."""
    return product / (np.sqrt(one) * np.sqrt(other) + TINY)


def interpolated(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Linearly along the last axis, at fractional indices."""
    places = places.clip(0, values.shape[-1] - 1)
    before, after = (values.take(end(places).astype(int), -1) for end in (np.floor, np.ceil))
    return before + (places % 1).astype(values.dtype) * (after - before)
