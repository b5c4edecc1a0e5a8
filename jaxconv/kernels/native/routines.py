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
_STENCIL_TILE = (8, 16, 1024)  # Planes, rows and columns that stay in a core's own cache.
_ROWS_PER_TILE = 64  # Of a batch of signals.
_LONE_SIGNAL = 2048  # Past this length, XLA's FFT is faster on fewer signals than fill a vector.


def is_lone_signal(x: Array, ndim: int) -> bool:
    return ndim == 1 and x.shape[-1] > _LONE_SIGNAL and math.prod(x.shape[1:-1]) < 4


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
    return [axis.in_tiles_of(length) for axis, length in zip(three, _STENCIL_TILE, strict=True)]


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
    groups, x = max(len(array) for array in [*inputs, *given]), inputs[0]
    rows = whole_axis(math.prod(x.shape[1:-1])).in_tiles_of(_ROWS_PER_TILE)
    three = _spectral_axes(rows, axes)
    items = [_items(array, groups, three) for array in inputs]
    given = [gain.reshape(len(gain), *_spectral_shape(gain.shape[1:])) for gain in given]
    plan = [len(axes) > 1, transposed, len(inputs), *(gain is not None for gain in gains)]
    results = [_results(items[0], three)] * (len(gains) - len(inputs))
    outputs = call("filter", results, *items, *given, plan=[*plan, *_plans(three)])
    return [_like_batch(y, x, groups, axes) for y in outputs]


def spectrum_shape(axes: Sequence[Axis]) -> tuple[int, ...]:
    """The shape of a kernel's half spectrum. It has length 1 on an axis with no transform."""
    sizes = [axis.size if axis.basis == "fft" else 1 for axis in axes]
    return (*sizes[:-1], sizes[-1] // 2 + 1)


def half_spectrum(kernel: Array, axes: Sequence[Axis]) -> Array:
    """The gain that a transposed `mix` needs to correlate with the kernel: its `rfftn`."""
    padded = [
        Axis(k, k, k, axis.size - k + 1, basis="fft", size=axis.size)
        if axis.basis == "fft"
        else whole_axis(1)
        for axis, k in zip(axes, kernel.shape[1:], strict=True)
    ]
    three, shape = _spectral_axes(whole_axis(1), padded), spectrum_shape(axes)
    dtype = np.result_type(kernel.dtype, np.complex64)
    result = jax.ShapeDtypeStruct((len(kernel), *_spectral_shape(shape)), dtype)
    items = _items(kernel, len(kernel), three)
    [spectrum] = call("half_spectrum", [result], items, plan=[len(axes) > 1, *_plans(three)])
    return spectrum.reshape(len(kernel), *shape)
