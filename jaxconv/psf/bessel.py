"""Bessel functions of the orders 0, 1 and 2, which JAX lacks in a form that is stable."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import divide, is_traced

# Below this argument Bessel's integral is summed, and above it Hankel's series. With these counts
# both are good to 1e-11.
_SWITCH, _ANGLES, _TERMS = 20.0, 12, 12


def bessels(x: Any) -> tuple[Any, Any, Any]:
    """J₀(x), J₁(x) and J₂(x), for x ≥ 0."""
    if is_traced(x):
        return _traced(x)
    from scipy import special

    j0, j1 = special.j0(x), special.j1(x)
    return j0, j1, np.where(x > 0, 2 * j1 / np.where(x > 0, x, 1) - j0, 0)


def _hankel(order: int, x: Array) -> Array:
    ratios = [(4 * order**2 - (2 * k - 1) ** 2) / (8 * k) for k in range(1, _TERMS)]
    terms = np.cumprod([1.0, *ratios]) * (-1.0) ** (np.arange(_TERMS) // 2)
    even, odd = (jnp.polyval(terms[i::2][::-1].astype(x.dtype), x**-2) for i in (0, 1))
    phase = x - (2 * order + 1) * math.pi / 4
    return jnp.sqrt(2 / (math.pi * x)) * (even * jnp.cos(phase) - odd / x * jnp.sin(phase))


@jax.custom_jvp
@jax.jit
def _traced(x: Array) -> tuple[Array, Array, Array]:
    sines = np.sin((np.arange(_ANGLES) + 0.5) * np.pi / (2 * _ANGLES)).astype(x.dtype)
    sines = sines.reshape(-1, *[1] * x.ndim)
    near = jnp.cos(x[None] * sines).mean(0), (jnp.sin(x[None] * sines) * sines).mean(0)
    j0, j1 = (jnp.where(x < _SWITCH, near[n], _hankel(n, jnp.maximum(x, _SWITCH))) for n in (0, 1))
    return j0, j1, jnp.where(x > 0, divide(2 * j1, x) - j0, 0)


@_traced.defjvp
def _derivatives(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (x,), (dx,) = primals, tangents
    j0, j1, j2 = _traced(x)
    return (j0, j1, j2), (-j1 * dx, (j0 - j2) / 2 * dx, (j1 - divide(2 * j2, x)) * dx)
