"""Guesses at a PSF from the picture's power spectrum, after Goldstein and Fattal (2012).

A scene's slopes are nearly white, but for a factor in each direction. So the spectrum of the
picture's slopes gives the PSF's amplitude, and phase retrieval finds the shapes that have it. This
needs no edges, and works on the textures where a cartoon fails.
"""

import numpy as np
from scipy import fft, ndimage

from jaxconv.calibration.blind import grid, kernels
from jaxconv.calibration.blind.pyramid import Window

GRID = 64
WIDEST = 29  # Samples that a guess may span.
# Set by the likeness of the best guesses to simulated shake, on the tuning pictures.
_STARTS, _STEPS, _SETTLING_STEPS = 10, 130, 12
_RELAXATION = 0.8  # Of Luke's RAAR. Nearer to 1 it leaves local minima, and follows noise.
_SHRINKAGE = 0.02  # Of a guess's peak. It keeps the path thin.
_REDNESS = 0.3  # The power of a scene's slopes falls as the frequency to this exponent.
_ROOT = 4  # Powers are averaged as their roots, so that the peaks of patterns count for little.
_DIRECTIONS, _FINE_DIRECTIONS = 24, 360


def guesses(window: Window, count: int) -> list[np.ndarray]:
    """The `count` shapes that fit best, each also turned by 180°, which no spectrum can tell."""
    amplitude, trust = measured(window)
    found: list[np.ndarray] = []
    for psf in _retrieved(amplitude, trust) if amplitude.any() else ():
        if len(found) < 2 * count and psf.any():
            psf = kernels.compact(kernels.without_specks(kernels.unit(psf)))
            if all(kernels.likeness(psf, other) < 0.95 for other in found):
                found += [psf, psf[::-1, ::-1]]
    return found


def measured(window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The PSF's amplitude as the window shows it, and the share of the power that is not noise."""
    power = _slope_power(*window)
    signal = np.maximum(power - window.noise**2 * grid.roughness((GRID, GRID)), 0)
    radius = np.hypot(*grid.frequencies((GRID, GRID)))
    amplitude = np.sqrt(signal * (radius + 1 / GRID) ** _REDNESS)
    lowest = amplitude[(radius > 0) & (radius < 1.5 / GRID)].mean()
    trust = signal / power * ((radius > 0) & (radius < 0.45))
    return (amplitude / (lowest or np.inf)).astype(np.float32), trust.astype(np.float32)


def _slope_power(picture: np.ndarray, known: np.ndarray, noise: float) -> np.ndarray:
    """The smoothed periodogram of the slopes, with every part of the picture weighing alike."""
    known = known[:-1, :-1] & known[1:, 1:]
    slopes = grid.slopes(picture)[:, :-1, :-1] * known[None]
    bends = ndimage.laplace(picture)[:-1, :-1] ** 2 * known
    contrast = np.abs(grid.local_mean(bends + 0.1 * grid.squared(slopes), 8))
    weights = known * (contrast + float(0.1 * np.median(bends) + 40 * noise**2 + 1e-8)) ** -0.5
    shape = tuple(fft.next_fast_len(n + GRID // 2, real=True) for n in known.shape)
    power = grid.power(fft.rfft2(slopes * weights[None], shape)).sum(0) / (
        (weights**2).sum() + 1e-9
    )
    power = _without_lines(power, shape, noise)
    correlation = grid.lags(power ** (1 / _ROOT), shape, GRID // 2 - 1)
    distance = np.hypot(*np.indices(correlation.shape) - len(correlation) // 2) / (GRID / 2)
    taper = np.cos(np.pi / 2 * np.clip((distance - 0.5) / 0.6, 0, 1)) ** 2
    roots = grid.response(correlation * taper, (GRID, GRID)).real
    return 1.18 * np.maximum(roots, 1e-6) ** _ROOT  # The factor is the mean that the roots lose.


def _without_lines(power: np.ndarray, shape: tuple[int, ...], noise: float) -> np.ndarray:
    """A long straight edge lights one narrow ray of the spectrum. Dim those to their neighbours."""
    down, across = grid.frequencies(shape)
    radius, count = np.hypot(down, across), _FINE_DIRECTIONS
    ray = (np.arctan2(down, across) % np.pi / np.pi * count).astype(int) % count
    ring, excess = (
        (200 * radius).astype(int),
        np.log(power + noise**2 * grid.roughness(shape) + 1e-12),
    )
    excess -= (np.bincount(ring.ravel(), excess.ravel()) / np.bincount(ring.ravel()).clip(1))[ring]
    band = (radius > 0.03) & (radius < 0.3)
    sums, counts = (
        ndimage.uniform_filter1d(np.bincount(ray[band], values, count), 3, mode="wrap")
        for values in (excess[band], np.ones(band.sum()))
    )
    profile = sums / counts.clip(0.1)
    over = np.maximum(profile - ndimage.median_filter(profile, count // 9, mode="wrap"), 0)
    return power * np.exp(-over[ray] * np.clip((0.5 - radius) / 0.2, 0, 1))


def _by_direction() -> np.ndarray:
    """The matrix that spreads a factor for each direction over the frequencies."""
    down, across = grid.frequencies((GRID, GRID))
    angle, radius = (f(down, across).reshape(-1, 1) for f in (np.arctan2, np.hypot))
    step = np.pi / _DIRECTIONS
    turn = (angle - step * np.arange(_DIRECTIONS)[None] + np.pi / 2) % np.pi - np.pi / 2
    weights = np.exp(-0.5 * (turn / np.maximum(0.7 * step, 0.5 / (GRID * radius + 1e-3))) ** 2)
    weights[weights < 1e-6] = 0
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


def _retrieved(amplitude: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """Non-negative shapes with about this amplitude, from random starts, the best first."""
    shape, spread = (GRID, GRID), _by_direction()
    offsets = np.abs(np.indices(shape) - GRID // 2)
    support = (offsets.max(0) <= WIDEST // 2)[None]
    x = np.random.default_rng(0).random((_STARTS, *shape)) ** 4 * support
    x *= np.exp(-8 * (offsets**2).sum(0, keepdims=True) / WIDEST**2)
    psfs = x = (x / x.sum((1, 2), keepdims=True)).astype(np.float32)
    target, trust = amplitude[None], trust[None]

    def amplitudes() -> np.ndarray:
        found = np.abs(fft.rfft2(psfs))
        return found / (found[:, :1, :1] + 1e-9)

    for step in range(_STEPS):
        if step % 10 == 9 and step > 20:  # The scene's factor for each direction.
            factors = (amplitudes() * trust).reshape(_STARTS, -1) @ spread + 1e-3
            factors /= (amplitude * trust).reshape(1, -1) @ spread + 1e-3
            factors /= np.exp(np.log(factors).mean(1, keepdims=True))
            target = amplitude[None] * (factors @ spread.T).reshape(_STARTS, GRID, -1)
        spectrum = fft.rfft2(x)
        own = np.abs(spectrum) + 1e-9
        gain = (trust * target + (1 - trust) * np.minimum(own, target + 0.05)) / own
        gain[:, 0, 0] = 1
        fitting = fft.irfft2(spectrum * gain, shape)
        least = _SHRINKAGE * fitting.max((1, 2), keepdims=True)
        if step < _STEPS - _SETTLING_STEPS:
            psfs = np.maximum(2 * fitting - x - least, 0) * support
            x = _RELAXATION * (x + psfs) + (1 - 2 * _RELAXATION) * fitting
        else:
            psfs = x = np.maximum(fitting - least, 0) * support
    found = amplitudes()
    overlap, norm = ((trust * found * a).sum((1, 2), keepdims=True) for a in (target, found))
    errors = trust * (found * overlap / (norm + 1e-9) - target) ** 2 / (target + 0.05)
    return psfs[np.argsort(errors.sum((1, 2)))]
