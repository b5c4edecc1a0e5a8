"""An uneven background that no polynomial follows: a nebula under stars, or a wavy baseline.

A source's result rings down to the floor that the scene is kept above. So where a glow lies far
above the sky, the floor must follow the glow. It is found locally, and so in every tile alike.
"""

from typing import NamedTuple

import numpy as np

from jaxconv.core.arrays import Shape
from jaxconv.core.host import convolved
from jaxconv.restore.recording.background import EMPTY, SIGNIFICANCE

# The narrowest glow in a signal and in a picture, in equivalent widths of the PSF. Less takes the
# wings of sources for glow, and more cuts off the glow's own peaks.
_WIDTHS = {1: 16.0, 2: 3.5}
_SHARE = 0.05  # A glow is followed if it is significant in this share of the data.


class Glow(NamedTuple):
    level: np.ndarray
    dips: np.ndarray  # How far the data falls below the level, near each sample.

    @property
    def floor(self) -> np.ndarray:
        return self.level - self.dips


def glow_width(psf: np.ndarray) -> Shape:
    """Odd sides of a box that a point source does not fill."""
    profiles = (np.moveaxis(psf, i, 0).reshape(n, -1).max(1) for i, n in enumerate(psf.shape))
    return tuple(max(round(_WIDTHS[psf.ndim] * p.sum() / p.max()), 7) | 1 for p in profiles)


def find_glow(light: np.ndarray, width: Shape) -> Glow:
    """A smoothed morphological opening of the last axes, which drops all narrower peaks."""
    from scipy import ndimage

    half, axes = [side // 2 | 1 for side in width], range(-len(width), 0)

    def smoothed(x: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(ndimage.uniform_filter(x, half, axes=axes), half, axes=axes)

    def opened(x: np.ndarray) -> np.ndarray:
        lowest = ndimage.minimum_filter(x, width, axes=axes)
        return smoothed(ndimage.maximum_filter(lowest, width, axes=axes))

    margins = [(0, 0)] * (light.ndim - len(width)) + [(side, side) for side in width]
    light = np.pad(ndimage.uniform_filter(light, 3, mode="nearest", axes=axes), margins, "edge")
    level = opened(light)
    level += opened(light - level)  # The smoothing has flattened the glow's own peaks.
    dips = smoothed(ndimage.maximum_filter(level - light, half, axes=axes).clip(0))
    frame: tuple = (..., *(slice(side, -side) for side in width))
    return Glow(level[frame], dips[frame])


def has_glow(light: np.ndarray, psf: np.ndarray, noise: float) -> bool:
    """Whether windows of light above the sky show compact sources on a glow far above it."""
    width = glow_width(psf)
    if min(light.shape[1:]) < 4 * max(width):
        return False
    glow = find_glow(light, width)
    sources = light - glow.level
    if psf.ndim == 1:  # Broad bands are the scene itself. Lines change when they are blurred again.
        blurred = convolved(light, psf, "reflect", reflect_type="odd")
        change = blurred - convolved(blurred, psf, "reflect", reflect_type="odd")
        is_compact = change.max() > EMPTY * sources.max() + noise
    else:  # A photograph's edges leave dips in its glow, and its texture fills it.
        is_compact = max(glow.dips.max(), np.quantile(sources, 0.8)) < EMPTY * sources.max()
    if not is_compact:
        return False
    wings = find_glow(convolved(sources, psf), width).level  # They are no glow.
    return bool(np.mean(glow.floor - 2 * wings > SIGNIFICANCE * noise) > _SHARE)
