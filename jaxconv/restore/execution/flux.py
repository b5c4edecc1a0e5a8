"""Give a result on a background the flux that its data has, in every aperture.

A floor turns noise into light, and a prior takes light from faint sources. Both leave exactly that
light in the residual, so the smoothed residual is added back, as CLEAN does (Högbom 1974).

Beside a bright source the residual also holds what the PSF cannot fit, as when an undersampled star
lies between two samples. That would dig a hole. The hole is filled with the source's own light.
"""

import numpy as np

from jaxconv.methods.poisson.sparse import neighbourhood

_SMOOTHING = 0.3  # The residual is smoothed by a Gaussian of this share of the PSF's neighbourhood.


def flux_correction(
    x: np.ndarray, residual: np.ndarray, psf: np.ndarray, noise: float
) -> np.ndarray:
    """What to add to x, whose floor is 0. The sum lies at most `noise` below that."""
    from scipy import ndimage

    widths = _SMOOTHING * np.array(neighbourhood(psf))
    smooth = ndimage.gaussian_filter(residual, widths, axes=range(-psf.ndim, 0))
    return without_holes(x + smooth, psf, noise) - x


def without_holes(x: np.ndarray, psf: np.ndarray, depth: float = 0.0) -> np.ndarray:
    """Raise x to −`depth`. Each hole takes from the light around it, in proportion to that."""
    from scipy import ndimage

    holes, light = (-depth - x).clip(0), x.clip(0)
    if not holes.any():
        return x
    widths, axes = 2 * _SMOOTHING * np.array(neighbourhood(psf)), range(-psf.ndim, 0)
    nearby = ndimage.gaussian_filter(light, widths, axes=axes)
    share = np.divide(holes, nearby, out=np.zeros_like(holes), where=nearby > 0)
    return x + holes - light * ndimage.gaussian_filter(share, widths, axes=axes).clip(0, 1)
