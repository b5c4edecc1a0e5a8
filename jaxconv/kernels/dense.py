"""Solves with a few dense real matrices, which are inverted beforehand."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import epsilon, pad
from jaxconv.core.lapack import for_each_matrix, inverse
from jaxconv.kernels.primitive import Arrays, Routine

_VECTOR = 16  # Rows are padded to a multiple of the widest vector.


def prepare_dense(matrices: Array, symmetric: bool = True) -> Callable[[Array], Array]:
    """The solve with one vector for each matrix. Symmetric ones are positive definite.

    Their inverse is kept as WᵀW, where W is the inverse of the Cholesky factor: in single
    precision the product itself would not stay positive definite.
    """
    count, n = matrices.shape[:2]
    if not symmetric:
        inverses = inverse(matrices)
        return lambda v: (inverses * v.reshape(count, 1, n)).sum(-1).reshape(v.shape)
    loading = 8 * epsilon(matrices) * jnp.abs(matrices).sum(2).max(1)
    [factors] = _invert(
        None, matrices + loading[:, None, None] * jnp.eye(n, dtype=loading.dtype)[None]
    )

    def solve(vectors: Array) -> Array:
        [found] = _multiply(None, pad(vectors.reshape(count, n), [(0, -n % _VECTOR)]), factors)
        return found[:, :n].reshape(vectors.shape)

    return solve


class _Invert(Routine):
    def define(self, static: None, *arrays: Array) -> Arrays:
        def of_one(matrix: Array) -> Array:
            factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
            identity = jnp.eye(len(matrix), dtype=matrix.dtype)
            return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)

        return [pad(for_each_matrix(of_one, *arrays), [(0, -arrays[0].shape[-1] % _VECTOR)])]

    def results(self, static: None, *arrays: Any) -> Sequence[Any]:
        count, n, _ = arrays[0].shape
        return [jax.ShapeDtypeStruct((count, n, n + -n % _VECTOR), arrays[0].dtype)]


class _Multiply(Routine):
    def define(self, static: None, *arrays: Array) -> Arrays:
        vectors, factors = arrays
        return [(factors * (factors * vectors[:, None]).sum(2, keepdims=True)).sum(1)]

    def results(self, static: None, *arrays: Any) -> Sequence[Any]:
        return arrays[:1]


_invert, _multiply = _Invert("invert_dense"), _Multiply("apply_dense")
