"""The score on which rival PSFs of any family and size are compared."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from jaxconv.calibration.blind import evidence, kernels
from jaxconv.calibration.blind.pyramid import STEP, Pyramid, View, level_for

# Rivals are scored as if their spectra were wrong by this share. With less, a PSF with a tail along
# the scene's lines beats the true one, and so does a disk of half the radius of a real lens's.
_ERROR = 0.5
# Families are compared at the levels where the widest has these extents. The coarser shows the size
# of the blur, and the finer its shape.
_EXTENTS = 12, 34


class Rival(Protocol):
    def at(self, level: int) -> np.ndarray:
        """The PSF in the samples of this level."""


def cost(view: View, psf: np.ndarray) -> float:
    """The evidence against a PSF that is only roughly right. Less is better."""
    return evidence.cost(view, psf, evidence.CLOSE, _ERROR)


def costs(
    pyramid: Pyramid, rivals: Sequence[Rival], extents: Sequence[int] = _EXTENTS
) -> np.ndarray:
    """The cost of each, on the same views. It is infinite for one that is too wide to judge."""
    widths = np.array([kernels.extent(rival.at(0)) for rival in rivals])
    fitting = widths <= max(pyramid.widest(0), widths.min())
    widest, each = widths[fitting].max(), np.where(fitting, 0.0, np.inf)
    levels = {min(max(level_for(widest, n), pyramid.finest), pyramid.coarsest) for n in extents}
    for level in levels:
        view = pyramid.view(level, widest / STEP**level)
        for k in np.flatnonzero(fitting).tolist():
            each[k] += cost(view, kernels.as_seen(rivals[k].at(level))) / len(levels)
    return each
