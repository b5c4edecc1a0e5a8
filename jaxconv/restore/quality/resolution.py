"""The resolution of data and of its restoration: by point sources, and by Fourier correlation."""

from typing import Any, NamedTuple

import numpy as np

from jaxconv.restore.recording.windows import outer

THRESHOLD = 1 / 7  # The usual limit of a ring correlation.
_PER_RING = 48  # Fewer coefficients in a ring make its correlation too noisy.
_SECTOR = np.cos(np.pi / 6)  # A shell is cut into cones of 30° about each axis.
_MOST_PEAKS = 60  # The brightest are measured. More would hardly move their median.
_LEAST_PEAK = 10.0  # In standard deviations of the noise. Fainter peaks look too narrow.
_POINT_LIKE = 1.35  # A source's width is within this factor of the PSF's, on every axis.


class Correlation(NamedTuple):
    """A Fourier ring correlation. A volume has a row for the shells about each of its axes."""

    frequencies: np.ndarray  # In cycles per sample.
    values: np.ndarray

    @property
    def periods(self) -> tuple[float, ...]:
        """For each row, the period in samples at which it falls to 1/7. It is 2 at best."""
        return tuple(1 / _cutoff(self.frequencies, row) for row in self.values)


class Resolution(NamedTuple):
    """The resolution before and after, in samples. What could not be measured is None.

    Attributes:
        sources: How many point sources were measured.
        fwhm_before: Their median full width at half maximum along each blurred axis, in the data.
        fwhm_after: The same in the result.
        correlation_before: The ring or shell correlation of two halves of the data's photons. Its
            `periods` are the resolution.
        correlation_after: The same, once each half is restored.
    """

    sources: int = 0
    fwhm_before: tuple[float, ...] | None = None
    fwhm_after: tuple[float, ...] | None = None
    correlation_before: Correlation | None = None
    correlation_after: Correlation | None = None

    def figures(self) -> dict[str, Any]:
        """What was measured, as rounded lists for a record."""
        before, after = (c and c.periods for c in self[3:])
        lengths = {
            "fwhm_before": self.fwhm_before,
            "fwhm_after": self.fwhm_after,
            "period_before": before,
            "period_after": after,
        }
        found = {name: np.round(value, 2).tolist() for name, value in lengths.items() if value}
        return found | ({"sources": self.sources} if self.sources else {})


def _cutoff(frequencies: np.ndarray, values: np.ndarray) -> float:
    """Where a step fits the curve best, so that no dip or chance peak of one ring decides."""
    last = int(np.cumsum(values - THRESHOLD).argmax())
    if last == len(values) - 1:
        return 0.5
    pair = [last + 1, last]
    return float(np.interp(THRESHOLD, values[pair], frequencies[pair]))


def correlation(first: np.ndarray, second: np.ndarray) -> Correlation | None:
    """Of two pictures of one scene with independent noise. None if they are too small."""
    shape, size = first.shape, first.size // (2 if first.ndim < 3 else 16)
    count = min(min(shape) // 2, size // _PER_RING)
    if count < 4:
        return None
    taper = outer([np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in shape])
    a, b = (np.fft.rfftn((x - np.average(x, weights=taper)) * taper) for x in (first, second))
    axes = np.ix_(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]))
    radius = np.sqrt(sum(f**2 for f in axes))
    groups = [(radius, radius >= 0)]
    if len(shape) > 2:  # By the frequency along the axis, or a finer axis would lend it its detail.
        groups = [(np.abs(f) + 0 * radius, np.abs(f) >= _SECTOR * radius) for f in axes]
    rows = []
    for frequency, sector in groups:
        ring = np.rint(2 * count * frequency).astype(int)
        shared, own, other = (
            np.bincount(ring[sector], product[sector].real, count + 1)[1 : count + 1]
            for product in (a * b.conj(), a * a.conj(), b * b.conj())
        )
        rows.append(shared / np.sqrt(own * other + 1e-300))
    # A ring is credited with its lowest frequency, since the taper carries detail outwards.
    return Correlation(np.arange(0.5, count) / (2 * count), np.array(rows))


def _fwhm(x: np.ndarray, peak: tuple[int, ...]) -> np.ndarray:
    """Along each axis through a peak, by linear interpolation. NaN where it stays above half."""
    widths = np.zeros(x.ndim)
    for axis, i in enumerate(peak):
        line = np.moveaxis(x, axis, -1)[peak[:axis] + peak[axis + 1 :]] / x[peak]
        for side in line[i:], line[i::-1]:
            k = int((side < 0.5).argmax())
            widths[axis] += k - (0.5 - side[k]) / (side[k - 1] - side[k]) if k else np.nan
    return widths


def _highest_near(x: np.ndarray, place: np.ndarray, reach: Any) -> tuple[int, ...]:
    corner = np.maximum(place - reach, 0)
    near = x[tuple(map(slice, corner, place + reach + 1))]
    return tuple((corner + np.unravel_index(near.argmax(), near.shape)).tolist())


def point_widths(
    light: np.ndarray, restored: np.ndarray, psf: np.ndarray, noise: np.ndarray
) -> Resolution:
    """The widths of the brightest peaks that have the PSF's own width in the data.

    Both arrays are above their background. `noise` is infinite at samples that cannot be used.
    """
    from scipy import ndimage

    padded = np.pad(psf, 1)
    expected = _fwhm(padded, _highest_near(padded, np.zeros(psf.ndim, int), padded.shape))
    reach = np.ceil(expected).astype(int)
    is_peak = light == ndimage.maximum_filter(light, 2 * reach + 1)
    is_peak &= light > _LEAST_PEAK * ndimage.maximum_filter(noise, 3)
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    for peak in np.argwhere(is_peak)[np.argsort(-light[is_peak])][:_MOST_PEAKS]:
        before, top = _fwhm(light, tuple(peak)), _highest_near(restored, peak, reach // 3 + 1)
        is_point = (np.abs(np.log(before / expected)) < np.log(_POINT_LIKE)).all()
        if is_point and restored[top] > 0 and np.isfinite(after := _fwhm(restored, top)).all():
            pairs.append((before, after))
    if not pairs:
        return Resolution()
    in_data, in_result = np.median(pairs, 0).tolist()
    return Resolution(len(pairs), tuple(in_data), tuple(in_result))


def split_photons(light: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two halves of a recording, each scaled back to the whole, whose noise is independent.

    Tossing a coin for each photon adds a draw with the data's own variance to one half, and takes
    it from the other. A normal draw does the same for read noise too.
    """
    draw = noise * np.random.default_rng(0).standard_normal(light.shape, np.float32)
    return (light + draw).astype(light.dtype), (light - draw).astype(light.dtype)
