"""Does the result bear the model out? The residual is compared with the noise, and x with b."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxconv.core.host import convolved
from jaxconv.restore.recording.windows import window_slices
from jaxconv.restore.settings import Outcome, Settings, Subproblem

_MOST_WINDOWS = 4
_WINDOW_SAMPLES, _FULL_TASKS = (2**13, 2**17), 4  # Up to so many tasks get the largest windows.
# The limits lie between what sound and faulty cases give in experiments/study.py.
_MOST_MISFIT = 2.2
_MOST_UNEXPLAINED = 1.5  # Real photographs that rang under an estimated PSF had 1.6 to 2.3.
_MOST_ON_EDGES = 3.0  # The residual's power on edges, over that on flats. Noise gives 1.
_PLAINLY_ON_EDGES = 8.0  # Past this, the PSF is wrong whatever the spectrum shows.
# Bright sources on a sky leave more than that. But then the residual is a small share of them.
_MOST_ON_SOURCES, _OF_THE_SOURCES = 20.0, 0.5
_MOST_SHARPENING = {0.0: 2.9, 0.65: 3.4, 1.0: 6.5}  # By how much of the blur the data shows.
UNBLURRED = 0.6  # Data that shows less of the blur than this casts doubt on the PSF.
# A residual below this share of the data's detail does no visible harm. JPEG's own errors lie on
# the edges too, and reach the second share.
_NEGLIGIBLE, _COMPRESSION = 0.1, 0.6
# `sparse` stops before it has fitted bright things to their noise. A simulated stack of bars
# leaves a share of 0.1.
_STOPPED_EARLY = 0.2
# Texture that the PSF cannot pass is taken for correlated noise. Under a PSF three times too wide
# it is over the first share of the detail, and the second of the contrast.
_TAKEN_FOR_NOISE, _OF_THE_CONTRAST = 0.5, 0.2
_LOST_LIGHT = 0.1  # The share of a stack's light that may leave its frame without a warning.

TOO_SMALL = (
    "The data is too small to choose by, with {} samples, so it was regularised strongly. "
    "Restore a larger part of it, or give --lam."
)
RINGS = (
    "The result rings: it has far more fine detail than a scene would. The PSF is probably too "
    "wide or turned the wrong way. Check it, try --psf auto, or raise --lam."
)
_INSTEAD = ". The PSF was estimated: give one if you know it, or point --region at another part."
_ESTIMATE_RINGS = "The result rings: it has far more fine detail than a scene would" + _INSTEAD
_UNEXPLAINED = (
    "The estimated PSF leaves {:.1f} times the misfit that was allowed for, so the result may "
    "ring. Look at it, and try --lam {:.2g} or more."
)
_UNFIT = (
    "The PSF does not fit: {}. Check its width, angle and pixel size, or try --psf auto. "
    "If it is right, look for bad pixels to --mask, or a wrong --boundary or --tone."
)


class Evidence(NamedTuple):
    """Weighted sums of squares over a few windows. They add up over tiles and items."""

    samples: float = 0.0
    residual: float = 0.0
    on_edges: float = 0.0  # The residual, were it everywhere as on the edges,
    on_flats: float = 0.0  # or as on the flats.
    restored_detail: float = 0.0  # What one blur takes from the result,
    blurred_detail: float = 0.0  # and what a second one takes.
    light: float = 0.0  # The plain sums over the whole piece, of the data above its background,
    restored_light: float = 0.0  # and of the result.


def total(parts: Sequence[Evidence]) -> Evidence:
    return Evidence(*map(float, np.sum([Evidence(), *parts], axis=0)))


def gather(problem: Subproblem, found: Outcome, ndim: int, tasks: int = 1) -> Evidence:
    """From windows that are the smaller, the more tasks add theirs."""
    piece = problem.piece
    weights = piece.precision * piece.measured
    shape = piece.light.shape[-ndim:]
    planes = [
        a.reshape(-1, *shape)
        for a in np.broadcast_arrays(piece.light, weights, found.blurred, found.x)
    ]
    psfs = np.broadcast_to(problem.psf, (len(planes[0]), *problem.psf.shape[-ndim:]))
    least, most = _WINDOW_SAMPLES
    samples = int(np.clip(_FULL_TASKS * most // tasks, least, most))
    windows = window_slices(shape, psfs.shape[1:], max(_MOST_WINDOWS // len(psfs), 2), samples)
    parts = [
        _in_window(psf, *(plane[window].astype(float) for plane in arrays))
        for psf, *arrays in zip(psfs, *planes, strict=True)
        for window in windows
    ]
    light, restored = (float(planes[i].sum(dtype=float)) for i in (0, 3))
    return total(parts)._replace(light=light, restored_light=restored)


def _in_window(
    psf: np.ndarray, light: np.ndarray, weights: np.ndarray, blurred: np.ndarray, x: np.ndarray
) -> Evidence:
    from scipy import ndimage

    seen = weights > 0
    if seen.sum() < 8:
        return Evidence()
    errors = np.sqrt(weights) * (light - blurred)
    detail = weights * (blurred - convolved(blurred, psf, "symmetric")) ** 2
    activity = ndimage.uniform_filter(detail, 7)[seen]
    calm, busy = np.quantile(activity, [0.3, 0.8])
    squares, count = errors[seen] ** 2, seen.sum()
    return Evidence(
        count,
        squares.sum(),
        count * squares[activity >= busy].mean(),
        count * squares[activity <= calm].mean(),
        (weights * (x - blurred) ** 2).sum(),
        detail.sum(),
    )


def misfit(evidence: Evidence, settings: Settings) -> float:
    """The residual's root mean square, in standard deviations of the noise."""
    expected = evidence.samples * settings.noise**2
    return (evidence.residual / expected) ** 0.5 if expected else 0.0


def ringing(evidence: Evidence, settings: Settings) -> float:
    """Above 1 if the result has gained more detail than the data's spectrum gives grounds for.

    A second blur takes from a scene about half of what the first took. Points are another matter.
    """
    rounding = evidence.samples * (1e-3 * settings.contrast) ** 2
    if evidence.blurred_detail <= rounding or settings.policy.expects_points:
        return 0.0
    sharpening = (evidence.restored_detail / evidence.blurred_detail) ** 0.5
    seen, limits = zip(*_MOST_SHARPENING.items(), strict=True)
    return sharpening / float(np.interp(settings.blur_seen, seen, limits))


def doubts(evidence: Evidence, settings: Settings) -> list[str]:
    """Warnings, each with its likely cause and a remedy that has not just been tried."""
    if settings.doubts:
        return list(settings.doubts)
    if settings.psf_error:
        return _of_a_free_form_psf(evidence, settings)
    found = _of_the_psf(evidence, settings)
    if not settings.psf_estimated:
        return found
    return [_ESTIMATE_RINGS if text == RINGS else text.split(". ")[0] + _INSTEAD for text in found]


def _of_a_free_form_psf(evidence: Evidence, settings: Settings) -> list[str]:
    """The search has said how sure it is. Total variation rings with any misfit that λ left out."""
    if ringing(evidence, settings) > 1:
        return [_ESTIMATE_RINGS]
    if not (settings.chosen and settings.lam and settings.policy.rule == "held_out"):
        return []
    excess = misfit(evidence, settings) / max(settings.least_noise / (settings.noise or np.inf), 1)
    return [_UNEXPLAINED.format(excess, settings.lam * excess**2)] * (excess > _MOST_UNEXPLAINED)


def _of_the_psf(evidence: Evidence, settings: Settings) -> list[str]:
    ratio = misfit(evidence, settings)
    share = (evidence.residual / (evidence.blurred_detail or np.inf)) ** 0.5
    harmless = _STOPPED_EARLY if settings.policy.expects_points else _NEGLIGIBLE
    if settings.chosen and ratio > _MOST_MISFIT and share > harmless:
        return [_UNFIT.format(f"the residual is {ratio:.1f} times the noise")]
    on_edges = evidence.on_edges > _MOST_ON_EDGES * evidence.on_flats
    visible = share > (_COMPRESSION if settings.compressed else _NEGLIGIBLE)
    if on_edges and visible and settings.blur_seen < UNBLURRED:
        return [_UNFIT.format("the data is sharper than it allows, and edges stay in the residual")]
    plainly = evidence.on_edges > _PLAINLY_ON_EDGES * evidence.on_flats
    if plainly and visible and settings.chosen and not settings.has_sky:
        return [_UNFIT.format("edges stay in the residual")]
    on_sources = evidence.on_edges > _MOST_ON_SOURCES * evidence.on_flats
    if on_sources and share > _OF_THE_SOURCES and settings.chosen:
        return [_UNFIT.format("the sources are sharper than it allows")]
    if settings.correlated and not settings.compressed and share > _TAKEN_FOR_NOISE:
        # An empty sky is mostly noise, but true noise is as strong on the flats as on the edges.
        strong = ratio * settings.noise > _OF_THE_CONTRAST * settings.contrast
        if strong and (on_edges or not settings.has_sky):
            return [_UNFIT.format("the data has fine detail, which it can only take for noise")]
    return [RINGS] if ringing(evidence, settings) > 1 else []


def light_past_the_faces(evidence: Evidence, settings: Settings) -> list[str]:
    """A warning, if much of a stack's light was put down to sources outside it."""
    if len(settings.boundary) < 3 or not settings.has_sky or evidence.light <= 0:
        return []
    lost = 1 - evidence.restored_light / evidence.light
    if lost < _LOST_LIGHT or "unknown" not in settings.boundary:
        return []
    return [
        f"The result has lost {lost:.0%} of the stack's light, which seems to come from beyond its "
        "faces. To measure flux there, record more planes. --boundary reflexive keeps the total."
    ]


def warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)
