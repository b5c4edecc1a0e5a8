"""Factorisations of batches of matrices that cannot hang a CPU.

jaxlib shares a batch among XLA's threads, and waits for them on one of those threads. Once as many
such calls run side by side as there are cores, they wait for ever (jaxlib 0.10). So on a CPU the
matrices of a batch, a user's `vmap` included, go to LAPACK one at a time.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxconv.core.arrays import EXACT
from jaxconv.core.devices import current_device

Result = TypeVar("Result")


def for_each_matrix(function: Callable[[Array], Result], matrices: Array) -> Result:
    """Map a function of one matrix over the leading axes. The result has no derivative."""
    if current_device().platform == "cpu":
        function = jax.custom_batching.sequential_vmap(function)
    for _ in matrices.shape[2:]:
        function = jax.vmap(function)
    return function(matrices)


@jax.custom_jvp
def inverse(matrices: Array) -> Array:
    return for_each_matrix(jnp.linalg.inv, matrices)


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
