"""Sources that are no single peak, such as rings and lobes. It runs on the host."""

from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load when they are used, and most commands need none of these.
from scipy import ndimage

# An outline is drawn at this share of its source's peak. Lower ones join neighbours through their
# wings, and higher ones cut a lopsided ring open.
_LEVEL = 0.2
_FARTHEST = 64  # In samples: how far an outline is followed from its peak.
_JUDGED = 60  # The brightest peaks, which decide what the sources look like.
_HOLLOW = 0.8  # Of its peak. A source whose centroid is fainter is not a blob.
_SAME_GAP = 0.15  # The lobes of one PSF are equally far apart in every source, to this share.


class Outline(NamedTuple):
    """The samples of one source, or of one of its lobes."""

    places: np.ndarray  # A row of indices for each.
    values: np.ndarray
    peaks: int  # How many maxima it has side by side.

    @property
    def center(self) -> np.ndarray:
        return np.average(self.places, 0, self.values)

    @property
    def spread(self) -> np.ndarray:
        """The standard deviation of its light along each axis."""
        return np.sqrt(np.average((self.places - self.center) ** 2, 0, self.values) + 1 / 12)


def outlined(smooth: np.ndarray, peaks: np.ndarray, floor: float) -> list[Outline]:
    """The sources' outlines if most bright ones are hollow or have several peaks, else none.

    `peaks` are those of `smooth`, highest first, and nothing under `floor` is part of a source.
    """
    brightest = _islands(smooth, peaks[:_JUDGED], floor)
    link = _distance_between_lobes(brightest)

    def is_blob(outline: Outline) -> bool:
        middle = smooth[tuple(np.round(outline.center).astype(int))]
        return outline.peaks == 1 and middle > _HOLLOW * outline.values.max()

    if not brightest or np.mean([is_blob(outline) for outline in _joined(brightest, link)]) >= 0.5:
        return []
    return _joined(_islands(smooth, peaks, floor), link)


def _islands(smooth: np.ndarray, peaks: np.ndarray, floor: float) -> list[Outline]:
    """What is connected to each peak, unless that runs into a brighter one's or goes on too far."""
    taken, found = np.zeros(smooth.shape, bool), []
    for peak in peaks:
        if taken[tuple(peak)]:
            continue
        low = np.maximum(peak - _FARTHEST, 0)
        box = tuple(map(slice, low, peak + _FARTHEST + 1))
        labels = ndimage.label(smooth[box] > max(_LEVEL * smooth[tuple(peak)], floor))[0]
        island = (labels == labels[tuple(peak - low)]) & (labels > 0)
        places, touches = np.argwhere(island) + low, (taken[box] & island).any()
        taken[box] |= island
        if island.any() and not touches and np.abs(places - peak)[:, -2:].max() < _FARTHEST:
            own = peaks[(scipy.spatial.distance.cdist(peaks, places, "chebyshev") == 0).any(1)]
            beside = np.abs(own - peak)[:, -2:].max(1) > 2  # Maxima along Z are an aberration's.
            found.append(Outline(places, smooth[box][island], 1 + int(beside.sum())))
    return found


def _distance_between_lobes(islands: list[Outline]) -> float:
    """How close islands must be to belong to one source. It is 0 unless groups are alike."""
    if len(islands) < 6:
        return 0.0
    centers = np.array([island.center for island in islands])
    distances = scipy.spatial.distance.cdist(centers, centers) + np.diag(
        np.full(len(islands), np.inf)
    )
    gaps = distances.min(1)[: max(6, len(islands) // 2)]  # Of the brighter half.
    usual = float(np.median(gaps))
    if np.mean(np.abs(gaps / usual - 1) < _SAME_GAP) < 0.75:
        return 0.0
    link = (1 + 2 * _SAME_GAP) * usual
    count, groups = scipy.sparse.csgraph.connected_components(distances < link)
    to_others = np.where(groups[:, None] == groups, np.inf, distances).min(1)
    apart = count >= 3 and np.median(to_others) > 1.5 * link
    return link if apart else 0.0


def _joined(islands: list[Outline], link: float) -> list[Outline]:
    if not link:
        return islands
    centers = np.array([island.center for island in islands])
    count, groups = scipy.sparse.csgraph.connected_components(
        scipy.spatial.distance.cdist(centers, centers) < link
    )
    joined = []
    for group in range(count):
        places, values, peaks = zip(
            *(islands[i] for i in np.flatnonzero(groups == group)), strict=True
        )
        joined.append(Outline(np.concatenate(places), np.concatenate(values), sum(peaks)))
    return joined
