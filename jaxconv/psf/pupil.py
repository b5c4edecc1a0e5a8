"""The PSF of a round pupil whose phase is a sum of Zernike polynomials."""

import math

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import as_float, check_finite, is_traced
from jaxconv.core.errors import InputError
from jaxconv.psf.grids import Size, matrix_product, namespace, parameters, psf_shape
from jaxconv.psf.limits import check_psf_size
from jaxconv.psf.microscope import FIRST_ZERO

# Points across the pupil, at the least. A sampled pupil's PSF repeats every 0.8 · points · radius
# samples, so more points bear a steeper phase: with 64, ten radians RMS of defocus.
_LEAST_POINTS = 64


def _polynomials(count: int, rho: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """The first so many in Noll's order, each with a mean square of 1 over the unit disk."""
    from scipy import special

    found = []
    for j in range(1, count + 1):
        n = (math.isqrt(8 * j - 7) - 1) // 2
        place = j - n * (n + 1) // 2 - 1  # Within its radial order, along which m rises.
        m = place + (place + n) % 2
        radial = rho**m * special.eval_jacobi((n - m) // 2, 0, m, 2 * rho**2 - 1)
        around = 2**0.5 * (np.sin if j % 2 else np.cos)(m * angle) if m else 1
        found.append((n + 1) ** 0.5 * radial * around)
    return np.stack(found)


def zernike(coefficients: ArrayLike, radius: ArrayLike, size: Size = None) -> Array:
    """An aberrated round pupil: h ∝ |FT(pupil · exp(i Σ cⱼ Zⱼ))|², sampled at points.

    Args:
        coefficients: The cⱼ in radians RMS, in Noll's order: piston, tip, tilt, defocus, two
            astigmatisms, two comas, and so on. Angles run from the column axis towards the row
            axis. Leading axes give a batch of PSFs.
        radius: The first dark ring without aberration, 1.22 λ/D, in samples, as for `airy`.
        size: The shape. By default it extends 8 · radius from the centre. Give more for an
            aberration of several radians. It is required when `radius` is traced.

    Returns:
        The PSF, with a sum of 1. It is differentiable in the coefficients and the radius.

    >>> clear, defocused = jc.psf.zernike([[0, 0, 0, 0], [0, 0, 0, 0.5]], 2)
    >>> print(f"{defocused.max() / clear.max():.2f}")  # The Strehl ratio, about exp(−0.5²).
    0.77
    """
    weights, (ring,) = as_float(coefficients, "coefficients"), parameters(size, radius=radius)
    check_finite(weights, "coefficients", "Replace them.")
    if not weights.ndim or not weights.shape[-1] or np.iscomplexobj(weights):
        raise InputError("coefficients must be a list of real numbers, which starts with piston.")
    shape = psf_shape(size, lambda: 8 * ring, 2)
    narrowest = 1.0 if is_traced(ring) else min(float(ring), 1.0)
    points = max(_LEAST_POINTS, math.ceil(2 * max(shape) / narrowest))
    check_psf_size((weights.shape[-1], points, points))
    line = (np.arange(points) + 0.5) * 2 / points - 1
    rho, angle = np.hypot(line[:, None], line), np.arctan2(line[:, None], line)
    aperture = np.clip((1 - rho) * points / 2 + 0.5, 0, 1).astype(weights.dtype)
    polynomials = _polynomials(weights.shape[-1], np.minimum(rho, 1), angle).astype(weights.dtype)
    xp = namespace(weights, ring)
    items = xp.asarray(weights).reshape(-1, len(polynomials))
    phase = matrix_product(items, polynomials.reshape(len(polynomials), -1))
    field = aperture[None] * xp.exp(1j * phase.reshape(-1, points, points))
    for n in shape:  # Each product transforms one axis, and puts it last.
        turns = np.outer(line, np.arange(n) - n // 2).astype(weights.dtype) * (FIRST_ZERO / ring)
        field = matrix_product(field.swapaxes(1, 2), xp.exp(-1j * turns)[None])
    light = field.real**2 + field.imag**2
    return as_float((light / light.sum((1, 2), keepdims=True)).reshape(*weights.shape[:-1], *shape))
