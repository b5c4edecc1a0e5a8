"""Choose among no blur, a model and free-form shake, and say how sure that is."""

import numpy as np

from jaxconv.calibration.blind import kernels
from jaxconv.calibration.blind.families import FAMILIES, Fit, first_fit, polished, wide_disk
from jaxconv.calibration.blind.pyramid import STEP, Pyramid, View
from jaxconv.calibration.blind.shake import CLOSE, Shake, find_shake
from jaxconv.calibration.result import Estimate

# In surprise per sample. A free-form PSF also fits the scene's own grain, so a model that is this
# much worse explains the blur as well. A model's first guess may be worse by the second.
_AS_GOOD, _PROMISING = 0.05, 0.13
# Real shake led by 0.19 or more in the experiments. Leaving a picture alone is the safer error.
_AS_GOOD_AS_SHARP = 0.12
_SHARP = 0.95  # The standard deviation, in samples, that photographs in focus stay under.
# A free-form PSF can also fit the lines of a sharp scene. In 44 sharp photographs it led by up to
# 0.37, where their steepness was 1.76 or more. Blurred ones had up to 1.5, but for trails of lamps.
_STEEP, _LEAD_OVER_STEEP = 1.7, 0.4
_SOFT = 1.3  # The steepness that those sharp photographs exceed, but for one of mere sky.
_COMPARED = 40  # The most samples that a PSF spans where it is compared with others.
_AGREEING = 0.85  # The likeness of two guesses that have found the same PSF.
_ONE_SIDED = 12.0  # Edges this much stronger in one direction say nothing about the other.
_NO_BLUR = Estimate(
    np.ones((1, 1)), "sharp", {}, 0.0, ("PSF: none, as the picture's edges are sharp",)
)


def from_edges(planes: np.ndarray, usable: np.ndarray, kind: str) -> Estimate:
    """The blur of one picture's colour planes. `kind` is "auto", "shake" or a model's name."""
    pyramid = Pyramid(planes, usable)
    shake = find_shake(pyramid)
    if kind in ("auto", "disk") and (fit := wide_disk(pyramid, shake)):
        return _as_estimate(pyramid, fit.psf(), fit, "the best of all radii")
    compared = _for_comparing(shake)
    view = pyramid.view(compared.level)
    surprise, fit = view.judged(compared.psf, CLOSE).surprise, None
    if kind == "auto" and pyramid.steepness > _STEEP and _lead(view, surprise) < _LEAD_OVER_STEEP:
        return _NO_BLUR
    if kind in FAMILIES:
        fit = polished(view, first_fit(pyramid, view, compared, kind))
    elif kind == "auto":
        # Along parallel edges a free-form PSF grows without bound, so any model is better.
        one_sided = pyramid.one_sidedness > _ONE_SIDED
        fit = _model_as_good(pyramid, view, compared, np.inf if one_sided else surprise)
    if kind == "auto" and _is_sharp(fit.psf() if fit else compared.psf):
        doubt = "no blur was found, though the edges are soft" if pyramid.steepness < _SOFT else ""
        return _NO_BLUR._replace(doubt=doubt)
    if fit is None:
        psf = kernels.balanced(kernels.zoomed(shake.psf, STEP**shake.level))
        found = _as_estimate(pyramid, psf, None, "estimated from the edges")
        unsure = shake.agreement < _AGREEING
        doubt = "searches from different scales ended at different shapes"
    else:
        unsure = fit.surprise > surprise + _AS_GOOD
        fit = _at_full_size(pyramid, fit, compared.level)
        found = _as_estimate(pyramid, fit.psf(), fit, "the model that explains the edges best")
        doubt = f"free-form shake explains the picture better than a {fit.kind} model"
    return found._replace(doubt=found.doubt or doubt) if unsure else found


def _as_estimate(pyramid: Pyramid, psf: np.ndarray, fit: Fit | None, why: str) -> Estimate:
    """With the doubts that any PSF can draw. The PSF and the fit are in the picture's samples."""
    kind, parameters = (fit.kind, fit.parameters) if fit else ("shake", {})
    what = f"free-form shake over {kernels.extent(psf)} pixels"
    if fit:
        what = f"{kind}:{','.join(f'{name}={value:.2f}' for name, value in parameters.items())}"
    doubt = ""
    if pyramid.one_sidedness > _ONE_SIDED and kind != "motion":
        doubt = "nearly all of the picture's edges run one way"
    elif pyramid.is_too_wide(kernels.extent(psf)):
        doubt = "it spans over a third of the picture"
    small = _for_comparing(Shake(psf, 0))
    residual = pyramid.view(small.level).judged(small.psf, CLOSE).residual * pyramid.scale
    return Estimate(psf, kind, parameters, residual / pyramid.rms, (f"PSF: {what}, {why}",), doubt)


def _at_full_size(pyramid: Pyramid, fit: Fit, level: int) -> Fit:
    """A model that is narrower than the shake it beat can be fitted at a finer level."""
    full = fit._replace(parameters=fit.zoomed(STEP**level))
    finer = max(_for_comparing(Shake(full.psf(), 0)).level, pyramid.finest)
    if finer >= level:
        return full
    fit = polished(pyramid.view(finer), fit._replace(parameters=full.zoomed(STEP**-finer)))
    return fit._replace(parameters=fit.zoomed(STEP**finer))


def _lead(view: View, surprise: float) -> float:
    """By how much a PSF of this surprise beats the softness of a lens in focus."""
    lines = ([side, 1, side] for side in (0.0, 0.1, 0.25, 0.45))
    return min(view.judged(np.outer(line, line), CLOSE).surprise for line in lines) - surprise


def _is_sharp(psf: np.ndarray) -> bool:
    return kernels.principal_widths(psf)[1] < _SHARP


def _for_comparing(shake: Shake) -> Shake:
    """The shake at a level where a small window holds many times its extent."""
    levels = max(int(np.ceil(np.log(kernels.extent(shake.psf) / _COMPARED) / np.log(STEP))), 0)
    if not shake.refined:
        levels = max(levels, 2)
    return shake._replace(psf=kernels.zoomed(shake.psf, STEP**-levels), level=shake.level + levels)


def _model_as_good(pyramid: Pyramid, view: View, shake: Shake, surprise: float) -> Fit | None:
    firsts = [first_fit(pyramid, view, shake, kind) for kind in FAMILIES]
    bar = min(surprise, *(fit.surprise for fit in firsts)) + _PROMISING
    fits = [
        fit if _is_sharp(fit.psf()) else polished(view, fit) for fit in firsts if fit.surprise < bar
    ]
    good = [
        fit
        for fit in fits
        if fit.surprise < surprise + (_AS_GOOD_AS_SHARP if _is_sharp(fit.psf()) else _AS_GOOD)
    ]
    return min(good, key=lambda fit: fit.surprise, default=None)
