"""Hot and dead pixels, cosmic rays and bad columns: peaks and dips that have no wings.

Light that has passed through any optics also raises the samples beside its peak, even where the PSF
that was given is much too wide. So a sample is a spike only if it stands out from its neighbours by
many times their own rise, and by many times the noise that could hide such a rise:

    excess · limit > max(|wing|, noise)

                  ┌─┐    ┬
                  │ │    │ excess
                ┌─┘ └─┐  ┼
              ──┘     └──┴ wing

The test compares differences with each other, so it is blind to the data's scale and offset.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxconv.core.robust import MAD_TO_STD
from jaxconv.restore.recording.windows import WINDOW_SAMPLES

_REACH = 4  # Of the patch in which the local noise is measured, within one plane.
# The most wing per excess of a spike, under a PSF that is well sampled. More finds fainter warm
# pixels, but a star that is one sample wide at half maximum has only 0.2.
_MOST_WING = 0.08


class _Profile(NamedTuple):
    """A line of a patch, with a peak of `width` samples from `start` onwards."""

    direction: np.ndarray
    width: int = 1
    start: np.ndarray | int = 0  # From the middle of the patch.


Pattern = list[_Profile]  # All of them must lack wings.


def _runs(axis: np.ndarray, *widths: int) -> list[_Profile]:
    """Every peak of these widths that the middle sample belongs to."""
    return [_Profile(axis, width, -i * axis) for width in widths for i in range(width)]


def _ridges(rank: int) -> list[Pattern]:
    return [[ridge] for axis in np.eye(rank, dtype=int) for ridge in _runs(axis, 1, 2)]


def _patterns(rank: int) -> list[Pattern]:
    """The shapes of a spike, beginning with a single sample.

    Every spike is a ridge, but a PSF that is a thin streak draws ridges too. Short tracks and whole
    columns can still be told from that.
    """
    if rank == 1:
        return _ridges(rank)
    y, x = np.eye(2, dtype=int)
    patterns = [[_Profile(way) for way in (y, x, y + x, y - x)], *_ridges(rank)]
    for across, along in (y, x), (x, y):
        patterns += map(list, itertools.product(_runs(across, 1, 2), _runs(along, 2, 3)))
        patterns.append([_Profile(across, 1, i * along) for i in (-_REACH, 0, _REACH)])
    return patterns


def _excess_and_wing(patches: np.ndarray, pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """Of a peak or a dip in the middle of each patch. A slope adds to neither."""
    heights, depths, wings = [], [], []
    for direction, width, start in pattern:
        places = _REACH + start + np.arange(-2, width + 2)[:, None] * direction
        line = patches[(slice(None), *places.T)].T
        peak, rim = line[2:-2], line[[1, -2]]
        heights.append(peak.min(0) - rim.max(0))
        depths.append(rim.min(0) - peak.max(0))
        baseline = np.linspace(line[0], line[-1], len(line))
        wings.append(np.abs(rim - baseline[[1, -2]]).max(0))
    return np.maximum(np.min(heights, 0), np.min(depths, 0)), np.max(wings, 0)


def _tolerated_noise(
    patches: np.ndarray, patterns: Sequence[Pattern], limits: Sequence[float]
) -> np.ndarray:
    """The most noise under which the middle of each patch is a spike. 0 if it has wings."""
    most = np.zeros(len(patches))
    for pattern, limit in zip(patterns, limits, strict=True):
        excess, wing = _excess_and_wing(patches, pattern)
        most = np.maximum(most, np.where(limit * excess > wing, limit * excess, 0))
    return most


def _bends(b: np.ndarray, axis: int) -> np.ndarray:
    """How far each sample lies from the mean of its two neighbours along an axis."""
    from scipy import ndimage

    return np.abs(ndimage.correlate1d(b, [-0.5, 1, -0.5], axis))


def _local_noise(patches: np.ndarray) -> np.ndarray:
    """The standard deviation of each patch's noise and finest texture."""
    axes = tuple(range(1, patches.ndim))
    bends = np.stack([_bends(patches, axis) for axis in axes], 1).reshape(len(patches), -1)
    return MAD_TO_STD * np.nanmedian(bends, 1) / np.sqrt(1.5)


def _patches(b: np.ndarray, rank: int) -> np.ndarray:
    """A view with the patch around each sample.

    The mirror makes a sample on the edge two wide, so a source just outside is rarely a spike.
    """
    padded = np.pad(b, [(0, 0)] * (b.ndim - rank) + [(_REACH, _REACH)] * rank, "symmetric")
    return np.lib.stride_tricks.sliding_window_view(
        padded, (2 * _REACH + 1,) * rank, tuple(range(-rank, 0))
    )


@dataclasses.dataclass(frozen=True)
class Spikes:
    """The test for spikes in data with one PSF and one level of noise."""

    rank: int  # The test runs along this many of the last axes.
    noise: float  # The least standard deviation that is allowed for.
    limits: tuple[float, ...]  # For each pattern, the most wing per excess that a spike may have.

    @classmethod
    def calibrated(cls, psf: np.ndarray, values: np.ndarray, noise: float) -> "Spikes":
        """For data with these values, and white noise of this standard deviation."""
        rank = min(psf.ndim, 2)
        point = np.pad(psf, [(0, 0)] * (psf.ndim - rank) + [(_REACH, _REACH)] * rank)
        bright = _MOST_WING * point.max()  # What is fainter may be a measured PSF's own noise.
        patches, patterns = _patches(point, rank)[point > bright], _patterns(rank)
        lowest = np.array(
            [
                np.min(wing[excess > bright] / excess[excess > bright], initial=1)
                for excess, wing in (_excess_and_wing(patches, pattern) for pattern in patterns)
            ]
        )
        # An undersampled star takes any shape as it moves between the samples. Its wings fall
        # steeply when it lies between two, and as the seeing improves.
        widths = [pattern[0].width for pattern in patterns]
        limits = _MOST_WING * (np.minimum(lowest, lowest[0]) / widths) ** 2
        # Sparse counts show no noise, yet one photon more is no spike.
        levels = np.unique(values[:: values.size // WINDOW_SAMPLES + 1])
        step = np.quantile(np.diff(levels), 0.25, method="lower") if len(levels) > 1 else np.inf
        return cls(rank, float(max(noise, step)), tuple(limits.tolist()))

    def find(self, b: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """True at the spikes. A profile that meets an unusable sample shows none."""
        from scipy import ndimage

        ridge, sure = np.zeros((2, *b.shape), bool)
        if min(b.shape[-self.rank :]) <= _REACH:
            return sure
        b = np.where(usable, b / self.noise, np.nan)
        patches = _patches(b, self.rank)
        # The bend is at least half the excess, and far quicker to find.
        bent = [2 * _bends(b, axis) * max(self.limits) > 1 for axis in range(-self.rank, 0)]
        suspects = np.flatnonzero(np.any(bent, axis=0))
        batch = WINDOW_SAMPLES // (2 * _REACH + 1)  # Their patches are copied.
        for start in range(0, len(suspects), batch):
            places = np.unravel_index(suspects[start : start + batch], b.shape)
            ridge[places], sure[places] = self._judged(patches[places])
        if not sure.any():
            return sure
        # A ridge that touches a spike is the rest of its track.
        touching = np.ones((1,) * (b.ndim - self.rank) + (3,) * self.rank)
        return ndimage.binary_propagation(sure, touching, ridge)

    def _judged(self, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which middles lie on a ridge that has no wings, and which of those no PSF explains."""
        ridges = _ridges(self.rank)
        ridge = _tolerated_noise(patches, ridges, [max(self.limits)] * len(ridges)) > 1
        sure = ridge.copy()
        if ridge.any():
            tolerated = _tolerated_noise(patches[ridge], _patterns(self.rank), self.limits)
            sure[ridge] = tolerated > np.maximum(_local_noise(patches[ridge]), 1)
        return ridge, sure
