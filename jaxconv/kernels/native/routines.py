"""The kernel's routines as functions of arrays whose first axis counts groups.

The data may have batch axes after that one. The kernel takes three convolved axes, so these
functions add the missing ones. Rows that are items of a batch are never paired in a transform.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.kernels.native.axes import Axis, whole_axis
from jaxconv.kernels.native.library import call

MAX_RANK = 3
MOST_TERMS = 64  # Of the eigenvalues in `damped_inverse`, as in spectral.cc.
# A stencil's tile stays in a core's own cache. A narrow one is taller, to keep its area.
_PLANES, _AREA, _COLUMNS = 8, 2**14, 1024
_ROWS_PER_TILE = 64  # Of a batch of signals.
# Vectors run across signals, so XLA's FFT is the faster one for a few long ones (see `python -m
# experiments.crossover signals`). Past the last length, a vector's worth needs too much memory.
_FEW_SIGNALS, _LONG_SIGNAL, _LONGEST_SIGNAL = 4, 2**11, 2**17


def can_transform(shape: Sequence[int], ndim: int) -> bool:
    """Whether the kernel's transforms suit the last `ndim` axes of one group's array."""
    longest = _LONG_SIGNAL if math.prod(shape[:-1]) < _FEW_SIGNALS else _LONGEST_SIGNAL
    return 1 < ndim <= MAX_RANK or (ndim == 1 and shape[-1] <= longest)


def _plans(axes: Sequence[Axis]) -> list[int]:
    return [number for axis in axes for number in axis.plan()]


def _items(x: Array, groups: int, axes: Sequence[Axis], lengths: str = "inputs") -> Array:
    """One entry for each item of each group."""
    shape = [getattr(axis, lengths) for axis in axes]
    return jnp.broadcast_to(x, (groups, *x.shape[1:])).reshape(-1, *shape)


def _results(items: Array, axes: Sequence[Axis]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((len(items), *(axis.outputs for axis in axes)), items.dtype)


def _like_batch(y: Array, x: Array, groups: int, axes: Sequence[Axis]) -> Array:
    return y.reshape(groups, *x.shape[1 : x.ndim - len(axes)], *(axis.outputs for axis in axes))


def _stencil_axes(x: Array, axes: Sequence[Axis]) -> list[Axis]:
    rows = [whole_axis(math.prod(x.shape[1:-1]))] if len(axes) == 1 else []
    three = [whole_axis(1), *rows, *axes][-MAX_RANK:]
    height = _AREA // min(three[2].results, _COLUMNS) // min(three[0].results, 4)
    lengths = _PLANES, max(height, 16), _COLUMNS
    return [axis.in_tiles_of(length) for axis, length in zip(three, lengths, strict=True)]


def stencil(x: Array, kernel: Array, axes: Sequence[Axis], flip: bool) -> Array:
    """Correlate x with the kernel, or with `flip`, convolve."""
    groups, three = max(len(x), len(kernel)), _stencil_axes(x, axes)
    items = _items(x, groups, three)
    [y] = call("stencil", [_results(items, three)], items, kernel, plan=[flip, *_plans(three)])
    return _like_batch(y, x, groups, axes)


def kernel_gradient(x: Array, y: Array, axes: Sequence[Axis]) -> Array:
    """The gradient of Σ y · convolve(x, kernel), summed over each group's batch."""
    groups, three = max(len(x), len(y)), _stencil_axes(x, axes)
    result = jax.ShapeDtypeStruct((groups, *(axis.taps for axis in axes)), x.dtype)
    arrays = _items(x, groups, three), _items(y, groups, three, "outputs")
    return call("kernel_gradient", [result], *arrays, plan=_plans(three))[0]


def _spectral_axes(rows: Axis, axes: Sequence[Axis]) -> list[Axis]:
    if len(axes) == MAX_RANK:
        return list(axes)
    return [rows if len(axes) == 1 else axes[0], whole_axis(1), axes[-1]]


def _spectral_shape(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(shape) if len(shape) == MAX_RANK else (math.prod(shape[:-1]), 1, shape[-1])


def _frequencies(axes: Sequence[Axis]) -> list[int]:
    *others, last = [axis.size or axis.inputs for axis in axes]
    return [*others, last // 2 + 1 if axes[-1].basis == "fft" else last]


def mix(
    inputs: Sequence[Array],
    gains: Sequence[Array | None],
    axes: Sequence[Axis],
    transposed: bool,
) -> list[Array]:
    """[synthesize(g · Σ gainᵢ · analyze(xᵢ)) for g in the gains after those of the inputs].

    With `transposed` the gains are conjugated, and each transform is the other's transpose.
    """
    given = [gain for gain in gains if gain is not None]
    for gain in given:  # The kernel would read past the end of a smaller one.
        for n, wanted, axis in zip(gain.shape[1:], _frequencies(axes), axes, strict=True):
            if n != wanted and (n, axis.basis) != (1, "none"):
                raise ValueError(f"A gain of shape {gain.shape[1:]} was prepared for other data.")
    groups, x = max(len(array) for array in [*inputs, *given]), inputs[0]
    rows = whole_axis(math.prod(x.shape[1:-1])).in_tiles_of(_ROWS_PER_TILE)
    three = _spectral_axes(rows, axes)
    items = [_items(array, groups, three) for array in inputs]
    given = [gain.reshape(len(gain), *_spectral_shape(gain.shape[1:])) for gain in given]
    plan = [len(axes) > 1, transposed, len(inputs), *(gain is not None for gain in gains)]
    results = [_results(items[0], three)] * (len(gains) - len(inputs))
    outputs = call("filter", results, *items, *given, plan=[*plan, *_plans(three)])
    return [_like_batch(y, x, groups, axes) for y in outputs]


def analyze(x: Array, axes: Sequence[Axis], dual: bool = False) -> Array:
    """The coefficients of x, scaled as in bases.h. With `dual`, the transposed synthesis."""
    three = _spectral_axes(whole_axis(math.prod(x.shape[1:-1])), axes)
    items = _items(x, len(x), three)
    dtype = np.result_type(x.dtype, np.complex64) if axes[-1].basis == "fft" else x.dtype
    result = jax.ShapeDtypeStruct((len(items), *_frequencies(three)), dtype)
    [c] = call("analyze", [result], items, plan=[len(axes) > 1, dual, *_plans(three)])
    return c.reshape(*x.shape[: x.ndim - len(axes)], *_frequencies(axes))


def half_spectrum(kernel: Array, axes: Sequence[Axis]) -> Array:
    """The gain that a transposed `mix` needs to correlate with the kernel: its `rfftn`."""
    pairs = zip(axes, kernel.shape[1:], strict=True)
    padded = [Axis(k, k, k, max(a.size - k + 1, 1), basis=a.basis, size=a.size) for a, k in pairs]
    return analyze(kernel, padded)


def damped_inverse(
    b: Array, left: Array, right: Array, levels: Array, shifts: Array, axes: Sequence[Axis]
) -> Array:
    """Filter b with conj(d) / (|d|² + λ), where d = left · right and `levels` is λ and a floor.

    `left` has a row for each frequency of the first axis, and serves all groups. `shifts` has two
    numbers for each item, which are added to it before and after.
    """
    groups, three = max(map(len, (b, right, levels, shifts))), _spectral_axes(whole_axis(1), axes)
    items = _items(b, groups, three)
    right = right.reshape(len(right), *_spectral_shape(right.shape[1:]))
    arrays = items, left, right, levels, jnp.broadcast_to(shifts, (groups, *shifts.shape[1:]))
    [x] = call("damped_inverse", [_results(items, three)], *arrays, plan=_plans(three))
    return _like_batch(x, b, groups, axes)
