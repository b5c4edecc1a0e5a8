"""Register cutouts of point sources and combine them into one PSF. It runs on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from jaxconv.calibration.detection import offsets_within, scaled_distance
from jaxconv.calibration.widths import SOURCES_PER_TERM
from jaxconv.core.robust import fit_background, white_noise_std

_BEST_ACCURACY = 0.005  # Of a source's peak. Allowing for it keeps the brightest from ruling alone.
_CLIP = 4.0  # A sample this many deviations from the other sources' belongs to something else.
_CORE = 1.5  # In FWHMs: the part by which a source is registered and judged.
_ROUNDS = 3
_SIGNIFICANT = 4.0  # Deviations of the noise. At 3, specks of it stay in the wings.
_UNLIKE = 0.15  # A PSF that is further from the smooth model, as a ring is, has not its wings.
# Under this FWHM in samples, interpolation aliases. With enough sources that part is fitted too.
_UNDERSAMPLED = 2.6


class Stamp(NamedTuple):
    """A source's cutout, with NaN where it cannot be used."""

    values: np.ndarray
    offset: np.ndarray  # Of the source from the cutout's middle.
    height: float
    widening: np.ndarray  # Along each axis, the usual width at its place over the PSF's.
    away: np.ndarray  # Its place from the PSF's, in frames, along the axes on which the PSF varies.


class Combined(NamedTuple):
    psf: np.ndarray  # With a peak near 1.
    noise: float  # In a sample that every source shows.
    coverage: np.ndarray  # The share of the sources that show each sample.
    misfits: np.ndarray  # Each source's relative distance from it, less what its noise explains.
    residual: float


def _rim(shape: Sequence[int]) -> np.ndarray:
    """Where a cutout holds only sky. A widefield cone reaches its sides far from the focus."""
    reach = np.array(shape) // 2
    offsets = offsets_within(reach)
    rim = scaled_distance(offsets[-2:], reach[-2:]) > 0.9
    return rim & (np.abs(offsets[0]) <= reach[0] / 4) if len(shape) > 2 else rim


def without_sky(values: np.ndarray) -> np.ndarray:
    """Take away the plane that fits the rim, as a galaxy or a cell may lie under the source."""
    design = np.stack(
        [np.ones(values.shape), *offsets_within(np.array(values.shape) // 2)[-2:]], -1
    )
    rim = np.isfinite(values) & _rim(values.shape)
    if rim.sum() < 20:
        return values
    return values - design @ fit_background(design[rim], values[rim]).coefficients


def _centred(stamp: Stamp) -> np.ndarray:
    """The source in the middle, at a height of 1 and the PSF's width, by Fourier interpolation."""
    missing = np.isnan(stamp.values)
    moved, missing = np.where(missing, 0, stamp.values), ndimage.binary_dilation(missing)
    for axis, n in enumerate(moved.shape):
        places = n // 2 + stamp.offset[axis] + stamp.widening[axis] * (np.arange(n) - n // 2)
        weights = special.diric(2 * np.pi / n * (places[:, None] - np.arange(n)), n)
        moved = np.moveaxis(np.tensordot(weights, moved, (1, axis)), 0, axis)
        missing = missing.take(np.round(places).astype(int), axis, mode="clip")
        np.moveaxis(missing, axis, 0)[np.abs(places - n // 2) > n // 2 + 1] = True
    return np.where(missing, np.nan, moved / stamp.height)


def _clipped_fit(
    layers: np.ndarray, noises: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """At each sample, a weighted fit of a constant and `terms` to the layers, without outliers.

    Returns the constant, each layer as the fit has it, and the constant's standard error.
    """
    flat, design = layers.reshape(len(layers), -1), np.c_[np.ones(len(layers)), terms]
    weights = 1 / (noises**2 + _BEST_ACCURACY**2)
    known = np.where(np.isnan(flat), 0, weights[:, None])
    order = np.argsort(flat, 0)
    running = np.take_along_axis(known, order, 0).cumsum(0)
    middle = np.take_along_axis(order, (running >= running[-1] / 2).argmax(0)[None], 0)
    median = np.nan_to_num(np.take_along_axis(flat, middle, 0))
    tolerance = _CLIP * noises[:, None] + 0.3 * np.abs(median) + _BEST_ACCURACY / 5
    if terms.size:  # What the terms can explain is no outlier.
        tolerance += 0.1 * ndimage.maximum_filter(median.reshape(layers.shape[1:]), 5).ravel()
    shares = np.linalg.pinv(design * weights[:, None] ** 0.5) * weights[None] ** 0.5
    kept = np.where(np.abs(flat - median) > tolerance, 0, known)
    fitted = (kept * np.nan_to_num(flat)).sum(0, keepdims=True) / (kept.sum(0) + 1e-30)
    for _ in range(_ROUNDS if terms.size else 1):
        coefficients = shares @ np.where(kept > 0, flat, fitted)
        fitted = design @ coefficients
        kept = np.abs(flat - fitted) <= tolerance
    error = float(np.linalg.norm(shares[0] * noises))
    return coefficients[0].reshape(layers.shape[1:]), fitted.reshape(layers.shape), error


def _phase_terms(stamps: list[Stamp], fwhm: np.ndarray) -> np.ndarray:
    """The aliasing along each undersampled axis, which is zero on a sample."""
    phases = 2 * np.pi * np.array([stamp.offset for stamp in stamps])[:, fwhm < _UNDERSAMPLED]
    terms = np.c_[np.ones(len(stamps)), np.cos(phases) - 1, np.sin(phases)]
    determined = len(stamps) >= SOURCES_PER_TERM * terms.shape[1] and np.linalg.cond(terms) < 15
    return terms[:, 1:] if determined else terms[:, :0]


def combine(stamps: list[Stamp], noise: float, fwhm: np.ndarray) -> Combined:
    """Fit the PSF and its change with the place, and register each source to that, in turn."""
    reach = np.array(stamps[0].values.shape) // 2
    core = scaled_distance(offsets_within(reach), np.maximum(fwhm, 2)) <= _CORE
    away = np.array([stamp.away for stamp in stamps])
    for _ in range(_ROUNDS):
        layers = np.stack([_centred(stamp) for stamp in stamps])
        noises = noise / np.array([stamp.height for stamp in stamps])
        models, refined = _clipped_fit(layers, noises, away)[1], []
        for stamp, layer, model in zip(stamps, layers, models, strict=True):
            used = core & np.isfinite(layer)
            design = np.stack([part[used] for part in (model, *np.gradient(model))], -1)
            gain, *slopes = np.linalg.lstsq(design, layer[used])[0]
            gain = np.clip(gain, 0.5, 2)
            offset = stamp.offset - np.clip(stamp.widening * slopes / gain, -0.5, 0.5)
            refined.append(stamp._replace(offset=offset, height=stamp.height * gain))
        stamps, phases = refined, _phase_terms(stamps, fwhm)
    power = (models[:, core] ** 2).mean(1)
    squared = (np.nan_to_num(layers - models)[:, core] ** 2).mean(1) / power
    allowed = noises**2 * (1 + 4 / np.sqrt(core.sum())) / power
    residual = np.sqrt(np.average(squared, weights=noises**-2))
    psf, _, error = _clipped_fit(layers, noises, np.c_[away, phases])
    coverage = np.isfinite(layers).mean(0)
    return Combined(
        psf, error, coverage, np.sqrt(np.maximum(squared - allowed, 0)), float(residual)
    )


def denoised(found: Combined, fwhm: np.ndarray) -> np.ndarray:
    """Whatever stands out of the noise at any scale, over a smooth model if one suits the PSF.

    Cutting the noise off at zero instead would leave half of it as a pedestal.
    """
    psf, noises = found.psf, np.full(found.psf.shape, found.noise)
    if psf.ndim > 2:  # A background that glows or bleaches has other noise in each plane.
        noises = np.maximum(noises, [[[white_noise_std(plane, plane != 0)]] for plane in psf])
    noises /= np.sqrt(np.where(found.coverage > 0, found.coverage, 1))
    model, sky = _smooth_model(psf, fwhm)
    misfit = np.sqrt(max(((psf - model - sky) ** 2 - noises**2)[found.coverage > 0].sum(), 0))
    if (unlike := misfit > _UNLIKE * np.linalg.norm(psf)) or psf.ndim > 2:
        rim = psf[_rim(psf.shape) & (psf != 0)]
        model, sky = model * (not unlike), float(rim.mean()) if rim.size else 0.0
    impulse = np.pad(np.ones((1,) * psf.ndim), [(n // 2, n // 2) for n in psf.shape])
    both = np.stack([psf - model - sky, impulse])
    scales = [
        ndimage.gaussian_filter(both, (0, *[sigma] * psf.ndim), mode="constant")
        for sigma in (0, 0.7, 1.4, 2.8)
    ]
    result = model
    for detail, response in (*-np.diff(scales, axis=0), scales[-1]):
        clear = np.abs(detail) > _SIGNIFICANT * noises * np.linalg.norm(response)
        result = result + np.where(ndimage.binary_dilation(clear, iterations=2), detail, 0)
    reach = np.array(psf.shape) // 2
    inside = scaled_distance(offsets_within(reach)[-2:], reach[-2:] + 0.5) <= 1
    return np.where(inside & (result > 1e-5 * result.max()), result, 0)


def _smooth_model(psf: np.ndarray, fwhm: np.ndarray) -> tuple[np.ndarray, float]:
    """The elliptical profile that fits best, and the level under it.

    It is Moffat's for a star, and Gaussian for a bead, whose wings follow no power law.
    """
    from scipy.optimize import least_squares

    *z, y, x = np.ix_(*((np.arange(n) - n // 2) / w for n, w in zip(psf.shape, fwhm, strict=True)))

    def profile(p: np.ndarray) -> np.ndarray:
        height, y_scale, x_scale, shear, last = p[:5]  # The last is z's scale, or else 1 / β.
        squared = (y_scale * y + shear * x) ** 2 + (x_scale * x) ** 2
        if z:
            return height * 16.0**-squared * 16.0 ** -((last * z[0]) ** 2)
        return height * (1 + 4 * (2**last - 1) * squared) ** (-1 / last)

    # Where the data is too faint to show a star's wings, they are those of typical seeing, β = 3.
    def residuals(p: np.ndarray) -> np.ndarray:
        misfit = (profile(p) + p[5] - psf).ravel()
        return misfit if z else np.r_[misfit, (p[4] - 1 / 3) / 0.15 * misfit.std()]

    least, start, most = (0.3, 1, 3) if z else (0.01, 1 / 3, 0.5)
    bounds = [0, 0.3, 0.3, -3, least, -0.01], [9, 3, 3, 3, most, 0.01]
    best = least_squares(residuals, [1, 1, 1, 0, start, 0], bounds=bounds, max_nfev=30).x
    return profile(best), best[5]
