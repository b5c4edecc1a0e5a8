"""Let no blur, a disk, a streak, a Gaussian and free-form shake compete on one score."""

from typing import NamedTuple

import numpy as np

from jaxconv.calibration.blind import families, kernels, ranking, sharpness
from jaxconv.calibration.blind.families import PROMINENT, Fit
from jaxconv.calibration.blind.pyramid import Pyramid
from jaxconv.calibration.blind.shake import Shake, at_full_size, search, trail_credit
from jaxconv.calibration.result import Candidate

# These lie between the leads of true and of false PSFs in `python -m experiments.blind`.
_FREE_FORM = 0.015  # The least that shake must lead by: it also fits the scene's grain and lines.
# What a PSF must lead no blur by, from soft edges to steep ones: a sharp scene's lines and patterns
# can pass for shake, and leaving a picture alone is the safer error.
ANY_BLUR, _STEEPNESS = (0.04, 0.16), (0.25, sharpness.STEEP)
_IN_FOCUS = 1.05  # The standard deviation, in samples, that photographs in focus stay under.
# Edges this much stronger in one direction say nothing about the other. A streak leaves up to 8.
_ONE_SIDED = 12.0
SHARP = Shake(kernels.POINT, 0)


class Choice(NamedTuple):
    psf: np.ndarray  # In the picture's samples.
    kind: str
    parameters: dict[str, float]
    doubt: str = ""
    candidates: tuple[Candidate, ...] = ()  # The best first.


NO_BLUR = Choice(np.ones((1, 1)), "sharp", {})


def choose(pyramid: Pyramid, kind: str, stored: Pyramid | None = None) -> Choice:
    """One PSF for the picture. `kind` is "auto", "shake" or a model's name.

    `stored` is the picture before its tone curve was undone, if one was.
    """
    steepness = sharpness.steepness(pyramid.cut(0, max(pyramid.frame)))
    if kind == "auto" and steepness > sharpness.STEEP:
        return NO_BLUR
    is_one_sided = pyramid.one_sidedness > _ONE_SIDED
    rivals = _rivals(pyramid, kind, stored)
    sharp, *costs = ranking.costs(pyramid, [SHARP, *rivals])
    for k, rival in enumerate(rivals):
        if isinstance(rival, Shake):  # It overfits by about its unknowns over the samples.
            share = (kernels.extent(rival.at(0)) / pyramid.side(0)) ** 2
            costs[k] += np.inf if is_one_sided else max(share, _FREE_FORM)
        elif rival.kind == "disk" and not _is_in_focus(rival):
            costs[k] -= families.prominence(pyramid, rival.parameters["radius"])
    best, *others = (rivals[k] for k in np.argsort(costs))
    lead = sharp - min(costs) - np.interp(steepness, _STEEPNESS, ANY_BLUR)
    if isinstance(best, Shake):
        lead += trail_credit(pyramid, best.at(0), 0)
    if kind == "auto" and _is_in_focus(best):
        return NO_BLUR
    is_faint = isinstance(best, Shake) and lead < ANY_BLUR[0]
    if kind == "auto" and (lead < 0 or is_faint):
        doubt = "no blur was found, though shake came close" * int(lead > 0)
        return NO_BLUR._replace(doubt=doubt, candidates=tuple(map(_candidate, (best, *others))))
    found = _candidate(at_full_size(best) if isinstance(best, Shake) else best)
    doubt = "it explains the picture hardly better than no blur does" * int(is_faint)
    if kernels.extent(found.psf) > pyramid.side(0) / 4:
        doubt = "it spans over a quarter of the picture"
    if is_one_sided:
        doubt = "nearly all of the picture's edges run one way"
    return Choice(found.psf, found.kind, found.params, doubt, (found, *map(_candidate, others)))


def defocus(pyramid: Pyramid) -> Choice:
    """The disk of a part that is out of focus, or no blur.

    The soft background of a sharp picture is meant, and lies at many depths. So one disk must
    stand out from mere softness.
    """
    fit = families.disk(pyramid)
    if _is_in_focus(fit) or families.prominence(pyramid, fit.parameters["radius"]) < PROMINENT:
        return NO_BLUR
    return Choice(fit.at(0), *fit, candidates=(_candidate(fit),))


def _is_in_focus(rival: Fit | Shake) -> bool:
    return kernels.principal_widths(rival.at(0))[1] < _IN_FOCUS


def _rivals(pyramid: Pyramid, kind: str, stored: Pyramid | None) -> list[Fit | Shake]:
    """The best PSF of each family that was asked for."""
    if kind == "disk":
        return [families.disk(pyramid)]
    if kind == "gaussian":
        return [families.gaussian(pyramid)]
    shake = search(pyramid, stored)
    if kind == "shake":
        return [shake]
    streak = families.motion(pyramid, shake)
    if kind == "motion":
        return [streak]
    return [families.disk(pyramid), families.gaussian(pyramid), streak, shake]


def _candidate(rival: Fit | Shake) -> Candidate:
    if isinstance(rival, Shake):
        return Candidate("shake", kernels.balanced(rival.at(0)), {})
    return Candidate(rival.kind, rival.at(0), rival.parameters)
