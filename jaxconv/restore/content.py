"""The one place where what the data shows picks the method."""

from collections.abc import Sequence

import numpy as np

from jaxconv.calibration.periodogram import Periodogram
from jaxconv.methods.base import Method
from jaxconv.methods.colour import Colour
from jaxconv.methods.sparse import Sparse
from jaxconv.methods.tikhonov import Tikhonov
from jaxconv.methods.tv_hessian import TVHessian
from jaxconv.restore.inspection import Inspection
from jaxconv.restore.settings import ENOUGH_SAMPLES, Problem, Sample
from jaxconv.solvers.twins import neighbourhood

# The power of edges falls about as frequency⁻². That of points stays level, and that of smooth
# bands falls faster.
_EDGE_LIKE = (-2.8, -1.0)
_ALIKE = 0.3  # The least correlation between the slopes of two colours. Photographs have 0.6 to 1.


def method_for(
    inspection: Inspection, sample: Sample, colours: Sequence[Problem], linear_will_do: bool
) -> tuple[Method, str]:
    """The method, and why it suits. `colours` are windows in red, green and blue, if there are."""
    ndim = len(sample.shape)
    if ndim == 1 and linear_will_do and not sample.is_blank and _is_smooth(sample):
        return Tikhonov(penalty="laplacian"), "suits bands that are much wider than the PSF"
    positive = sample.psf.min() >= -1e-6 * sample.psf.max()
    if inspection.has_sky and positive and not sample.is_blank:
        if ndim > 2:
            return Sparse(), "suits a stack of bright things on a dark ground"
        # No taper: the edges lie on the background, and a star near one counts as much as any.
        slope = Periodogram(sample.windows / sample.span, sample.psf, True).scene_slope()
        if slope > _EDGE_LIKE[1] or _has_clipped_points(inspection, sample):
            return Sparse(), "suits point sources on a background"
        if ndim == 1 and slope < _EDGE_LIKE[0]:
            return Sparse(), "suits lines on a baseline"
    if colours and _share_edges(colours):
        return Colour(), "keeps edges sharp, and in the same place in every colour"
    return TVHessian(), "keeps edges sharp and shading smooth"


def _is_smooth(sample: Sample) -> bool:
    """Whether the scene sinks into the noise before the spectrum shows any slope."""
    return sample.windows.size >= ENOUGH_SAMPLES and sample.spectra.scene_slope() == -np.inf


def _has_clipped_points(inspection: Inspection, sample: Sample) -> bool:
    """Whether there are clipped patches, mostly small spots. Their spectrum is no point's."""
    from scipy import ndimage

    widths = [
        side.stop - side.start
        for piece in inspection.pieces
        if piece.clipped is not None
        for box in ndimage.find_objects(ndimage.label(piece.clipped)[0])
        for side in box
    ]
    return bool(widths and np.median(widths) <= 3 * max(neighbourhood(sample.psf)))


def _share_edges(colours: Sequence[Problem]) -> bool:
    """Whether the planes are those of a photograph: alike, and yet not copies of one grey."""
    steps = [trial.piece.light[..., 2:] - trial.piece.light[..., :-2] for trial in colours]
    slopes = np.concatenate([step.reshape(3, -1) for step in steps], 1).astype(float)
    if not slopes.size or not slopes.std(1).all():
        return False
    return bool(_ALIKE < np.corrcoef(slopes).min() < 1 - 1e-6)
