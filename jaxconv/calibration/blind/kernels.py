"""Measure, tidy and rescale square PSFs of odd side."""

import numpy as np
from scipy import ndimage

from jaxconv.core.host import convolved

BRIGHT = 0.04  # Of a PSF's height.
_SPECK = 0.02  # Of its light. With more, the PSF shrinks to a point.
# Scenes are softer than the prior's, by about a Gaussian of this σ. A PSF is scored with it, or a
# model would come out too wide, and the score would prefer whichever rival happens to be soft.
_SCENE_SOFTNESS = 0.5
POINT = np.ones((1, 1), np.float32)


def height(psf: np.ndarray) -> float:
    """The peak of a PSF of sum 1, as it would be without a spot where the camera dwelt.

    Such a spot can hold half of the light, and be fifty times as bright as the rest of the path.
    Weighted by their light, the samples' mean follows the spot, and their geometric mean follows
    the noise. This lies between the two.
    """
    lit = psf[psf > 0]
    return float(2 * np.sqrt((lit**2).sum() * np.exp((lit * np.log(lit)).sum())))


def unit(psf: np.ndarray) -> np.ndarray:
    return (psf / psf.sum()).astype(np.float32)


def boxed(psf: np.ndarray, side: int) -> np.ndarray:
    """Padded to a square of this odd side."""
    return np.pad(psf, [((side - n) // 2,) * 2 for n in psf.shape])


def cubic(distances: np.ndarray) -> np.ndarray:
    """Keys' interpolating kernel."""
    t = np.abs(distances)
    return np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * (t - 2) ** 2 * (t < 2))


def zoomed(psf: np.ndarray, factor: float) -> np.ndarray:
    """The same blur, in samples that are `factor` times as close."""
    if factor == 1:
        return psf
    reach = int(np.ceil((len(psf) // 2 + 1) * factor)) + (factor < 1)
    new, old = np.arange(-reach, reach + 1), np.arange(len(psf)) - len(psf) // 2
    weights = cubic((new[:, None] - factor * old[None]) / max(factor, 1))
    return unit(np.maximum(weights @ psf @ weights.T, 0))


def without_specks(
    psf: np.ndarray, least_height: float = BRIGHT, least_mass: float = _SPECK
) -> np.ndarray:
    """Without the samples under this share of its height, and the islands of less light."""
    labels = ndimage.label(psf > least_height * height(psf), np.ones((3, 3)))[0]
    masses = np.bincount(labels.ravel(), psf.ravel())
    masses[0] = 0
    return unit(np.where((masses >= min(least_mass, masses.max()))[labels], psf, 0))


def cut_alike(psfs: np.ndarray, center: np.ndarray, margin: int = 0) -> np.ndarray:
    """The smallest square around the sample nearest to `center` that holds each of these PSFs."""
    center = np.round(center).astype(int)
    reach = np.abs(np.argwhere(psfs.any(0)) - center[None]).max() + margin
    padded = np.pad(psfs, [(0, 0), (reach, reach), (reach, reach)])
    (top, left), side = center, 2 * reach + 1
    return padded[:, top : top + side, left : left + side]


def compact(psf: np.ndarray, margin: int = 0) -> np.ndarray:
    """Centred on its bounding box, with a margin to grow into."""
    lit = np.argwhere(psf)
    return cut_alike(psf[None], (lit.min(0) + lit.max(0)) // 2, margin)[0]


def balanced(psf: np.ndarray) -> np.ndarray:
    """Centred on its centre of mass, so that the restored picture stays in place."""
    return cut_alike(psf[None], np.array(ndimage.center_of_mass(psf)))[0]


def extent(psf: np.ndarray) -> int:
    """The longer side of the box around its bright part."""
    return int(np.ptp(np.argwhere(psf > BRIGHT * height(psf)), axis=0).max()) + 1


def principal_widths(psf: np.ndarray) -> tuple[float, float, float]:
    """Its least and greatest standard deviation, and the angle of the latter as displayed."""
    psf = np.pad(psf, 1)
    places = np.indices(psf.shape).reshape(2, -1)
    variances, directions = np.linalg.eigh(np.cov(places, aweights=psf.ravel(), bias=True))
    down, across = directions[:, 1]
    narrow, wide = np.sqrt(np.maximum(variances, 0))
    return narrow, wide, float(np.rad2deg(np.arctan2(-down, across)) % 180)


def softened(psf: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(np.pad(psf, int(3 * sigma) + 1), sigma)


def as_seen(psf: np.ndarray) -> np.ndarray:
    """Together with the scene's own softness."""
    return softened(psf, _SCENE_SOFTNESS)


def likeness(first: np.ndarray, second: np.ndarray, softness: float = 0.7) -> float:
    """The correlation of two PSFs at their best shift, leaving out their finest detail."""
    first, second = softened(first, softness), softened(second, softness)
    overlap = convolved(np.pad(first, len(second) // 2), second[::-1, ::-1]).max()
    return float(overlap / np.linalg.norm(first) / np.linalg.norm(second))
