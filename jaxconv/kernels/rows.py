"""Products with the long rows of a Krylov basis. On a CPU, rows of weight zero cost nothing."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxconv.core.arrays import EXACT
from jaxconv.kernels.primitive import Arrays, Routine


def plus_rows(v: Array, weights: Array, rows: Array) -> Array:
    """v + Σ weight · row."""
    return _sum(None, v, weights.astype(v.dtype), rows)[0]


def overlaps(v: Array, used: Array, rows: Array) -> Array:
    """⟨row, v⟩ for each row that is `used`, and 0 for the others."""
    return _overlaps(None, v, used.astype(v.dtype), rows)[0]


def dot(x: Array, y: Array) -> Array:
    """`inner`, of arrays that are computed on the spot. XLA would fuse that in, and be slower."""
    return overlaps(y.ravel(), jnp.ones(1, bool), x.reshape(1, -1))[0]


class _OfRealRows(Routine):
    def native(self, static: None, *arrays: Array) -> Arrays | None:
        return None if jnp.iscomplexobj(arrays[0]) else super().native(static, *arrays)


class _Sum(_OfRealRows):
    def define(self, static: None, *arrays: Array) -> Arrays:
        v, weights, rows = arrays
        return [v + jnp.matmul(weights, rows, precision=EXACT)]

    def results(self, static: None, *arrays: Any) -> Sequence[Any]:
        return arrays[:1]


class _Overlaps(_OfRealRows):
    def define(self, static: None, *arrays: Array) -> Arrays:
        v, weights, rows = arrays
        return [weights * jnp.matmul(rows, v.conj(), precision=EXACT).conj()]

    def results(self, static: None, *arrays: Any) -> Sequence[Any]:
        return arrays[1:2]


_sum, _overlaps = _Sum("add_rows"), _Overlaps("overlaps")
