"""Turn the picture of a bead or a star into a PSF."""

import warnings

import numpy as np
from jax.typing import ArrayLike

from jaxconv.core.errors import InputError
from jaxconv.core.robust import robust_std
from jaxconv.psf.centring import border
from jaxconv.psf.names import as_psf

_ANOTHER_SOURCE = 0.08  # Of the peak. The first rings and axial lobes reach 0.02 and 0.05.
_MARGIN = 2  # Samples kept beyond the part that stands out of the noise.


def _smoothed(image: ArrayLike) -> tuple[np.ndarray, np.ndarray, float]:
    """The picture over its background, the same lightly smoothed, and the noise left in that."""
    from scipy import ndimage

    bead = np.asarray(as_psf(image), float)
    bead = bead - np.median(border(bead))
    noise = robust_std(border(bead)) / 3 ** (bead.ndim / 2)
    return bead, ndimage.uniform_filter(bead, 3, mode="constant"), noise


def count_spots(image: ArrayLike) -> int:
    """How many separate bright spots there are. A spot's own rings are too faint to count."""
    from scipy import ndimage

    _, smooth, noise = _smoothed(image)
    least = max(8 * noise, _ANOTHER_SOURCE * smooth.max())
    labels = ndimage.label(smooth > least / 2, np.ones((3,) * smooth.ndim))[0]
    return len(np.unique(labels[smooth > least]))


def prepare_bead(image: ArrayLike) -> np.ndarray:
    """Subtract the background, centre on the brightest spot, crop to it, and scale to sum 1.

    The background is the median of the border. The spot is what is connected to the peak and
    exceeds 3 standard deviations of the noise after light smoothing. It is moved by whole
    samples only, because interpolation would blur it.

    Args:
        image: One bead or star. Several draw a warning, as `estimate_psf` makes better use of them.

    Returns:
        The PSF, of odd sizes.

    >>> bead = np.pad(np.outer([1, 2, 1], [1, 2, 1]), [(3, 12), (9, 6)]) + 100
    >>> psf = jc.files.prepare_bead(bead)
    >>> print(psf[len(psf) // 2, len(psf) // 2], psf.min())
    0.25 0.0
    """
    from scipy import ndimage

    bead, smooth, noise = _smoothed(image)
    peak = np.unravel_index(smooth.argmax(), bead.shape)
    if smooth[peak] <= 6 * noise:
        raise InputError("No bead stands out of the background. Crop the PSF image around one.")
    if (count := count_spots(image)) > 1:
        warnings.warn(
            f"The bead's picture holds {count} sources, and only the brightest is used, with any "
            "that touch it. Crop it to one, or combine them with estimate_psf(image, 'beads').",
            stacklevel=2,
        )
    labels, _ = ndimage.label(smooth > max(3 * noise, 1e-4 * smooth[peak]))
    spot = ndimage.binary_dilation(labels == labels[peak], iterations=_MARGIN)
    core = np.where(spot & (smooth > smooth[peak] / 2), smooth, 0)
    center = np.round(ndimage.center_of_mass(core)).astype(int)
    reach = np.abs(np.argwhere(spot) - center).max(0)
    wide = np.pad(np.where(spot, np.maximum(bead, 0), 0), [(r, r) for r in reach])
    psf = wide[tuple(slice(c, c + 2 * r + 1) for c, r in zip(center, reach, strict=True))]
    return psf / psf.sum()
