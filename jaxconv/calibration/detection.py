"""Find compact sources in a picture or a stack, and measure their widths. It runs on the host."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxconv.calibration.outlines import outlined
from jaxconv.core.robust import robust_std
from jaxconv.psf.models import FWHM_PER_SIGMA

_SKY_BLOCKS = 32, 128  # The least and the most samples a side over which the sky has one level.
_SKY_WINDOW = 7  # Samples a side. Averaged over these, faint wings show, and are not sky.
_DETECTION = 6.0  # In standard deviations of the smoothed noise. Pure noise stays under it.
_MOST_SOURCES = 400  # The brightest. More add time, and nothing to the PSF.
# A sample whose better neighbour along some axis has less of its height is a hot pixel or a
# cosmic ray. The narrowest star that passes is 1.1 samples wide.
_LEAST_NEIGHBOUR = 0.1
_WIDEST = 1 / 6  # The widest source's FWHM, as a share of the frame's last axes.


class Source(NamedTuple):
    center: np.ndarray
    fwhm: np.ndarray  # Along each axis, of the Gaussian that fits best.
    height: float  # Of that Gaussian.

    @property
    def width(self) -> float:
        return float(np.exp(np.log(self.fwhm).mean()))


class Field(NamedTuple):
    light: np.ndarray  # Above the sky. NaN where a sample cannot be used.
    noise: float
    sources: list[Source]  # Brightest first.
    peaks: np.ndarray  # The index of everything that was detected, compact or not.
    heights: np.ndarray  # Of those.


def cutout(array: np.ndarray, middle: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The samples within `reach` of an index, with NaN past the array's ends."""
    low, high = middle - reach, middle + reach + 1
    inside = array[tuple(slice(max(a, 0), max(b, 0)) for a, b in zip(low, high, strict=True))]
    widths = np.stack([np.maximum(-low, 0), np.maximum(high - array.shape, 0)], 1)
    return np.pad(inside, widths, constant_values=np.nan)


def offsets_within(reach: np.ndarray) -> np.ndarray:
    """Each sample's offset from the middle of a cutout, with the axis first."""
    return np.stack(np.meshgrid(*[np.arange(-n, n + 1.0) for n in reach], indexing="ij"))


def scaled_distance(offsets: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return np.sqrt(sum((line / step) ** 2 for line, step in zip(offsets, unit, strict=True)))


def _sky(data: np.ndarray) -> np.ndarray:
    """The levels of blocks along the last two axes, joined smoothly."""
    if data.ndim > 2:
        return np.stack([_sky(plane) for plane in data])
    counts = [max(n // int(np.clip(n / 8, *_SKY_BLOCKS)), 1) for n in data.shape]
    sides = [n // count for n, count in zip(data.shape, counts, strict=True)]
    whole = data[tuple(slice(c * side) for c, side in zip(counts, sides, strict=True))]
    blocks = whole.reshape([n for pair in zip(counts, sides, strict=True) for n in pair])
    within = tuple(range(1, blocks.ndim, 2))
    median = np.median(blocks, within, keepdims=True)
    # The median of whole counts is off by up to half of one, which adds up over a PSF's wings. So
    # the mean of the samples that show no source corrects it.
    rest = blocks - median
    smooth = ndimage.uniform_filter(rest.reshape(whole.shape), _SKY_WINDOW).reshape(rest.shape)
    smooth -= np.median(smooth, within, keepdims=True)
    empty = np.abs(smooth) <= _DETECTION / 2 * robust_std(smooth.ravel()[::7])
    correction = (rest * empty).sum(within) / np.maximum(empty.sum(within), 1)
    sky = median.reshape(counts) + correction
    for axis, (n, side) in enumerate(zip(data.shape, sides, strict=True)):
        place = (np.arange(n) + 0.5) / side - 0.5
        below = np.clip(np.floor(place), 0, max(counts[axis] - 2, 0)).astype(int)
        past = np.expand_dims(place - below, tuple(i for i in range(data.ndim) if i != axis))
        sky = (1 - past) * sky.take(below, axis) + past * sky.take(below + 1, axis, mode="clip")
    return sky


def _peaks(light: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Indices of the maxima that stand out at this scale, highest first."""
    smooth = ndimage.gaussian_filter(light, sigma, mode="constant")
    least = max(_DETECTION * robust_std(smooth), 1e-4 * smooth.max())
    if light.ndim > 2:  # A background that glows or bleaches has other noise in each plane.
        least = np.maximum(least, [[[_DETECTION * robust_std(plane)]] for plane in smooth])
    tops = (smooth == ndimage.maximum_filter(smooth, 2 * np.ceil(sigma) + 1)) & (smooth > least)
    return np.argwhere(tops)[np.argsort(-smooth[tops], kind="stable")]


def _is_spike(light: np.ndarray, peak: np.ndarray) -> bool:
    around = np.nan_to_num(cutout(light, peak, np.ones(light.ndim, int)))
    top = peak + np.unravel_index(around.argmax(), around.shape) - 1
    around = np.nan_to_num(cutout(light, top, np.ones(light.ndim, int)))
    lines = (np.moveaxis(around, i, -1)[(1,) * (light.ndim - 1)] for i in range(light.ndim))
    return any(max(line[0], line[2]) < _LEAST_NEIGHBOUR * line[1] for line in list(lines)[-2:])


def _measured(light: np.ndarray, peak: np.ndarray, sigma: np.ndarray) -> Source | None:
    """Fit a Gaussian by adaptive moments. None if it wanders off or grows without bound."""
    center = peak.astype(float)
    for _ in range(25):
        middle, reach = np.round(center).astype(int), np.ceil(4 * sigma + 1).astype(int)
        if (middle < 0).any() or (middle >= light.shape).any():
            return None
        part = cutout(light, middle, reach)
        offsets = offsets_within(reach) - np.expand_dims(
            center - middle, tuple(range(1, part.ndim + 1))
        )
        distance = scaled_distance(offsets, sigma)
        rim = part[(distance > 3.5) & np.isfinite(part)]
        window = np.exp(-(distance**2) / 2)
        weighted = window * np.nan_to_num(part - (np.median(rim) if rim.size else 0))
        if (total := weighted.sum()) <= 0:
            return None
        move = np.array([(weighted * line).sum() for line in offsets]) / total
        spread = np.array([(weighted * line**2).sum() for line in offsets]) / total - move**2
        # The product of a Gaussian and a window of its own width has half its variance.
        share = np.clip(spread / sigma**2, 0.2, 0.7)
        wanted = np.maximum(sigma * np.sqrt(share / (1 - share)), 0.45)
        settled = np.abs(wanted / sigma - 1).max() < 0.01 and np.abs(move).max() < 0.01
        center, sigma = center + np.clip(2 * move, -sigma, sigma), wanted
        if (
            FWHM_PER_SIGMA * sigma[-2:] > np.maximum(_WIDEST * np.array(light.shape[-2:]), 8)
        ).any():
            return None
        if (sigma > light.shape).any():
            return None
        if settled:
            return Source(center, FWHM_PER_SIGMA * sigma, total / (window**2).sum())
    return None


def _sources(light: np.ndarray, peaks: np.ndarray, sigma: np.ndarray) -> list[Source]:
    found: list[Source] = []
    for peak in peaks:
        source = None if _is_spike(light, peak) else _measured(light, peak, sigma)
        if source and not any(
            (np.abs(source.center - other.center) < other.fwhm / 4).all() for other in found
        ):
            found.append(source)
    return sorted(found, key=lambda source: -source.height)


def _above_sky(data: np.ndarray, usable: np.ndarray) -> np.ndarray:
    filled = np.where(usable, data, np.median(data[usable]))
    return np.where(usable, filled - _sky(filled), 0)


def is_sparse(data: np.ndarray, usable: np.ndarray) -> bool:
    """Whether a picture is a sky of plain noise, with bright things on it and no dark ones."""
    light = _above_sky(data, usable)
    spread, grain = robust_std(light[usable]), robust_std(np.diff(light)[usable[:, 1:]]) / 2**0.5
    bright, dark = (np.mean(sign * light[usable] > 5 * spread) for sign in (1, -1))
    return bool(spread < 2.5 * grain and dark < bright / 4)


def find_sources(data: np.ndarray, usable: np.ndarray) -> Field:
    """Take away the sky, and find what stands out of it."""
    light = _above_sky(data, usable)
    counts = np.array_equal(data[usable], np.round(data[usable]))
    noise = max(robust_std(light[usable]), 1e-6 * np.abs(light).max(), 0.5 if counts else 0)
    sigma = np.ones(data.ndim)
    peaks = _peaks(light, sigma)
    # Wide sources need more smoothing, or their noise makes many maxima of each.
    if brightest := _sources(light, peaks[:15], sigma):
        sigma = np.quantile([source.fwhm for source in brightest], 0.25, 0) / FWHM_PER_SIGMA
        if (sigma > 2).any():
            peaks = _peaks(light, np.maximum(sigma / 2, 1))
    sources = _sources(light, peaks[:_MOST_SOURCES], np.clip(sigma, 1, 4))
    light = np.where(usable, light, np.nan)
    return Field(light, noise, sources, peaks, light[tuple(peaks.T)])


def by_outlines(field: Field) -> Field | None:
    """The field with each ring or group of lobes as one source, if its sources are such."""
    smooth = ndimage.gaussian_filter(np.nan_to_num(field.light), 1, mode="constant")
    floor = _DETECTION / 2 * robust_std(smooth)
    outlines = outlined(smooth, field.peaks[: 5 * _MOST_SOURCES], floor)
    sources = [Source(o.center, FWHM_PER_SIGMA * o.spread, o.values.max()) for o in outlines]
    if not sources:
        return None
    centers = np.round([source.center for source in sources]).astype(int)
    heights = np.array([source.height for source in sources])
    return Field(field.light, field.noise, sources, centers, heights)
