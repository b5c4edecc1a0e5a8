"""The one place where what the data shows picks the method."""

from collections.abc import Sequence

import numpy as np

from jaxconv.methods.base import Method
from jaxconv.methods.colour import Colour
from jaxconv.methods.sparse import Sparse
from jaxconv.methods.tv_hessian import TVHessian
from jaxconv.restore.inspection import Inspection
from jaxconv.restore.settings import Problem, Sample

# The power of points is the same at all frequencies, and that of edges falls as f⁻² or faster.
_POINT_LIKE = -1.5
_ALIKE = 0.3  # The least correlation between the slopes of two colours. Photographs have 0.6 to 1.


def method_for(
    inspection: Inspection, sample: Sample, colours: Sequence[Problem]
) -> tuple[Method, str]:
    """The method, and why it suits. `colours` are windows in red, green and blue, if there are."""
    positive = sample.psf.min() >= -1e-6 * sample.psf.max()
    if inspection.has_sky and positive and not sample.is_blank:
        if len(sample.shape) > 2:
            return Sparse(), "suits a stack of bright things on a dark ground"
        if sample.spectra.scene_slope() > _POINT_LIKE:
            return Sparse(), "suits point sources on a background"
    if colours and _share_edges(colours):
        return Colour(), "keeps edges sharp, and in the same place in every colour"
    return TVHessian(), "keeps edges sharp and shading smooth"


def _share_edges(colours: Sequence[Problem]) -> bool:
    """Whether the planes are those of a photograph: alike, and yet not copies of one grey."""
    steps = [trial.piece.light[..., 2:] - trial.piece.light[..., :-2] for trial in colours]
    slopes = np.concatenate([step.reshape(3, -1) for step in steps], 1).astype(float)
    if not slopes.size or not slopes.std(1).all():
        return False
    return bool(_ALIKE < np.corrcoef(slopes).min() < 1 - 1e-6)
