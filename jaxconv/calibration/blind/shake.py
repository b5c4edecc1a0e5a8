"""A free-form PSF, from coarse to fine.

The blur's size is not known, and a start at the wrong scale goes astray. So new guesses start at
every level: a point, the trails of lamps, and shapes that have the picture's spectrum. Those that
explain the picture least are dropped on the way down.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from jaxconv.calibration.blind import edges, evidence, kernels, spectral
from jaxconv.calibration.blind.pyramid import STEP, Pyramid, View, level_for

# More rivals, guesses and rounds find more PSFs, and cost time in proportion.
_RIVALS, _SPECTRAL_GUESSES = 3, 3
_ROUNDS, _FINE_ROUNDS = 5, 3
_SPECTRAL_SIDES = 60, 512  # The least picture for a spectrum, and the most that is used of it.
DECIDED = 28  # Samples. Once the best guess is this wide, a finer level has no rival for it.
_LEAST_AREA = 14  # Samples. With less it is a spot with a tail, and the spot may hide the blur.
_WIDEST = 110  # Samples of a level. A wider PSF is zoomed from the level above.
# Noise over the RMS slope, of which it can be a half at most. Past this, guesses cannot be told
# apart, and a level adds less to a PSF than the wider window of the level above.
MOSTLY_NOISE = 0.44
# Guesses are ranked as if their spectra were wrong by this share, or one with a tail along the
# scene's lines would beat the true PSF. That shrinks every lead, and the gain makes up for it.
_ERROR, _GAIN = 0.5, 2.5
_WIDTH_COST = 0.015  # In the score, for each factor of e: a tail can fit a line of the scene.
_TRAIL_CREDIT = 0.4  # In the score, for a perfect likeness. A true PSF leads by about half that.
_REFINING_WIDTHS = 12  # Of the PSF, in the window that it is refined in.
# Rivals are judged at the levels where the wider has these extents: one shows a missing tail, and
# the other a false one. Both are softened alike, or the score would prefer whichever happens to be
# as soft as the scene.
_JUDGED_EXTENTS, _JUDGED_SOFTNESS = (20, 56), 0.6
_SAME = 0.98  # The likeness of two guesses of which one is enough.
# Two searches that are less alike are judged once both are refined. Their rough scores break a tie.
_AGREED, _ROUGH_VOTE = 0.96, 0.2
_POINT = kernels.unit(np.outer([1, 4, 1], [1, 4, 1]))


class Shake(NamedTuple):
    psf: np.ndarray
    level: int  # That of its samples.
    refined: np.ndarray | None = None  # In the picture's samples, if that is done already.

    def at(self, level: int) -> np.ndarray:
        return kernels.zoomed(self.psf, STEP ** (self.level - level))


def search(light: Pyramid, stored: Pyramid | None) -> tuple[Shake, Pyramid]:
    """The better of two searches, which go astray on different pictures, and its pyramid.

    `stored` has the values before a tone curve was undone. A camera's real curve is seldom the one
    that its file declares, and a program may have blurred those values, so one search is of them.
    """
    pyramids, cartoons = (stored or light, light), (edges.BALANCED, edges.BOLD)

    def judged(shakes: list[Shake]) -> np.ndarray:
        return np.sum([_judged(pyramid, shakes) for pyramid in (light, stored) if pyramid], 0)

    with ThreadPoolExecutor(len(cartoons)) as pool:
        shakes = list(pool.map(_descended, pyramids, cartoons, (0, 1)))
        costs = judged(shakes)
        # They may have stopped at different levels, and the finer would win for that alone.
        if kernels.likeness(shakes[0].at(0), shakes[1].at(0), 1.5) < _AGREED:
            finished = [Shake(psf, 0) for psf in pool.map(at_full_size, pyramids, shakes)]
            costs = judged(finished) + _ROUGH_VOTE * costs
            pairs = zip(finished, shakes, strict=True)
            shakes = [Shake(new.at(old.level), old.level, new.psf) for new, old in pairs]
    best = int(np.argmin(costs))
    return shakes[best], pyramids[best]


def _judged(pyramid: Pyramid, shakes: list[Shake]) -> np.ndarray:
    """Their costs on the same views."""
    extent, costs = max(kernels.extent(shake.at(0)) for shake in shakes), np.zeros(len(shakes))
    for most in _JUDGED_EXTENTS:
        level = min(level_for(extent, most), pyramid.coarsest)
        while level < max(s.level for s in shakes) and pyramid.view(level).noise > MOSTLY_NOISE:
            level += 1
        cost = _ranking(pyramid, pyramid.view(level, extent / STEP**level), level, evidence.CLOSE)
        costs += [cost(kernels.softened(shake.at(level), _JUDGED_SOFTNESS)) for shake in shakes]
    return costs


def _descended(pyramid: Pyramid, cartoon: edges.Cartoon, parity: int) -> Shake:
    """The best guess, at the first level where it is wide enough to be sure of, or the finest.

    The spectrum gives guesses at every second level: the even or the odd ones, by `parity`.
    """
    rivals: list[np.ndarray] = []
    for level in range(pyramid.coarsest, -1, -1):
        rivals = [kernels.zoomed(psf, STEP) for psf in rivals]
        rivals = [psf for psf in rivals if kernels.extent(psf) < 2.4 * DECIDED]
        view = pyramid.view(level, 0.75 * max(map(kernels.extent, [_POINT, *rivals])))
        cost = _ranking(pyramid, view, level, evidence.ROUGH)
        starts, drawn = [*rivals, _POINT], _trails_due(pyramid, level)
        if level % 2 == parity and pyramid.side(level) >= _SPECTRAL_SIDES[0]:
            guesses = spectral.guesses(pyramid.cut(level, _SPECTRAL_SIDES[1]), _SPECTRAL_GUESSES)
            starts += sorted(guesses, key=cost)[:_RIVALS]
        improved = [edges.improved(view, psf, _ROUNDS, cartoon) for psf in starts + drawn]
        rivals = improved + drawn + rivals[:1]
        best, *others = sorted(rivals, key=cost)
        rivals = [best, *(psf for psf in others if kernels.likeness(best, psf) < _SAME)][:_RIVALS]
        is_spread = (best**2).sum() < 1 / _LEAST_AREA
        is_wide = is_spread and kernels.extent(best) > DECIDED and pyramid.side(level) > 4 * DECIDED
        if level == 0 or is_wide or pyramid.view(level - 1).noise > MOSTLY_NOISE:
            break
    best = min(rivals, key=_ranking(pyramid, view, level, evidence.CLOSE))
    return Shake(best, level)


def _trails_due(pyramid: Pyramid, level: int) -> list[np.ndarray]:
    """The trails that are of a size to start from at this level."""
    trails = (kernels.zoomed(trail.psf, STEP**-level) for trail in pyramid.trails)
    return [psf for psf in trails if DECIDED / 2 * (level > 0) < len(psf) <= 1.5 * DECIDED]


def _ranking(
    pyramid: Pyramid, view: View, level: int, inexactness: float
) -> Callable[[np.ndarray], float]:
    """The score, with a cost for width and credit for trails."""

    def cost(psf: np.ndarray) -> float:
        extent = kernels.extent(psf)
        width = _WIDTH_COST * np.log(extent + 2) + (extent > pyramid.side(level) / 3)
        score = _GAIN * evidence.cost(view, psf, inexactness, _ERROR)
        return score + width - trail_credit(pyramid, psf, level)

    return cost


def trail_credit(pyramid: Pyramid, psf: np.ndarray, level: int) -> float:
    """For being like the shape that several clipped lamps drew, which the views hide."""
    repeated = [trail.psf for trail in pyramid.trails if trail.is_repeated and pyramid.has_lamps]
    if not repeated:
        return 0.0
    whole = kernels.zoomed(max(repeated, key=len), STEP**-level)  # Not just its brightest part.
    return _TRAIL_CREDIT * max(2 * kernels.likeness(psf, whole, 1.0) - 1, 0)


def at_full_size(pyramid: Pyramid, shake: Shake) -> np.ndarray:
    """Refined down to the finest level that has more than noise to add, and zoomed from there."""
    if shake.refined is not None:
        return shake.refined
    while shake.level > 0 and (extent := STEP * kernels.extent(shake.psf)) < _WIDEST:
        level = shake.level - 1
        view = pyramid.view(level, extent)
        if view.noise > MOSTLY_NOISE:
            break
        shake = shake._replace(psf=edges.improved(view, shake.at(level), _FINE_ROUNDS), level=level)
    extent = kernels.extent(shake.psf)
    view = pyramid.view(shake.level, extent, pyramid.has_lamps, _REFINING_WIDTHS * max(extent, 24))
    starts = [
        shake.psf,
        edges.improved(view, shake.psf, _FINE_ROUNDS, edges.Cartoon(smoothing=0.0)),
    ]
    ends = [evidence.refined(view, psf) for psf in starts[extent > DECIDED :]]
    best = min(ends, key=lambda psf: evidence.cost(view, psf, evidence.CLOSE))
    if view.noise < evidence.FINE:  # The PSF's error, and not the noise, limited that fit.
        best = evidence.refined(view, best, evidence.FINE)
    return kernels.balanced(shake._replace(psf=best).at(0))
