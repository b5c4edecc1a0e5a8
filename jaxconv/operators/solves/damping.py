"""The filters of the direct solves, which keep a pedestal out of the transform."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import Shape, abs2, like, part
from jaxconv.kernels.native import routines
from jaxconv.kernels.primitive import Arrays, Operation
from jaxconv.kernels.symbol import symbol
from jaxconv.operators.blur import Blur, kernel, kernel_center
from jaxconv.operators.solves.embedding import flat_response
from jaxconv.operators.spectrum import Spectrum, apply_gain, eigenbasis_of, has_even_symbol
from jaxconv.transforms.bases import Eigenbasis
from jaxconv.transforms.coefficients import native_axes
from jaxconv.transforms.filtering import prepare_filter

_FEW = 8  # Samples along each axis.


def tikhonov_gain(values: Array, damping: Array, floor: Array) -> Array:
    """conj(d) / (|d|² + damping), which is the pseudo-inverse where nothing damps a zero.

    NumPy arrays stay on the host, where sweeps sum over them.
    """
    bottom = abs2(values) + damping
    xp = bottom.__array_namespace__()
    return values.conj() * (1 / xp.where(bottom > floor**2, bottom, bottom.dtype.type(xp.inf)))


def _shifts(A: Blur, b: Array, flat_gain: Array) -> Array:
    """What takes each item's pedestal out before a filter, and what puts it back after.

    A transform's rounding grows with the pedestal, and a small λ amplifies it. Any level near the
    mean will do, so a few samples give it. A constant must be an eigenvector, with this gain.
    """
    if flat_response(A) is None:
        return jnp.zeros_like(b, shape=(*b.shape[: -A.ndim], 2))
    few = b[(..., *(slice(n // 2 // _FEW, None, max(n // _FEW, 1)) for n in A.shape))]
    level = lax.stop_gradient(few.mean(tuple(range(-A.ndim, 0))))
    return jnp.stack([-level, flat_gain * level], -1).astype(b.dtype)


def _shifted(apply: Callable[[Array], Array], b: Array, shifts: Array) -> Array:
    before, after = jnp.unstack(jnp.expand_dims(shifts, range(shifts.ndim - 1, b.ndim)), axis=-1)
    return apply(b + before) + after


def filtered(A: Blur, S: Spectrum, gain: Callable[[Array], Array], b: Array) -> Array:
    """`apply_gain`, for a gain that is the same on all the modes that make up a constant."""
    if S.basis == "svd":
        return apply_gain(S, gain, b)
    gains = gain(S.values)
    flat_gain = gains[(0,) * gains.ndim]
    flat_gain = flat_gain if jnp.iscomplexobj(b) else flat_gain.real
    return _shifted(prepare_filter(S, gains), b, _shifts(A, b, flat_gain))


def damped_inverse(A: Blur, b: Array, lam: Array, floor: Array) -> Array:
    """b filtered with `tikhonov_gain(eigenvalues, lam, floor)`. A must have an eigenbasis.

    The native kernel makes the gain as it goes, which saves a quarter of a solve's time.
    """
    basis = eigenbasis_of(A, half=not jnp.iscomplexobj(b))
    static = _Symbol(basis, kernel_center(A), has_even_symbol(A))
    h, lam, floor = (like(each, b) for each in (kernel(A), lam, floor))
    shifts = _shifts(A, b, tikhonov_gain(h.sum(), lam, floor))
    return _damped_inverse(static, b, h, lam, floor, shifts)[0]


class _Symbol(NamedTuple):
    basis: Eigenbasis
    center: Shape
    even: bool


class _DampedInverse(Operation):
    def define(self, static: _Symbol, *arrays: Array) -> Arrays:
        (basis, center, even), (b, h, lam, floor, shifts) = static, arrays
        gain = tikhonov_gain(symbol(h, center, basis.grids(), even), lam, floor)
        return [_shifted(prepare_filter(basis, gain), b, shifts)]

    def native(self, static: _Symbol, *arrays: Array) -> Arrays | None:
        (basis, center, even), (b, h, lam, floor, shifts) = static, arrays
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
        return [routines.damped_inverse(b, like(left, b), right, levels, shifts, axes)]

    def results(self, static: _Symbol, *arrays: Any) -> Sequence[Any]:
        return arrays[:1]


_damped_inverse = _DampedInverse("damped_inverse")
