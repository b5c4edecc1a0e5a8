"""Any of our operators as an operator of Lineax or of SciPy."""

import math
from typing import Any

import jax
import numpy as np

from jaxconv.core.errors import require
from jaxconv.operators.base import LinearOperator, check_operator


def as_lineax(A: LinearOperator) -> Any:
    """A `lineax.FunctionLinearOperator` that maps arrays of shape `A.input_shape` to A(x).

    Args:
        A: Any operator. Its leaves get gradients through Lineax's solves.

    >>> import lineax
    >>> operator = jc.as_lineax(jc.Convolution([2.0], (2,)))
    >>> print(lineax.linear_solve(operator, jax.numpy.array([2.0, 6.0])).value)
    [1. 3.]
    """
    lineax = require("lineax", "lineax", "as_lineax")
    check_operator(A)
    scene = jax.ShapeDtypeStruct(tuple(A.input_shape), A.dtype)
    return lineax.FunctionLinearOperator(A, scene)


def as_scipy(A: LinearOperator) -> Any:
    """A `scipy.sparse.linalg.LinearOperator` on `x.ravel()`, whose `rmatvec` is Aᴴ.

    Args:
        A: Any operator.

    >>> jc.as_scipy(jc.Convolution([1, 1], (2,), "unknown")) @ np.array([1, 2, 4])
    array([3., 6.], dtype=float32)
    """
    from scipy.sparse.linalg import LinearOperator as ScipyOperator

    check_operator(A)
    return ScipyOperator(
        (math.prod(A.shape), math.prod(A.input_shape)),
        matvec=lambda x: np.array(A(np.reshape(x, A.input_shape))).ravel(),
        rmatvec=lambda b: np.array(A.H(np.reshape(b, A.shape))).ravel(),
        dtype=A.dtype,
    )
