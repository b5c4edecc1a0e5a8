"""Inverses and determinants of dense matrices, and solves with a few that are inverted first."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import EXACT, epsilon, pad
from jaxconv.core.lapack import for_each_matrix
from jaxconv.kernels.native import library
from jaxconv.kernels.primitive import Arrays, Routine

_MOST_ROWS = 512  # Past this a matrix leaves the cache, and LAPACK inverts it sooner.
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
    [factors] = _factor(
        None, matrices + loading[:, None, None] * jnp.eye(n, dtype=loading.dtype)[None]
    )

    def solve(vectors: Array) -> Array:
        [found] = _multiply(None, pad(vectors.reshape(count, n), [(0, -n % _VECTOR)]), factors)
        return found[:, :n].reshape(vectors.shape)

    return solve


@jax.custom_jvp
def inverse(matrices: Array) -> Array:
    """Of each matrix on the last two axes."""
    return _inverse(None, matrices)[0]


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = inverse(*primals)
    return found, -jnp.matmul(found, jnp.matmul(*tangents, found, precision=EXACT), precision=EXACT)


@jax.custom_jvp
def log_abs_determinant(matrices: Array) -> Array:
    """By LU, which unlike Cholesky survives a pivot that rounding has lost."""
    return for_each_matrix(lambda matrix: jnp.linalg.slogdet(matrix)[1], matrices)


@log_abs_determinant.defjvp
def _determinant_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    products = inverse(*primals).mT * tangents[0]
    return log_abs_determinant(*primals), products.real.sum((-2, -1))


class _Inverse(Routine):
    def define(self, static: None, *arrays: Array) -> Arrays:
        return [for_each_matrix(jnp.linalg.inv, *arrays)]

    def native(self, static: None, *arrays: Array) -> Arrays | None:
        """A complex matrix goes as a real one of twice the size."""
        [a], n = arrays, arrays[0].shape[-1]
        if n > _MOST_ROWS:
            return None
        is_complex = jnp.iscomplexobj(a)
        a = jnp.block([[a.real, -a.imag], [a.imag, a.real]]) if is_complex else a
        [found] = library.call(self.name, [a], a, plan=[])
        return [lax.complex(found[..., :n, :n], found[..., n:, :n]) if is_complex else found]

    def results(self, static: None, *arrays: Any) -> Sequence[Any]:
        return arrays


class _Factor(Routine):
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


_factor, _multiply = _Factor("invert_dense"), _Multiply("apply_dense")
_inverse = _Inverse("invert_general")
