"""How the noise grows with the signal: the photon transfer curve, measured on blurred data."""

import dataclasses

import numpy as np

from jaxconv.core.robust import fit_powers, robust_std, white_noise_std
from jaxconv.kernels.symbol import second_difference_symbol
from jaxconv.restore.recording.periodogram import LEAST_NOISE, Periodogram
from jaxconv.restore.recording.windows import window_slices

_BINS = 8
_LEAST_COUNT = 24  # Samples in a bin. Fewer give no usable variance.
# The gain in log likelihood that shows the variance to grow with the light. Less takes the texture
# of a photograph for photon noise, and more misses that of a few lines.
_EVIDENCE = 4.0
# The curve's noise over the spectrum's. Noise gives about 1, and a scene with none over 30.
_LEAKAGE = 5.0


@dataclasses.dataclass(frozen=True)
class NoiseCurve:
    """variance = read_noise² + gain · light, for light above the level `dark`."""

    dark: float
    read_noise: float
    gain: float = 0.0

    def variance(self, light: np.ndarray) -> np.ndarray:
        return self.read_noise**2 + self.gain * np.maximum(light - self.dark, 0)

    def photons(self, light: float) -> float:
        """The count whose shot noise equals the noise at this light. No offset changes it."""
        return float(self.variance(np.array(light))) / self.gain**2 if self.gain else np.inf

    def times(self, factor: float) -> "NoiseCurve":
        """With every variance this many times as large."""
        return NoiseCurve(self.dark, self.read_noise * factor**0.5, self.gain * factor)


def local_level(light: np.ndarray, ndim: int) -> np.ndarray:
    """What a sample's variance follows. Its own value would favour the samples that fell low."""
    from scipy import ndimage

    return ndimage.uniform_filter(light, 3, axes=range(-ndim, 0))


def _prediction_error_filter(psf: np.ndarray) -> np.ndarray:
    """A small filter of unit norm: a sample less its best prediction from those around it.

    It acts within one plane, and passes little of any scene that this PSF has blurred.
    """
    rank = min(psf.ndim, 2)
    side, axes = 9 if rank == 1 else 5, tuple(range(-rank, 0))
    grid = [max(2 * k, 32) for k in psf.shape[-rank:]]
    transfer = np.abs(np.fft.fftn(psf.sum(tuple(range(psf.ndim - rank))), grid, axes)) ** 2
    if psf.ndim > rank:  # A thin object in focus is sharper than the sum over depth.
        planes = (np.abs(np.fft.fftn(psf, grid, axes)) ** 2).reshape(-1, *grid).sum(0)
        transfer = planes / planes.flat[0]
    frequencies = np.meshgrid(*map(np.fft.fftfreq, grid), indexing="ij", sparse=True)
    rough = sum(map(second_difference_symbol, frequencies))
    lags = np.fft.ifftn(transfer / (rough + 1e-6) + LEAST_NOISE**2).real
    places = np.indices((side,) * rank).reshape(rank, -1)
    covariance = lags[tuple(places[:, :, None] - places[:, None, :])]
    taps = np.linalg.solve(covariance, np.eye(side**rank)[side**rank // 2])
    taps -= taps.mean()
    return (taps / np.linalg.norm(taps)).reshape((1,) * (psf.ndim - rank) + (side,) * rank)


def _mean_square(errors: np.ndarray) -> float:
    """Without outliers, but with the long tail that a few photons have."""
    squares = errors**2
    return float(np.minimum(squares, 10 * np.quantile(squares, 0.95)).mean())


def _is_leakage(curve: NoiseCurve, window: np.ndarray, psf: np.ndarray) -> bool:
    """Whether the curve claims far more noise than the spectrum holds.

    With little or no noise, what a small filter passes of the scene is all that it measures.
    """
    span = float(np.ptp(window)) or 1.0
    spectra = Periodogram(window[None] / span, psf, periodic=False)
    claimed = np.mean(curve.variance(window) * spectra.taper**2) ** 0.5
    return bool(claimed > _LEAKAGE * spectra.noise_std * span)


def _prediction_errors(
    windows: np.ndarray, measured: np.ndarray, psf: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The filter, where it meets only measured samples, and its output there."""
    from scipy import ndimage

    taps = _prediction_error_filter(psf)[None]
    inner = ndimage.minimum_filter(measured, taps.shape, mode="constant", cval=False)
    return taps, inner, ndimage.correlate(windows.astype(float), taps)[inner]


def noise_level(
    light: np.ndarray, variance: np.ndarray, psf: np.ndarray, correlated: bool
) -> float | None:
    """The standard deviation in one plane where its relative `variance` is 1, or None if too small.

    The variance is 0 at samples that hold no measurement. Correlated noise is given as the white
    noise that a restoration amplifies as much.
    """
    from scipy import ndimage

    (window,) = window_slices(light.shape, psf.shape, 1)
    light, variance = light[window][None].astype(float), variance[window][None].astype(float)
    taps, inner, errors = _prediction_errors(light, variance > 0, psf)
    if len(errors) < _LEAST_COUNT:
        return None
    if psf.size == 1:  # The scene passes every filter, and only a median leaves its edges out.
        return white_noise_std(light, variance > 0, min(psf.ndim, 2), variance)
    white = _mean_square(errors / np.sqrt(ndimage.correlate(variance, taps**2)[inner])) ** 0.5
    if not correlated:
        return white
    span = float(np.ptp(light)) or 1.0
    spectra = Periodogram(light / span, psf, periodic=False, correlated=True)
    typical = np.average(variance, weights=(variance > 0) * spectra.taper**2)
    return max(white, spectra.noise_std * span / typical**0.5)


def _binned(height: np.ndarray, steepness: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Rows of the height, the variance and the count of the flatter half of each bin of light."""
    # Most samples of a sparse scene are dark, so bins of equal count alone would miss the rest.
    by_count = np.quantile(height, np.arange(1, _BINS) / _BINS)
    edges = np.sort([*by_count, *height.max() / 2 ** np.arange(1, _BINS)])
    labels, rows = np.searchsorted(edges, height), []
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        flattest = members[steepness[members] <= np.median(steepness[members])]
        if len(flattest) >= _LEAST_COUNT:
            rows.append((height[flattest].mean(), _mean_square(errors[flattest]), len(flattest)))
    return np.array(rows, float).reshape(-1, 3).T


def measure_noise(
    windows: np.ndarray,
    measured: np.ndarray,
    psf: np.ndarray,
    gain: float | None = None,
    likely_gain: float | None = None,
    weights: np.ndarray | None = None,
    lowest: float = -np.inf,
) -> NoiseCurve | None:
    """Fit local variance against local mean. None if the noise cannot be measured.

    Unless it is given, the gain is 0 if the variance does not clearly grow, or `likely_gain` if the
    data allows that. With `weights`, their inverse gives the curve its shape. Only noise takes
    the light below `lowest`.
    """
    from scipy import ndimage

    taps, inner, errors = _prediction_errors(windows, measured, psf)
    if len(errors) < 4 * _LEAST_COUNT:
        return None
    if weights is not None:
        errors = robust_std(errors * np.sqrt(weights[inner])) / np.sqrt(weights[inner])
    # The level is the mean that the filter's variance follows, and it is nearly free of its error.
    level = ndimage.uniform_filter(windows.astype(float), taps.shape)
    axes = [axis for axis, n in enumerate(taps.shape) if n > 1]
    steepness = np.sum([np.gradient(level, axis=axis)[inner] ** 2 for axis in axes], axis=0)
    dark = max(float(np.quantile(level[inner], 0.01)), lowest)
    height, variance, count = _binned(np.maximum(level[inner] - dark, 0), steepness, errors)
    if not variance.any():
        return None
    rounding = float(LEAST_NOISE * np.ptp(windows)) ** 2
    variance = np.maximum(variance, rounding)
    precision = 1 / (6 / count + 0.05**2)  # No bin is trusted to better than 5%.
    # The filter passes some of the cores of sharp sources, which is a variance of their square.
    cores = np.maximum(height - np.quantile(level[inner] - dark, 0.95), 0) ** 2
    models = np.array([[height**0, k * height, cores] for k in (0, 1)])
    amounts, (without_gain, with_gain) = fit_powers(models, variance, precision)
    base, slope, _ = amounts[1].tolist()
    # Texture, and frames that differ in their noise, raise the variance too, but follow no line.
    evidence = _EVIDENCE * max(2 * with_gain / len(height), 1) ** 2
    # A pulse with a sudden onset passes the filter, and its square can explain any slope.
    passed = np.sum(np.convolve(psf, taps[0]) ** 2) / np.sum(psf**2) if psf.ndim == 1 else 0
    if gain is None and with_gain < without_gain - evidence and slope > passed * height.max():
        curve = NoiseCurve(dark, max(base, variance.min() / 10) ** 0.5, slope)
        return None if _is_leakage(curve, windows[0], psf) else curve
    if gain is None and likely_gain:
        declared = np.array([[base + likely_gain * height, cores]])
        fit = fit_powers(declared, variance, precision)
        agrees = fit.costs[0] < with_gain + evidence and fit.amounts[0, 0] > 0.5
        gain = likely_gain if agrees else 0.0
    if gain:
        base = float(np.average(variance - gain * height, weights=count / variance**2))
        return NoiseCurve(dark, max(base, variance.min() / 10) ** 0.5, gain)
    typical = float(np.median(np.repeat(variance, count.astype(int))))
    return NoiseCurve(dark, typical**0.5) if typical > rounding else None
