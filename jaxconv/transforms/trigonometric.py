"""Orthonormal cosine and sine transforms: by matrix products or by an FFT, whichever is faster."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.operators.arrays import along, fenced, matmul, pad_axis, part
from jaxconv.operators.backends import forward_fft

Axes = Sequence[int]

# Crossovers, measured by `python -m experiments.crossover`.
_WHOLE_MATRIX = 192  # Up to this length, splitting into even and odd halves does not pay.
_MATRIX = 192  # Up to this length, matrices beat any FFT,
_MATRIX_AWKWARD = 2304  # and up to this one, an FFT of double length or with a large prime factor.
_LARGE_PRIME = 128
_MIN_LINES = 32  # With fewer lines than this, reading a large matrix costs more than an FFT.


@functools.lru_cache(maxsize=8)
def _matrix(kind: str, n: int) -> np.ndarray:
    """Row k is the k-th basis vector. It is even or odd about its middle, as k is."""
    k, j = np.ogrid[:n, :n]
    if kind == "dst1":
        return np.sqrt(2 / (n + 1)) * np.sin(np.pi * ((k + 1) * (j + 1) % (2 * n + 2)) / (n + 1))
    if kind == "dct1":
        cos = np.cos(np.pi * (k * j % (2 * n - 2)) / (n - 1))
        return np.sqrt(2 / (n - 1)) * cos / np.outer(end_weights(n), end_weights(n))
    return dct2_scale(n)[:, None] * np.cos(np.pi * (k * (2 * j + 1) % (4 * n)) / (2 * n))


def end_weights(n: int) -> np.ndarray:
    return np.where(np.isin(np.arange(n), [0, n - 1]), np.sqrt(2), 1)


def dct2_scale(n: int) -> np.ndarray:
    return np.sqrt(np.where(np.arange(n), 2, 1) / n)


def _prefers_matrix(kind: str, x: Array, axis: int) -> bool:
    n = x.shape[axis]
    rest = n
    for factor in range(2, _LARGE_PRIME):
        while rest % factor == 0:
            rest //= factor
    awkward = kind != "dct2" or rest > 1
    return n <= (_MATRIX_AWKWARD if awkward and x.size // n >= _MIN_LINES else _MATRIX)


def _deal(x: Array, axis: int) -> tuple[Array, Array]:
    """The samples at even and at odd positions."""
    n = x.shape[axis]
    return lax.slice_in_dim(x, 0, n, 2, axis), lax.slice_in_dim(x, 1, n, 2, axis)


def _interleave(even: Array, odd: Array, axis: int) -> Array:
    n = even.shape[axis] + odd.shape[axis]
    both = jnp.stack([even, pad_axis(odd, 0, n % 2, axis)], axis + 1)
    return part(both.reshape(*even.shape[:axis], -1, *even.shape[axis + 1 :]), 0, n, axis)


def _by_matrix(kind: str, x: Array, axis: int, inverse: bool) -> Array:
    n = x.shape[axis]
    matrix, half, rest = _matrix(kind, n), n // 2, (n + 1) // 2
    if n <= _WHOLE_MATRIX:
        return matmul(matrix.T if inverse else matrix, x, axis)
    evens, odds = matrix[0::2, :rest], matrix[1::2, :half]
    if inverse:
        even, odd = _deal(x, axis)
        even, odd = matmul(evens.T, even, axis), matmul(odds.T, odd, axis)
        low = even + pad_axis(odd, 0, n % 2, axis)
        return jnp.concatenate([low, jnp.flip(part(even, 0, half, axis) - odd, axis)], axis)
    high = jnp.flip(part(x, rest, n, axis), axis)
    even = matmul(evens, part(x, 0, rest, axis) + pad_axis(high, 0, n % 2, axis), axis)
    return _interleave(even, matmul(odds, part(x, 0, half, axis) - high, axis), axis)


def _on_parts(transform: Callable[[Array], Array], x: Array) -> Array:
    return (
        lax.complex(transform(x.real), transform(x.imag)) if jnp.iscomplexobj(x) else transform(x)
    )


def _dst1_by_fft(x: Array, axis: int) -> Array:
    n = x.shape[axis]
    odd = jnp.concatenate([pad_axis(x, 1, 1, axis), -jnp.flip(x, axis)], axis)
    return part(jnp.fft.rfft(odd, axis=axis).imag, 1, n + 1, axis) * -((2 * n + 2) ** -0.5)


def _dct1_by_fft(x: Array, axis: int) -> Array:
    n = x.shape[axis]
    x = x * along(end_weights(n), axis, x)
    even = jnp.concatenate([x, jnp.flip(part(x, 1, n - 1, axis), axis)], axis)
    scale = along((2 * n - 2) ** -0.5 / end_weights(n), axis, x)
    return jnp.fft.rfft(even, axis=axis).real * scale


def _twiddle(n: int) -> np.ndarray:
    return np.exp(-0.5j * np.pi * np.arange(n) / n) * dct2_scale(n)


def _pick(x: Array, index: np.ndarray, axis: int) -> Array:
    """Unlike slices and concatenations, gathers fuse into one pass with the arithmetic."""
    return jnp.take(x, index.astype(np.int32), axis, mode="clip")


def _shuffle(n: int) -> np.ndarray:
    """The even positions, then the odd ones backwards."""
    return np.concatenate([np.arange(0, n, 2), np.arange(1, n, 2)[::-1]])


def _dct2_by_fft(x: Array, ndim: int) -> Array:
    """The DCT-II of the trailing axes around one real FFT of the same size (Makhoul's method)."""
    n, k = x.shape[-1], np.arange(x.shape[-1])
    for axis in range(-ndim, 0):
        x = _pick(x, _shuffle(x.shape[axis]), axis)
    z = forward_fft(x, ndim)
    for axis in range(-ndim, -1):
        m = z.shape[axis]
        w = _twiddle(m) / 2
        z = z * along(w, axis, z) + _pick(z, -np.arange(m) % m, axis) * along(w.conj(), axis, z)
    # The upper half is the conjugate of the lower.
    z, w = _pick(z, np.minimum(k, n - k), -1), np.where(2 * k > n, _twiddle(n).conj(), _twiddle(n))
    return z.real * along(w.real, -1, z) - z.imag * along(w.imag, -1, z)


def _idct2_by_fft(c: Array, ndim: int) -> Array:
    """The inverse, by way of a Hartley transform: XLA's forward real FFT is the faster one."""
    shape, real, imag = c.shape[-ndim:], c, jnp.zeros_like(c)
    for axis, n in enumerate(shape, -ndim):
        k, w = np.arange(n), 1 / (n * _twiddle(n))
        cos, sin, live = (along(line, axis, c) for line in (w.real, w.imag, k > 0))
        real, imag = (
            real + live * _pick(imag, -k % n, axis),
            imag - live * _pick(real, -k % n, axis),
        )
        real, imag = real * cos - imag * sin, real * sin + imag * cos
    z = forward_fft(real - imag, ndim)
    *places, last = (np.argsort(_shuffle(n)) for n in shape)
    low, high = (z.real - z.imag, z.real + z.imag)
    for axis, place in enumerate(places, -ndim):
        low, high = _pick(low, place, axis), _pick(high, -place % len(place), axis)
    folded = np.minimum(last, len(last) - last)
    upper = along(2 * last > len(last), -1, c) > 0
    return jnp.where(upper, _pick(high, folded, -1), _pick(low, folded, -1))


def _dct2_block(x: Array, ndim: int, inverse: bool) -> Array:
    """Tell JAX that the transpose is the inverse. Left to itself it would scatter, and slowly."""
    forward = jax.jit(functools.partial(_dct2_by_fft, ndim=ndim))
    # The inverse reads each coefficient several times, so they must not be recomputed.
    backward = jax.jit(functools.partial(fenced, functools.partial(_idct2_by_fft, ndim=ndim)))
    this, other = (backward, forward) if inverse else (forward, backward)
    return lax.custom_linear_solve(other, x, lambda _, y: this(y), lambda _, y: other(y))


def transform(kind: str, x: Array, axes: Axes, inverse: bool = False) -> Array:
    """Apply "dct1", "dct2" or "dst1" along the axes. The first and last are their own inverses."""
    axes = [axis % x.ndim for axis in axes if x.shape[axis] > 1]
    by_fft = [axis for axis in axes if not _prefers_matrix(kind, x, axis)]
    for axis in axes:
        if axis not in by_fft:
            x = _by_matrix(kind, x, axis, inverse)
        elif kind != "dct2":
            line = _dst1_by_fft if kind == "dst1" else _dct1_by_fft
            x = _on_parts(functools.partial(line, axis=axis), x)
    if kind == "dct2" and by_fft:
        last = range(-len(by_fft), 0)
        block = functools.partial(_dct2_block, ndim=len(by_fft), inverse=inverse)
        x = jnp.moveaxis(_on_parts(block, jnp.moveaxis(x, by_fft, last)), last, by_fft)
    return x
