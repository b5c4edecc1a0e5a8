"""Register cutouts of point sources and combine them into one PSF. It runs on the host."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jaxconv.calibration.detection import offsets_within, robust_std, scaled_distance

_BEST_ACCURACY = 0.005  # Of a source's peak. Allowing for it keeps the brightest from ruling alone.
_CLIP = 4.0  # A sample this many deviations from the other sources' belongs to something else.
_CORE = 1.5  # In FWHMs: the part by which a source is registered and judged.
_ROUNDS = 3
_SIGNIFICANT = 4.0  # Deviations of the noise. At 3, specks of it stay in the wings.
# Under this FWHM in samples, interpolation aliases. With enough sources that part is fitted too.
_UNDERSAMPLED, _ENOUGH_PHASES = 2.6, 15


class Stamp(NamedTuple):
    """A source's cutout, with NaN where it cannot be used."""

    values: np.ndarray
    offset: np.ndarray  # Of the source from the cutout's middle.
    height: float


class Combined(NamedTuple):
    psf: np.ndarray  # With a peak near 1.
    noise: float  # In each of its samples.
    misfits: np.ndarray  # Each source's relative distance from it, less what its noise explains.
    residual: float


def without_sky(values: np.ndarray) -> np.ndarray:
    """Take away the plane that fits the rim, as a galaxy or a cell may lie under the source."""
    reach = np.array(values.shape) // 2
    offsets = offsets_within(reach)
    design = np.stack([np.ones(values.shape), *offsets[-2:]], -1)
    rim = np.isfinite(values) & (scaled_distance(offsets[-2:], reach[-2:]) > 0.9)
    if values.ndim > 2:  # A widefield cone reaches the rim far from the focus.
        rim &= np.abs(offsets[0]) <= reach[0] / 4
    if rim.sum() < 20:
        return values
    left = values - np.median(values[rim])
    for _ in range(3):
        inliers = rim & (np.abs(left) <= 3 * robust_std(left[rim]) + np.abs(np.median(left[rim])))
        left = values - design @ np.linalg.lstsq(design[inliers], values[inliers])[0]
    return left


def _centred(stamp: Stamp) -> np.ndarray:
    """The source moved to the middle by Fourier interpolation, at a height of 1."""
    missing = np.isnan(stamp.values)
    spectrum = np.fft.fftn(np.where(missing, 0, stamp.values))
    moved = np.fft.ifftn(ndimage.fourier_shift(spectrum, -stamp.offset)).real
    return np.where(ndimage.binary_dilation(missing), np.nan, moved / stamp.height)


def _clipped_mean(
    layers: np.ndarray, noises: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, float]:
    """At each sample, the first coefficient of a weighted fit of `terms` without the outliers."""
    flat = layers.reshape(len(layers), -1)
    weights = 1 / (noises**2 + _BEST_ACCURACY**2)
    known = np.where(np.isnan(flat), 0, weights[:, None])
    order = np.argsort(flat, 0)
    running = np.take_along_axis(known, order, 0).cumsum(0)
    middle = np.take_along_axis(order, (running >= running[-1] / 2).argmax(0)[None], 0)
    median = np.nan_to_num(np.take_along_axis(flat, middle, 0))
    tolerance = _CLIP * noises[:, None] + 0.3 * np.abs(median) + _BEST_ACCURACY / 5
    if terms.shape[1] > 1:  # Aliasing is no outlier.
        tolerance += 0.1 * ndimage.maximum_filter(median.reshape(layers.shape[1:]), 5).ravel()
    kept = np.where(np.abs(flat - median) > tolerance, 0, known)
    filled = np.where(kept > 0, flat, (kept * np.nan_to_num(flat)).sum(0) / (kept.sum(0) + 1e-30))
    root = np.sqrt(weights)
    shares = np.linalg.pinv(terms * root[:, None])[0] * root
    return (shares @ filled).reshape(layers.shape[1:]), float(np.linalg.norm(shares * noises))


def _phase_terms(stamps: list[Stamp], fwhm: np.ndarray) -> np.ndarray:
    """A constant, and the aliasing along each undersampled axis, which is zero on a sample."""
    phases = 2 * np.pi * np.array([stamp.offset for stamp in stamps])[:, fwhm < _UNDERSAMPLED]
    terms = np.c_[np.ones(len(stamps)), np.cos(phases) - 1, np.sin(phases)]
    return terms if len(stamps) >= _ENOUGH_PHASES and np.linalg.cond(terms) < 15 else terms[:, :1]


def combine(stamps: list[Stamp], noise: float, fwhm: np.ndarray) -> Combined:
    """Average the sources, and register each to the average, in turn."""
    reach = np.array(stamps[0].values.shape) // 2
    core = scaled_distance(offsets_within(reach), np.maximum(fwhm, 2)) <= _CORE
    for _ in range(_ROUNDS):
        layers = np.stack([_centred(stamp) for stamp in stamps])
        noises = noise / np.array([stamp.height for stamp in stamps])
        mean = _clipped_mean(layers, noises, np.ones((len(stamps), 1)))[0]
        design = np.stack([mean, *np.reshape(np.gradient(mean), (-1, *mean.shape))], -1)
        refined = []
        for stamp, layer in zip(stamps, layers, strict=True):
            used = core & np.isfinite(layer)
            gain, *slopes = np.linalg.lstsq(design[used], layer[used])[0]
            gain = np.clip(gain, 0.5, 2)
            offset = stamp.offset - np.clip(np.array(slopes) / gain, -0.5, 0.5)
            refined.append(Stamp(stamp.values, offset, stamp.height * gain))
        stamps, terms = refined, _phase_terms(stamps, fwhm)
    errors = np.nan_to_num(layers - mean[None])[:, core]
    squared = (errors**2).mean(1) / (mean[core] ** 2).mean()
    allowed = noises**2 * (1 + 4 / np.sqrt(core.sum())) / (mean[core] ** 2).mean()
    residual = np.sqrt(np.average(squared, weights=noises**-2))
    misfits = np.sqrt(np.maximum(squared - allowed, 0))
    return Combined(*_clipped_mean(layers, noises, terms), misfits, float(residual))


def denoised(psf: np.ndarray, noise: float, fwhm: np.ndarray) -> np.ndarray:
    """A smooth model, plus whatever stands out of the noise around it at any scale.

    Cutting the noise off at zero instead would leave half of it as a pedestal.
    """
    model, sky = _moffat(psf, fwhm) if psf.ndim == 2 else (np.zeros_like(psf), 0.0)
    impulse = np.pad(np.ones((1,) * psf.ndim), [(n // 2, n // 2) for n in psf.shape])
    both = np.stack([psf - model - sky, impulse])
    scales = [
        ndimage.gaussian_filter(both, (0, *[sigma] * psf.ndim), mode="constant")
        for sigma in (0, 0.7, 1.4, 2.8)
    ]
    result = model
    for detail, response in (*-np.diff(scales, axis=0), scales[-1]):
        clear = np.abs(detail) > _SIGNIFICANT * noise * np.linalg.norm(response)
        result = result + np.where(ndimage.binary_dilation(clear, iterations=2), detail, 0)
    reach = np.array(psf.shape) // 2
    inside = scaled_distance(offsets_within(reach)[-2:], reach[-2:] + 0.5) <= 1
    labels = ndimage.label(inside & (result > 1e-5 * result.max()))[0]
    return np.where(labels == labels.flat[np.where(inside, result, 0).argmax()], result, 0)


def _moffat(psf: np.ndarray, fwhm: np.ndarray) -> tuple[np.ndarray, float]:
    """The elliptical Moffat profile that fits best, and the level under it."""
    from scipy.optimize import least_squares

    y, x = offsets_within(np.array(psf.shape) // 2) / fwhm[:, None, None]

    def profile(p: np.ndarray) -> np.ndarray:
        height, y_scale, x_scale, shear, tail = p[:5]  # The tail is 1 / β.
        squared = (y_scale * y + shear * x) ** 2 + (x_scale * x) ** 2
        return height * (1 + 4 * (2**tail - 1) * squared) ** (-1 / tail)

    # Where the data is too faint to show the wings, they are those of typical seeing, β = 3.
    def residuals(p: np.ndarray) -> np.ndarray:
        misfit = (profile(p) + p[5] - psf).ravel()
        return np.r_[misfit, (p[4] - 1 / 3) / 0.15 * misfit.std()]

    low, high = [0, 0.3, 0.3, -3, 0.01, -0.01], [9, 3, 3, 3, 0.5, 0.01]
    best = least_squares(residuals, [1, 1, 1, 0, 1 / 3, 0], bounds=(low, high)).x
    return profile(best), best[5]
