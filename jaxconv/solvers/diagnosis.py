"""Host-side looks at a PSF and at the edges of the data, for `deblur`."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from jaxconv.errors import InputError
from jaxconv.operators.boundaries import BOUNDARIES
from jaxconv.solvers.periodogram import Periodogram, outer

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


def filled(b: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The data with its unusable samples filled smoothly, for analysis only."""
    if w.all() or not w.any():
        return b
    from scipy import ndimage

    b = b[
        tuple(ndimage.distance_transform_edt(w == 0, return_distances=False, return_indices=True))
    ]
    for _ in range(3):
        b = np.where(w > 0, b, ndimage.uniform_filter(b, 3, mode="nearest"))
    return b


def is_smooth_across(seam: np.ndarray) -> bool:
    """Whether 16 lines, the last 8 of an axis and its first 8, join as smoothly as they run."""
    seam = seam.reshape(16, -1).astype(float)
    # Averaging along the edge keeps noise from hiding a step.
    for lines in (seam, seam[:, : seam.shape[1] // 8 * 8].reshape(16, -1, 8).mean(2)):
        bend = (np.diff(lines, 2, axis=0) ** 2).mean(1)
        nearby = np.delete(bend, [6, 7])
        if bend[6:8].mean() > max(2 * nearby[3:-3].mean(), 1.3 * nearby.max()):
            return False
    return True


def _extended(x: np.ndarray, name: str, width: int, axis: int) -> np.ndarray:
    x, n = np.moveaxis(x, axis, -1), x.shape[axis]
    outside = np.r_[-width:0, n : n + width]
    halo = np.zeros((*x.shape[:-1], 2 * width))
    for index, weight in BOUNDARIES[name].rule(outside, n):
        halo += x[..., index] * weight
    return np.moveaxis(np.concatenate([halo[..., :width], x, halo[..., width:]], -1), -1, axis)


def quick_choice(
    windows: np.ndarray,
    spectra: Periodogram,
    taps: Sequence[int],
    shape: Sequence[int],
    boundaries: Sequence[Sequence[str]],
    lams: np.ndarray,
    power: int,
) -> tuple[Sequence[str], float]:
    """The boundary and Tikhonov λ of least expected error, edges included.

    Each boundary is tried on an inner frame of the windows, where what lies beyond is known.
    """
    size, axes = windows.shape[1:], tuple(range(1, windows.ndim))
    margins = [min(n // 4, 2 * k) if k > 1 else 0 for n, k in zip(size, taps, strict=True)]
    frame = (slice(None), *(slice(m, n - m) for m, n in zip(margins, size, strict=True)))
    fade = outer(
        [np.pad(np.ones(n - 2 * m), m, "linear_ramp") for m, n in zip(margins, size, strict=True)]
    )
    inner = windows[frame]
    surfaces = [
        sum(math.prod(s) / n for n, m in zip(s, margins, strict=True) if m)
        for s in (shape, inner.shape[1:])
    ]
    weight = surfaces[0] / max(surfaces[1], 1) / math.prod(shape) / len(windows)
    # The response's phase refers to the PSF's corner, which moves the result by its centre.
    moved = [k // 2 for k in taps]
    errors = np.tile(spectra.expected_error(lams, power), (len(boundaries), 1))
    for row, names in zip(errors, boundaries, strict=True):
        guess = inner
        for axis, name, m in zip(axes, names, margins, strict=True):
            guess = _extended(guess, "reflexive" if name == "unknown" else name, m, axis)
        wrong = np.fft.rfftn(np.roll((guess - windows) * fade, moved, axes).astype("f"), axes=axes)
        for i, lam in enumerate(lams):
            ringing = np.fft.irfftn(wrong * spectra.gain(lam, power).astype("F"), size, axes)
            row[i] += weight * (ringing[frame] ** 2).sum()
            if i and row[i] > row[i - 1]:
                row[i:] = np.inf
                break
    best = np.unravel_index(errors.argmin(), errors.shape)
    return boundaries[int(best[0])], float(lams[best[1]])
