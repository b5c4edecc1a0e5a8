"""Orthonormal cosine and sine transforms: by matrix products or by an FFT, whichever is faster."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import along, matmul, pad_axis, part
from jaxconv.core.devices import current_device
from jaxconv.kernels.backends import forward_fft, inverse_fft
from jaxconv.kernels.fence import fenced

Axes = Sequence[int]

# Crossovers, measured by `python -m experiments.crossover`.
_WHOLE_MATRIX = 192  # Up to this length, splitting into even and odd halves does not pay.
_MATRIX = 80  # Up to this length, matrices beat any FFT,
_MATRIX_AWKWARD = 2304  # and up to this one, an FFT of double length or with a large prime factor.
_LARGE_PRIME = 128
_MIN_LINES = 32  # With fewer lines than this, reading a large matrix costs more than an FFT.
# On a TPU, `python -m experiments.tpu transforms` finds matrices cheaper up to this length, if
# there is a line for every so many samples of it.
_MATRIX_ON_TPU, _LENGTH_PER_LINE_ON_TPU = 2048, 256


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
    on_tpu = current_device().platform == "tpu"
    if on_tpu and n <= min(_MATRIX_ON_TPU, _LENGTH_PER_LINE_ON_TPU * (x.size // n)):
        return True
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
    """Reorder whole rows. Along the last axis, XLA would transpose the array to gather."""
    return jnp.take(x, index.astype(np.int32), axis, mode="clip")


def _shuffle(n: int) -> np.ndarray:
    """The even positions, then the odd ones backwards."""
    return np.concatenate([np.arange(0, n, 2), np.arange(1, n, 2)[::-1]])


def _dct2_by_fft(x: Array, ndim: int) -> Array:
    """The DCT-II of the trailing axes around one real FFT of the same size (Makhoul's method)."""
    n = x.shape[-1]
    for axis in range(-ndim, -1):
        x = _pick(x, _shuffle(x.shape[axis]), axis)
    even, odd = _deal(x, x.ndim - 1)
    z = forward_fft(jnp.concatenate([even, jnp.flip(odd, -1)], -1), ndim)
    for axis in range(-ndim, -1):
        m = z.shape[axis]
        w = _twiddle(m) / 2
        z = z * along(w, axis, z) + _pick(z, -np.arange(m) % m, axis) * along(w.conj(), axis, z)
    z = z * along(_twiddle(n)[: n // 2 + 1], -1, z)
    return jnp.concatenate([z.real, -jnp.flip(part(z.imag, 1, (n + 1) // 2, -1), -1)], -1)


def _idct2_by_fft(c: Array, ndim: int) -> Array:
    """The same steps, undone in reverse order."""
    n = c.shape[-1]
    half, rest = n // 2 + 1, (n + 1) // 2
    z = lax.complex(part(c, 0, half, -1), -pad_axis(jnp.flip(part(c, rest, n, -1), -1), 1, 0, -1))
    z = z * along(1 / _twiddle(n)[:half], -1, z)
    for axis in range(-ndim, -1):
        k = np.arange(z.shape[axis])
        w = 1 / _twiddle(len(k))
        z = z * along(w, axis, z) + _pick(z, -k % len(k), axis) * along(-1j * w * (k > 0), axis, z)
    x = inverse_fft(z, c.shape[-ndim:], real=True)
    for axis in range(-ndim, -1):
        x = _pick(x, np.argsort(_shuffle(x.shape[axis])), axis)
    return _interleave(part(x, 0, rest, -1), jnp.flip(part(x, rest, n, -1), -1), x.ndim - 1)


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
