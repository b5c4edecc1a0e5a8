"""The power of noise that neighbouring samples share, which falls with frequency.

Demosaicing, resampling, smoothing and compression all correlate the noise. Its finest frequencies
then understate it, and the rest would be sharpened as if it were the scene.
"""

from typing import NamedTuple

import numpy as np

from jaxconv.core.host import convolved
from jaxconv.core.robust import fit_powers, robust_std

# The standard deviations, in samples, of the Gaussians that may have smoothed a picture's noise.
# Under wider ones it cannot be told from a soft scene.
_SMOOTHINGS = np.geomspace(0.4, 1.6, 8)
# The gain in log likelihood that shows noise to be correlated. A scene's own texture gains up to
# about 25, and correlated noise mostly over 100.
_EVIDENCE = 30.0
_STOPBAND = 2e-3  # Where the PSF passes less of the power, no scene can be mistaken for noise.
JPEG_BLOCK = 8
_SEGMENT = 128  # Samples of a signal. Longer ones resolve more, but fewer are free of lines.
_CHANCE = 8.0  # The ratio of two powers in a median spectrum that chance does not explain.
# Of a signal's range. If its quiet parts move by more, they are the scene: it is dense with detail.
_MOST_NOISE = 0.03


class Powers(NamedTuple):
    """At each frequency."""

    scene: np.ndarray  # Before the blur.
    noise: np.ndarray
    is_correlated: bool


def split_power(
    power: np.ndarray, transfer: np.ndarray, frequency: np.ndarray, weights: np.ndarray
) -> Powers:
    """Fit power ≈ transfer · scene + noise.

    The scene is a sum of falling spectra. The noise is white, plus white noise smoothed by the
    Gaussian that fits best. `frequency` is in radians per sample.
    """
    k2 = frequency**2
    scenes = np.array([np.exp(-s * k2) / frequency**n for n in range(4) for s in (0, 0.3, 1, 4)])
    smoothed = [np.exp(-(width**2) * k2) for width in _SMOOTHINGS]
    # Noise that fades as fast as the PSF does cannot be told from the scene.
    distinct = [noise for noise in smoothed if (noise > _CHANCE * transfer).any()]
    noises = np.array([[k2**0, noise] for noise in (k2**0, *distinct)])
    shapes = np.array([[*(transfer * scenes), *noise] for noise in noises])
    amounts, costs = fit_powers(shapes, power, weights)
    is_correlated = bool(costs[0] - costs.min() > _EVIDENCE)
    best = costs.argmin() if is_correlated else 0
    noise = amounts[best, -2:] @ noises[best]
    # Where the PSF passes the scene, the fit cannot vouch for any more noise than where it cuts.
    noise = np.minimum(noise, noise[transfer <= max(_STOPBAND, transfer.min())].max())
    return Powers(amounts[best, :-2] @ scenes, noise, is_correlated)


def block_noise(window: np.ndarray) -> float:
    """The error that JPEG compression has left in a picture, or 0 if it shows none.

    On the grid of its blocks their finest cosine is mostly dropped. Off the grid it is not, as it
    meets the steps between the blocks.
    """
    from scipy import ndimage

    if window.ndim != 2 or min(window.shape) < 6 * JPEG_BLOCK:
        return 0.0
    n, levels = JPEG_BLOCK, []
    cosine = np.sqrt(2 / n) * np.cos(np.pi * (n - 1) * (np.arange(n) + 0.5) / n)
    for lines in (window, window.T):
        squares = ndimage.correlate1d(lines, cosine, 0)[n:-n] ** 2
        # Each place gets the same say, so that no bright source decides.
        shares = squares / (ndimage.uniform_filter(squares, n) + 1e-9 * squares.mean() + 1e-300)
        by_phase = [shares[phase::n].mean() for phase in range(n)]
        level = max(np.median(squares[phase::n].mean(1)) for phase in range(n))
        levels.append(level if 2 * min(by_phase) < np.median(by_phase) else 0.0)
    return float(np.sqrt(sum(levels))) if all(levels) else 0.0


def passband_noise(windows: np.ndarray, psf: np.ndarray) -> float:
    """The level of white noise that is as strong as the quiet parts, where the PSF starts to cut.

    That is the noise which a restoration amplifies. It is an upper bound, and is met if lines or
    stars leave most of the data empty, however bright and sharp they are.
    """
    from scipy import fft

    def band(x: np.ndarray) -> np.ndarray:
        for _ in range(2):  # It stops slopes and bends, also under a lopsided PSF.
            x = x - convolved(x, psf, "reflect", reflect_type="odd")
        return convolved(x, psf, "reflect", reflect_type="odd")

    sizes = [fft.next_fast_len(3 * k, real=True) for k in psf.shape]
    padded = np.pad(psf, [(0, n - k) for n, k in zip(sizes, psf.shape, strict=True)])
    response = fft.rfftn(np.roll(padded, [-(k // 2) for k in psf.shape], range(psf.ndim)))
    gain = np.linalg.norm(fft.irfftn((1 - response) ** 2 * response, sizes))
    return robust_std(band(windows)) / float(gain) if psf.size > 1 else np.inf


def stopband_level(signal: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """The local level, as white noise, of what lies in the PSF's stopband.

    Besides the noise, that is any line which is sharper than the PSF allows. It is 0 if the PSF
    stops nothing.
    """
    from scipy import ndimage

    length = 8 * len(psf) + 1
    stops = (np.abs(np.fft.rfft(psf, length)) ** 2 / _STOPBAND + 1) ** -2
    taps = np.fft.fftshift(np.fft.irfft(stops, length))
    squares = convolved(signal, taps, "reflect", reflect_type="odd") ** 2
    local = ndimage.gaussian_filter1d(squares, 2 * psf.sum() / psf.max())
    return np.sqrt(local / (taps @ taps)).astype(signal.dtype) * (stops.max() > 0.5)


def signal_noise(signals: np.ndarray, psf: np.ndarray) -> float:
    """The level of a signal's correlated noise, or 0 if white noise explains its quiet parts.

    Noise is everywhere and lines are not, so those show in the median spectrum of short segments.
    """
    from scipy import ndimage

    length = min(_SEGMENT, signals.shape[1] // 4)
    if length < _SEGMENT // 4:
        return 0.0
    segments = np.lib.stride_tricks.sliding_window_view(signals, length, 1)[:, :: length // 4]
    trends, taper = np.linalg.qr(np.vander(np.arange(length), 2))[0], np.hanning(length + 1)[:-1]
    powers = np.abs(np.fft.rfft((segments - segments @ trends @ trends.T) * taper)) ** 2
    # A periodogram's median is ln 2 times its mean. The lowest frequencies have lost their trend.
    power = ndimage.uniform_filter1d(np.median(powers, (0, 1)), 3)[3:] / (taper @ taper * np.log(2))
    response = np.polyval(psf, np.exp(2j * np.pi * np.fft.rfftfreq(length)))
    transfer = ndimage.maximum_filter1d(np.abs(response) ** 2, 5)[3:]  # The taper fills valleys.
    scene = power / (transfer + 1e-14)
    # A scene's power does not rise with frequency, so where it would have to there is only noise.
    is_noise = scene > _CHANCE * np.minimum.accumulate(scene)
    passband, most = passband_noise(signals, psf) ** 2, (_MOST_NOISE * np.ptp(signals)) ** 2
    is_uneven = is_noise.any() and power[is_noise].max() > _CHANCE * power[is_noise].min()
    is_uneven &= passband < most
    levels = [passband * is_uneven, power[is_noise & (transfer < _STOPBAND)].max(initial=0)]
    # Resampled noise stays level for an octave. A cliff after that is no scene's either.
    for i in range(3, int((len(power) + 3) / 2**0.5) - 3):
        octave, beyond = power[(i - 3) // 2 : i + 1], int((i + 3) * 2**0.5) - 3
        has_cliff = scene[i] * transfer[beyond] > _CHANCE**2 * power[beyond:].max()
        if (is_uneven or has_cliff) and octave.max() < _CHANCE * min(octave.min() / 2, most):
            levels.append(octave.mean())
    return float(np.sqrt(max(levels))) if max(levels) > _CHANCE * power.min() else 0.0
