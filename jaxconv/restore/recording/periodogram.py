"""What the power spectrum of blurred data says about its noise and about λ. It runs on the host.

The data is tapered first, so that no boundary's model error passes for signal. It has a range of
1, and the PSF sums to 1.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from jaxconv.kernels.symbol import second_difference_symbol
from jaxconv.restore.recording.resampled_noise import resampled_noise_power
from jaxconv.restore.recording.windows import outer

LEAST_NOISE = 1e-5  # Below this, float32 solves gain nothing.
# Bands of frequency, as shares of the largest eigenvalue of L.
_BANDS = (0.002, 0.008, 0.03, 0.12, 0.25, 0.44, 0.69, 1.01)
_SCENE_SLOPE = -1.3  # Within one band, a scene's power goes roughly as this power of L.
# Ratios of the noise's power in two bands that white noise never shows: where the finest two bands
# slope as well, and where they do not.
_CORRELATED, _PLAINLY_CORRELATED = 1.45, 5
_EMPTIED = 10  # A band with this many times the power that the scene can have there is noise.
_FAINT = 1e-2  # Such a band is looked for where the PSF passes less than this share of the power.
# Real noise comes with a real PSF, whose error is mostly invisible in the data. Allow for it by
# taking correlated noise to be this much larger than it measures.
_ALLOWANCE = 1.5
# Where this share of the frequencies is noise, its level comes out at most 3% high in 350 simulated
# photographs. Under a share of 0.3 it can be twice too high.
_NOISE_ALONE = 0.4
_SECTORS = 8  # Of directions.
# Of the logarithm of a scene's power about its model, however much is averaged.
_CELL_SCATTER = 0.3


def _wrapped(psf: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    for axis, n in enumerate(shape):
        psf = np.moveaxis(psf, axis, -1)
        psf = np.pad(psf, [(0, 0)] * (psf.ndim - 1) + [(0, -psf.shape[-1] % n)])
        psf = np.moveaxis(psf.reshape(*psf.shape[:-1], -1, n).sum(-2), -1, axis)
    return psf


def _split_band(power: np.ndarray, signal: np.ndarray) -> tuple[float, float, float]:
    """Fit power ≈ noise + a · signal by Whittle's likelihood, with peaks clipped.

    Returns the noise, its standard error, and its mean share of the fit.
    """
    stride = len(power) // 8192 + 1
    power, signal = power[::stride], signal[::stride]
    noise, a = np.median(power) / 2, np.median(power / signal) / 2
    for _ in range(60):
        inverse = 1 / (noise + a * signal)
        misfit = np.minimum(power * inverse, 4) * inverse
        noise, a = noise * misfit.sum() / inverse.sum(), a * (misfit @ signal) / (inverse @ signal)
    slopes = np.stack([np.full_like(signal, noise), a * signal]) / (noise + a * signal)
    # The taper makes neighbouring frequencies dependent, about four to one.
    (nn, na), (_, aa) = slopes @ slopes.T / 4
    error = noise * math.sqrt(aa / max(nn * aa - na**2, 1e-30) + 1e-30)
    # A texture's peaks leak into some valleys, but not into most of the deepest.
    deepest = np.argsort(signal)[: max(len(signal) // 8, 24)]
    return min(noise, np.median(power[deepest]) / math.log(2)), error, slopes[0].mean()


def _has_blocks(window: np.ndarray) -> bool:
    """Whether steps recur every 8 samples along both axes, as JPEG leaves them."""
    if window.ndim != 2 or min(window.shape) < 64:
        return False
    for lines in (window, window.T):
        steps = np.abs(np.diff(lines, axis=0)).mean(1) + 1e-12
        excess = 2 * steps[1:-1] / (steps[:-2] + steps[2:])
        if max(np.quantile(excess[phase::8], 0.25) for phase in range(8)) < 1.05:
            return False
    return True


class Periodogram:
    """The tapered spectra of a stack of windows, beside the PSF's."""

    def __init__(
        self,
        windows: np.ndarray,
        psf: np.ndarray,
        periodic: bool,
        correlated: bool | None = None,
        least_noise: float = 0.0,
    ) -> None:
        """`correlated` says whether the noise is, if known. It is then at least `least_noise`."""
        self._least_noise = least_noise
        self.shape = shape = windows.shape[1:]
        self._resampled_power = resampled_noise_power(windows, psf) if len(shape) == 1 else 0.0
        self._correlated = (_has_blocks(windows[0]) or None) if correlated is None else correlated
        self._axes = axes = tuple(range(-len(shape), 0))
        lines = [np.sin(np.pi * (np.arange(n) + 0.5) / n) ** (2 * (not periodic)) for n in shape]
        lines = [line / np.sqrt(np.mean(line**2)) for line in lines]
        self.taper = taper = outer(lines)
        means = (windows * taper).mean(axes, keepdims=True) / taper.mean()
        self.tapered = (windows - means) * taper
        self._spectra = np.fft.rfftn(self.tapered, axes=axes)
        self.response = np.fft.rfftn(_wrapped(psf, shape))
        frequencies = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
        self.roughness = outer(list(map(second_difference_symbol, frequencies)), np.add)
        # The taper smears the spectrum, and so fills the valleys of |ĥ|² a little.
        overlap = outer([np.fft.ifft(np.abs(np.fft.fft(line)) ** 2).real for line in lines])
        lags = np.fft.irfftn(np.abs(self.response) ** 2, shape, axes) * overlap / taper.size
        used = self.roughness > 0
        self._transfer = np.maximum(np.fft.rfftn(lags).real[used], 1e-14)
        self._power = (np.abs(self._spectra) ** 2).mean(0)[used] / taper.size + 1e-20
        self._rough = self.roughness[used]

    @functools.cached_property
    def _cells(self) -> tuple[np.ndarray, ...]:
        """The share, mean roughness, transfer and power of groups of like frequencies."""
        levels = [(np.log(v) * 4).astype(int) for v in (self._rough, self._transfer)]
        levels = [level - level.min() for level in levels]
        cell = levels[0] * (levels[1].max() + 1) + levels[1]
        count = np.bincount(cell)
        sums = [np.bincount(cell, v)[count > 0] for v in (self._rough, self._transfer, self._power)]
        count = count[count > 0]
        return count / count.sum(), *(total / count for total in sums)

    @functools.cached_property
    def _bands(self) -> np.ndarray:
        """Rows of the roughness, transfer, power and count of bands half an octave wide."""
        band = np.ceil(np.log2(self._rough / self._rough.max())).astype(int)
        # The median of a mean of periodograms lies this far below its expectation.
        power = self._power / (1 - 1 / (9 * len(self.tapered))) ** 3
        rows = []
        for number in np.unique(band):
            inside = band == number
            values = (v[inside] for v in (self._rough, self._transfer, power))
            rows.append([*map(np.median, values), inside.sum()])
        return np.array(rows).T

    def _stopband_power(self) -> float:
        """A lower confidence bound on the noise's power, from the bands that the PSF stops.

        A scene's own power does not rise with frequency, so the bands below bound it.
        """
        if self._resampled_power:
            return self._resampled_power
        _, transfer, power, count = self._bands
        scene = power / transfer
        bound = np.minimum.accumulate(np.where(count >= 8, scene, np.inf))
        empty = (transfer < _FAINT) & (scene > _EMPTIED * bound) & (count >= 16)
        return float(np.max(power * np.exp(-4 / np.sqrt(count)), where=empty, initial=0))

    def scene_slope(self) -> float:
        """γ in the scene's power ∝ frequency^γ, over the finest two octaves that show it. Or −∞."""
        rough, transfer, power, count = self._bands
        floor = self._white_noise**2 if self.correlated_noise is None else self._stopband_power()
        floor = max(floor, power[-1])
        clear = np.flatnonzero((power > 4 * floor) & (count >= 6) & (transfer > 1e-3))[-4:]
        if len(clear) < 2:
            return -np.inf
        scene = (power[clear] - floor) / transfer[clear]
        return float(np.polyfit(np.log(rough[clear]) / 2, np.log(scene), 1)[0])

    def blur_seen(self) -> tuple[float, float]:
        """How much of the PSF's blur the data shows, and the standard error of that.

        It is β in power ∝ |ĥ|^2β · g(direction) / frequency^γ, fitted where a picture outweighs
        its noise. The right PSF gives 1, and one that the data never met gives 0. Without g, the
        grain of a scene would cancel a streak that runs across it.
        """
        frequencies = np.fft.fftfreq(self.shape[0])[:, None], np.fft.rfftfreq(self.shape[1])[None]
        angle = np.arctan2(*frequencies)[self.roughness > 0] % np.pi
        sector = np.round(angle / np.pi * _SECTORS).astype(int) % _SECTORS
        logarithms = [np.log(v) for v in (self._rough, self._transfer, self._power)]
        levels = [(v * 3).astype(int) for v in logarithms[:2]]
        rings = np.unique(levels[0] * 1000 + levels[1], return_inverse=True)[1]
        cells, cell = np.unique(rings * _SECTORS + sector, return_inverse=True)
        count = np.bincount(cell)
        harmonics = [wave(k * angle) for k in (2, 4) for wave in (np.cos, np.sin)]
        rough, transfer, power, *directions = (
            np.bincount(cell, v) / count for v in logarithms + harmonics
        )
        # The geometric mean of a mean of periodograms lies this far below its expectation.
        power, floor = power + 0.55 / len(self.tapered), self._bands[2, -1]
        # Cells are chosen by all directions together. Alone, a faint one would get in only when it
        # is high by chance, and so hide the blur.
        ring, in_ring = cells // _SECTORS, np.bincount(rings)
        is_clear = (np.exp(np.bincount(ring, count * power) / in_ring) > 4 * floor) & (in_ring >= 4)
        used, power = (transfer > math.log(0.01)) & is_clear[ring], np.exp(power)
        if used.sum() < 8 or np.ptp(transfer[used]) < 1e-6:  # The PSF may pass everything.
            return 1.0, np.inf
        weights = 1 / np.sqrt(4 / count[used] + _CELL_SCATTER**2)
        design = np.stack([np.ones_like(rough), rough, transfer, *directions], 1)[used]
        # The last rows say that each term of log g is about 1 in size.
        design = np.vstack([design * weights[:, None], np.eye(design.shape[1])[3:]])
        target = np.pad(
            np.log(np.maximum(power - floor, power / 2)[used]) * weights, (0, len(directions))
        )
        fit = np.linalg.lstsq(design, target)[0]
        scatter = max(((design @ fit - target) ** 2).sum() / (len(target) - 3), 1)
        return float(fit[2]), math.sqrt(scatter) * float(np.linalg.norm(np.linalg.pinv(design)[2]))

    @functools.cached_property
    def correlated_noise(self) -> float | None:
        """The noise to allow for if its power falls with frequency, else None.

        Demosaicing, resampling and compression all do that.
        """
        if self._correlated is False:
            return None
        in_valleys, beyond = self._in_valleys(), self._stopband_power()
        if in_valleys is None and not self._correlated and beyond < 2 * self._bands[2, -1]:
            return None
        level = in_valleys or _ALLOWANCE * self._white_noise
        return max(level, math.sqrt(beyond), self._least_noise)

    def _in_valleys(self) -> float | None:
        """The level of correlated noise in the valleys of |ĥ|, or None if all bands agree."""
        position = self._rough / (4 * sum(n > 1 for n in self.shape))
        signal, fits = self._transfer * self._rough**_SCENE_SLOPE, {}
        for low, high in itertools.pairwise(_BANDS):
            inside = (position > low) & (position <= high)
            # At low frequencies the scene is so strong that only deep valleys show the noise.
            deep = low >= 0.25 or (inside & (self._transfer < 1e-4)).sum() > inside.sum() / 4
            if inside.sum() >= 32 and deep:
                fits[low] = _split_band(self._power[inside], signal[inside])
        if _BANDS[-2] not in fits:
            return None
        top, spread, _ = fits.pop(_BANDS[-2])
        sure = [
            n - 2 * s
            for low, (n, s, share) in fits.items()
            if share > (0.25 if low >= 0.25 else 0.9)
        ]
        excess = max(sure, default=0) / (top + 2 * spread)
        # One band alone may hold a texture. Correlated noise also slopes between the last two.
        near, near_error, _ = fits.get(_BANDS[-3], (0, 0, 0))
        sloping = near - 2 * near_error > 1.1 * (top + 2 * spread)
        if excess < (_CORRELATED if sloping else _PLAINLY_CORRELATED) and not self._correlated:
            return None
        levels = [n for low, (n, _, share) in fits.items() if low >= 0.25 or share > 0.6]
        return _ALLOWANCE * max(math.sqrt(max(levels, default=top)), LEAST_NOISE)

    def _residual_factors(self, lams: np.ndarray, power: int) -> np.ndarray:
        """1 − φ, for Tikhonov's filter factors φ, with a row for each λ."""
        _, rough, transfer, _ = self._cells
        damping = lams[:, None] * rough**power
        return damping / (transfer + damping)

    def tikhonov_lambda(self, power: int) -> float:
        """For the penalty L^power: by GCV, or by UPRE if the noise is correlated."""
        return self._best_lambda(power, self.correlated_noise)

    def _best_lambda(self, power: int, noise: float | None) -> float:
        share, _, _, observed = self._cells
        lams = np.logspace(-8, 2 + power**2, 200)
        lost = self._residual_factors(lams, power)
        residual, freedom = lost**2 @ (share * observed), lost @ share
        if noise is None:
            score = residual / freedom**2
            # A minimum that rests on a handful of frequencies is chance, if a larger λ ties.
            slack = 1.2 if freedom[score.argmin()] < 0.01 else 1
            return float(lams[score <= slack * score.min()][-1])
        return float(lams[(residual - 2 * noise**2 * freedom).argmin()])

    @property
    def noise_std(self) -> float:
        return self.correlated_noise or self._white_noise

    @functools.cached_property
    def _left_as_noise(self) -> np.ndarray:
        """The share of each cell that the best Tikhonov filter leaves in its residual."""
        return self._residual_factors(np.array([self._best_lambda(1, None)]), 1)[0]

    @property
    def shows_noise_alone(self) -> bool:
        """Whether so many frequencies hold only noise that no scene can pass for it."""
        return bool(self._left_as_noise @ self._cells[0] > _NOISE_ALONE)

    @functools.cached_property
    def _white_noise(self) -> float:
        (share, _, _, observed), lost = self._cells, self._left_as_noise
        return max(math.sqrt(lost**2 @ (share * observed) / (lost @ share)), LEAST_NOISE)

    def expected_error(self, lams: np.ndarray, power: int) -> np.ndarray:
        """The mean squared error at each λ, for the scene that `tikhonov_lambda` suits best."""
        share, rough, transfer, _ = self._cells
        lost, prior = (
            self._residual_factors(lams, power),
            1 / (self.tikhonov_lambda(power) * rough**power),
        )
        return self.noise_std**2 * (lost**2 * prior + (1 - lost) ** 2 / transfer) @ share

    def gain(self, lam: float, power: int) -> np.ndarray:
        return self.response.conj() / (np.abs(self.response) ** 2 + lam * self.roughness**power)

    def tv_lambda(self) -> float:
        """The λ of greatest evidence, λ · mean|∇x| = σ² · mean φ, on a linear stand-in for TV."""
        lam, share = self.tikhonov_lambda(1), self._cells[0]
        for _ in range(4):
            x = np.fft.irfftn(self.gain(lam, 1) * self._spectra, self.shape, self._axes)
            slopes = np.sqrt(sum((np.roll(x, 1, axis) - x) ** 2 for axis in self._axes))
            slope = max(slopes.mean() / self.taper.mean(), self.noise_std / 100)
            weight = (
                self.noise_std**2
                * (1 - self._residual_factors(np.array([lam]), 1)[0] @ share)
                / slope
            )
            lam = math.sqrt(lam * max(weight / slope, 1e-9))
        return float(weight)
