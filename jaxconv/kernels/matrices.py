"""A small complex matrix for each of many frequencies, and their inverses.

The native kernel takes a vector's worth of frequencies at once. LAPACK, one matrix at a time,
takes ten times as long. The inverse of a Hermitian matrix is kept as WᴴW, where W is the inverse
of the Cholesky factor: in single precision the product itself would not stay positive definite.

Inverses are stored as `(block, entry, real or imaginary, frequency of the block)`, so that the
kernel reads each block in one sweep. The entries of W are its lower triangle, row by row.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import EXACT, epsilon, keep, pad
from jaxconv.kernels.dense import inverse
from jaxconv.kernels.primitive import Arrays, Routine

_BLOCK = 16  # Frequencies. They fill the widest vector.


def inverted(matrices: Array, hermitian: bool = True) -> Array:
    """The stored inverses of `(n, n, frequencies)`. Hermitian ones must be positive definite."""
    if hermitian:
        return _invert(None, matrices)[0]
    return _in_blocks(inverse(jnp.moveaxis(matrices, -1, 0)).reshape(matrices.shape[-1], -1).T)


def solved(inverses: Array, vectors: Array) -> Array:
    """The solve of `(n, frequencies)` with the stored inverses of Hermitian matrices."""
    return _multiply(None, vectors, inverses)[0]


def solved_in_jax(inverses: Array, vectors: Array, hermitian: bool) -> Array:
    """The same for any matrices, in pure JAX."""
    n, count = vectors.shape
    places = np.arange(n * n, dtype=np.int32).reshape(n, n)
    if hermitian:
        places[np.tril_indices(n)], places[np.triu_indices(n, 1)] = range(inverses.shape[1]), 0
    block, lane = np.divmod(np.arange(count, dtype=np.int32), _BLOCK)
    matrices = lax.complex(*(inverses[block, places[..., None], half, lane] for half in (0, 1)))
    if not hermitian:
        return (matrices * vectors[None]).sum(1)
    factors = keep(jnp.tri(n, dtype=bool)[..., None], matrices)
    return (factors.conj() * (factors * vectors[None]).sum(1)[:, None]).sum(0)


def gram(weights: Array, left: Array, right: Array) -> Array:
    """Σ LᴴR over the frames, as `(n, n, frequencies)`, where L = Σ weights · left over the taps.

    The weights are `(frames, taps, frequencies)`, and the real matrices `(taps, rows, n)`.
    """
    return _gram(None, weights, left, right)[0]


def _in_blocks(entries: Array) -> Array:
    blocks = pad(entries, [(0, -entries.shape[-1] % _BLOCK)]).reshape(len(entries), -1, _BLOCK)
    return jnp.stack([blocks.real, blocks.imag], 2).swapaxes(0, 1)


class _Invert(Routine):
    def define(self, static: None, *arrays: Array) -> Arrays:
        [matrices] = arrays
        index = jnp.arange(len(matrices), dtype=np.int32)[:, None]
        typical = jnp.trace(matrices).real / len(matrices) + jnp.finfo(matrices.dtype).tiny

        def eliminate(k: Array, a: Array) -> Array:
            """Rows before k hold W. The others hold W before column k, and the rest from it on."""
            pivot = a[k, k].real
            over = lax.rsqrt(jnp.where(pivot > epsilon(a) * typical, pivot, typical))[None]
            row, below = jnp.where(index == k, 1, a[k]) * over, keep(index > k, a[:, k] * over)
            row = jnp.where(index > k, below.conj(), row)
            a = keep((index != k)[None] | (index < k)[:, None], a) - below[:, None] * row[None]
            return a.at[k].set(keep(index <= k, row))

        factors = lax.fori_loop(0, len(matrices), eliminate, matrices)
        return [_in_blocks(factors[tuple(np.array(np.tril_indices(len(matrices)), np.int32))])]

    def results(self, static: None, *arrays: Any) -> Sequence[Any]:
        (n, _, count), dtype = arrays[0].shape, jnp.finfo(arrays[0].dtype).dtype
        return [jax.ShapeDtypeStruct((-(-count // _BLOCK), n * (n + 1) // 2, 2, _BLOCK), dtype)]


class _Multiply(Routine):
    def define(self, static: None, *arrays: Array) -> Arrays:
        vectors, inverses = arrays
        return [solved_in_jax(inverses, vectors, hermitian=True)]

    def results(self, static: None, *arrays: Any) -> Sequence[Any]:
        return arrays[:1]


class _Gram(Routine):
    def define(self, static: None, *arrays: Array) -> Arrays:
        weights, *sides = arrays
        both = jnp.stack(sides).astype(weights.dtype)
        left, right = jnp.einsum("fik,sira->skfra", weights, both, precision=EXACT)
        return [jnp.einsum("kfra,kfrb->abk", left.conj(), right, precision=EXACT)]

    def results(self, static: None, *arrays: Any) -> Sequence[Any]:
        weights, n = arrays[0], arrays[1].shape[-1]
        return [jax.ShapeDtypeStruct((n, n, weights.shape[-1]), weights.dtype)]


_invert, _multiply, _gram = _Invert("invert_factors"), _Multiply("apply_factors"), _Gram("gram")
