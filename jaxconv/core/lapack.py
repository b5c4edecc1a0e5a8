"""Factorisations of batches of matrices that cannot hang a CPU.

jaxlib shares a batch among XLA's threads, and waits for them on one of those threads. Once as many
such calls run side by side as there are cores, they wait for ever (jaxlib 0.10). So on a CPU the
matrices of a batch, a user's `vmap` included, go to LAPACK one at a time.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

from jaxconv.core.devices import current_device

Result = TypeVar("Result")


def for_each_matrix(function: Callable[[Array], Result], matrices: Array) -> Result:
    """Map a function of one matrix over the leading axes. The result has no derivative."""
    if current_device().platform == "cpu":
        function = jax.custom_batching.sequential_vmap(function)
    for _ in matrices.shape[2:]:
        function = jax.vmap(function)
    return function(matrices)
