"""The FFT back end, in overlapping strips.

Two real strips ride in one complex transform. Pairs are independent, so they run side by side,
and each is extended or folded on its own, so that no padded copy of the whole is made.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxconv.operators.arrays import LARGE, fast_size, pad_axis, part
from jaxconv.operators.backends import fft_block, is_hybrid
from jaxconv.operators.boundaries import Widths, extend, fold, fold_halos, halos

_PAIR_SAMPLES = 2**19
_MAX_PAIRS = 8


def _rows(pieces: Sequence[Array], start: int, stop: int, axis: int) -> Array:
    """A slice of the pieces' concatenation, which goes on with zeros."""
    found, offset = [], 0
    for piece in pieces:
        low, high = max(start - offset, 0), min(stop - offset, piece.shape[axis])
        found += [part(piece, low, high, axis)] if low < high else []
        offset += piece.shape[axis]
    joined = jnp.concatenate(found or [part(pieces[0], 0, 0, axis)], axis)
    return pad_axis(joined, 0, stop - start - joined.shape[axis], axis)


def convolve_by_fft(
    x: Array, kernel: Array, boundary: Sequence[str], widths: Widths, transposed: bool
) -> Array:
    """valid ∘ extend, or if `transposed`, fold ∘ full. `widths` are those of the extension."""
    first, halo, widths, circular = -kernel.ndim, kernel.shape[0] - 1, list(widths), {}
    for axis in range(is_hybrid(kernel.shape) + first, 0):
        if boundary[axis] == "periodic" and fast_size(x.shape[axis]) == x.shape[axis]:
            circular[axis], widths[axis] = widths[axis][not transposed], (0, 0)
    full = dict.fromkeys(range(first, 0), transposed)
    samples, real = math.prod(x.shape[first:]), not jnp.iscomplexobj(x)
    rows = x.shape[first] + (halo if transposed else sum(widths[0]) - halo)
    if first in circular or not real or samples < LARGE or rows < 3 * halo:
        x = x if transposed else extend(x, boundary, widths)
        y = fft_block(x.shape, kernel, full, circular, real)(x)
        return fold(y, boundary, widths) if transposed else y

    pairs = max(1, min(round(samples / _PAIR_SAMPLES), rows // (4 * halo + 2), _MAX_PAIRS))
    height = math.ceil(rows / (2 * pairs))
    before, after = halos(
        x, *(("zero", (halo, halo)) if transposed else (boundary[0], widths[0])), first
    )
    rest, shape = [(0, 0), *widths[1:]], [height + halo, *x.shape[x.ndim + first + 1 :]]
    valid = [n + sum(w) - k + 1 for n, w, k in zip(shape, rest, kernel.shape, strict=True)]
    for axis in range(first + 1, 0) if not transposed else ():
        if axis not in circular:  # Extend straight to the fast size, which saves a copy.
            size = fast_size(shape[axis] + sum(rest[axis]))
            rest[axis], shape[axis] = (rest[axis][0], size - shape[axis] - rest[axis][0]), size
    block, strips = fft_block(tuple(shape), kernel, full | {first: False}, circular, False), []
    for start in range(0, rows, 2 * height):
        starts = start, start + height
        z = lax.complex(*(_rows([before, x, after], s, s + height + halo, first) for s in starts))
        z = fold(block(z), boundary, rest) if transposed else block(extend(z, boundary, rest))
        for axis in range(first + 1, 0):
            z = z if transposed or axis in circular else part(z, 0, valid[axis], axis)
        strips += [z.real, z.imag]
    if not transposed:
        return _rows(strips, 0, rows, first)
    low, stop = widths[0][0], rows - widths[0][1]
    sides = _rows(strips, 0, low, first), _rows(strips, stop, rows, first)
    return fold_halos(_rows(strips, low, stop, first), sides, boundary[0], first)
