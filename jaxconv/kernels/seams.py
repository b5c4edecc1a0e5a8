"""A stencil that makes no padded copy: one pass that ignores the edges, which are then patched.

On a CPU the copy costs as much as a 5×5 stencil, and XLA cannot fuse it away without losing its
vector instructions.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import Shape, part
from jaxconv.kernels.backends import UNROLLED_TAPS, weighted_sum
from jaxconv.kernels.boundaries import Widths


def has_interior(shape: Shape, taps: Shape, widths: Widths) -> bool:
    """Whether the result has the data's shape, and its edges are a small part of it."""
    axes = zip(shape[-len(taps) :], taps, widths, strict=True)
    return (
        len(taps) > 1
        and math.prod(taps) <= UNROLLED_TAPS
        and math.prod(shape[-len(taps) :]) < 2**31
        and all(sum(width) == k - 1 and n >= 8 * (2 * max(width) + 1) for n, k, width in axes)
    )


def seamed_stencil(x: Array, weights: Array, before: Sequence[int]) -> Array:
    """y[i] = Σ weights[j] · x[i + j − before], with each row running on into the next.

    So y is wrong within reach of an edge, and for one more line at the ends of the first axis.
    """
    lead, shape = x.shape[: -weights.ndim], x.shape[-weights.ndim :]
    flat, width = x.reshape(*lead, -1), shape[-1]
    offsets = [int(np.ravel_multi_index(tap, shape)) for tap in np.ndindex(weights.shape)]
    length = flat.shape[-1] - offsets[-1]
    total = weighted_sum([part(flat, i, i + length, -1) for i in offsets], weights.ravel())
    # A gather of whole rows shifts the sum into place, and fuses with it as a pad would not.
    starts = np.arange(0, flat.shape[-1], width) - np.ravel_multi_index(tuple(before), shape)
    numbers = lax.GatherDimensionNumbers((*range(len(lead)), len(lead) + 1), (), (len(lead),))
    rows = lax.gather(total, starts.astype(np.int32)[:, None], numbers, (*lead, width), mode="clip")
    return rows.reshape(x.shape)


def patch_seams(
    y: Array, x: Array, widths: Widths, exact: Callable[[Array, list[int]], Array]
) -> Array:
    """Overwrite the edges of y with those of the exact operator on x less its middle.

    `exact` is told the order of its argument's trailing axes. The short one goes first.
    """
    ndim = len(widths)
    for i, axis in enumerate(range(x.ndim - ndim, x.ndim)):
        reach, n = max(widths[i]), x.shape[axis]
        if i and not reach:
            continue
        read, wrong, first = 2 * reach + 1, reach + 1, x.ndim - ndim
        edges = jnp.concatenate([part(x, 0, read, axis), part(x, n - read, n, axis)], axis)
        edges = exact(jnp.moveaxis(edges, axis, first), [i, *range(i), *range(i + 1, ndim)])
        for source, target in (0, 0), (2 * read - wrong, n - wrong):
            lines = jnp.moveaxis(part(edges, source, source + wrong, first), first, axis)
            y = lax.dynamic_update_slice_in_dim(y, lines, target, axis)
    return y
