"""What the power spectrum of blurred data says about its noise and about λ. It runs on the host.

The data is tapered first, so that no boundary's model error passes for signal. It has a range of
1, and the PSF sums to 1.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxconv.kernels.symbol import second_difference_symbol
from jaxconv.restore.recording.correlation import (
    Powers,
    block_noise,
    passband_noise,
    signal_noise,
    split_power,
)
from jaxconv.restore.recording.windows import outer

LEAST_NOISE = 1e-5  # Below this, float32 solves gain nothing.
_MOST_EXCESS = 5.0  # Of a JPEG's noise over what its finest detail shows.
# Where this share of the frequencies is noise, its level comes out at most 3% high in 350 simulated
# photographs. Under a share of 0.3 it can be twice too high.
_NOISE_ALONE = 0.4
# Of the logarithm of a scene's power about its model, however much is averaged.
_CELL_SCATTER = 0.3


def _wrapped(psf: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    for axis, n in enumerate(shape):
        psf = np.moveaxis(psf, axis, -1)
        psf = np.pad(psf, [(0, 0)] * (psf.ndim - 1) + [(0, -psf.shape[-1] % n)])
        psf = np.moveaxis(psf.reshape(*psf.shape[:-1], -1, n).sum(-2), -1, axis)
    return psf


def _lambdas(power: int) -> np.ndarray:
    return np.logspace(-8, 2 + power**2, 200)


def _weights(count: np.ndarray) -> np.ndarray:
    """The inverse variance of the logarithm of a mean over this many frequencies.

    The taper makes neighbouring ones dependent, about four to one.
    """
    return 1 / (4 / count + _CELL_SCATTER**2)


class _Cells(NamedTuple):
    """Means over groups of like frequencies."""

    size: np.ndarray
    frequency: np.ndarray  # In radians per sample.
    roughness: np.ndarray  # The eigenvalue of the second difference, L.
    transfer: np.ndarray  # |ĥ|².
    power: np.ndarray

    @property
    def share(self) -> np.ndarray:
        return self.size / self.size.sum()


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
        self._windows, self._psf = windows, psf
        self._correlated, self._least_noise = correlated, least_noise
        self.shape = shape = windows.shape[1:]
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
        self._frequency = 2 * np.pi * np.sqrt(outer([f**2 for f in frequencies], np.add)[used])

    @functools.cached_property
    def _cells(self) -> _Cells:
        levels = [(np.log(v) * n).astype(int) for v, n in ((self._rough, 4), (self._transfer, 2))]
        levels = [level - level.min() for level in levels]
        cell = levels[0] * (levels[1].max() + 1) + levels[1]
        count = np.bincount(cell)
        values = self._frequency, self._rough, self._transfer, self._power
        return _Cells(
            count[count > 0], *(np.bincount(cell, v)[count > 0] / count[count > 0] for v in values)
        )

    @functools.cached_property
    def _powers(self) -> Powers:
        cells = self._cells
        return split_power(cells.power, cells.transfer, cells.frequency, _weights(cells.size))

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

    def scene_slope(self) -> float:
        """γ in the scene's power ∝ frequency^γ, over the finest two octaves that show it. Or −∞."""
        rough, transfer, power, count = self._bands
        floor = max(self.noise_std**2, power[-1])
        clear = np.flatnonzero((power > 4 * floor) & (count >= 6) & (transfer > 1e-3))[-4:]
        if len(clear) < 2:
            return -np.inf
        scene = (power[clear] - floor) / transfer[clear]
        return float(np.polyfit(np.log(rough[clear]) / 2, np.log(scene), 1)[0])

    @functools.cached_property
    def correlated_noise(self) -> float | None:
        """If the noise is correlated, the level of white noise that would do as much harm."""
        if self._correlated is False:
            return None
        if len(self.shape) == 1:
            level = signal_noise(self._windows, self._psf)
            return max(level, self._white_noise) if level or self._correlated else None
        if compression := self._least_noise or block_noise(self._windows[0]):
            # The corners of clipped highlights pass for noise, far above that of any JPEG.
            level = min(self._fitted_noise(), _MOST_EXCESS * self._white_noise)
        elif self._powers.is_correlated or self._correlated:
            level = min(self._fitted_noise(), passband_noise(self._windows, self._psf))
        else:
            return None
        return max(level, self._white_noise, compression)

    def _fitted_noise(self) -> float:
        """Its level at the frequencies that a change of the best λ lets in or shuts out."""
        (scene, noise, _), cells = self._powers, self._cells
        (lost,) = self._residual_factors(self._least_error(1, scene, noise), 1)
        weights = cells.size * (1 - lost) ** 2 * lost / cells.transfer
        return math.sqrt(np.average(noise, weights=weights))

    @property
    def noise_std(self) -> float:
        return self.correlated_noise or self._white_noise

    @functools.cached_property
    def _left_as_noise(self) -> np.ndarray:
        """The share of each cell that the best Tikhonov filter leaves in its residual."""
        return self._residual_factors(self._cross_validated(1), 1)[0]

    @property
    def shows_noise_alone(self) -> bool:
        """Whether so many frequencies hold only noise that no scene can pass for it."""
        return bool(self._left_as_noise @ self._cells.share > _NOISE_ALONE)

    @functools.cached_property
    def _white_noise(self) -> float:
        cells, lost = self._cells, self._left_as_noise
        variance = lost**2 @ (cells.share * cells.power) / (lost @ cells.share)
        return max(math.sqrt(variance), LEAST_NOISE)

    def _residual_factors(self, lams: np.ndarray | float, power: int) -> np.ndarray:
        """1 − φ, for Tikhonov's filter factors φ, with a row for each λ."""
        damping = np.outer(lams, self._cells.roughness**power)
        return damping / (self._cells.transfer + damping)

    def tikhonov_lambda(self, power: int) -> float:
        """For the penalty L^power: by GCV, or from the fitted scene if the noise is correlated."""
        if self.correlated_noise is None:
            return self._cross_validated(power)
        cells, noise = self._cells, self.correlated_noise**2
        if len(self.shape) > 1:
            return self._least_error(power, self._powers.scene, noise)
        # A signal has too few frequencies for that fit, so its λ is that of least predictive risk.
        lost = self._residual_factors(lams := _lambdas(power), power)
        return float(lams[((lost**2 * cells.power - 2 * noise * lost) @ cells.share).argmin()])

    def _cross_validated(self, power: int) -> float:
        cells, lams = self._cells, _lambdas(power)
        lost = self._residual_factors(lams, power)
        freedom = lost @ cells.share
        score = lost**2 @ (cells.share * cells.power) / freedom**2
        # A minimum that rests on a handful of frequencies is chance, if a larger λ ties.
        slack = 1.2 if freedom[score.argmin()] < 0.01 else 1
        return float(lams[score <= slack * score.min()][-1])

    def _errors(
        self, lams: np.ndarray, power: int, scene: np.ndarray, noise: np.ndarray | float
    ) -> np.ndarray:
        """The mean squared error at each λ, for these powers in each cell."""
        cells, lost = self._cells, self._residual_factors(lams, power)
        return (lost**2 * scene + (1 - lost) ** 2 * noise / cells.transfer) @ cells.share

    def _least_error(self, power: int, scene: np.ndarray, noise: np.ndarray | float) -> float:
        lams = _lambdas(power)
        return float(lams[self._errors(lams, power, scene, noise).argmin()])

    def expected_error(self, lams: np.ndarray, power: int) -> np.ndarray:
        """The mean squared error at each λ, for the scene that `tikhonov_lambda` suits best."""
        scene = 1 / (self.tikhonov_lambda(power) * self._cells.roughness**power)
        return self.noise_std**2 * self._errors(lams, power, scene, 1.0)

    def gain(self, lam: float, power: int) -> np.ndarray:
        return self.response.conj() / (np.abs(self.response) ** 2 + lam * self.roughness**power)

    def tv_lambda(self) -> float:
        """The λ of greatest evidence, λ · mean|∇x| = σ² · mean φ, on a linear stand-in for TV."""
        lam, share = self.tikhonov_lambda(1), self._cells.share
        for _ in range(4):
            x = np.fft.irfftn(self.gain(lam, 1) * self._spectra, self.shape, self._axes)
            slopes = np.sqrt(sum((np.roll(x, 1, axis) - x) ** 2 for axis in self._axes))
            slope = max(slopes.mean() / self.taper.mean(), self.noise_std / 100)
            weight = self.noise_std**2 * (1 - self._residual_factors(lam, 1)[0] @ share) / slope
            lam = math.sqrt(lam * max(weight / slope, 1e-9))
        return float(weight)
