"""Prepare a given PSF for a restoration, and warn of its flaws. It runs on the host."""

import warnings
from collections.abc import Sequence

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.psf.centring import gross_offset, pedestal
from jaxconv.psf.limits import check_psf_size

_NEGLIGIBLE = 1e-7  # The share of a PSF that its margins may hold and still be cut off.
_DENT = 0.03  # Of the peak. A PSF that dips further below zero has negative lobes.
_FAINT_RIM = 0.1  # Of the peak. Blanks beside brighter samples hide light that matters.


def without_blanks(psf: np.ndarray) -> np.ndarray:
    """The PSF with zeros for any NaN outside its aperture. Other NaN stay, to be refused."""
    from scipy import ndimage

    if psf.dtype.kind != "f" or psf.ndim < 2 or not (blank := np.isnan(psf)).any() or blank.all():
        return psf
    outside = ndimage.binary_propagation(np.zeros_like(blank), mask=blank, border_value=1)
    rim = ndimage.binary_dilation(outside) & ~blank
    corners = outside[np.ix_(*[[0, -1]] * psf.ndim)]
    if not corners.all() or np.abs(psf[rim]).max() > _FAINT_RIM * np.abs(psf[~blank]).max():
        return psf
    return np.where(outside, 0, psf)


def normalised(
    psf: np.ndarray, center: Sequence[int] | None, data_shape: Sequence[int] | None = None
) -> tuple[np.ndarray, float]:
    """The PSF with sum 1, its centre in the middle and no empty margins, and its former sum.

    With no `center`, it is the middle of the array, unless the PSF plainly lies elsewhere.
    """
    total = float(psf.sum())
    if abs(total) <= 1e-6 * np.abs(psf).sum():
        raise InputError(
            "The PSF sums to zero, so it is a filter that cannot be scaled to a blur. "
            "Use solve or tikhonov, which take it as it is."
        )
    psf = psf / total
    if psf.max() < -psf.min():
        raise InputError(
            f"The PSF's sum, {total:.3g}, and its peak differ in sign, so scaling it to a sum of 1 "
            "would invert the scene. If too much background was subtracted from it, pass --bead. "
            "For an interferometer's beam use tikhonov or minimize, which take it as it is."
        )
    if center is None:
        psf = unwrapped(psf)
        offset = gross_offset(psf)
        center = (np.array(psf.shape) // 2 + offset).tolist()
        if offset.any():
            warnings.warn(f"The PSF {moving_notice(offset)}", stacklevel=3)
    if (share := pedestal(psf) * psf.size) > 0.1:
        warnings.warn(
            f"The PSF sits on a background pedestal that holds about {share:.0%} of its sum. "
            "Subtract it (--bead does so), or the result will be over-sharpened.",
            stacklevel=3,
        )
    psf = trimmed(psf, center)
    check_psf_size(psf.shape, data_shape)
    return psf / psf.sum(), total


def moving_notice(offset: np.ndarray) -> str:
    return (
        f"lay off centre by ({', '.join(f'{v + 0:.3g}' for v in offset)}) samples, and was moved "
        "so that the scene stays in place. To take it as it is, give its centre."
    )


def trimmed(psf: np.ndarray, center: Sequence[int] | None = None) -> np.ndarray:
    """A PSF of sum 1 or more, with its centre in the middle and no empty margins."""
    for axis, c in enumerate(center or [n // 2 for n in psf.shape]):
        mass = np.abs(np.moveaxis(psf, axis, 0)).reshape(psf.shape[axis], -1).sum(1)
        by_distance = np.bincount(np.abs(np.arange(len(mass)) - c), mass)
        reach = int((np.cumsum(by_distance[::-1]) > _NEGLIGIBLE).sum()) - 1
        kept = psf.take(range(max(c - reach, 0), min(c + reach + 1, len(mass))), axis)
        widths = (max(reach - c, 0), max(c + reach + 1 - len(mass), 0))
        psf = np.pad(kept, [widths if i == axis else (0, 0) for i in range(psf.ndim)])
    return psf


def without_dents(psf: np.ndarray) -> np.ndarray:
    """The nearest PSF of the same sum that is not negative, if this one dips only slightly.

    Noise and resampling leave such dents. Cutting them off would add light to the wings, so all
    samples are lowered by as much (the projection onto the simplex). True negative lobes stay.
    """
    if not -_DENT * psf.max() < psf.min() < 0:
        return psf
    ranked = np.sort(psf, axis=None)[::-1]
    level = ((ranked.cumsum() - psf.sum()) / np.arange(1, psf.size + 1)).max()
    return (psf - level).clip(0).astype(psf.dtype)


def _profiles(psf: np.ndarray) -> list[np.ndarray]:
    """Along each axis, the peak of each slice as a share of the highest."""
    height = np.abs(psf) / np.abs(psf).max()
    return [np.moveaxis(height, i, 0).reshape(n, -1).max(1) for i, n in enumerate(psf.shape)]


def unwrapped(psf: np.ndarray) -> np.ndarray:
    """Move a PSF that lies round the corners, as an inverse FFT leaves it, to the middle.

    Such a PSF runs on across the array's ends, and is dark in the middle. Two spots near the
    ends, as of an echo or a vibration, do not do both.
    """
    wrapped, flat = [], []
    for axis, profile in enumerate(_profiles(psf)):
        if len(profile) < 4 or profile[0] < 0.05:
            continue
        seam = min(profile[1], profile[-1])
        if seam > 1e-3 and profile[len(profile) // 2] < min(0.05, seam / 2):
            wrapped.append(axis)
        elif profile[1:].max() < 0.05:  # Across a streak, all of it lies in the first slice.
            flat.append(axis)
    if not wrapped:
        return psf
    warnings.warn(
        "The PSF was wrapped round the corners of its array, so it was moved to the middle. "
        "To take it as it is, give its centre.",
        stacklevel=4,
    )
    return np.fft.fftshift(psf, wrapped + flat)
