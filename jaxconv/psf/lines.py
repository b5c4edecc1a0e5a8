"""Spectral line shapes. Each sums to 1, is centred at `size // 2`, and is differentiable."""

import math
from typing import Any

import jax.scipy.special
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.psf.grids import Size, namespace, parameters, psf_shape, squared_distance, unit_sum
from jaxconv.psf.limits import Within


def _squared_distance(size: Size, ndim: int | None, core: Any, half_width: Array) -> Any:
    """|r|² on a grid that holds the core and a Lorentzian tail. The default rank is 1."""
    if ndim is None and (isinstance(size, Within) or np.ndim(size) == 0):  # type: ignore[arg-type]
        ndim = 1
    # A line's tail is down to 1e-4 of the peak at 100 half widths. An area so wide costs too much.
    tail = 100 if ndim == 1 else 20
    shape = psf_shape(size, lambda: core + tail * half_width, ndim, long_tail=True)
    return squared_distance(shape, half_width)


def lorentzian(fwhm: ArrayLike, size: Size = None, *, ndim: int | None = None) -> Array:
    """h ∝ 1 / (1 + (2|r| / fwhm)²).

    Args:
        fwhm: The full width at half maximum, in samples.
        size: The shape. By default it extends 50 · fwhm from the centre, or 10 · fwhm with more
            than one axis. It is required when `fwhm` is traced.
        ndim: The rank. By default the length of `size`, else 1.

    Returns:
        The PSF, with a sum of 1.

    >>> print(jc.psf.lorentzian(2, 3))
    [0.25 0.5  0.25]
    """
    (width,) = parameters(size, fwhm=fwhm)
    return unit_sum(1 / (1 + 4 * _squared_distance(size, ndim, 0, width / 2) / width**2))


def voigt(
    sigma: ArrayLike, gamma: ArrayLike, size: Size = None, *, ndim: int | None = None
) -> Array:
    """A Gaussian convolved with a Lorentzian: h ∝ Re w((|r| + iγ) / (σ√2)), with Faddeeva's w.

    Args:
        sigma: The Gaussian's standard deviation, in samples.
        gamma: The Lorentzian's half width at half maximum, as in `scipy.special.voigt_profile`.
        size: The shape. By default it extends 4σ + 100γ from the centre, or 4σ + 20γ with more
            than one axis. It is required when a parameter is traced.
        ndim: The rank. By default the length of `size`, else 1.

    Returns:
        The PSF, with a sum of 1.

    >>> print(f"{jc.psf.voigt(0.5, 0.5, 3)[1]:.3f}")
    0.535
    """
    import scipy.special

    width, damping = parameters(size, (), sigma=sigma, gamma=gamma)
    distance = np.sqrt(_squared_distance(size, ndim, 4 * width, damping))
    special: Any = scipy.special if namespace(width, damping) is np else jax.scipy.special
    return unit_sum(special.wofz((distance + 1j * damping) / (width * math.sqrt(2))).real)
