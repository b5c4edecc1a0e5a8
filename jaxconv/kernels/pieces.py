"""Add small pieces to a large array, in the way that suits the device."""

from collections.abc import Sequence
from typing import Any

from jax import Array, lax

from jaxconv.core.arrays import Shape, pad
from jaxconv.kernels.native import library
from jaxconv.kernels.native.routines import MAX_RANK
from jaxconv.kernels.primitive import Arrays, Operation, for_each_group, in_place

Piece = tuple[Sequence[int], Array]  # Where it starts, and its samples.


def added(x: Array, pieces: Sequence[Piece]) -> Array:
    """x, plus each piece in its place."""
    starts = tuple(tuple(start) for start, _ in pieces)
    return _addition(starts, x, *(piece for _, piece in pieces))[0] if pieces else x


class _Addition(Operation):
    """A GPU fuses any number of padded pieces into one launch. A CPU updates each in place."""

    def define(self, static: tuple[Shape, ...], *arrays: Array) -> Arrays:
        x, *pieces = arrays
        for starts, piece in zip(static, pieces, strict=True):
            axes = zip(starts, x.shape, piece.shape, strict=True)
            x += pad(piece, [(start, n - start - m) for start, n, m in axes])
        return [x]

    def define_for_cpu(self, static: tuple[Shape, ...], *arrays: Array) -> Arrays:
        x, *pieces = arrays
        for starts, piece in zip(static, pieces, strict=True):
            x = lax.dynamic_update_slice(
                x, piece + lax.dynamic_slice(x, starts, piece.shape), starts
            )
        return [x]

    def native(self, static: tuple[Shape, ...], *arrays: Array) -> Arrays | None:
        shape, total = arrays[0].shape[1:], in_place(for_each_group(arrays)[0])
        if (missing := MAX_RANK - len(shape)) < 0 or total.dtype.kind != "f":
            return None
        pieces = [a.reshape(len(a), *[1] * missing, *a.shape[1:]) for a in arrays[1:]]
        plan = [*[1] * missing, *shape, *(i for start in static for i in (0,) * missing + start)]
        [found] = library.call("add_pieces", [total], total, *pieces, plan=plan, aliases={0: 0})
        return [found.reshape(-1, *shape)]

    def results(self, static: tuple[Shape, ...], *arrays: Any) -> Sequence[Any]:
        return arrays[:1]


_addition = _Addition("add_pieces")
