"""The background that a scene stands on: a camera's offset, a sky, or a spectrum's baseline."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxconv.core.arrays import Shape
from jaxconv.core.host import convolved
from jaxconv.core.robust import fit_background, robust_std
from jaxconv.restore.recording.stack import Item

_CELL = 4  # Samples that are averaged into one along each of the last two axes. Others take 2.
MOST_CELLS = 2**13  # Per item.
_LEAST_CELLS = 32
SIGNIFICANCE = 4.0  # Standard deviations that the lowest and the highest cell may reach by chance.
# A scene stands on a background if it dips below it by less than this share of what it rises.
_SHALLOW = 0.15
# It dips still less under a true emptiness. A photograph has things darker than its sky.
EMPTY = 0.04
_HARMLESS_WINGS = 0.2  # In standard deviations of the noise.


@dataclasses.dataclass(frozen=True)
class Surface:
    """A polynomial in the position, which runs from −1 to 1 along each axis of `shape`."""

    shape: Shape
    level: float  # In the middle.
    terms: tuple[tuple[tuple[int, ...], float], ...] = ()  # The axes of each, and its coefficient.

    def on(self, window: Sequence[slice]) -> np.ndarray | float:
        places = np.ix_(
            *(
                _position(np.arange(side.start, side.stop) % n, n)
                for side, n in zip(window, self.shape, strict=True)
            )
        )
        return self.level + sum(c * math.prod(places[i] for i in axes) for axes, c in self.terms)

    def lowered(self, depth: float) -> "Surface":
        return dataclasses.replace(self, level=self.level - depth)

    @property
    def variation(self) -> float:
        """The most by which it departs from its level."""
        return sum(abs(coefficient) for _, coefficient in self.terms)

    def under_wings(self, wings: float, noise: float) -> "Surface":
        """Lowered by the light that the PSF spreads over the sky.

        As that light outgrows the noise, the fitted shape is more that of the PSF, and is given up.
        """
        distrust = float(np.clip(wings / (noise or 1e-300) - _HARMLESS_WINGS, 0, 1))
        terms = tuple((axes, (1 - distrust) * c) for axes, c in self.terms if distrust < 1)
        return Surface(self.shape, self.level - distrust * (self.variation + 2 * wings), terms)


class Sky(NamedTuple):
    """The surface that most of an item lies on, and how the rest departs from it."""

    surface: Surface
    depth: float  # How far the item dips below it, beyond what noise explains.
    height: float  # How far it rises above it, likewise.
    darkest: float  # The lowest mean of a cell.
    share: float  # Of the cells that lie on it.

    @property
    def is_clear(self) -> bool:
        return self.depth < _SHALLOW * self.height

    @property
    def is_empty(self) -> bool:
        return self.depth < EMPTY * self.height


Skies = dict[Item, Sky | None]


def _position(index: np.ndarray, n: int) -> np.ndarray:
    return (2 * index + 1) / n - 1


def _cell(shape: Shape) -> list[int]:
    sides = (2,) * (len(shape) - 2) + (_CELL,) * min(len(shape), 2)
    return [min(side, n) for side, n in zip(sides, shape, strict=True)]


def cells(
    light: np.ndarray, usable: np.ndarray, window: Sequence[slice], shape: Shape
) -> np.ndarray:
    """A row for each of a window's share of cells: its mean, its bend, and its position.

    The bend is the second difference of the means along the last axis, as a standard deviation.
    """
    cell = _cell(shape)
    counts = [n // side for n, side in zip(light.shape, cell, strict=True)]
    whole = tuple(slice(count * side) for count, side in zip(counts, cell, strict=True))
    split = [n for pair in zip(counts, cell, strict=True) for n in pair]
    means = np.where(usable, light, np.nan)[whole].reshape(split)
    means = means.mean(tuple(range(1, len(split), 2)), dtype=float)
    bends = np.full_like(means, np.nan)
    bends[..., 1:-1] = np.diff(means, 2) / 6**0.5
    known = np.flatnonzero(np.isfinite(means))
    quota = math.ceil(MOST_CELLS * light.size / math.prod(shape))
    if len(known) > quota:
        known = np.random.default_rng(0).choice(known, quota, replace=False)
    index = np.unravel_index(known, np.maximum(counts, 1))
    positions = [
        _position(side.start + (i + 0.5) * step - 0.5, n)
        for i, side, step, n in zip(index, window, cell, shape, strict=True)
    ]
    return np.stack([means[index], bends[index], *positions], 1)


def find_sky(rows: np.ndarray, shape: Shape, noise_std: float) -> Sky | None:
    """Fit the cells by sigma clipping. `noise_std` is that of a sample, were it white.

    A volume gets a constant, because its haze is light that belongs to the scene.
    """
    if len(rows) < _LEAST_CELLS:
        return None
    origin, unit = np.median(rows[:, 0]), np.ptp(rows[:, 0]) or 1.0
    means, bends, positions = (rows[:, 0] - origin) / unit, rows[:, 1] / unit, rows[:, 2:]
    varying = np.flatnonzero(np.ptp(positions, axis=0) > 0.5).tolist()
    groups: list[tuple[int, ...]] = [()]
    if len(shape) < 3:
        groups += [g for n in (1, 2) for g in itertools.combinations_with_replacement(varying, n)]
    design = np.stack([positions[:, list(axes)].prod(1) for axes in groups], 1)
    coefficients, inliers = fit_background(design, means)
    if inliers.sum() < max(len(rows) / 4, _LEAST_CELLS):  # The curve would run wild between them.
        groups, design = groups[:1], design[:, :1]
        coefficients, inliers = fit_background(design, means)
    residual = means - design @ coefficients
    # Correlated noise averages down less than white noise does. A texture does not count.
    most = 3 * noise_std / unit / math.prod(_cell(shape)) ** 0.5
    noise = min(robust_std(bends[inliers & np.isfinite(bends)]), most)
    depth, height = (
        math.sqrt(max(max(reach, 0) ** 2 - (times * SIGNIFICANCE * noise) ** 2, 0)) * unit
        for reach, times in ((-residual.min(), 1), (residual.max(), 2))
    )
    level, *slopes = (coefficients * unit).tolist()
    terms = tuple(zip(groups[1:], slopes, strict=True))
    surface = Surface(shape, float(origin) + level, terms)
    return Sky(surface, depth, height, float(rows[:, 0].min()), float(inliers.mean()))


def wings_over_sky(windows: np.ndarray, psf: np.ndarray, noise: float) -> float:
    """How much of the sources' light the PSF puts on the darker half of windows above their sky."""
    sources = np.where(windows > SIGNIFICANCE * noise, windows, 0)
    spread = convolved(sources, psf)
    return float(np.median(spread[windows <= np.median(windows)]))
