"""Samples that hold no measurement: fill values, and spikes that no blurred scene could make.

Every test compares differences with each other, so it is blind to the data's scale and offset.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxconv.core.robust import MAD_TO_STD

_REACH = 4  # A spike is judged in a patch that reaches this far, within one plane.
_SIGNIFICANCE = 10.0  # In local standard deviations. Lower finds warm pixels, and noise too.
_LEAST_STEPS = 16  # In sparse counts the local deviation is 0, and a few photons are no spike.
_FAINTEST = 0.05  # A point's picture is consulted down to this share of its range.
_MARGIN = 2.0  # How much sharper than that picture a spike must be.
_LEAST_RATIOS = (3.0, 1.0, 1.0)  # What two points, or noise, can give under any PSF.
_CLUSTER = {1: 2, 2: 7}  # The most bad samples in a patch that the third measure sees past.
_CLIFF = 3.0  # How much higher than the slopes beside it the rim of a fill must be.
_BATCH = 2**15  # Patches that are held at a time.


def _lines(a: np.ndarray, axis: int, count: int) -> list[np.ndarray]:
    """`count` views of an array, each one sample further along an axis."""
    a = np.moveaxis(a, axis, -1)
    return [a[..., i : max(a.shape[-1] - count + 1, 0) + i] for i in range(count)]


def inpainted(b: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The data with its unusable samples filled smoothly."""
    if usable.all() or not usable.any():
        return b
    from scipy import ndimage

    nearest = ndimage.distance_transform_edt(~usable, return_distances=False, return_indices=True)
    b = b[tuple(nearest)]
    for _ in range(3):
        b = np.where(usable, b, ndimage.uniform_filter(b, 3, mode="nearest"))
    return b


def fill_values(b: np.ndarray, usable: np.ndarray) -> set[float]:
    """The values that fill areas exactly and end in a cliff, which a blur would have rounded."""
    values = b if usable.all() else b[usable]
    low, high = float(values.min()), float(values.max())
    found = set()
    for value in {0.0, low, high}:
        equal = (b == value) & usable
        if not 8 <= np.count_nonzero(equal) < values.size:
            continue
        # A clipped highlight may end in a cliff too, but other samples come close to it.
        rest = b[usable & ~equal]
        if value == high != 0 and high - rest.max() < 0.05 * np.ptp(rest):
            continue
        between = low < value < high and b.dtype.kind == "f" and (rest != rest.round()).any()
        if _forms_runs(equal) and _stands_apart(b, equal, usable & ~equal, value, between):
            found.add(value)
    return found


def _forms_runs(equal: np.ndarray) -> bool:
    runs = (np.all(_lines(equal, axis, 4), axis=0).sum() for axis in range(equal.ndim))
    return bool(max(runs) > equal.sum() / 4)


def _stands_apart(
    b: np.ndarray, equal: np.ndarray, others: np.ndarray, value: float, between: bool
) -> bool:
    """Walk out of the area. The first sample is skipped, since resampling mixes it with the fill.

    With `between`, the value lies amid real numbers that never repeat, so no cliff is needed.
    """
    heights, slopes, exits = [], [], 0
    for axis, way in itertools.product(range(b.ndim), (1, -1)):
        inside, *_ = _lines(equal, axis, 5)[::way]
        outside = _lines(others, axis, 5)[::way][1:]
        rim = inside & np.all(outside, axis=0)
        exits += int(np.count_nonzero(inside & outside[0]))
        _, _, near, _, far = (line[rim] for line in _lines(b, axis, 5)[::way])
        heights.append(np.abs(near - value))
        slopes.append(np.abs(far - near))
    height, slope = np.concatenate(heights), np.concatenate(slopes)
    if len(height) <= exits / 2 or not slope.any():
        return False
    return between or bool(np.mean(height > _CLIFF * np.maximum(slope, np.median(slope))) > 0.6)


class _Sharpness(NamedTuple):
    """What patches say about their middle samples."""

    excess: np.ndarray  # How far it stands out, from a slope and from an edge alike.
    # Three measures of the structure around it: the median bend, which no cluster of bad samples
    # raises; the largest bend; and the range of the patch, but for a cluster at each end. A thin
    # line of the scene raises only the last two.
    support: np.ndarray
    grain: np.ndarray  # The standard deviation of the patch's noise and finest texture.


def _bends(b: np.ndarray, rank: int) -> np.ndarray:
    """Each inner sample less the mean of its neighbours along the last `rank` axes."""
    inner: tuple = (..., *[slice(1, -1)] * rank)
    total = np.zeros_like(b[inner])
    for axis, side in itertools.product(range(1, rank + 1), (slice(2, None), slice(None, -2))):
        total += b[(*inner[:axis], side, *inner[axis + 1 :])] - b[inner]
    return total / (-2 * rank)


def _around(patches: np.ndarray, reach: int) -> np.ndarray:
    """The samples this near to the middle of each patch, in a row."""
    rank = patches.ndim - 1
    box = (slice(_REACH - reach, _REACH + reach + 1),) * rank
    return patches[(slice(None), *box)].reshape(len(patches), (2 * reach + 1) ** rank)


def _over_edge(patches: np.ndarray) -> np.ndarray:
    """How far the middle of each patch lies over the median of its nearest samples."""
    close = _around(patches, 1 if patches.ndim == 3 else 2)
    half = close.shape[1] // 2
    return close[:, half] - np.sort(close, 1)[:, half]


def _sharpness(patches: np.ndarray) -> _Sharpness:
    count, rank = len(patches), patches.ndim - 1
    wide = _around(patches, 2 if rank == 2 else _REACH)
    half = wide.shape[1] // 2
    pairs = (wide + wide[:, ::-1])[:, :half] / 2  # The mean of opposite samples has no slope.
    middle, level = wide[:, half], np.median(pairs, 1)
    over_slope, over_edge = middle - level, _over_edge(patches)
    excess = np.minimum(np.abs(over_slope), np.abs(over_edge)) * (over_slope * over_edge > 0)
    bends = np.abs(pairs - level[:, None])
    ranked = np.sort(_around(patches, _REACH), axis=1)
    span = ranked[:, -1 - _CLUSTER[rank]] - ranked[:, _CLUSTER[rank]]
    laplacian = np.abs(_bends(patches, rank)).reshape(count, (2 * _REACH - 1) ** rank)
    grain = MAD_TO_STD * np.median(laplacian, 1) / (1 + 1 / (2 * rank)) ** 0.5
    support = np.stack([np.median(bends, 1), bends.max(1), span], 1)
    # A lone dot has no support, and nor has a PSF of one sample. Their ratios must then agree.
    return _Sharpness(excess, np.maximum(support, 1e-6 * excess[:, None]), grain)


def _patches(b: np.ndarray, rank: int) -> np.ndarray:
    """A view with the patch around each sample."""
    padded = np.pad(b, [(0, 0)] * (b.ndim - rank) + [(_REACH, _REACH)] * rank, "reflect")
    return np.lib.stride_tricks.sliding_window_view(
        padded, (2 * _REACH + 1,) * rank, tuple(range(-rank, 0))
    )


@dataclasses.dataclass(frozen=True)
class Spikes:
    """The test for hot and dead pixels, cosmic rays and bad columns.

    A spike stands out from the noise, and is sharper than any part of the picture of a point.
    """

    rank: int  # The test runs along this many of the last axes.
    least: float  # The smallest excess that counts.
    ratios: tuple[float, ...]  # The most excess per measure of support that a scene may have.

    @classmethod
    def calibrated(cls, psf: np.ndarray, values: np.ndarray, noise: float) -> "Spikes":
        """For data with these values, and white noise of this standard deviation."""
        rank = min(psf.ndim, 2)
        point = np.pad(psf, [(0, 0)] * (psf.ndim - rank) + [(_REACH, _REACH)] * rank)
        seen = _sharpness(_patches(point, rank)[point > _FAINTEST * point.max()])
        marked = seen.excess > _FAINTEST * point.max()
        ratios = seen.excess[marked, None] / seen.support[marked]
        ratios = _MARGIN * np.maximum(ratios.max(0, initial=0), _LEAST_RATIOS)
        levels = np.unique(values[:: values.size // 2**16 + 1])
        step = np.diff(levels).min() if len(levels) > 1 else np.inf
        least = max(_SIGNIFICANCE * noise, _LEAST_STEPS * step)
        return cls(rank, float(least), tuple(ratios.tolist()))

    def find(self, b: np.ndarray, usable: np.ndarray) -> np.ndarray:
        found = self._stand_out(b, usable)
        if not found.any():
            return found
        # What is left of a cluster stands out once its worst members are gone.
        planes = found.any(tuple(range(-self.rank, 0)))
        found[planes] |= self._stand_out(b[planes], (usable & ~found)[planes])
        return found

    def _stand_out(self, b: np.ndarray, usable: np.ndarray) -> np.ndarray:
        found = np.zeros(b.shape, bool)
        if min(b.shape[-self.rank :]) <= _REACH:
            return found
        b = b / self.least if usable.all() else np.where(usable, b / self.least, np.nan)
        patches = _patches(b, self.rank)
        rim = [(0, 0)] * (b.ndim - self.rank) + [(1, 1)] * self.rank
        # Within a cluster the bend is only a part of the excess. Beside a masked sample it is NaN.
        suspect = usable & ~(np.abs(_bends(np.pad(b, rim, "reflect"), self.rank)) < 0.3)
        suspects = np.flatnonzero(suspect)
        for start in range(0, len(suspects), _BATCH):
            places = np.unravel_index(suspects[start : start + _BATCH], b.shape)
            chosen = patches[places]
            own = b[places].reshape(-1, *[1] * self.rank)
            mirrored = np.flip(chosen, tuple(range(1, chosen.ndim)))
            for stand_in in (mirrored, own):
                chosen = np.where(np.isnan(chosen), stand_in, chosen)
            likely = np.abs(_over_edge(chosen)) > 1  # The excess is no larger. This is quick.
            places, seen = tuple(index[likely] for index in places), _sharpness(chosen[likely])
            bound = (seen.support * self.ratios).min(1)
            # On the edge, the mirror makes a cusp of a source just outside.
            sides = zip(places[-self.rank :], b.shape[-self.rank :], strict=True)
            bound *= np.where(np.any([i % (n - 1) == 0 for i, n in sides], axis=0), 3, 1)
            least = np.maximum(_SIGNIFICANCE * seen.grain, 2 * _FAINTEST * seen.support[:, -1])
            found[places] = seen.excess > np.maximum(bound, least.clip(1))
        return found
