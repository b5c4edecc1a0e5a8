"""Tikhonov's filter in an eigenbasis, straight from the PSF."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape, abs2, like, part
from jaxconv.kernels.native import routines
from jaxconv.kernels.primitive import Arrays, Operation
from jaxconv.kernels.symbol import symbol
from jaxconv.operators.blur import Blur, kernel, kernel_center
from jaxconv.operators.spectrum import eigenbasis_of, has_even_symbol
from jaxconv.transforms.bases import Eigenbasis
from jaxconv.transforms.coefficients import native_axes
from jaxconv.transforms.filtering import Mix


def tikhonov_gain(values: Array, damping: Array, floor: Array) -> Array:
    """conj(d) / (|d|² + damping), which is the pseudo-inverse where nothing damps a zero.

    NumPy arrays stay on the host, where sweeps sum over them.
    """
    bottom = abs2(values) + damping
    xp = bottom.__array_namespace__()
    return values.conj() * (1 / xp.where(bottom > floor**2, bottom, bottom.dtype.type(xp.inf)))


def damped_inverse(A: Blur, b: Array, lam: Array, floor: Array) -> Array:
    """b filtered with `tikhonov_gain(eigenvalues, lam, floor)`. A must have an eigenbasis.

    The native kernel makes the gain as it goes, which saves a quarter of a solve's time.
    """
    basis = eigenbasis_of(A, half=not jnp.iscomplexobj(b))
    static = _Symbol(basis, kernel_center(A), has_even_symbol(A))
    return _damped_inverse(static, b, like(kernel(A), b), like(lam, b), like(floor, b))[0]


class _Symbol(NamedTuple):
    basis: Eigenbasis
    center: Shape
    even: bool


class _DampedInverse(Operation):
    def define(self, static: _Symbol, *arrays: Array) -> Arrays:
        (basis, center, even), (b, h, lam, floor) = static, arrays
        gain = tikhonov_gain(symbol(h, center, basis.grids(), even), lam, floor)
        return Mix((gain,), (None,), basis)(b)

    def native(self, static: _Symbol, *arrays: Array) -> Arrays | None:
        (basis, center, even), (b, h, lam, floor) = static, arrays
        if not basis.is_built_in:
            return None
        (axes, last), (first, *others) = native_axes(basis), basis.grids()
        lags = np.arange(h.shape[1]) - center[0]
        if even:  # Rows that mirror each other make one term.
            h, lags = part(h, center[0], h.shape[1], 1), lags[center[0] :]
        is_plain = 1 < len(axes) <= routines.MAX_RANK and last == -1 and basis.half
        if not is_plain or len(lags) > routines.MOST_TERMS:
            return None
        angles = 2 * np.pi * (np.outer(first.indices, lags) % first.period) / first.period
        left = np.cos(angles) * (1 + (lags > 0)) if even else np.exp(-1j * angles)
        right = symbol(h, center[1:], others, even)
        levels = jnp.stack(jnp.broadcast_arrays(lam, floor), 1)
        return [routines.damped_inverse(b, like(left, b), right, levels, axes)]

    def results(self, static: _Symbol, *arrays: Any) -> Sequence[Any]:
        return arrays[:1]


_damped_inverse = _DampedInverse("damped_inverse")
