"""Ways to compute a valid convolution, or a full one, over the trailing axes."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import Shape, fast_size, lift, pad, pad_axis, part
from jaxconv.kernels.boundaries import Widths, extend, fold
from jaxconv.kernels.fence import fenced
from jaxconv.kernels.symbol import fourier_grids, symbol, wrap

BACKENDS = ("auto", "stencil", "fft", "separable")

# Crossovers, measured by `python -m experiments.crossover`.
_STENCIL_TAPS = 81  # Up to here shifted slices beat an FFT,
_LINE_TAPS = 160  # and up to here for a signal, whose FFT has no lines to share out.
_PASS_TAPS = 6  # One more pass over the data costs about as much as this many taps.
_SEPARABLE_TAPS = 33  # Up to here on each axis, 1-D passes beat an FFT.
_HYBRID_TAPS = 21  # Up to here a stencil along the first axis beats transforming that axis.
_THIN_TAPS = 40  # Up to here thin matrices give a kernel's response sooner than an FFT.
_UNROLLED_TAPS = 256  # Past here a stencil loops, to keep the graph small.


def choose_backend(taps: Shape, separable: bool) -> str:
    direct, passes = math.prod(taps), sum(k + _PASS_TAPS for k in taps if k > 1)
    if separable and passes < direct and max(taps) <= _SEPARABLE_TAPS:
        return "separable"
    return "stencil" if direct <= (_STENCIL_TAPS if len(taps) > 1 else _LINE_TAPS) else "fft"


def result_shape(shape: Shape, taps: Shape, widths: Widths, transposed: bool) -> Shape:
    """The shape of valid ∘ extend, or of its transpose."""
    sign, lead = -1 if transposed else 1, len(shape) - len(taps)
    axes = zip(shape[lead:], widths, taps, strict=True)
    return (*shape[:lead], *(n + sign * (sum(width) - k + 1) for n, width, k in axes))


def stencil(x: Array, kernel: Array, full: bool) -> Array:
    """A sum of shifted slices, which XLA fuses into one pass."""
    if full:
        x = pad(x, [(k - 1, k - 1) for k in kernel.shape])
    if kernel.size > _UNROLLED_TAPS:
        return _looped_stencil(x, kernel)
    shape = result_shape(x.shape, kernel.shape, [(0, 0)] * kernel.ndim, transposed=False)

    def total(x: Array, flipped: Array) -> Array:
        starts = np.ndindex((1,) * (x.ndim - kernel.ndim) + kernel.shape)
        windows = [lax.slice(x, start, np.add(start, shape).tolist()) for start in starts]
        return _weighted_sum(windows, flipped)

    flipped = jnp.flip(kernel).ravel()
    # Fused into what comes next, the sum would lose its threads and its vector instructions. But a
    # full one is folded next, and a fence would cost that a copy.
    return total(x, flipped) if full else fenced(total, x, flipped)


def _weighted_sum(windows: Sequence[Array], weights: Array) -> Array:
    terms = [
        lax.mul(w, lax.index_in_dim(weights, i, keepdims=False)) for i, w in enumerate(windows)
    ]
    return functools.reduce(lax.add, terms)


def _looped_stencil(x: Array, kernel: Array) -> Array:
    axis = int(np.argmax(kernel.shape)) - kernel.ndim
    length = x.shape[axis] - kernel.shape[axis] + 1
    slabs = jnp.expand_dims(jnp.moveaxis(jnp.flip(kernel, axis), axis, 0), axis)

    def term(start: Array, slab: Array) -> Array:
        return stencil(lax.dynamic_slice_in_dim(x, start, length, axis), slab, False)

    def add(total: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        return total + term(*item), None

    starts = jnp.arange(len(slabs))
    return lax.scan(add, term(starts[0], slabs[0]), (starts[1:], slabs[1:]))[0]


def correlate(x: Array, y: Array, ndim: int) -> Array:
    """The gradient of Σ y · valid(x, kernel) with respect to the kernel, summed over the batch."""
    sizes, real = [fast_size(n) for n in x.shape[-ndim:]], not jnp.iscomplexobj(x)

    def spectrum(a: Array) -> Array:
        widths = [(0, size - n) for size, n in zip(sizes, a.shape[-ndim:], strict=True)]
        return forward_fft(pad(a, widths), ndim)

    product = spectrum(x) * spectrum(y.conj()).conj()
    z = product.sum(tuple(range(x.ndim - ndim)))
    for axis in range(-ndim, 0):  # Few lags are wanted, so each axis is cut before the next.
        z = jnp.fft.irfft(z, sizes[-1]) if real and axis == -1 else jnp.fft.ifft(z, axis=axis)
        z = part(z, 0, x.shape[axis] - y.shape[axis] + 1, axis)
    return jnp.flip(z)


class FftBlock(NamedTuple):
    """A convolution as a product of transforms at fast sizes.

    A kernel's short first axis is not transformed, but applied as a stencil.
    """

    boundary: tuple[str, ...]
    widths: tuple[tuple[int, int], ...]  # The halos that the transform does not supply itself.
    full: bool  # Whether it is fold ∘ full, and not valid ∘ extend.
    sizes: Shape
    centers: Shape
    spans: tuple[tuple[int, int], ...]  # The part of the inverse transform that is kept.

    def response(self, kernel: Array) -> Array:
        real = not jnp.iscomplexobj(kernel)
        if max(kernel.shape[-len(self.sizes) :]) <= _THIN_TAPS:
            return symbol(kernel, self.centers, fourier_grids(self.sizes, real))
        for axis in range(-len(self.sizes), 0):
            kernel = wrap(kernel, self.centers[axis], self.sizes[axis], axis)
        return forward_fft(kernel, len(self.sizes))

    def __call__(self, response: Array, x: Array) -> Array:
        first, no_halos = -response.ndim, [(0, 0)] * response.ndim
        extended = extend(x, self.boundary, no_halos if self.full else self.widths, self.sizes)
        z = forward_fft(extended, len(self.sizes))
        if len(self.sizes) < response.ndim:
            taps = len(response)
            z = pad_axis(z, taps - 1, taps - 1, first) if self.full else z
            rows = z.shape[first] - taps + 1
            terms = [part(z, i, i + rows, first) * lift(response[-1 - i], z) for i in range(taps)]
            z = sum(terms[1:], terms[0])
        else:
            z = z * lift(response, z)
        y = inverse_fft(z, self.sizes, not jnp.iscomplexobj(x))
        for axis, (start, stop) in enumerate(self.spans, -len(self.spans)):
            y = part(y, start, stop, axis)
        return fold(y, self.boundary, self.widths) if self.full else y


def fft_block(
    shape: Shape, taps: Shape, boundary: Sequence[str], widths: Widths, full: bool
) -> FftBlock:
    """Plan the convolution of arrays that end in this shape."""
    skipped = len(taps) > 1 and taps[0] <= _HYBRID_TAPS
    halos, sizes, centers, spans = list(widths), [], [], []
    for axis in range(skipped - len(taps), 0):
        n, halo, name = shape[axis], taps[axis] - 1, boundary[axis]
        if name == "zero" or (name == "periodic" and fast_size(n) == n):
            # The transform wraps around, and both ends can share one run of zeros.
            sizes.append(n if name == "periodic" else fast_size(n + max(widths[axis])))
            centers.append(widths[axis][not full])
            spans.append((0, n))
            halos[axis] = (0, 0)
        else:
            spans.append((0, n + halo) if full else (halo, n + sum(widths[axis])))
            sizes.append(fast_size(spans[-1][1]))
            centers.append(0)
    return FftBlock(tuple(boundary), tuple(halos), full, tuple(sizes), tuple(centers), tuple(spans))


def forward_fft(x: Array, ndim: int) -> Array:
    """`rfftn` or `fftn` of any number of trailing axes. XLA takes three at a time."""
    axes = range(-min(ndim, 3), 0)
    z = jnp.fft.fftn(x, axes=axes) if jnp.iscomplexobj(x) else jnp.fft.rfftn(x, axes=axes)
    for axis in range(-ndim, -3):
        z = jnp.fft.fft(z, axis=axis)
    return z


def inverse_fft(z: Array, sizes: Sequence[int], real: bool) -> Array:
    for axis in range(-len(sizes), -3):
        z = jnp.fft.ifft(z, axis=axis)
    axes = range(-len(sizes[-3:]), 0)
    return jnp.fft.irfftn(z, sizes[-3:], axes) if real else jnp.fft.ifftn(z, axes=axes)
