"""Fit a disk, a streak or a Gaussian to the picture, by the evidence for it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxconv.calibration.blind import kernels
from jaxconv.calibration.blind.pyramid import STEP, Pyramid, View
from jaxconv.calibration.blind.shake import CLOSE, ROUGH, Shake
from jaxconv.psf import models

Parameters = dict[str, float]

# Scenes are softer than the prior's, by about a Gaussian of this σ. A free-form PSF absorbs that.
# A model is scored with it, or it would come out too wide and lose unfairly.
SCENE_SOFTNESS = 0.5
_SCAN_LEVEL, _SCAN_STEP, _WIDEST_SCANNED = 2, 1.08, 11
_WIDE, _CLEARLY = 3.0, 0.03  # A radius in a coarse level's samples, and a lead in surprise.


class Fit(NamedTuple):
    kind: str
    parameters: Parameters  # In the samples of the level that was fitted.
    surprise: float

    def psf(self) -> np.ndarray:
        return np.asarray(FAMILIES[self.kind].model(**self.parameters), float)

    def zoomed(self, zoom: float) -> Parameters:
        return {k: v % 180 if k == "angle" else v * zoom for k, v in self.parameters.items()}


def _scored(view: View, kind: str, parameters: Parameters, inexactness: float = CLOSE) -> Fit:
    side = view.window.psf_side
    psf = np.asarray(FAMILIES[kind].model(**parameters, size=side))
    soft = ndimage.gaussian_filter(psf, SCENE_SOFTNESS)
    return Fit(kind, parameters, view.judged(soft, inexactness).surprise)


def _scanned_disk(pyramid: Pyramid, level: int) -> Fit:
    """The best of all radii that this level can tell apart."""
    widest = np.clip(min(pyramid.picture.shape) / 8 / STEP**level, 2, _WIDEST_SCANNED)
    radii = _SCAN_STEP ** np.arange(2, np.log(widest) / np.log(_SCAN_STEP))
    fits = (_scored(pyramid.view(level), "disk", {"radius": r}, ROUGH) for r in radii)
    return min(fits, key=lambda fit: fit.surprise)


def wide_disk(pyramid: Pyramid, shake: Shake) -> Fit | None:
    """A defocus that leaves no edges for the free-form search, and clearly beats its result.

    It is found at a coarse level, and returned in the picture's own samples.
    """
    # A free-form PSF that fills the picture has fitted the scene, and says nothing of the scale.
    astray = pyramid.is_too_wide(kernels.extent(shake.psf) * STEP**shake.level)
    level = min(shake.level + 2 * _SCAN_LEVEL, pyramid.coarsest)
    level = max(pyramid.coarsest - 3, 0) if astray else level
    view, fit = pyramid.view(level), _scanned_disk(pyramid, level)
    if fit.parameters["radius"] < _WIDE:
        return None
    if not astray:
        rival = view.judged(kernels.zoomed(shake.psf, STEP ** (shake.level - level)), ROUGH)
        if fit.surprise > rival.surprise - _CLEARLY:
            return None
    fit = polished(view, fit, ROUGH)
    return fit._replace(parameters=fit.zoomed(STEP**level))


def _disk_starts(pyramid: Pyramid, view: View, shake: Shake) -> list[Parameters]:
    """The free-form PSF's own radius, and the best of a scan."""
    level = min(shake.level + _SCAN_LEVEL, max(pyramid.coarsest, shake.level))
    own = 0.9 * np.sqrt(2) * np.hypot(*kernels.principal_widths(shake.psf)[:2])
    return [
        _scanned_disk(pyramid, level).zoomed(STEP ** (level - shake.level)),
        {"radius": max(own, 0.7)},
    ]


def _motion_starts(pyramid: Pyramid, view: View, shake: Shake) -> list[Parameters]:
    """The free-form PSF's own length, and the echo that a streak's ends leave in the cepstrum."""
    narrow, wide, angle = kernels.principal_widths(shake.psf)
    own = {"length": max(np.sqrt(12 * (wide**2 - narrow**2)), 1.0), "angle": angle}
    values, reach = np.asarray(view.window.values), view.window.psf_side - 6
    power = (
        np.abs(np.fft.rfft2(ndimage.laplace(values, mode="wrap") * np.asarray(view.window.known)))
        ** 2
    )
    cepstrum = np.fft.irfft2(np.log(power + np.median(power)))
    lags = np.arange(-reach, reach + 1)
    near = ndimage.gaussian_filter(cepstrum[lags][:, lags], 0.5)
    distance = np.hypot(lags[:, None], lags[None])
    echo = np.where((distance > 3) & (distance <= reach), near, np.inf).argmin()
    down, across = lags[list(np.unravel_index(echo, near.shape))]
    return [own, {"length": np.hypot(down, across), "angle": np.rad2deg(np.arctan2(-down, across))}]


def _gaussian_starts(pyramid: Pyramid, view: View, shake: Shake) -> list[Parameters]:
    own = max(np.mean(kernels.principal_widths(shake.psf)[:2]), 0.4)
    return [{"sigma": own}, {"sigma": 0.6 * own}, {"sigma": 0.4}]


class Family(NamedTuple):
    model: Callable
    starts: Callable[[Pyramid, View, Shake], list[Parameters]]


FAMILIES = {
    "disk": Family(models.disk, _disk_starts),
    "motion": Family(models.motion, _motion_starts),
    "gaussian": Family(models.gaussian, _gaussian_starts),
}


def first_fit(pyramid: Pyramid, view: View, shake: Shake, kind: str) -> Fit:
    starts = FAMILIES[kind].starts(pyramid, view, shake)
    return min((_scored(view, kind, start) for start in starts), key=lambda fit: fit.surprise)


def polished(view: View, fit: Fit, inexactness: float = CLOSE) -> Fit:
    """The nearest minimum, by Nelder and Mead, in steps that move the PSF's ends equally."""
    from scipy import optimize  # It is slow to load, and most commands fit nothing.

    (name, width), *turn = fit.parameters.items()
    step = min(0.08 * width, 1.0)

    def at(moves: np.ndarray) -> Parameters:
        moved = {name: max(width + step * moves[0], 0.3)}
        return moved | {key: angle + np.rad2deg(step / width) * moves[1] for key, angle in turn}

    simplex = np.vstack([np.zeros(len(fit.parameters)), -np.eye(len(fit.parameters))])
    best = optimize.minimize(
        lambda moves: _scored(view, fit.kind, at(moves), inexactness).surprise,
        simplex[0],
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "xatol": 0.1, "fatol": np.inf, "maxfev": 40},
    )
    return Fit(fit.kind, at(best.x), best.fun)
