"""Find where a given PSF lies in its array, and move it to the middle. It runs on the host.

A restoration shifts the scene by as much as the PSF lies off its centre, which is sample `n // 2`.
A streak or a one-sided response has no centre of its own, so it is moved only if it lies further
from the middle than it is wide. A star or a bead is symmetric, and can be placed exactly.
"""

import numpy as np

from jaxconv.core.host import convolved

_FAINT = 0.05  # Of the peak. Fainter light is mostly halo and noise, and does not place a PSF.
_SYMMETRIC = 0.9  # Overlap with its mirror image. Real stars reach 0.93, and camera shake 0.84.
_IN_PLACE = 0.1  # In samples. To mend less is not worth the error of interpolating.


def border(psf: np.ndarray) -> np.ndarray:
    """The samples on the faces of the axes that have an inside."""
    faces = [psf.take([0, -1], axis).ravel() for axis, n in enumerate(psf.shape) if n > 2]
    return np.concatenate(faces) if faces else np.zeros(1)


def pedestal(psf: np.ndarray) -> float:
    """The level of a background under the PSF, or 0.

    A pedestal lies under every plane. A widefield cone reaches the array's sides only in the
    planes far from the focus, so the rim of the brightest plane tells the two apart.
    """
    if psf.ndim > 2 and min(psf.shape[-2:]) > 2:
        psf = psf[np.unravel_index(psf.argmax(), psf.shape)[:-2]]
    floor = float(np.median(border(psf)))
    # A model's tail still falls at the border. A pedestal is level.
    inside = psf[tuple(slice(1, -1) if n > 2 else slice(None) for n in psf.shape)]
    level = np.median(border(inside)) < 1.2 * floor
    return floor if level and psf.max() > 5 * floor > 0 else 0.0


def _light(psf: np.ndarray) -> np.ndarray:
    """What stands out of the pedestal and the noise. The deepest sample gives the noise's reach."""
    psf = psf - pedestal(psf)
    return np.maximum(psf - max(_FAINT * psf.max(), -psf.min()), 0)


def _moments(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along each axis, the mean's distance from the middle, and the standard deviation."""
    grid = np.ix_(*(np.arange(n) - n // 2 for n in weights.shape))
    mean, square = (np.array([np.sum(weights * i**k) for i in grid]) for k in (1, 2))
    mean, square = mean / weights.sum(), square / weights.sum()
    return mean, np.sqrt(np.maximum(square - mean**2, 0))


def gross_offset(psf: np.ndarray) -> np.ndarray:
    """In whole samples, how far off the middle a PSF lies. Zeros if its light is around it."""
    if not (light := _light(psf)).any():
        return np.zeros(psf.ndim, int)
    mean, deviation = _moments(light)
    return np.rint(mean).astype(int) * (np.abs(mean) > np.maximum(deviation, 1.5)).any()


def exact_offset(psf: np.ndarray) -> np.ndarray:
    """The same, but to a fraction of a sample if the PSF is symmetric."""
    from scipy import ndimage

    if not (light := _light(psf)).any():
        return np.zeros(psf.ndim)
    amplitude = np.sqrt(light[ndimage.find_objects(np.uint8(light > 0))[0]])
    overlaps = convolved(np.pad(amplitude, [(n // 2, n // 2) for n in amplitude.shape]), amplitude)
    is_symmetric = overlaps.max() > _SYMMETRIC * light.sum()
    is_cut_off = np.median(border(light)) > light.max() / 4  # It could not be interpolated.
    if is_cut_off or not is_symmetric:
        return gross_offset(psf)
    # A lopsided PSF may have been centred on its core or on its centroid. Either will do.
    core, centroid = _moments(light**2)[0], _moments(light)[0]
    offset = core.round(6) * (np.minimum(np.abs(core), np.abs(centroid)) > _IN_PLACE)
    is_box = not np.ptp(psf[psf != 0])  # A filter of samples, with no values between them.
    return np.trunc(offset) if is_box else offset


def moved(psf: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The PSF with the point at `offset` in the middle of a larger array, and its flux kept."""
    from scipy.interpolate import make_interp_spline

    floor, degree = pedestal(psf), 5  # A broken line would widen the PSF.
    result = psf - floor
    for axis in np.flatnonzero(offset):
        n, margin = psf.shape[axis], int(abs(offset[axis])) + 1
        room = 2 * margin + degree
        wide = np.pad(result, [(room, room) if i == axis else (0, 0) for i in range(psf.ndim)])
        spline = make_interp_spline(np.arange(-room, n + room) - n // 2, wide, degree, axis=axis)
        result = spline(np.arange(-(n // 2) - margin, n // 2 + margin + 1) + offset[axis])
    return without_overshoot(result, psf - floor) + floor


def without_overshoot(interpolated: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """A spline rings at a sharp edge. If the PSF had no negative samples, it gets none."""
    if psf.min() < 0:
        return interpolated
    positive = np.maximum(interpolated, 0)
    return positive * psf.sum() / (positive.sum() or 1)
