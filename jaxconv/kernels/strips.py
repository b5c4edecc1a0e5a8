"""The FFT back end on a CPU, in overlapping strips.

Two real strips ride in one complex transform. Each is extended or folded on its own, so no padded
copy of the whole is made. A loop reuses their buffers, because fresh memory past some tens of
megabytes costs more than the transforms.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import LARGE, Shape, fast_size, pad_axis, part
from jaxconv.kernels.backends import fft_block, is_hybrid
from jaxconv.kernels.boundaries import Widths, fold_halos, halos

_PAIR_SAMPLES = 2**19
_SIGNAL_PAIR_SAMPLES = 2**13  # A signal's strip is a single transform, which should fit the cache.
_UNROLLED_PAIRS = 2


def convolve_in_strips(
    x: Array, kernel: Array, boundary: Sequence[str], widths: Widths, transposed: bool
) -> Array:
    """valid ∘ extend, or if `transposed`, fold ∘ full. `widths` are those of the extension."""
    lead, shape = x.shape[: -kernel.ndim], x.shape[-kernel.ndim :]
    items = x.reshape(-1, *shape)
    if len(items) > 3 and math.prod(shape) < _PAIR_SAMPLES / 2:  # Strips of the batch itself.
        rules = ["unknown", *boundary], [(0, 0), *widths]
        y = _plan(items.shape, kernel[None], *rules, transposed)(items)
    else:
        apply = _plan(shape, kernel, boundary, widths, transposed)
        y = lax.map(apply, items) if len(items) > 1 else apply(items[0])[None]
    return y.reshape(*lead, *y.shape[1:])


def _plan(
    shape: Shape, kernel: Array, boundary: Sequence[str], widths: Widths, transposed: bool
) -> Callable[[Array], Array]:
    """The convolution of one array of this shape."""
    halo, samples, hybrid = len(kernel) - 1, math.prod(shape), is_hybrid(kernel.shape)
    rows = shape[0] + (halo if transposed else sum(widths[0]) - halo)
    wraps = boundary[0] == "periodic" and fast_size(shape[0]) == shape[0] and not hybrid
    real, full = not jnp.iscomplexobj(kernel), [transposed] * kernel.ndim
    if not real or samples < LARGE or rows < 3 * halo + 2 or wraps:
        return fft_block(shape, kernel, boundary, widths, full, real)

    size = _PAIR_SAMPLES if kernel.ndim > 1 else _SIGNAL_PAIR_SAMPLES
    pairs = max(1, min(round(samples / size), rows // (6 * halo + 2)))
    height = math.ceil(rows / (2 * pairs))
    height = height if hybrid else fast_size(height + halo) - halo  # It would be padded to that.
    rest = ["unknown", *boundary[1:]], [(0, 0), *widths[1:]], [False, *full[1:]]
    block = fft_block((height + halo, *shape[1:]), kernel, *rest, real=False)
    source = ("zero", (halo, halo)) if transposed else (boundary[0], widths[0])
    low, stop = (widths[0][0], rows - widths[0][1]) if transposed else (0, rows)

    def pair(read: Callable, *starts: Array | int) -> list[Array]:
        z = block(lax.complex(*map(read, starts)))
        return [z.real, z.imag]

    def apply(x: Array) -> Array:
        before, after = halos(x, *source)

        def anywhere(start: int) -> Array:
            return _rows([before, x, after], start, start + height + halo)

        def inside(start: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, start - len(before), height + halo)

        def step(y: Array, starts: Array) -> tuple[Array, None]:
            for start, strip in zip(starts, pair(inside, *starts), strict=True):
                y = lax.dynamic_update_slice_in_dim(y, strip, start - low, 0)
            return y, None

        if pairs <= _UNROLLED_PAIRS:
            firsts = range(0, rows, 2 * height)
            strips = [strip for s in firsts for strip in pair(anywhere, s, s + height)]
            y = _rows(strips, low, stop)
        else:
            top, bottom = pair(anywhere, 0, rows - height)
            middle = jnp.zeros((rows - 2 * height, *top.shape[1:]), x.dtype)
            strips = [top, middle, bottom]
            count = math.ceil(len(middle) / (2 * height))
            starts = np.minimum(height * np.arange(1, 2 * count + 1), len(middle)).reshape(-1, 2)
            y, _ = lax.scan(step, _rows(strips, low, stop), jnp.asarray(starts, np.int32))
        if not transposed:
            return y
        sides = _rows(strips, 0, low), _rows(strips, stop, rows)
        return fold_halos(y, sides, boundary[0])

    return apply


def _rows(pieces: Sequence[Array], start: int, stop: int) -> Array:
    """A slice of the pieces' concatenation, which goes on with zeros."""
    found, offset = [], 0
    for piece in pieces:
        low, high = max(start - offset, 0), min(stop - offset, len(piece))
        found += [part(piece, low, high, 0)] if low < high else []
        offset += len(piece)
    joined = jnp.concatenate(found or [part(pieces[0], 0, 0, 0)])
    return pad_axis(joined, 0, stop - start - len(joined), 0)
