"""Solves with a few dense matrices, which are inverted beforehand."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import EXACT, epsilon
from jaxconv.operators.interface import Map


def prepare_dense(matrices: Array, symmetric: bool = True) -> Map:
    """The solve with one vector for each real matrix. Symmetric ones are positive definite.

    Their inverse is kept as WᵀW, where W is the inverse of the Cholesky factor: in single
    precision the product itself would not stay positive definite.
    """

    def inverse(matrix: Array) -> Array:
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        if not symmetric:
            return jnp.linalg.inv(matrix)
        loading = 8 * epsilon(matrix) * jnp.abs(matrix).sum(1).max()
        factor = lax.linalg.cholesky(matrix + loading * identity, symmetrize_input=False)
        return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)

    inverses = lax.map(inverse, matrices)

    def solve(vectors: Array) -> Array:
        found = jnp.einsum(
            "eab,eb->ea", inverses, vectors.reshape(len(inverses), -1), precision=EXACT
        )
        if symmetric:
            found = jnp.einsum("ea,eab->eb", found, inverses, precision=EXACT)
        return found.reshape(vectors.shape)

    return solve
