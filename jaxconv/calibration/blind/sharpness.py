"""Which of a picture is sharp already: all of it, or a part.

A blur of the whole frame would have left no steep edge anywhere, however soft the background is.
"""

import numpy as np
from scipy import ndimage

from jaxconv.calibration.blind import evidence, grid, kernels
from jaxconv.calibration.blind.pyramid import STEP, Pyramid, View, Window, level_for

# Blurred photographs reached a steepness of 0.315, and 19 of 20 sharp ones had over 0.33.
STEEP = 0.33
_EDGE_WIDTH = 11  # Samples over which an edge's height is taken.
_FAINT = 0.1  # Of the strong edges' height. Fainter ones may be noise or JPEG's, and count less.
_EDGE_LENGTH = 8  # Samples that must be steep in a direction. Fewer may be a speck.
_LARGEST = 640  # Samples a side at which a sharp part is outlined.
_REACH = 8  # Samples over which the evidence for a part is pooled.
_PLAINLY = 0.5  # In the score: what a part must be better off without the PSF, somewhere.
_LEAST_SHARE = 0.03  # Of the picture, for a part.


def steepness(window: Window) -> float:
    """The slope of its steepest edges, over their height, in the mean of 8 directions.

    Across a blurred edge that is at most the peak of the PSF's projection. This holds all over the
    frame, so a steep edge anywhere refutes a blur, however soft the rest is. A step has 0.42.
    """
    values, known, noise = window
    smooth = ndimage.gaussian_filter(values, 0.7)
    down, across = np.gradient(smooth)
    heights = ndimage.morphological_gradient(smooth, _EDGE_WIDTH)
    heights = np.hypot(heights, _FAINT * np.quantile(heights[::4, ::4], 0.99)) + 1e-9
    slopes = (np.hypot(down, across) - noise) / heights
    edges = ndimage.minimum_filter(known, 7, mode="constant") & (slopes > STEEP / 2)
    directions = np.round(np.arctan2(down[edges], across[edges]) / np.pi * 8) % 8
    each = (np.sort(slopes[edges][directions == k])[-_EDGE_LENGTH:] for k in range(8))
    return float(np.mean([s[0] if len(s) == _EDGE_LENGTH else STEEP / 2 for s in each]))


def soft_part(pyramid: Pyramid) -> np.ndarray:
    """A first guess, with no PSF, at where the picture lacks fine detail."""
    smooth = ndimage.gaussian_filter(pyramid.picture, 0.7)
    coarse = grid.squared(grid.slopes(ndimage.uniform_filter(smooth, 5)))
    fine, coarse = (np.abs(grid.local_mean(x, 16)) for x in (ndimage.laplace(smooth) ** 2, coarse))
    ratio = np.log((fine + 1e-9) / (coarse + 0.1 * np.median(coarse) + 1e-9))
    return ratio < np.quantile(ratio[::4, ::4], [0.05, 0.95]).mean()


def sharp_part(pyramid: Pyramid, psf: np.ndarray) -> np.ndarray | None:
    """True where no blur explains the picture better than this PSF does, if plainly so anywhere."""
    extent = kernels.extent(psf)
    level = min(level_for(max(pyramid.picture.shape), _LARGEST), level_for(extent, 8))
    level = max(level, level_for(extent, 24))
    window, psf = pyramid.cut(level, max(pyramid.picture.shape)), kernels.zoomed(psf, STEP**-level)
    view = View.of(window, len(psf) + 8)
    psfs = psf, kernels.as_seen(kernels.POINT)
    own, sharp = (evidence.costs(view, h, evidence.CLOSE) for h in psfs)
    rows, columns = window.values.shape
    loss = grid.local_mean(((own - sharp) * view.scored)[:rows, :columns], _REACH)
    labels, count = ndimage.label(loss > 0)
    plain = np.bincount(labels[loss > _PLAINLY], minlength=count + 1) > _LEAST_SHARE * loss.size
    if not plain.any():
        return None
    part = ndimage.binary_fill_holes(plain[labels])
    down, across = ((np.arange(n) / STEP**level).astype(int) for n in pyramid.picture.shape)
    return part[down.clip(0, rows - 1)][:, across.clip(0, columns - 1)]
