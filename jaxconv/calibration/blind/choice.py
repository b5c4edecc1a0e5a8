"""Choose among no blur, a model and free-form shake on one score, and say how sure that is."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxconv.calibration.blind import evidence, families, kernels, sharpness
from jaxconv.calibration.blind.families import FAMILIES, Fit
from jaxconv.calibration.blind.pyramid import Pyramid, View, level_for
from jaxconv.calibration.blind.shake import (
    DECIDED,
    MOSTLY_NOISE,
    Shake,
    at_full_size,
    search,
    trail_credit,
)
from jaxconv.calibration.result import Candidate

# What is added to a candidate's score for how well it would fit a scene by chance. They lie between
# the leads of true and of false PSFs in `python -m experiments.blind search tuning`.
_FREE_FORM = 0.04  # Over a model: a free-form PSF also fits the scene's own grain and lines.
_ANY_BLUR = 0.05  # Over no blur. Leaving a picture alone is the safer error.
# And for edges that are too steep for a blur. Blurred pictures reached a steepness of 1.5, and
# sharp ones whose lines passed for shake, with leads of up to 0.55, had over 2.3.
_STEEPNESS, _AGAINST_STEEP = (1.55, 2.2), (0.0, 0.8)
# A model with a smaller standard deviation is a spot. A PSF that is so much longer has a tail.
_SPOT_WIDTH, _TAIL = 2.0, 1.5
_WITHOUT_TAIL = 0.06  # Against such a model, which would win a tie otherwise.
_LENS = 0.8  # Samples: the softness that a model would have, and the search leaves out.
_PROMISING = 0.12  # A model's first guess is polished if it is within this of the best.
_IN_FOCUS = 0.95  # The standard deviation, in samples, that photographs in focus stay under.
# Edges this much stronger in one direction say nothing about the other. A streak leaves up to 8.
_ONE_SIDED = 12.0
# Shake is doubtful with less lead over no blur, with less of its light in one piece, or with a peak
# so many times its height. Right PSFs of the tuning pictures reached 2.5, and wrong ones had 3.2.
_CLEAR_LEAD, _UNBROKEN, _SPOT = 0.08, 0.7, 2.9
_BEYOND_SOFTNESS = 0.03  # By how much a defocused part must prefer a disk to any Gaussian.


class Choice(NamedTuple):
    psf: np.ndarray  # In the picture's samples.
    kind: str
    parameters: dict[str, float]
    doubt: str = ""
    candidates: tuple[Candidate, ...] = ()

    @classmethod
    def of(cls, fit: Fit, doubt: str = "") -> "Choice":
        return cls(fit.psf(), fit.kind, fit.parameters, doubt)


NO_BLUR = Choice(np.ones((1, 1)), "sharp", {})


def choose(pyramid: Pyramid, kind: str, stored: Pyramid | None = None) -> Choice:
    """One PSF for the picture. `kind` is "auto", "shake" or a model's name.

    `stored` is the picture before its tone curve was undone, if one was.
    """
    shake, found_in = search(pyramid, stored)
    kinds = list(FAMILIES) if kind == "auto" else [kind] * (kind in FAMILIES)
    wide = _wide_disk(pyramid, shake) if "disk" in kinds else None
    level = shake.level if wide is None else max(shake.level, level_for(len(wide.at(0)), DECIDED))
    view = pyramid.view(level, max(kernels.extent(shake.at(level)), DECIDED * bool(wide)))
    free = _free_cost(view, shake.at(level)) - trail_credit(pyramid, shake.at(level), level) / 2
    if pyramid.one_sidedness > _ONE_SIDED and kind == "auto":
        free = np.inf  # Along parallel edges a free-form PSF grows without bound.
    # Reducing a picture steepens its edges, and the search stops as soon as it can.
    steepness = sharpness.steepness(pyramid.cut(max(level - 1, 0), sharpness.LARGEST))
    in_focus = _in_focus(view, level)
    lead = in_focus - free
    if found_in is not pyramid and np.isfinite(free):  # A program may have blurred those values.
        other = found_in.view(level, kernels.extent(shake.at(level)))
        lead = max(lead, _in_focus(other, level) - _free_cost(other, shake.at(level)))
    head_start = _ANY_BLUR + np.interp(steepness, _STEEPNESS, _AGAINST_STEEP)
    sharp = in_focus - head_start if kind == "auto" else np.inf
    firsts = [_first_fit(pyramid, view, level, shake, name, wide) for name in kinds]
    bar = min(free, sharp, *(fit.cost for fit in firsts)) + _PROMISING if kind == "auto" else np.inf
    fits = [families.polished(fit, view, level) for fit in firsts if fit.cost < bar]
    fit = min(fits, key=lambda fit: fit.cost, default=Fit("", {}))
    if kind == "auto" and lead <= head_start and sharp <= fit.cost:
        is_soft = steepness < _STEEPNESS[0]
        return NO_BLUR._replace(doubt="no blur was found, though the edges are soft" * is_soft)
    lacks_tail = bool(fits) and lead > head_start and _lacks_tail(fit, shake)
    if kind in FAMILIES or (fits and fit.cost < free - _WITHOUT_TAIL * lacks_tail):
        worse = f"free-form shake explains the picture better than a {fit.kind} model"
        is_worse = fit.cost > free + _PROMISING and kernels.extent(fit.psf()) > 5
        found = Choice.of(_finer(pyramid, fit, level), worse * bool(is_worse))
    else:
        psf = at_full_size(found_in, shake)
        faint = "it explains the picture hardly better than no blur does" * bool(lead < _CLEAR_LEAD)
        found = Choice(psf, "shake", {}, faint or _in_pieces(shake.psf) or _as_spot(psf))
    others = [(each.cost, Candidate(each.kind, each.psf(), each.parameters)) for each in fits]
    others.append((free, Candidate("shake", kernels.balanced(shake.at(0)), {})))
    rest = [each for _, each in sorted(others, key=lambda pair: pair[0]) if each.kind != found.kind]
    found = found._replace(candidates=(Candidate(found.kind, found.psf, found.parameters), *rest))
    if kind == "auto" and kernels.principal_widths(found.psf)[1] < _IN_FOCUS:
        return NO_BLUR
    if pyramid.one_sidedness > _ONE_SIDED:
        return found._replace(doubt="nearly all of the picture's edges run one way")
    if kernels.extent(found.psf) > pyramid.side(0) / 4:
        return found._replace(doubt="it spans over a quarter of the picture")
    return found


def defocus(pyramid: Pyramid) -> Choice:
    """The disk of a part that is out of focus, or no blur.

    The soft background of a sharp picture is meant, and lies at many depths. So the disk must
    stand out from mere softness.
    """
    level = next((n for n in range(pyramid.coarsest) if pyramid.view(n).noise < MOSTLY_NOISE), 0)
    fit = families.scanned_disk(pyramid, level, 2, 12)
    view = pyramid.view(level, len(fit.at(level)))
    softness = [Fit("gaussian", {"sigma": s * fit.parameters["radius"]}) for s in (0.3, 0.45, 0.6)]
    rival = min(families.best(softness, view, level).cost, _in_focus(view, level) - _ANY_BLUR)
    if fit.scored(view, level).cost > rival + _BEYOND_SOFTNESS:
        return NO_BLUR
    fit = families.polished(fit, view, level)
    return Choice.of(fit) if fit.cost < rival - _BEYOND_SOFTNESS else NO_BLUR


def _free_cost(view: View, psf: np.ndarray) -> float:
    """The score of a free-form PSF, beside those of models."""
    widths = psf, kernels.softened(psf, _LENS)  # A rough path is too thin.
    return min(evidence.cost(view, each, evidence.CLOSE) for each in widths) + _FREE_FORM


def _lacks_tail(fit: Fit, shake: Shake) -> bool:
    """Whether this is a model that fits only the spot where a camera dwelt.

    The score sees little of the path's faint rest, so the two then score alike.
    """
    length, width = (kernels.principal_widths(psf)[1] for psf in (shake.at(0), fit.psf()))
    return width < _SPOT_WIDTH and length > _TAIL * width


def _in_pieces(psf: np.ndarray) -> str:
    """A search that goes astray may end in scraps."""
    islands = ndimage.label(ndimage.maximum_filter(psf > 0, 3), np.ones((3, 3)))[0]
    largest = np.bincount(islands.ravel(), psf.ravel()).max()
    return "its path is broken into pieces" * bool(largest < _UNBROKEN)


def _as_spot(psf: np.ndarray) -> str:
    """Or it ends in a spot, with the scene's lines or a ghost of the true path for tails."""
    soft = kernels.softened(psf, 1.0)
    return "it is one spot with faint tails" * bool(soft.max() > _SPOT * kernels.height(soft))


def _in_focus(view: View, level: int) -> float:
    """The score of a lens in focus."""
    lenses = [Fit("gaussian", {"sigma": sigma}) for sigma in (0.1, 0.6)]
    return families.best(lenses, view, level).cost


def _wide_disk(pyramid: Pyramid, shake: Shake) -> Fit | None:
    """A defocus too wide for the free-form search, if it beats that at a coarse level."""
    level = min(shake.level + 3, max(pyramid.coarsest - 1, 0))
    fit = families.scanned_disk(pyramid, level, 3, 11)
    view = pyramid.view(level, 22)
    rival = evidence.cost(view, shake.at(level), evidence.ROUGH) + _FREE_FORM
    return fit if fit.scored(view, level, evidence.ROUGH).cost < rival else None


def _first_fit(
    pyramid: Pyramid, view: View, level: int, shake: Shake, kind: str, wide: Fit | None
) -> Fit:
    starts = families.starts(kind, shake.psf, shake.level)
    if kind == "disk":
        starts += [families.scanned_disk(pyramid, level, 2, 8), *([wide] if wide else [])]
    return families.best(starts, view, level)


def _finer(pyramid: Pyramid, fit: Fit, level: int) -> Fit:
    """A model that is narrower than the shake that it beat can be fitted at a finer level."""
    for finer in range(level_for(len(fit.at(0)), DECIDED), level):
        if (view := pyramid.view(finer, len(fit.at(finer)))).noise < MOSTLY_NOISE:
            return families.polished(fit, view, finer)
    return fit
