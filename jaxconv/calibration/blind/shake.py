"""A free-form PSF, from coarse to fine.

The blur's size is not known, and a start at the wrong scale goes astray. So new guesses start at
every level: a point, the trails of lamps, and shapes that have the picture's spectrum. Those that
explain the picture least are dropped on the way down.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from jaxconv.calibration.blind import edges, evidence, kernels, ranking, spectral
from jaxconv.calibration.blind.pyramid import STEP, Pyramid, View

_RIVALS, _ROUNDS = 3, 5  # More find more PSFs, and cost time in proportion.
_FINE_ROUNDS = 3  # For the winner. With more, a wide one drifts.
_SPECTRAL_SIDES = 60, 512  # The least picture for a spectrum, and the most that is used of it.
DECIDED = 28  # Samples. Once the best guess is this wide, a finer level has no rival for it.
_WIDEST = 110  # Samples of a level. A wider PSF is zoomed from the level above.
_TRAIL_CREDIT = 0.16  # In the score, for a perfect likeness. A true PSF leads by about half that.
_REFINING_WIDTHS = 12  # Of the PSF, in the window that it is refined in.
# The two searches are judged at these extents: one shows a missing tail, and the other a false one.
_JUDGED_EXTENTS = 20, 56
_SAME = 0.98  # The likeness of two guesses of which one is enough.


class Shake(NamedTuple):
    psf: np.ndarray
    level: int  # That of its samples.
    pyramid: Pyramid | None = None  # That in which it was found, if it is yet to be refined.

    def at(self, level: int) -> np.ndarray:
        return kernels.zoomed(self.psf, STEP ** (self.level - level))


def search(light: Pyramid, stored: Pyramid | None) -> Shake:
    """The better of two searches, which go astray on different pictures.

    `stored` has the values before a tone curve was undone. A camera's real curve is seldom the one
    that its file declares, and a program may have blurred those values, so one search is of them.
    """
    pyramids, cartoons = (stored or light, light), (edges.BALANCED, edges.BOLD)
    with ThreadPoolExecutor(len(cartoons)) as pool:
        shakes = list(pool.map(_descended, pyramids, cartoons, (0, 1)))
        # They may have stopped at different levels, and the finer would win for that alone.
        if kernels.likeness(shakes[0].at(0), shakes[1].at(0), 1.5) < _SAME:
            shakes = list(pool.map(at_full_size, shakes))
    costs = [_handicap(light, shake.at(0), 0) for shake in shakes]
    costs += np.mean(
        [ranking.costs(each, shakes, _JUDGED_EXTENTS) for each in (light, stored) if each], 0
    )
    return shakes[np.argmin(costs)]


def _descended(pyramid: Pyramid, cartoon: edges.Cartoon, parity: int) -> Shake:
    """The best guess, at the first level where it is wide enough to be sure of, or the finest.

    The spectrum gives guesses at every second level: the even or the odd ones, by `parity`.
    """
    rivals: list[np.ndarray] = []
    for level in range(pyramid.coarsest, pyramid.finest - 1, -1):
        rivals = [kernels.zoomed(psf, STEP) for psf in rivals]
        rivals = [psf for psf in rivals if kernels.extent(psf) < 2.4 * DECIDED]
        view = pyramid.view(level, 0.75 * max(map(kernels.extent, rivals), default=0))
        cost = functools.partial(_cost, pyramid, view, level)
        starts, drawn = [*rivals, kernels.as_seen(kernels.POINT)], _trails_due(pyramid, level)
        if level % 2 == parity and pyramid.side(level) >= _SPECTRAL_SIDES[0]:
            guesses = spectral.guesses(pyramid.cut(level, _SPECTRAL_SIDES[1]), _RIVALS)
            starts += sorted(guesses, key=cost)[:_RIVALS]
        improved = [edges.improved(view, psf, _ROUNDS, cartoon) for psf in starts + drawn]
        rivals = improved + drawn + rivals[:1]
        best, *others = sorted(rivals, key=cost)
        rivals = [best, *(psf for psf in others if kernels.likeness(best, psf) < _SAME)][:_RIVALS]
        if kernels.extent(best) > DECIDED and pyramid.side(level) > 4 * DECIDED:
            break
    return Shake(best, level, pyramid)


def _trails_due(pyramid: Pyramid, level: int) -> list[np.ndarray]:
    """The trails that are of a size to start from at this level."""
    trails = (kernels.zoomed(trail.psf, STEP**-level) for trail in pyramid.trails)
    return [psf for psf in trails if DECIDED / 2 * (level > 0) < len(psf) <= 1.5 * DECIDED]


def _cost(pyramid: Pyramid, view: View, level: int, psf: np.ndarray) -> float:
    return ranking.cost(view, psf) + _handicap(pyramid, psf, level)


def _handicap(pyramid: Pyramid, psf: np.ndarray, level: int) -> float:
    """A cost for being too wide, less the credit for trails."""
    return (kernels.extent(psf) > pyramid.widest(level)) - trail_credit(pyramid, psf, level)


def trail_credit(pyramid: Pyramid, psf: np.ndarray, level: int) -> float:
    """For being like the shape that several clipped lamps drew, which the views hide."""
    repeated = [trail.psf for trail in pyramid.trails if trail.is_repeated and pyramid.has_lamps]
    if not repeated:
        return 0.0
    whole = kernels.zoomed(max(repeated, key=len), STEP**-level)  # Not just its brightest part.
    return _TRAIL_CREDIT * max(2 * kernels.likeness(psf, whole, 1.0) - 1, 0)


def at_full_size(shake: Shake) -> Shake:
    """Refined down to the finest level that has more than noise to add."""
    if (pyramid := shake.pyramid) is None:
        return shake
    while shake.level > pyramid.finest and (extent := STEP * kernels.extent(shake.psf)) < _WIDEST:
        level = shake.level - 1
        view = pyramid.view(level, extent)
        shake = shake._replace(
            psf=edges.improved(view, shake.at(level), _FINE_ROUNDS, edges.Cartoon()), level=level
        )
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
    return Shake(best, shake.level)
