"""What the data shows picks the method.

Point sources have a background and a level spectrum. Lines have a background, and fit a signal no
worse than steps do. In a colour picture green's slopes follow red's and blue's. Wide bands have a
spectrum that sinks into the noise at once, and no line that stands out.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxconv.core.host import convolved
from jaxconv.methods.admm.variational import Colour, TVHessian
from jaxconv.methods.method import Method
from jaxconv.methods.poisson.sparse import Sparse, neighbourhood
from jaxconv.methods.tikhonov import Tikhonov
from jaxconv.psf.preparing import without_dents
from jaxconv.restore.choosing.operators import local_psfs
from jaxconv.restore.choosing.shapes import is_made_of_steps
from jaxconv.restore.recording.correlation import passband_noise
from jaxconv.restore.recording.inspection import Inspection
from jaxconv.restore.recording.periodogram import Periodogram
from jaxconv.restore.recording.windows import outer
from jaxconv.restore.settings import ENOUGH_SAMPLES, Sample, Subproblem

_POINT_LIKE = -1.25  # The power of edges falls about as frequency⁻². That of points stays level.
_COMPACT = 0.15  # A second blur takes half of a star's peak, and under a tenth of a planet's.
_STANDS_OUT = 12  # Medians of the detail nearby, which is 8 standard deviations of noise.
_ALIKE = 0.3  # The least correlation of green's slopes with the others'. Photographs have 0.4 to 1.

Relation = Literal["grey", "alike", "unrelated"]  # Three copies of one plane are grey too.


def method_for(
    inspection: Inspection, sample: Sample, colours: Relation, linear_will_do: bool
) -> tuple[Method, str]:
    """The method, and why it suits. photographs.py may then put the learned prior in its place."""
    ndim = len(sample.shape)
    if ndim == 1 and linear_will_do and not sample.is_blank and _is_smooth(sample):
        return Tikhonov(penalty="laplacian"), "suits bands that are much wider than the PSF"
    positive = (
        not sample.blur.why_negative()
        if sample.blur is not None
        else without_dents(sample.psf).min() >= 0
    )
    # Under a PSF that is too wide, any picture's spectrum looks like that of points.
    has_sky = inspection.has_sky and (ndim != 2 or inspection.on_empty_ground)
    if has_sky and positive and not sample.is_blank:
        if ndim > 2:
            return Sparse(), "suits a stack of bright things on a dark ground"
        if ndim == 2 and _has_points(inspection, sample):
            return Sparse(), "suits point sources on a background"
        noise = sample.spectra.noise_std * sample.span
        if ndim == 1 and (
            _has_clipped_points(inspection, sample)
            or not is_made_of_steps(sample.windows, sample.psf, noise)
        ):
            return Sparse(), "suits lines on a baseline"
    if colours == "alike":
        return Colour(), "keeps edges sharp, and in the same place in every colour"
    return TVHessian(), "keeps edges sharp and shading smooth"


def _has_points(inspection: Inspection, sample: Sample) -> bool:
    change = sample.windows - convolved(sample.windows, sample.psf, "symmetric")
    is_compact = change.max() > _COMPACT * sample.windows.max()
    is_level = is_compact and _slope_over_background(sample) > _POINT_LIKE
    return is_level or _has_clipped_points(inspection, sample)


def _slope_over_background(sample: Sample) -> float:
    """A star near an edge counts as much as any, so only the rim is tapered.

    With no taper, a scene that crosses an edge would leak into every frequency, as points do.
    """
    depths = [np.minimum(np.arange(n), np.arange(n)[::-1]) for n in sample.windows.shape[1:]]
    rim = 2 * max(*neighbourhood(sample.psf), 1)
    taper = outer([np.sin(np.pi / 2 * np.minimum(depth / rim, 1)) ** 2 for depth in depths])
    windows = taper * sample.windows / sample.span
    # Where the blur varies, the spectrum is that of all parts together, and not of the sharpest.
    psf = sample.psf if sample.blur is None else local_psfs(sample.blur).mean(0)
    return Periodogram(windows, psf / psf.sum(), True).scene_slope()


def _is_smooth(sample: Sample) -> bool:
    """Whether the scene sinks into the noise before the spectrum shows any slope."""
    from scipy import ndimage

    if sample.windows.size < ENOUGH_SAMPLES or sample.spectra.scene_slope() > -np.inf:
        return False
    # The spectrum of a repeating record lies in harmonics, which its medians miss.
    if passband_noise(sample.windows, sample.psf) > 2 * sample.spectra.noise_std * sample.span:
        return False

    def blurred(lines: np.ndarray) -> np.ndarray:
        return convolved(lines, sample.psf, "reflect", reflect_type="odd")

    # The spectrum's taper hides a line near an end. A filter matched to the PSF does not.
    detail = blurred(sample.windows)
    for _ in range(2):
        detail = detail - blurred(detail)
    usual = ndimage.median_filter(np.abs(detail), (1, 8 * len(sample.psf)))
    stands_out, ends = np.abs(detail) > _STANDS_OUT * usual, len(sample.psf) // 2
    return not stands_out[:, ends : stands_out.shape[1] - ends].any()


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


def relation(colours: Sequence[Subproblem]) -> Relation:
    """How the planes of windows in red, green and blue bear on each other."""
    from scipy import ndimage

    # Each plane has its own noise, which would hide what they share.
    smooth = [ndimage.uniform_filter(trial.piece.light, (1, 4, 4)) for trial in colours]
    steps = [planes[..., 4:] - planes[..., :-4] for planes in smooth]
    slopes = np.concatenate([step.reshape(3, -1) for step in steps], 1).astype(float)
    if not slopes.size or not slopes.std(1).all():
        return "unrelated"
    # Red and blue may go opposite ways, as at a lamp in a blue sky, but green lies between them.
    least = np.corrcoef(slopes)[1].min()
    return "unrelated" if least <= _ALIKE else "alike" if least < 1 - 1e-6 else "grey"
