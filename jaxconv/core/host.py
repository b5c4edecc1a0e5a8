"""A convolution in NumPy. Importing `scipy.signal` for it would add a second to every command."""

import numpy as np


def convolved(x: np.ndarray, psf: np.ndarray, pad: str = "constant") -> np.ndarray:
    """Blur the trailing axes of x about the PSF's middle. `pad` is a mode of `numpy.pad`."""
    from scipy import fft

    widths = [(k - 1 - k // 2, k // 2) for k in psf.shape]
    extended = np.pad(x, [(0, 0)] * (x.ndim - psf.ndim) + widths, pad)  # type: ignore[call-overload]
    lengths = extended.shape[-psf.ndim :]
    sizes = [fft.next_fast_len(n, real=True) for n in lengths]
    whole = fft.irfftn(fft.rfftn(extended, sizes) * fft.rfftn(psf, sizes), sizes)
    return whole[(..., *(slice(k - 1, n) for k, n in zip(psf.shape, lengths, strict=True)))]
