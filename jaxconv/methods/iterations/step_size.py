"""The step size of a gradient method: one over the largest eigenvalue of AᴴWA."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxconv.core.arrays import divide, norm
from jaxconv.core.sharding import varying_alike
from jaxconv.methods.observation import Observation
from jaxconv.operators.blur import Blur

# Where a boundary repeats samples, the largest eigenvalue belongs to a corner. From a random start
# these steps find one that is 1.5 times the rest among 10⁷ samples, and a smaller one does no harm.
_POWER_STEPS = 20


def step_size(
    observation: Observation, normal: Callable[[Array], Array], is_plain: bool = True
) -> Array:
    """`normal` is AᴴWA or its reblurred form, or if not `is_plain` a preconditioned one."""
    A, b, weights = observation[:3]
    largest = (A.gain() ** 2 * (1 if weights is None else weights.max())).astype(b.real.dtype)
    if not (is_plain and _gain_is_bound(A)):

        def multiply(_: int, x: Array) -> Array:
            return normal(divide(x, norm(x)))

        start = jax.random.normal(jax.random.key(0), tuple(A.input_shape), b.dtype)
        last = jax.lax.fori_loop(0, _POWER_STEPS, multiply, varying_alike(start, b))
        largest = jnp.maximum(largest * is_plain, norm(last))
    return divide(1, largest)


def _gain_is_bound(A: object) -> bool:
    if not isinstance(A, Blur):
        return False
    mirrored = ("reflexive",) if "symmetric" in A.structure else ()
    return set(A.boundary) <= {"zero", "periodic", "unknown", *mirrored}
