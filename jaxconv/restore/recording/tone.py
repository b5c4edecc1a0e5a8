"""The tone curve between light and stored values, and the test of whether data went through one."""

import dataclasses

import numpy as np

from jaxconv.restore.recording.periodogram import Periodogram

_TOE = 12.92  # The slope of sRGB at black. No other curve is taken to be steeper.
# The misfit is that of a Tikhonov fit this tight, smoothed over this many samples. A looser fit
# or less smoothing lets the scene or the noise hide the curve's effect.
_LAM = 1e-4
_SMOOTHING = 1.5
_FILLING_STEPS = 40


@dataclasses.dataclass(frozen=True)
class Tone:
    """sRGB or a power law, for values from 0 to `white`. It is odd, so overshoots survive."""

    curve: str | float
    white: float

    def decode(self, stored: np.ndarray) -> np.ndarray:
        v = np.abs(stored) / self.white
        if isinstance(self.curve, str):
            return np.copysign(
                np.where(v > 0.04045, ((v + 0.055) / 1.055) ** 2.4, v / _TOE), stored
            )
        return np.copysign(v**self.curve, stored)

    def encode(self, light: np.ndarray) -> np.ndarray:
        v = np.abs(light)
        if isinstance(self.curve, str):
            # The line lies below the curve, and a power of zero is slow.
            v = np.minimum(1.055 * np.maximum(v, 0.0031308) ** (1 / 2.4) - 0.055, v * _TOE)
        else:
            v = v ** (1 / self.curve)
        return np.copysign(self.white * v, light)

    def slope(self, light: np.ndarray) -> np.ndarray:
        """The change in light per change in stored / white."""
        exponent, gain = (2.4, 2.4 / 1.055) if isinstance(self.curve, str) else (self.curve,) * 2
        return np.maximum(gain * np.maximum(light, 1e-6) ** (1 - 1 / exponent), 1 / _TOE)


def misfit_ratio(stored: np.ndarray, measured: np.ndarray, psf: np.ndarray, tone: Tone) -> float:
    """How badly the PSF fits the decoded windows, over how badly it fits the stored ones.

    A blur leaves nothing at the frequencies that it removes, and a curve applied afterwards puts
    something back there. A PSF with no zeros, such as a Gaussian, gives a ratio near 1.
    """
    light = tone.decode(stored)
    curved = _misfit(light, tone.slope(light), measured, psf)
    return curved / _misfit(stored / tone.white, np.ones_like(stored), measured, psf)


def _misfit(light: np.ndarray, slope: np.ndarray, measured: np.ndarray, psf: np.ndarray) -> float:
    """The typical square of the smoothed residual, in stored units."""
    from scipy import fft

    spectra = Periodogram(light, psf, periodic=False)
    axes, unknown = tuple(range(1, light.ndim)), ~measured

    def filtered(x: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return fft.irfftn(fft.rfftn(x.astype("f"), axes=axes) * gain, spectra.shape, axes)

    lost = (1 - (spectra.response * spectra.gain(_LAM, 1)).real).astype("f")
    tapered = spectra.tapered
    if unknown.any():  # Clipped and masked samples take the values that fit best.
        from scipy.sparse.linalg import LinearOperator, cg

        def pull(x: np.ndarray) -> np.ndarray:
            return (unknown * filtered(x.reshape(light.shape), lost)).ravel()

        system = LinearOperator((light.size,) * 2, pull, dtype="f")
        tapered = tapered - cg(system, pull(tapered), maxiter=_FILLING_STEPS)[0].reshape(
            light.shape
        )
    gain = lost * np.exp(-spectra.roughness * _SMOOTHING**2 / 2).astype("f")
    # The filter carries errors from bright places to dark ones, so their variance goes with them.
    spread = fft.rfftn(fft.irfftn(gain, spectra.shape) ** 2)
    variance = filtered((slope * spectra.taper) ** 2, spread)
    inner = measured & (spectra.taper > 0.2)
    errors = np.abs(filtered(tapered, gain)[inner]) / np.sqrt(np.abs(variance[inner]) + 1e-30)
    return float(errors.sum()) ** 2 + 1e-30
