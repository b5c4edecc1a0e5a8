"""A free-form PSF, from coarse to fine.

The blur's size is not known, and a start at the wrong scale goes astray. So a new guess starts
at every coarse level, and those that explain the picture least are dropped on the way down.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxconv.calibration.blind import edges, evidence, kernels
from jaxconv.calibration.blind.pyramid import STEP, Pyramid, View

_DECIDING_LEVEL, _RIVALS = 2, 3
_COARSE_ROUNDS, _FINE_ROUNDS = 6, 4
# An edge's cost, over the mean squared slope, at a level's first round. It halves by the last.
# High costs leave few edges and are robust. Low ones keep more, and are accurate.
_COARSE_EDGE_COST, _FINE_EDGE_COST = 1.5, 1.0
# The misfit to allow, over the RMS slope, for a rough PSF and for a refined one.
ROUGH, CLOSE = 0.3, 0.14
# Refining should settle details. Where it moves more of the light than this, it has fitted what a
# camera does to its pictures, such as sharpening, and is not taken.
_MOST_MOVED = 0.15
# A wide guess can also fit the scene's own structure. Over 26 real and simulated shakes, the best
# guess won most often at 0.05, and narrow ones won wrongly from 0.1 on.
_WIDTH_COST = 0.06
_GUESS = np.outer([1, 4, 1], [1, 4, 1]) / 36


class Shake(NamedTuple):
    psf: np.ndarray
    level: int  # That of its samples. It is 0 unless the blur is very wide, or the noise high.
    agreement: float = 1.0  # Its likeness to the nearest of the other guesses, if there were any.
    refined: bool = True  # If not, the likelihood is not to be trusted at this level.


def _improved(view: View, psf: np.ndarray, edge_cost: float, rounds: int) -> np.ndarray:
    psf = kernels.boxed(psf, view.window.psf_side)
    for cost in np.geomspace(1, 0.5, rounds, dtype=np.float32) * edge_cost * view.slope**2:
        psf = kernels.without_specks(np.asarray(edges.improved(view.window, psf, cost)))
    return kernels.compact(psf)


def _cost(view: View, psf: np.ndarray) -> float:
    width = np.hypot(*kernels.principal_widths(psf)[:2])
    return view.judged(psf, ROUGH).surprise + _WIDTH_COST * np.log(width + 0.3)


def _rough(pyramid: Pyramid) -> Shake:
    guesses: list[np.ndarray] = []
    level, last = pyramid.coarsest, max(_DECIDING_LEVEL, pyramid.finest)
    while True:
        if level > last or not guesses:
            guesses.append(_GUESS)
        view = pyramid.view(level, max(map(kernels.extent, guesses)) / 2)
        guesses = [_improved(view, psf, _COARSE_EDGE_COST, _COARSE_ROUNDS) for psf in guesses]
        if len(guesses) > 1:
            guesses = sorted(guesses, key=lambda psf: _cost(view, psf))
            del guesses[_RIVALS:]
        if level <= last or not _has_room(pyramid, guesses[0], level - 1):
            best, *rivals = guesses
            agreement = max((kernels.likeness(best, psf) for psf in rivals), default=1.0)
            return Shake(best, level, agreement)
        guesses, level = [kernels.zoomed(psf, STEP) for psf in guesses], level - 1


def _has_room(pyramid: Pyramid, psf: np.ndarray, level: int) -> bool:
    return kernels.extent(psf) * STEP < pyramid.room(level)


def find_shake(pyramid: Pyramid) -> Shake:
    psf, level, agreement, _ = _rough(pyramid)
    while level > pyramid.finest and _has_room(pyramid, psf, level - 1):
        psf, level = kernels.zoomed(psf, STEP), level - 1
        psf = _improved(
            pyramid.view(level, kernels.extent(psf)), psf, _FINE_EDGE_COST, _FINE_ROUNDS
        )
    view = pyramid.view(level, kernels.extent(psf))
    psf = kernels.boxed(psf, view.window.psf_side)
    refined = np.asarray(evidence.refined(view.window, psf, view.allowed_noise(CLOSE)))
    moved = np.abs(ndimage.gaussian_filter(refined - psf, 1.5)).sum() / 2
    if moved > _MOST_MOVED:
        return Shake(kernels.compact(psf), level, agreement, refined=False)
    psf = kernels.without_specks(refined, 1e-3, 2e-3)
    return Shake(kernels.compact(psf), level, agreement)
