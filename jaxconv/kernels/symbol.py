"""The symbol ĥ(ω) = Σ h[k] exp(−iω(k − c)) of a kernel, sampled on a grid of frequencies."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import matmul, pad_axis, part


class Grid(NamedTuple):
    """The frequencies 2π · index / period."""

    period: int
    indices: np.ndarray


def fourier_grids(sizes: Sequence[int], half: bool) -> list[Grid]:
    """The frequencies of `fftn`, or of `rfftn` if `half`."""
    counts = [*sizes[:-1], sizes[-1] // 2 + 1 if half else sizes[-1]]
    return [Grid(n, np.arange(count)) for n, count in zip(sizes, counts, strict=True)]


def second_difference_symbol(frequencies: np.ndarray) -> np.ndarray:
    """The symbol of [−1, 2, −1], at frequencies in cycles per sample."""
    return 4 * np.sin(np.pi * frequencies) ** 2


def laplacian_symbol(grids: Sequence[Grid], dtype: np.dtype, axes: Sequence[int] = ()) -> Array:
    """The symbol of L, the sum of [−1, 2, −1] over these axes. By default, over all."""
    lines = np.ix_(*(second_difference_symbol(grid.indices / grid.period) for grid in grids))
    terms = [jnp.asarray(lines[axis].astype(dtype)) for axis in axes or range(len(grids))]
    return sum(terms[1:], terms[0])


def wrap(h: Array, center: int, period: int, axis: int) -> Array:
    """One period of the kernel's periodic sum along an axis, starting at its centre."""
    h, axis = pad_axis(h, 0, -h.shape[axis] % period, axis), axis % h.ndim
    h = h.reshape(*h.shape[:axis], -1, period, *h.shape[axis + 1 :]).sum(axis)
    return jnp.roll(h, -center, axis)


def _along_axis(h: Array, center: int, grid: Grid, axis: int, even: bool) -> Array:
    taps, count = h.shape[axis], len(grid.indices)
    is_thin = taps <= 128 and taps * count <= 2**18  # Then it beats a transform of mostly zeros.
    if is_thin or grid.indices.dtype.kind == "f":  # No transform samples between whole indices.
        turns = np.outer(grid.indices, np.arange(taps) - center) % grid.period
        angle = 2 * np.pi * turns / grid.period
        cos, sin = np.cos(angle), np.sin(angle)
        if even:
            return matmul(cos, h, axis)
        both = jnp.concatenate([h.real, h.imag], axis)
        return lax.complex(
            matmul(np.hstack([cos, sin]), both, axis), matmul(np.hstack([-sin, cos]), both, axis)
        )
    values = jnp.fft.fft(wrap(jnp.moveaxis(h, axis, -1), center, grid.period, -1))
    if (grid.indices == np.arange(count)).all():
        values = part(values, 0, count, -1)
    else:
        values = values[..., grid.indices.astype(np.int32)]
    return jnp.moveaxis(values.real if even and not jnp.iscomplexobj(h) else values, -1, axis)


def symbol(h: Array, center: Sequence[int], grids: Sequence[Grid], even: bool = False) -> Array:
    """Sample the symbol along the trailing axes. With `even`, take its symmetric part."""
    for axis in range(-1, -len(grids) - 1, -1):
        if even and h.shape[axis] > 1:
            low, high = center[axis], h.shape[axis] - 1 - center[axis]
            h = pad_axis(h, max(high - low, 0), max(low - high, 0), axis)
            h = _along_axis((h + jnp.flip(h, axis)) / 2, max(low, high), grids[axis], axis, even)
        else:
            h = _along_axis(h, center[axis], grids[axis], axis, even)
    return h
