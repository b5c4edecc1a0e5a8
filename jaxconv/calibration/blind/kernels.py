"""Measure, tidy and rescale square PSFs between the compiled steps. It runs on the host."""

import numpy as np
from scipy import ndimage

from jaxconv.calibration.blind.grid import height
from jaxconv.core.host import convolved

_LEAST_HEIGHT, _LEAST_MASS = 0.04, 0.03  # What is fainter, or a smaller island, is noise.


def boxed(psf: np.ndarray, side: int) -> np.ndarray:
    """Cut or pad a PSF of odd sizes to a square."""
    psf = np.pad(psf, [(max(side - n, 0) // 2,) * 2 for n in psf.shape])
    psf = psf[tuple(slice((n - side) // 2, (n + side) // 2) for n in psf.shape)]
    return (psf / psf.sum()).astype(np.float32)


def zoomed(psf: np.ndarray, factor: float) -> np.ndarray:
    if factor == 1:
        return psf
    if factor < 1:
        psf = ndimage.gaussian_filter(np.pad(psf, 2), 0.4 / factor)
    reach = int(np.ceil(len(psf) * factor / 2))
    line = np.arange(-reach, reach + 1) / factor + len(psf) // 2
    psf = ndimage.map_coordinates(psf, np.meshgrid(line, line, indexing="ij"), order=1)
    return psf / psf.sum()


def without_specks(
    psf: np.ndarray, least_height: float = _LEAST_HEIGHT, least_mass: float = _LEAST_MASS
) -> np.ndarray:
    labels = ndimage.label(psf > least_height * height(psf), np.ones((3, 3)))[0]
    masses = np.bincount(labels.ravel(), psf.ravel())
    masses[0] = 0
    psf = np.where((masses >= min(least_mass, masses.max()))[labels], psf, 0)
    return psf / psf.sum()


def _shifted(psf: np.ndarray, center: np.ndarray) -> np.ndarray:
    """The smallest square around the sample nearest to `center` that holds the whole PSF."""
    center = np.round(center).astype(int)
    reach = np.abs(np.argwhere(psf) - center[None]).max()
    return np.pad(psf, reach)[tuple(slice(c, c + 2 * reach + 1) for c in center)]


def compact(psf: np.ndarray) -> np.ndarray:
    """Centred on its bounding box, so that it has the most room to grow."""
    lit = np.argwhere(psf)
    return _shifted(psf, (lit.min(0) + lit.max(0)) / 2)


def balanced(psf: np.ndarray) -> np.ndarray:
    """Centred on its centre of mass, so that the restored picture stays in place."""
    return _shifted(psf, np.array(ndimage.center_of_mass(psf)))


def extent(psf: np.ndarray) -> int:
    """The longer side of the box around its bright part."""
    return int(np.ptp(np.argwhere(psf > _LEAST_HEIGHT * height(psf)), axis=0).max()) + 1


def principal_widths(psf: np.ndarray) -> tuple[float, float, float]:
    """Its least and greatest standard deviation, and the angle of the latter as displayed."""
    places = np.indices(psf.shape).reshape(2, -1)
    variances, directions = np.linalg.eigh(np.cov(places, aweights=psf.ravel(), bias=True))
    down, across = directions[:, 1]
    narrow, wide = np.sqrt(np.maximum(variances, 0))
    return narrow, wide, float(np.rad2deg(np.arctan2(-down, across)) % 180)


def likeness(first: np.ndarray, second: np.ndarray, softness: float = 0.7) -> float:
    """The correlation of two PSFs at their best shift, leaving out their finest detail."""
    first, second = (ndimage.gaussian_filter(np.pad(psf, 2), softness) for psf in (first, second))
    overlap = convolved(np.pad(first, len(second) // 2), second[::-1, ::-1]).max()
    return float(overlap / np.linalg.norm(first) / np.linalg.norm(second))
