"""The work that `experiments.speed` times, written for SciPy and OpenCV as well as we know how.

A Tikhonov solve starts from the PSF, as ours does. Its gain comes from thin cosine matrices.
"""

import cv2
import numpy as np
import scipy.fft
from scipy import signal

from experiments.common import filtering_pass

LAM = np.float32(1e-3)


def filter2d(x: np.ndarray, h: np.ndarray) -> list[np.ndarray]:
    """OpenCV has no 3-D filter, so everyone takes a volume as a stack of planes."""
    planes = x.reshape(-1, *x.shape[-2:])
    return [cv2.filter2D(plane, -1, h, borderType=cv2.BORDER_REFLECT) for plane in planes]


def fftconvolve(x: np.ndarray, h: np.ndarray) -> np.ndarray:
    return signal.fftconvolve(x, h[(None,) * (x.ndim - 2)], "same", (-2, -1))


def scipy_gain(h: np.ndarray, angles: list[np.ndarray], lam: float = LAM) -> np.ndarray:
    """Tikhonov's gain for a symmetric PSF."""
    for angle in angles:
        cosines = np.cos(np.outer(np.arange(len(h)) - len(h) // 2, angle), dtype="f")
        h = np.tensordot(h, cosines, (0, 0))
    return h / (h * h + lam)


def fourier_angles(shape: tuple[int, ...]) -> list[np.ndarray]:
    counts = [*shape[:-1], shape[-1] // 2 + 1]
    return [2 * np.pi * np.arange(count) / n for count, n in zip(counts, shape, strict=True)]


def scipy_periodic(b: np.ndarray, h: np.ndarray) -> np.ndarray:
    return filtering_pass(b, scipy_gain(h, fourier_angles(b.shape)))


def opencv_periodic(b: np.ndarray, h: np.ndarray) -> np.ndarray:
    """OpenCV packs real and imaginary parts side by side, and down the real columns."""
    (m, n), spectrum = b.shape, cv2.dft(b)
    down, across = (2 * np.pi * ((np.arange(size) + 1) // 2) / size for size in b.shape)
    gain = scipy_gain(h, [2 * np.pi * np.arange(m) / m, across])
    real_columns = [0] if n % 2 else [0, -1]
    gain[:, real_columns] = scipy_gain(h, [down, across[real_columns]])
    spectrum *= gain
    return cv2.idft(spectrum, flags=cv2.DFT_SCALE | cv2.DFT_REAL_OUTPUT)


def _reflexive_gain(b: np.ndarray, h: np.ndarray) -> np.ndarray:
    return scipy_gain(h, [np.pi * np.arange(n) / n for n in b.shape])


def scipy_reflexive(b: np.ndarray, h: np.ndarray) -> np.ndarray:
    return scipy.fft.idctn(_reflexive_gain(b, h) * scipy.fft.dctn(b), overwrite_x=True)


def opencv_reflexive(b: np.ndarray, h: np.ndarray) -> np.ndarray:
    return cv2.idct(_reflexive_gain(b, h) * cv2.dct(b))


def scipy_antireflective(x: np.ndarray, synthesize: bool) -> np.ndarray:
    """The anti-reflective transform or its inverse, in place, with ramps that peak at 1."""
    for axis, n in enumerate(x.shape):
        lines = np.moveaxis(x, axis, 0)
        ramp = np.linspace(0, 1, n, dtype="f")[1:-1].reshape(-1, *[1] * (x.ndim - 1))
        inner = x[(slice(None),) * axis + (slice(1, -1),)]
        trend = np.moveaxis(lines[0] + ramp * (lines[-1] - lines[0]), 0, axis)
        if synthesize:
            np.add(scipy.fft.dst(inner, 1, axis=axis, norm="ortho"), trend, out=inner)
        else:
            inner[...] = scipy.fft.dst(inner - trend, 1, axis=axis, norm="ortho", overwrite_x=True)
    return x


def antireflective_angles(shape: tuple[int, ...]) -> list[np.ndarray]:
    return [np.pi * (np.arange(n) % (n - 1)) / (n - 1) for n in shape]


def scipy_reblur(b: np.ndarray, h: np.ndarray) -> np.ndarray:
    gain = scipy_gain(h, antireflective_angles(b.shape))
    return scipy_antireflective(gain * scipy_antireflective(b.copy(), False), True)
