"""A `Convolution` as an operator of Lineax or of SciPy."""

import math
from typing import Any

import jax
import numpy as np

from jaxconv.core.errors import require
from jaxconv.operators.convolution import Convolution


def as_lineax(A: Convolution) -> Any:
    """A `lineax.FunctionLinearOperator` that maps arrays of shape `A.input_shape` to A(x).

    >>> import lineax
    >>> operator = jc.as_lineax(jc.Convolution([2.0], (2,)))
    >>> print(lineax.linear_solve(operator, jax.numpy.array([2.0, 6.0])).value)
    [1. 3.]
    """
    lineax = require("lineax", "lineax", "as_lineax")
    return lineax.FunctionLinearOperator(A, jax.ShapeDtypeStruct(A.input_shape, A.psf.dtype))


def as_scipy(A: Convolution) -> Any:
    """A `scipy.sparse.linalg.LinearOperator` on `x.ravel()`, whose `rmatvec` is Aᴴ.

    >>> jc.as_scipy(jc.Convolution([1, 1], (2,), "unknown")) @ np.array([1, 2, 4])
    array([3., 6.], dtype=float32)
    """
    from scipy.sparse.linalg import LinearOperator

    return LinearOperator(
        (math.prod(A.shape), math.prod(A.input_shape)),
        matvec=lambda x: np.array(A(np.reshape(x, A.input_shape))).ravel(),
        rmatvec=lambda b: np.array(A.H(np.reshape(b, A.shape))).ravel(),
        dtype=A.psf.dtype,
    )
