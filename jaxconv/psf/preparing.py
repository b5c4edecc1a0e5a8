"""Prepare a given PSF for a restoration, and warn of its flaws. It runs on the host."""

import warnings
from collections.abc import Sequence

import numpy as np

from jaxconv.core.errors import InputError

_NEGLIGIBLE = 1e-7  # The share of a PSF that its margins may hold and still be cut off.


def border(psf: np.ndarray) -> np.ndarray:
    """The samples on the faces of the axes that have an inside."""
    faces = [psf.take([0, -1], axis).ravel() for axis, n in enumerate(psf.shape) if n > 2]
    return np.concatenate(faces) if faces else np.zeros(1)


def normalised(psf: np.ndarray, center: Sequence[int]) -> tuple[np.ndarray, float]:
    """The PSF with sum 1, its centre in the middle and no empty margins, and its former sum."""
    total = float(psf.sum())
    if abs(total) <= 1e-6 * np.abs(psf).sum():
        raise InputError(
            "The PSF sums to zero, so it is a filter that cannot be scaled to a blur. "
            "Use solve or tikhonov, which take it as it is."
        )
    psf = psf / total
    _warn_of_flaws(psf, center)
    for axis, c in enumerate(center):
        mass = np.abs(np.moveaxis(psf, axis, 0)).reshape(psf.shape[axis], -1).sum(1)
        by_distance = np.bincount(np.abs(np.arange(len(mass)) - c), mass)
        reach = int((np.cumsum(by_distance[::-1]) > _NEGLIGIBLE).sum()) - 1
        kept = psf.take(range(max(c - reach, 0), min(c + reach + 1, len(mass))), axis)
        widths = (max(reach - c, 0), max(c + reach + 1 - len(mass), 0))
        psf = np.pad(kept, [widths if i == axis else (0, 0) for i in range(psf.ndim)])
    return psf / psf.sum(), total


def _warn_of_flaws(psf: np.ndarray, center: Sequence[int]) -> None:
    floor = float(np.median(border(psf)))
    # A model's tail still falls at the border. A pedestal is level.
    inside = psf[tuple(slice(1, -1) if n > 2 else slice(None) for n in psf.shape)]
    level = np.median(border(inside)) < 1.2 * floor
    if floor * psf.size > 0.1 and psf.max() > 5 * floor and level:
        warnings.warn(
            f"The PSF sits on a background pedestal that holds about {floor * psf.size:.0%} of its "
            "sum. Subtract it (--bead does so), or the result will be over-sharpened.",
            stacklevel=4,
        )
    mass = np.maximum(psf - max(floor, 0), 0) if psf.max() > 5 * floor else np.abs(psf)
    grid: Sequence[np.ndarray] = np.indices(psf.shape, sparse=True)
    offsets = [(mass * i).sum() / mass.sum() - c for i, c in zip(grid, center, strict=True)]
    if any(abs(offset) > max(1.5, n / 5) for offset, n in zip(offsets, psf.shape, strict=True)):
        warnings.warn(
            f"The PSF is far off centre, by ({', '.join(f'{v:.1f}' for v in offsets)}) pixels, so "
            "the result will be shifted. Centre it (--bead does so), or give its centre.",
            stacklevel=4,
        )
