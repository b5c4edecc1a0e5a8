"""`linear_operator`: any linear JAX function as an operator."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape, as_shape, is_traced
from jaxconv.core.errors import InputError
from jaxconv.operators.base import LinearOperator


@dataclasses.dataclass(frozen=True, eq=False)
class FunctionOperator(LinearOperator):
    function: jax.tree_util.Partial
    input_shape: Shape
    shape: Shape

    def apply(self, x: Array) -> Array:
        return self.function(x)


def linear_operator(
    f: Callable[..., Array], input_shape: int | Sequence[int], params: Any = None
) -> LinearOperator:
    """The operator x ↦ f(x), or x ↦ f(params, x). JAX derives its transpose.

    Args:
        f: A linear function of one array, written in JAX. Code is compiled once for each function
            object, so define it once, and put what changes in `params`.
        input_shape: The shape of x, without batch axes.
        params: A pytree of arrays. They become the operator's leaves.

    Returns:
        An operator whose `shape` is that of f(x).

    >>> A = jc.linear_operator(jax.numpy.cumsum, 3)
    >>> print(A([1, 2, 3]), A.T([1, 2, 3]))
    [1. 3. 6.] [6. 5. 3.]
    """
    if not callable(f):
        raise InputError(f"linear_operator needs a function, not {type(f).__name__}.")
    if not isinstance(f, jax.tree_util.Partial):
        f = jax.tree_util.Partial(f)
    if params is not None:
        f = jax.tree_util.Partial(f.func, *f.args, params, **f.keywords)
    shape = as_shape(input_shape, "input_shape")
    x = jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))
    try:
        y = jax.eval_shape(functools.partial(f), x)
    except jax.errors.JAXTypeError as error:
        raise InputError("JAX cannot trace f. Write it with jax.numpy, not numpy.") from error
    if not isinstance(y, jax.ShapeDtypeStruct) or not y.shape:
        raise InputError("f must return one array, with at least one axis.")
    A = FunctionOperator(f, shape, y.shape)
    _check_linear(A, y)
    return A


def _check_linear(A: FunctionOperator, y: jax.ShapeDtypeStruct) -> None:
    remedy = "Remove any constant term, and any product, abs or maximum of x."
    try:
        jax.eval_shape(lambda y: A.apply_transpose(y), y)
    except (NotImplementedError, AssertionError, TypeError, ValueError) as error:
        raise InputError(f"f is not linear: JAX cannot transpose it. {remedy}") from error
    at_zero = A.apply(jnp.zeros(A.input_shape, y.dtype))
    if not is_traced(at_zero) and np.asarray(at_zero).any():
        raise InputError(f"f is not linear: f(0) is not 0. {remedy}")
