"""One level of a periodic, orthogonal wavelet transform along an axis, and its inverse.

Each half is y[i] = Σ taps[k] · x[2i + k + 1 − len(taps) / 2]. That is a short filter from the even
and the odd samples to the two halves, and its transpose is one from the halves to those samples.
An odd length's last sample joins the low half as it is.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import part
from jaxconv.kernels.boundaries import extend
from jaxconv.kernels.native import library
from jaxconv.kernels.primitive import Arrays, Linear, for_each_group

Filters = tuple[tuple[float, ...], tuple[float, ...]]  # The low-pass taps and the high-pass ones.


def split(x: Array, filters: Filters, axis: int) -> Arrays:
    """The low half and the high half. The axis needs two samples."""
    return _halves(_Level(filters, axis, False), x)


def merged(low: Array, high: Array, filters: Filters, axis: int) -> Array:
    """The inverse of `split`."""
    return _halves(_Level(filters, axis, True), low, high)[0]


class _Level(NamedTuple):
    filters: Filters
    axis: int
    transposed: bool

    def taps(self) -> tuple[int, np.ndarray]:
        """The first lag, and the weights by lag, output and input."""
        count = len(self.filters[0])
        lags, phases = np.divmod(np.arange(count) + 1 - count // 2, 2)
        taps = np.zeros((lags[-1] - lags[0] + 1, 2, 2))
        taps[lags - lags[0], :, phases] = np.transpose(self.filters)
        return (
            (-int(lags[-1]), taps[::-1].swapaxes(1, 2)) if self.transposed else (int(lags[0]), taps)
        )


class _Halves(Linear):
    def define(self, static: _Level, *arrays: Array) -> Arrays:
        (first, taps), axis, x = static.taps(), static.axis, arrays[0]
        half = arrays[1].shape[axis] if static.transposed else x.shape[axis] // 2
        if static.transposed:
            inputs, used = [part(each, 0, half, axis) for each in arrays], half
        else:
            inputs, used = [lax.slice_in_dim(x, i, 2 * half, 2, axis) for i in (0, 1)], 2 * half
        widths = [(-first, first + len(taps) - 1)] + [(0, 0)] * (x.ndim - axis - 1)
        inputs = [extend(each, ["periodic"] * len(widths), widths) for each in inputs]
        windows = [part(each, lag, lag + half, axis) for lag in range(len(taps)) for each in inputs]
        outputs: list[Any] = [
            sum(float(tap) * window for tap, window in zip(row.ravel(), windows, strict=True))
            for row in taps.swapaxes(0, 1)
        ]
        if static.transposed:
            outputs = [lax.collapse(jnp.stack(outputs, axis + 1), axis, axis + 2)]
        return [
            jnp.concatenate([outputs[0], part(x, used, x.shape[axis], axis)], axis),
            *outputs[1:],
        ]

    def native(self, static: _Level, *arrays: Array) -> Arrays | None:
        if jnp.iscomplexobj(arrays[0]):
            return None
        (first, taps), axis, arrays = static.taps(), static.axis + 1, tuple(for_each_group(arrays))
        each = self.results(static, *(jax.eval_shape(lambda a: a[0], array) for array in arrays))
        outer, inner = math.prod(arrays[0].shape[:axis]), math.prod(arrays[0].shape[axis + 1 :])
        results = [jax.ShapeDtypeStruct((outer, r.shape[axis - 1], inner), r.dtype) for r in each]
        operands = taps.astype(each[0].dtype), *(a.reshape(outer, -1, inner) for a in arrays)
        found = library.call("halves", results, *map(jnp.asarray, operands), plan=[first])
        return [a.reshape(-1, *r.shape) for a, r in zip(found, each, strict=True)]

    def results(self, static: _Level, *arrays: Any) -> Sequence[Any]:
        shape, axis = arrays[0].shape, static.axis
        n = sum(array.shape[axis] for array in arrays)
        return [
            jax.ShapeDtypeStruct((*shape[:axis], length, *shape[axis + 1 :]), arrays[0].dtype)
            for length in ([n] if static.transposed else [n - n // 2, n // 2])
        ]


_halves = _Halves("halves")
