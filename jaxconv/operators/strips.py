"""The FFT back end, in overlapping strips.

Two real strips ride in one complex transform, and two such pairs run side by side. Each is extended
or folded on its own, so no padded copy of the whole is made. A loop over the strips reuses their
buffers: on a CPU, fresh memory past some tens of megabytes costs more than the transforms.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.operators.arrays import LARGE, fast_size, pad_axis, part
from jaxconv.operators.backends import fft_block, is_hybrid, result_shape
from jaxconv.operators.boundaries import Widths, fold_halos, halos

_PAIR_SAMPLES = 2**19
_SIGNAL_PAIR_SAMPLES = 2**13  # A signal's strip is a single transform, which should fit the cache.
_SIDE_BY_SIDE = 2


def convolve_by_fft(
    x: Array, kernel: Array, boundary: Sequence[str], widths: Widths, transposed: bool
) -> Array:
    """valid ∘ extend, or if `transposed`, fold ∘ full. `widths` are those of the extension."""
    first, halo = -kernel.ndim, kernel.shape[0] - 1
    samples = math.prod(x.shape[first:])
    rows = x.shape[first] + (halo if transposed else sum(widths[0]) - halo)
    wraps = boundary[0] == "periodic" and fast_size(x.shape[first]) == x.shape[first]
    real, full = not jnp.iscomplexobj(x), [transposed] * kernel.ndim
    if not real or samples < LARGE or rows < 3 * halo or (wraps and not is_hybrid(kernel.shape)):
        return fft_block(x.shape, kernel, boundary, widths, full, real)(x)

    size = _PAIR_SAMPLES if kernel.ndim > 1 else _SIGNAL_PAIR_SAMPLES
    wanted = max(1, min(round(samples / size), rows // (6 * halo + 2)))
    pairs = min(wanted, _SIDE_BY_SIDE)
    steps = math.ceil(wanted / pairs)
    height = math.ceil(rows / (2 * pairs * steps))
    if not is_hybrid(kernel.shape):  # The transform is this long anyway.
        height = min(fast_size(height + halo) - halo, rows)
    shape = (height + halo, *x.shape[x.ndim + first + 1 :])
    rest = ["unknown", *boundary[1:]], [(0, 0), *widths[1:]], [False, *full[1:]]
    block = fft_block(shape, kernel, *rest, real=False)
    source = ("zero", (halo, halo)) if transposed else (boundary[0], widths[0])
    (before, after), span = halos(x, *source, first), 2 * pairs * height

    def chunk(pieces: list[Array]) -> list[Array]:
        strips = []
        for start in range(0, span, 2 * height):
            two = (_rows(pieces, s, s + height + halo, first) for s in (start, start + height))
            z = block(lax.complex(*two))
            strips += [z.real, z.imag]
        return strips

    def step(out: Array, start: Array) -> tuple[Array, None]:
        index = start + np.arange(span + halo, dtype=np.int32)
        for i, strip in enumerate(chunk([_take(before, x, after, index, first)])):
            out = lax.dynamic_update_slice_in_dim(out, strip, start + i * height, first % x.ndim)
        return out, None

    if span >= rows:
        strips = chunk([before, x, after])
    else:
        starts = jnp.asarray(np.minimum(np.arange(0, rows, span), rows - span), np.int32)
        sizes = list(result_shape(x.shape, kernel.shape, widths, transposed))
        sizes[first] = rows
        strips = [lax.scan(step, jnp.zeros_like(x, shape=sizes), starts)[0]]
    if not transposed:
        return _rows(strips, 0, rows, first)
    low, stop = widths[0][0], rows - widths[0][1]
    sides = _rows(strips, 0, low, first), _rows(strips, stop, rows, first)
    return fold_halos(_rows(strips, low, stop, first), sides, boundary[0], first)


def _rows(pieces: Sequence[Array], start: int, stop: int, axis: int) -> Array:
    """A slice of the pieces' concatenation, which goes on with zeros."""
    found, offset = [], 0
    for piece in pieces:
        low, high = max(start - offset, 0), min(stop - offset, piece.shape[axis])
        found += [part(piece, low, high, axis)] if low < high else []
        offset += piece.shape[axis]
    joined = jnp.concatenate(found or [part(pieces[0], 0, 0, axis)], axis)
    return pad_axis(joined, 0, stop - start - joined.shape[axis], axis)


def _take(before: Array, x: Array, after: Array, index: Array, axis: int) -> Array:
    """Rows of the three pieces' concatenation at a traced index, without making it."""
    low, n, outer = before.shape[axis], x.shape[axis], jnp.concatenate([before, after], axis)
    rows = jnp.take(x, index - low, axis, mode="clip")
    if not outer.size:
        return rows
    outer = jnp.take(outer, jnp.where(index < low, index, index - n), axis, mode="clip")
    inside = (index >= low) & (index < low + n)
    return jnp.where(lax.broadcast_in_dim(inside, rows.shape, [axis % x.ndim]), rows, outer)
