"""The trails of lamps, which draw the PSF itself (Hu, Cho, Wang and Yang, 2014)."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from jaxconv.calibration.blind import kernels

_THICKEST = 17  # Samples. A wider bright thing is no trail.
_SHORTEST = 7
_LEVELS = (0.4, 0.1)  # Of the brightest trail: where trails are cut from their surroundings.
_COMPARED, _AVERAGED = 14, 4
_REPEATED = 0.9  # The likeness of the trails of two lamps.


class Trail(NamedTuple):
    psf: np.ndarray
    is_repeated: bool  # Whether several lamps drew it.


def thin_light(picture: np.ndarray) -> np.ndarray:
    """What stands over its surroundings and is thin: the white top-hat."""
    return picture - ndimage.grey_opening(picture, _THICKEST)


def skirts(thin: np.ndarray, clipped: np.ndarray) -> np.ndarray:
    """The thin light that touches clipped samples. It comes from lamps of unknown strength."""
    labels, count = ndimage.label(thin > _LEVELS[-1] * thin.max(), np.ones((3, 3)))
    touching = np.bincount(labels[clipped], minlength=count + 1) > 0
    touching[0] = False
    return touching[labels]


def trails(thin: np.ndarray, longest: float) -> list[Trail]:
    """Guesses at the PSF: at each level, the mean of the bright shapes that are most alike."""
    shapes = (_shapes(thin, level * thin.max(), longest) for level in _LEVELS)
    return [_consensus(each) for each in shapes if each]


def _shapes(thin: np.ndarray, level: float, longest: float) -> list[np.ndarray]:
    """The shapes that stand out most from the rest of their box."""
    labels = ndimage.label(thin > level, np.ones((3, 3)))[0]
    found = []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        inside = all(s.start >= 3 and s.stop + 3 <= n for s, n in zip(box, thin.shape, strict=True))
        if inside and _SHORTEST <= max(s.stop - s.start for s in box) <= longest:
            box = tuple(slice(s.start - 3, s.stop + 3) for s in box)
            own, light = ndimage.maximum_filter(labels[box] == label, 3), thin[box]
            found.append((light[own].mean() / (light[~own].mean() + 0.1 * level), light * own))
    found.sort(key=lambda pair: -pair[0])
    return [kernels.compact(kernels.unit(shape)) for _, shape in found[:_COMPARED]]


def _consensus(shapes: list[np.ndarray]) -> Trail:
    side = max(map(len, shapes)) + 8
    boxes = np.stack([kernels.boxed(shape, side) for shape in shapes])
    spectra = fft.rfft2(boxes / np.linalg.norm(boxes, axis=(1, 2), keepdims=True))
    overlaps = fft.irfft2(spectra[:, None] * spectra[None].conj(), (side, side))
    overlaps = overlaps.reshape(len(shapes), len(shapes), -1)
    alike = overlaps.max(-1)
    mates = np.argsort(-alike, axis=1)[:, :_AVERAGED]
    # Any two small blobs are alike, so a longer shape counts for more.
    support = np.take_along_axis(alike, mates, 1).mean(1) ** 4 * np.sqrt(list(map(len, shapes)))
    best = support.argmax()
    aligned = [
        np.roll(boxes[i], divmod(overlaps[best, i].argmax(), side), (0, 1))
        for i in mates[best]
        if alike[best, i] > 0.75
    ]
    mean = kernels.without_specks(kernels.unit(np.sum(aligned, 0)))
    return Trail(kernels.compact(mean), (alike[best] > _REPEATED).sum() >= 3)
