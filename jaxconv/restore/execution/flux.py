"""Give a result on a background the flux that its data has, in every aperture.

A floor turns noise into light, and a prior takes light from faint sources. Both leave exactly that
light in the residual, so the smoothed residual is added back, as CLEAN does (Högbom 1974).

Beside a bright source the residual also holds what the PSF cannot fit, as when an undersampled star
lies between two samples. That would dig a hole. The hole is filled with the source's own light.
"""

import numpy as np

from jaxconv.core.host import convolved
from jaxconv.core.robust import white_noise_std
from jaxconv.methods.poisson.sparse import neighbourhood

_SMOOTHING = 0.3  # The residual is smoothed by a Gaussian of this share of the PSF's neighbourhood.


def flux_correction(
    x: np.ndarray, residual: np.ndarray, psf: np.ndarray, floor: np.ndarray | float
) -> np.ndarray:
    """What to add to x. The sum does not fall below the floor."""
    from scipy import ndimage

    widths = _SMOOTHING * np.array(neighbourhood(psf))
    smooth = ndimage.gaussian_filter(residual, widths, axes=range(-psf.ndim, 0))
    return without_holes(x + smooth - floor, psf) + floor - x


def local_floor(light: np.ndarray, psf: np.ndarray, noise: float, of_stars: bool) -> np.ndarray:
    """How low a result may go: as far below its background as the noise takes it.

    A star on a galaxy has the darkest data around it for a background, less the wings in that.
    """
    from scipy import ndimage

    def darkest(a: np.ndarray) -> np.ndarray:
        return ndimage.minimum_filter(a, 2 * np.array(neighbourhood(psf)) + 1, axes=(-2, -1))

    # The typical noise is far above the sky's where bright sources set it.
    floor = np.asarray(-min(noise, white_noise_std(light, rank=min(psf.ndim, 2))), light.dtype)
    if not of_stars:
        return floor
    blurred = convolved(light, psf.astype(light.dtype), "symmetric")
    return floor + (2 * darkest(light) - darkest(blurred)).clip(0)


def without_holes(x: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """Raise x to 0. Each hole takes from the light around it, in proportion to that."""
    from scipy import ndimage

    holes, light = (-x).clip(0), x.clip(0)
    if not holes.any():
        return x
    widths, axes = 2 * _SMOOTHING * np.array(neighbourhood(psf)), range(-psf.ndim, 0)
    nearby = ndimage.gaussian_filter(light, widths, axes=axes)
    share = np.divide(holes, nearby, out=np.zeros_like(holes), where=nearby > 0)
    return x + holes - light * ndimage.gaussian_filter(share, widths, axes=axes).clip(0, 1)
