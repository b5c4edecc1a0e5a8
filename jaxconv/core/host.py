"""A convolution in NumPy. Importing `scipy.signal` for it would add a second to every command."""

from typing import Any

import numpy as np


def convolved(x: np.ndarray, psf: np.ndarray, mode: Any = "constant", **how: Any) -> np.ndarray:
    """Blur the trailing axes of x about the PSF's middle. `numpy.pad` takes the other arguments."""
    from scipy import fft

    widths = [(k - 1 - k // 2, k // 2) for k in psf.shape]
    extended = np.pad(x, [(0, 0)] * (x.ndim - psf.ndim) + widths, mode, **how)
    lengths = extended.shape[-psf.ndim :]
    sizes = [fft.next_fast_len(n, real=True) for n in lengths]
    with fft.set_workers(-1):
        whole = fft.irfftn(fft.rfftn(extended, sizes) * fft.rfftn(psf, sizes), sizes)
    return whole[(..., *(slice(k - 1, n) for k, n in zip(psf.shape, lengths, strict=True)))]
