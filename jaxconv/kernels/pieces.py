"""Add a small piece to a large array, in the way that suits the device."""

from collections.abc import Sequence

from jax import Array, lax

from jaxconv.core.arrays import Shape, pad
from jaxconv.kernels.primitive import Arrays, Operation


class _Addition(Operation):
    """A GPU fuses any number of padded pieces into one launch. A CPU updates each in place."""

    def define(self, static: Shape, *arrays: Array) -> Arrays:
        x, piece = arrays
        axes = zip(static, x.shape, piece.shape, strict=True)
        return [x + pad(piece, [(start, n - start - m) for start, n, m in axes])]

    def define_for_cpu(self, static: Shape, *arrays: Array) -> Arrays:
        x, piece = arrays
        total = piece + lax.dynamic_slice(x, static, piece.shape)
        return [lax.dynamic_update_slice(x, total, static)]


_addition = _Addition("add_piece")


def added(x: Array, piece: Array, start: Sequence[int]) -> Array:
    """x, plus the piece where that begins at `start`."""
    return _addition(tuple(start), x, piece)[0]
