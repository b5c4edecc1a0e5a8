"""The power iteration."""

from jax import Array

from jaxconv.core.arrays import divide, norm
from jaxconv.core.implicit import repeat
from jaxconv.krylov.conjugate import Linear

_STEPS = 20


def top_eigenvalue(matrix: Linear, start: Array) -> Array:
    """Its size, which the steps near from below. So a bound needs a margin on top."""
    return norm(repeat(lambda v: matrix(divide(v, norm(v))), start, _STEPS))
