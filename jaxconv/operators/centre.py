"""A PSF's centre, and the shift that puts one between samples onto a sample."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import Shape, as_float, as_parameter, is_traced
from jaxconv.core.errors import InputError
from jaxconv.psf.grids import matrix_product, namespace

Center = ArrayLike | Sequence[ArrayLike] | None


def centred(psf: Array, center: Center, ndim: int) -> tuple[Array, Shape]:
    """The PSF with its centre on a sample, and that sample's index on each of the last axes."""
    taps = psf.shape[-ndim:]
    if center is None:
        return psf, tuple(k // 2 for k in taps)
    is_each = isinstance(center, Sequence) or np.ndim(center)
    given: Any = center if is_each else [center] * ndim
    places = [as_parameter(c, "center", "a number", single=True) for c in given]
    inside = (is_traced(c) or 0 <= c <= k - 1 for c, k in zip(places, taps, strict=False))
    if len(places) != ndim or not all(inside):
        raise InputError(
            f"The centre {center} lies outside the PSF of shape {taps}. "
            "Give one index per axis, counted from 0."
        )
    index = []
    for axis, (c, k) in enumerate(zip(places, taps, strict=True), -ndim):
        if not is_traced(c) and c % 1 == 0:
            index.append(int(c))
            continue
        # A traced centre may lie anywhere, so the result has room for each.
        size, whole = (2 * k + 1, k) if is_traced(c) else (k + 1, int(c) + 1)
        psf = as_float(_shifted(psf, whole - c, size, axis))
        index.append(whole)
    return psf, tuple(index)


def _shifted(psf: Array, shift: ArrayLike, size: int, axis: int) -> Array:
    """Linear interpolation, less the blur that it adds as far as that changes no sign.

    What is taken away is a second difference, so the sum and the centroid are exact.
    """
    xp = namespace(psf, shift)
    lines = xp.moveaxis(xp.asarray(psf), axis, -1)
    whole = xp.floor(shift)
    rest = xp.asarray(shift - whole, lines.real.dtype)
    lags = np.arange(size) - np.arange(lines.shape[-1])[:, None]
    weights = xp.where(lags == whole, 1 - rest, 0) + xp.where(lags == whole + 1, rest, 0)
    linear = matrix_product(lines.reshape(-1, len(lags)), weights)

    def neighbours(x: Array) -> tuple[Array, Array]:
        wide = xp.pad(x, [(0, 0), (1, 1)])
        return wide[:, :-2], wide[:, 2:]

    room = xp.minimum(*neighbours(abs(linear))) / 2
    excess = rest * (1 - rest) / 2 * linear
    is_limited = abs(excess) > room
    excess *= xp.where(is_limited, room / xp.where(is_limited, abs(excess), 1), 1)
    sharp = linear + 2 * excess - sum(neighbours(excess))
    return xp.moveaxis(sharp.reshape(*lines.shape[:-1], size), -1, axis)
