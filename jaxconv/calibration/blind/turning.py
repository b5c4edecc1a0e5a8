"""The blur of a camera that also turned about its lens's axis (Whyte et al., 2012).

A path is fitted to the spectra of patches all over the picture, and kept if the PSFs that it gives
them explain those patches.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxconv.calibration.blind import evidence, kernels, paths, sharpness, spectral
from jaxconv.calibration.blind.choice import ANY_BLUR
from jaxconv.calibration.blind.pyramid import STEP, Place, Pyramid, View, level_for
from jaxconv.calibration.blind.shake import DECIDED, Shake

# Set on simulated turns and plain shakes: `python -m experiments.blind turning`.
# In the score, over the opposite turn. Under plain shake a path leads by 0.02 at most.
_LEAD = 0.08
_SHORTFALL = 0.2  # By which a path may trail the one PSF, which also fits the scene's lines.
_PATH_SIDE = 800  # Samples. A turn of 3° then blurs the corners by what a spectrum can show.
# Patches along each axis, and their side. The blur changes less within a small one.
_PATCHES, _PATCH_SIDE = 4, 112
_NODE_CHANGE, _MOST_NODES = 1.5, 9  # Samples by which neighbouring nodes' PSFs may differ.


class Turn(NamedTuple):
    path: paths.Path
    level: int  # That of its samples.

    @property
    def span(self) -> float:
        """The angle, in radians."""
        return abs(self.path.turn)

    def psfs(self, offsets: np.ndarray, level: int) -> np.ndarray:
        """At these offsets from the picture's middle, in the samples of this level."""
        times = np.linspace(-0.5, 0.5, 400)
        places = self.path.places(offsets / STEP**self.level, times) * STEP ** (self.level - level)
        line = np.arange(-(reach := int(np.abs(places).max()) + 1), reach + 1)
        down, across = (
            np.maximum(1 - np.abs(p[..., None] - line[None, None]), 0)
            for p in np.moveaxis(places, -1, 0)
        )
        return (down.swapaxes(1, 2) @ across / len(times)).astype(np.float32)

    def on_grid(self, frame: tuple[int, ...], counts: tuple[int, ...] | None) -> np.ndarray:
        """Nodes as `VaryingConvolution` takes them. By default, as many as the turn needs."""
        needed = (int(np.clip(n * self.span / 2 / _NODE_CHANGE + 1, 3, _MOST_NODES)) for n in frame)
        counts = counts or tuple(needed)
        lines = [
            np.linspace(-n / 2, n / 2, k) * (k > 1) for n, k in zip(frame, counts, strict=True)
        ]
        psfs = self.psfs(np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, 2), 0)
        psfs = kernels.cut_alike(psfs, np.array(ndimage.center_of_mass(psfs.sum(0))))
        return psfs.reshape(*counts, *psfs.shape[1:])


def find_turn(pyramid: Pyramid, psf: np.ndarray | None) -> Turn | None:
    """The camera's path, if the picture shows that it turned.

    `psf` is the best single one. There may be none: a picture that only turned is sharp in its
    middle. The opposite turn has the same PSFs at the opposite places. So beside it, whatever the
    score likes in a shape cancels, and only the blur's change across the frame is left.
    """
    coarsest = int(np.floor(np.log(pyramid.side(0) / 2 / spectral.GRID) / np.log(STEP)))
    if coarsest < 0 or (psf is None and _has_sharp_rim(pyramid)):
        return None
    level = min(level_for(max(pyramid.picture.shape), _PATH_SIDE), coarsest)
    side = int(np.clip(pyramid.side(level) / 3, spectral.GRID, _PATCH_SIDE))
    places = _places(pyramid, side * STEP**level, _PATCHES)
    middle = [n / 2 - part.start for n, part in zip(pyramid.frame, pyramid.box, strict=True)]
    offsets = np.array(places) - np.array([middle])
    windows = [pyramid.cut(level, side, place) for place in places]
    turns = [Turn(path, level) for path in paths.fitted_paths(windows, offsets / STEP**level)]
    if not turns:
        return None
    views = [View.of(window, DECIDED) for window in windows]

    def cost(psfs: Iterable[np.ndarray]) -> float:
        pairs = zip(views, map(kernels.as_seen, psfs), strict=True)
        return float(np.mean([evidence.cost(view, each, evidence.CLOSE) for view, each in pairs]))

    costs = [cost(turn.psfs(offsets, level)) for turn in turns]
    best, one = turns[np.argmin(costs)], Shake(kernels.POINT if psf is None else psf, 0)
    bar = cost([one.at(level)] * len(views)) + (-ANY_BLUR[0] if psf is None else _SHORTFALL)
    return best if min(costs) < min(bar, cost(best.psfs(-offsets, level)) - _LEAD) else None


def _places(pyramid: Pyramid, side: float, count: int) -> list[Place]:
    """The middles of count × count patches of this side, all over the picture."""
    rows, columns = (np.linspace(side / 2, n - side / 2, count) for n in pyramid.picture.shape)
    return [(row, column) for row in rows for column in columns]


def _has_sharp_rim(pyramid: Pyramid) -> bool:
    """With two steep patches along its rim, a picture has not turned: it has only one pivot."""
    side = int(pyramid.side(0) / 3)
    rim = np.delete(_places(pyramid, side, 3), 4, 0)
    patches = (pyramid.cut(0, side, tuple(at)) for at in rim)
    return sum(sharpness.steepness(patch) > sharpness.STEEP for patch in patches) >= 2
