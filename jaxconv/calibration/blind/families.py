"""Fit a disk, a streak or a Gaussian to the picture, by the evidence for it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxconv.calibration.blind import evidence, kernels, ranking
from jaxconv.calibration.blind.pyramid import STEP, Pyramid, level_for
from jaxconv.calibration.blind.shake import DECIDED, Shake
from jaxconv.psf import models

FAMILIES: dict[str, Callable] = {
    "disk": models.disk,
    "motion": models.motion,
    "gaussian": models.gaussian,
}

# In a level's samples. A real lens's disk is neither uniform nor sharp, so only the first ring of
# zeros in its spectrum can be relied on. At about this radius that ring fills the level's band.
_RADIUS = 4.0
# The prominence of a disk that is not in doubt. Real lenses had more, and soft scenes mostly less.
PROMINENT = 0.04
_SCAN_STEP = STEP ** (1 / 3)  # Between the radii tried. A disk that is 6% off still stands out.


class Fit(NamedTuple):
    kind: str
    parameters: dict[str, float]  # In the picture's samples.

    def at(self, level: int) -> np.ndarray:
        """The PSF in the samples of this level."""
        zoomed = {k: v if k == "angle" else v / STEP**level for k, v in self.parameters.items()}
        psf = np.asarray(FAMILIES[self.kind](**zoomed), np.float32)
        return kernels.boxed(psf, max(psf.shape))


def disk(pyramid: Pyramid) -> Fit:
    """From coarse to fine, until a prominent disk has also beaten those of half its radius."""
    rivals: dict[float, float] = {}  # The prominence of each radius that is still in the running.
    for level in range(pyramid.coarsest, pyramid.finest - 1, -1):
        steps = np.arange(9 if level == pyramid.finest else 3)
        costs = _disk_costs(pyramid, level, [*_RADIUS * STEP**level / _SCAN_STEP**steps, *rivals])
        new = min(costs.keys() - rivals.keys(), key=costs.__getitem__)
        rivals[new] = prominence(pyramid, new)
        radius = min(rivals, key=lambda radius: costs[radius] - rivals[radius])
        if radius > STEP * _RADIUS * STEP**level and rivals[radius] > PROMINENT:
            break
        rivals = {radius: rivals[radius]} if radius < 2 * _RADIUS * STEP**level else {}
    return _polished(pyramid, level, [Fit("disk", {"radius": radius})])


def prominence(pyramid: Pyramid, radius: float) -> float:
    """By how much a disk beats both a narrower and a wider one.

    A free-form PSF gains by fitting the scene's own lines and softness. A ring of zeros at one
    frequency is what no scene has, so this much is credited to the disk.
    """
    level = min(level_for(radius, _RADIUS * _SCAN_STEP**0.5), pyramid.coarsest)
    own, *others = _disk_costs(pyramid, level, radius * _SCAN_STEP ** np.r_[0, -2.5, 2.5]).values()
    return max(min(others) - own, 0.0)


def gaussian(pyramid: Pyramid) -> Fit:
    sigmas = STEP ** (pyramid.finest + np.arange(-1, 6, 2))
    return _polished(pyramid, pyramid.finest, [Fit("gaussian", {"sigma": s}) for s in sigmas])


def motion(pyramid: Pyramid, shake: Shake) -> Fit:
    """From the widths of a free-form PSF, and of its bright part, which leaves out false tails."""
    psf, starts = shake.at(0), []
    for part in psf, kernels.without_specks(psf, 0.5, 1.0):
        narrow, wide, angle = kernels.principal_widths(part)
        length = max(np.sqrt(12 * (wide**2 - narrow**2)), 1.0)
        starts += [Fit("motion", {"length": k * length, "angle": angle}) for k in (1, 1.15)]
    start = starts[ranking.costs(pyramid, starts).argmin()]
    return _polished(pyramid, max(level_for(len(start.at(0)), DECIDED), pyramid.finest), [start])


def _disk_costs(pyramid: Pyramid, level: int, radii: Iterable[float]) -> dict[float, float]:
    view = pyramid.view(level, 4 * _RADIUS)
    psfs = {r: kernels.as_seen(Fit("disk", {"radius": r}).at(level)) for r in radii}
    return {radius: ranking.cost(view, psf) for radius, psf in psfs.items()}


def _polished(pyramid: Pyramid, level: int, starts: list[Fit]) -> Fit:
    """The minimum nearest to the best start, by Nelder and Mead."""
    from scipy import optimize  # It is slow to load, and most commands fit nothing.

    view = pyramid.view(level, max(kernels.extent(start.at(level)) for start in starts))

    def cost(fit: Fit) -> float:
        return evidence.cost(view, kernels.as_seen(fit.at(level)), evidence.CLOSE)

    fit = min(starts, key=cost)
    (name, width), *turn = fit.parameters.items()
    step = min(0.1 * width, STEP**level)  # Each move shifts the PSF's ends by as much.

    def moved(moves: np.ndarray) -> Fit:
        angles = {key: (angle + np.rad2deg(step / width) * moves[1]) % 180 for key, angle in turn}
        return Fit(fit.kind, {name: float(max(width + step * moves[0], 0.3))} | angles)

    simplex = np.vstack([np.zeros(len(fit.parameters)), -np.eye(len(fit.parameters))])
    found = optimize.minimize(
        lambda moves: cost(moved(moves)),
        simplex[0],
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "xatol": 0.13, "fatol": np.inf, "maxfev": 30},
    )
    return moved(found.x)
