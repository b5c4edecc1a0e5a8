"""Slopes, transforms and the PSF's least-squares fit, on a periodic grid.

The search runs on the host in single precision. Its grids take every size, so compiling its
steps would cost more than running them.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from jaxconv.calibration.blind.kernels import BRIGHT, height
from jaxconv.core.arrays import Shape
from jaxconv.kernels.symbol import second_difference_symbol

_STEPS = 14  # Of the PSF's fit, which starts near its end.
GROWTH = 2  # Samples by which the PSF may spread in one fit.


def slopes(x: np.ndarray) -> np.ndarray:
    """Forward differences, down and across, on a new first axis."""
    both = np.empty((2, *x.shape), x.dtype)
    down, across = both
    np.subtract(x[1:], x[:-1], out=down[:-1])
    np.subtract(x.ravel()[1:], x.ravel()[:-1], out=across.ravel()[:-1])
    down[-1], across[:, -1] = x[0] - x[-1], x[:, 0] - x[:, -1]
    return both


def slopes_adjoint(both: np.ndarray) -> np.ndarray:
    down, across = both
    x = -down - across
    x[1:] += down[:-1]
    x[0] += down[-1]
    x[:, 1:] += across[:, :-1]
    x[:, 0] += across[:, -1]
    return x


def squared(both: np.ndarray) -> np.ndarray:
    """The squared length of each sample's slope."""
    return both[0] * both[0] + both[1] * both[1]


def power(spectrum: np.ndarray) -> np.ndarray:
    return spectrum.real**2 + spectrum.imag**2


def frequencies(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Those of `rfft2`, down and across, in cycles per sample."""
    return fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])[None]


@functools.lru_cache(maxsize=8)
def roughness(shape: Shape) -> np.ndarray:
    """The power that taking slopes gives to each frequency."""
    down, across = frequencies(shape)
    return (second_difference_symbol(down) + second_difference_symbol(across)).astype(np.float32)


def response(psf: np.ndarray, shape: Shape) -> np.ndarray:
    """The spectrum of a square PSF about its middle. What is wider than the grid wraps round."""
    offsets = np.arange(len(psf)) - len(psf) // 2
    rows = np.zeros((len(psf), shape[1]), np.float32)
    rows[:, offsets % shape[1]] = psf
    half = np.zeros((shape[0], shape[1] // 2 + 1), np.complex64)
    half[offsets % shape[0]] = fft.rfft(rows)
    return fft.fft(half, axis=0, overwrite_x=True)


def lags(spectrum: np.ndarray, shape: Shape, reach: int) -> np.ndarray:
    """The inverse transform, within `reach` samples of the origin."""
    offsets = np.arange(-reach, reach + 1)
    rows = fft.ifft(spectrum, axis=0)[offsets % shape[0]]
    return fft.irfft(rows, shape[1])[:, offsets % shape[1]]


def local_mean(x: np.ndarray, reach: float) -> np.ndarray:
    """The mean under a tent that falls to zero at about twice `reach`."""
    side = int(2 * reach) | 1
    return ndimage.uniform_filter(ndimage.uniform_filter(x, side), side)


class Normal(NamedTuple):
    """The normal equations of a PSF h: minimise ½ Σ curvature · |ĥ|² − Σ Re(cross · conj ĥ)."""

    curvature: np.ndarray
    cross: np.ndarray
    shape: Shape

    def near(self, side: int) -> tuple[np.ndarray, np.ndarray, Shape]:
        """For a PSF of this side: the curvature on the least grid that holds its lags, the cross
        term as a picture, and that grid."""
        small = (fft.next_fast_len(2 * side, real=True),) * 2
        curvature = response(lags(self.curvature, self.shape, side - 1), small).real
        return curvature, lags(self.cross, self.shape, side // 2), small


def fitted_psf(normal: Normal, psf: np.ndarray, pruning: float) -> np.ndarray:
    """Solve for h ≥ 0 near the bright part of `psf` by FISTA, and scale it to a sum of 1.

    `pruning` weighs a penalty on samples whose surroundings in `psf` are faint: the fit would
    otherwise take the scene's own softness and texture for a halo of the blur.
    """
    side, peak = len(psf), height(psf)
    support = ndimage.maximum_filter(psf, 2 * GROWTH + 1) > BRIGHT * peak
    curvature, cross, small = normal.near(side)
    nearby = np.abs(psf + ndimage.uniform_filter(psf, 3)) / (2 * peak)
    penalty = pruning * curvature.mean() * peak / (1 + nearby / BRIGHT)
    largest = curvature.max()
    if not largest > 0:
        return psf
    target, curvature = ((cross - penalty) / largest).astype(np.float32), curvature / largest
    fitted = ahead = psf
    for step in range(_STEPS):
        pull = fft.irfft2(fft.rfft2(ahead, small) * curvature, small)[:side, :side]
        last, fitted = fitted, np.maximum(ahead - pull + target, 0) * support
        ahead = fitted + step / (step + 3) * (fitted - last)
    return fitted / fitted.sum() if fitted.sum() > 0 else psf
