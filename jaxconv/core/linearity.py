"""A user's linear function: the check that it is one, and its use on complex arrays."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import is_traced
from jaxconv.core.errors import InputError

_REMEDY = "Remove any constant term, and any product, abs or maximum of x."


def check_linear(function: Callable[[Array], Array], x: jax.ShapeDtypeStruct, name: str) -> None:
    try:
        jax.eval_shape(jax.linear_transpose(function, x), jax.eval_shape(lambda x: function(x), x))
    except (NotImplementedError, AssertionError, TypeError, ValueError) as error:
        raise InputError(f"{name} is not linear: JAX cannot transpose it. {_REMEDY}") from error
    at_zero = function(jnp.zeros(x.shape, x.dtype))
    if not is_traced(at_zero) and np.asarray(at_zero).any():
        raise InputError(f"{name} is not linear: it does not take 0 to 0. {_REMEDY}")


def by_parts(function: Callable[[Array], Array], x: Array) -> Array:
    """Apply a linear function of real arrays to a real or a complex one."""
    if not jnp.iscomplexobj(x):
        return function(x)
    return function(x.real).astype(x.dtype) + 1j * function(x.imag).astype(x.dtype)
