"""`LinearOperator`: what every solver may ask of an operator."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    Shape,
    as_float,
    divide,
    half_dtype,
    is_inexact,
    norm,
    with_precision,
)
from jaxconv.core.errors import InputError
from jaxconv.core.pytrees import Pytree
from jaxconv.core.sharding import over_batch, varying_alike
from jaxconv.kernels.symbol import Grid

Map = Callable[[Array], Array]
Operator = TypeVar("Operator", bound="LinearOperator")
_MAX_DENSE = 2**28  # Entries of the identity from which `to_dense` starts.
# A power iteration approaches ‖A‖ from below. From a random start, these steps come within this
# factor of it unless the start is almost orthogonal to the top of the spectrum.
_POWER_STEPS = 30
_POWER_MARGIN = 1.15


class LinearOperator(Pytree):
    """A linear map from arrays of `input_shape` to arrays of `shape`. Leading axes are a batch.

    To make your own, subclass it: set `shape` and `input_shape`, and write `__call__` for one
    array, in JAX. The transpose, batches and the algebra (`A @ B`, `A + B`, `A - B`, `2 * A`)
    follow. Attributes that hold arrays or floats are the pytree's leaves, so they get gradients,
    and new values of them do not recompile. Do not change an operator once it is made.

    The other methods have defaults that are right for any operator. Override them for speed.

    >>> class Weighted(jc.LinearOperator):
    ...     def __init__(self, weights):
    ...         self.weights = jax.numpy.asarray(weights)
    ...         self.shape = self.input_shape = self.weights.shape
    ...     def __call__(self, x):
    ...         return self.weights * x
    >>> A = Weighted([1.0, 2.0])
    >>> print(A.T([3, 3]), jc.tikhonov(A, [2, 5], 1).x.round(4))
    [3. 6.] [1. 2.]
    """

    shape: Shape
    input_shape: Shape
    __array_ufunc__ = None  # So that NumPy leaves `number * A` to us.

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """A subclass's `__call__` becomes its `apply`, and so gains the checks and batches."""
        super().__init_subclass__(**kwargs)
        if "__call__" in vars(cls) and cls.apply is LinearOperator.apply:
            cls.apply = cls.__call__  # type: ignore[method-assign]
            del cls.__call__

    def __call__(self, x: ArrayLike) -> Array:
        y = _applied(self, conform(x, self.input_shape, "x"))
        return y if (half := half_dtype(x)) is None or y.dtype.kind == "c" else y.astype(half)

    def apply(self, x: Array) -> Array:
        """A x, for one array and with no checks."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__.")

    def apply_transpose(self, y: Array) -> Array:
        """Aᵀ y, for one array and with no checks."""
        x = varying_alike(jnp.zeros(self.input_shape, y.dtype), y)
        return jax.linear_transpose(self.prepare(y.dtype), x)(y)[0]

    def prepare(self, dtype: np.dtype, transposed: bool = False) -> Map:
        """A or Aᵀ as a function of batches of this dtype. A loop asks for it once, beforehand."""
        one = self.apply_transpose if transposed else self.apply
        shapes = tuple(self.input_shape), tuple(self.shape)
        given, wanted = shapes[::-1] if transposed else shapes

        def checked(x: Array) -> Array:
            y = one(x)
            if y.shape != wanted:
                raise InputError(
                    f"{type(self).__name__} gave an array of shape {y.shape}, but declares "
                    f"{wanted}. Correct its shape or input_shape."
                )
            return y.astype(dtype)

        def batched(x: Array) -> Array:
            function = checked
            for _ in range(x.ndim - len(given)):
                function = jax.vmap(function)
            return function(x)

        return batched

    @property
    def T(self) -> "LinearOperator":
        """The exact transpose. It does not conjugate."""
        return _algebra().Transposed(self)

    @property
    def H(self) -> "LinearOperator":
        """The adjoint: the conjugate transpose."""
        return _algebra().Conjugate(self.T) if self.is_complex else self.T

    def __matmul__(self, other: "LinearOperator") -> "LinearOperator":
        if not isinstance(other, LinearOperator):
            raise InputError("A @ B composes two operators. To apply one to an array, call A(x).")
        return _algebra().Product(self, other)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return _algebra().Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other if isinstance(other, LinearOperator) else NotImplemented

    def __mul__(self, factor: ArrayLike) -> "LinearOperator":
        if isinstance(factor, LinearOperator) or np.ndim(factor):
            raise InputError("An operator can be multiplied by one number. To compose, use A @ B.")
        return self.scaled(as_float(factor, "The factor"))

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "LinearOperator":
        return self * (1 / divisor)  # type: ignore[operator]

    def __neg__(self) -> "LinearOperator":
        return self * -1

    def scaled(self, factor: Array) -> "LinearOperator":
        """factor · A."""
        return _algebra().Scaled(self, factor)

    def crop(self, x: ArrayLike) -> Array:
        """The part of x that the data shows, without margins that only blur into it."""
        return conform(x, self.input_shape, "x")

    def to_dense(self) -> Array:
        """The matrix that acts on `x.ravel()`, in row-major order."""
        rows, columns = math.prod(self.shape), math.prod(self.input_shape)
        if columns * max(rows, columns) > _MAX_DENSE:
            raise InputError(f"A {rows}×{columns} matrix is too large. Apply A(x) instead.")
        return _dense(self)

    def norm_bound(self) -> Array:
        """A number no less than ‖A‖₂. By default, a power iteration's estimate and a margin."""
        forward, back = self.prepare(self.dtype), self.H.prepare(self.dtype)

        def step(x: Array, _: None) -> tuple[Array, Array]:
            y = forward(x)
            x = back(divide(y, norm(y)))
            return divide(x, norm(x)), norm(x)

        start = jax.random.normal(jax.random.key(0), tuple(self.input_shape), self.dtype)
        lengths = lax.scan(step, varying_alike(start, self), length=_POWER_STEPS)[1]
        return _POWER_MARGIN * lengths[-1]

    def gain(self) -> Array:
        """Roughly ‖A‖₂. Solvers scale their problem by it, which changes only their speed."""
        return self.norm_bound()

    def power_spectrum(self, grids: Sequence[Grid]) -> Array:
        """Roughly the eigenvalues of AᴴA at these frequencies of x, to precondition with."""
        return (self.gain() ** 2).reshape((1,) * len(grids))

    def why_negative(self) -> str | None:
        """Why the matrix is known to have a negative entry, if it is."""
        return None

    @property
    def boundary(self) -> tuple[str, ...]:
        """How x goes on past each of its axes. Penalties and priors wrap along periodic ones."""
        return ("unknown",) * len(self.input_shape)

    @property
    def scene_axes(self) -> Shape:
        """The axes of x along which priors compare neighbours. The others hold channels."""
        return tuple(range(len(self.input_shape)))

    @property
    def keeps_grid(self) -> bool:
        """Whether A x is sampled as x is, so that a frequency means the same in both."""
        return False

    @property
    def dtype(self) -> np.dtype:
        """The type of the matrix's entries."""
        leaves = [leaf for leaf in jax.tree.leaves(self) if is_inexact(leaf)]
        real = np.finfo(jnp.result_type(*leaves or [float], np.float32 if leaves else float)).dtype
        return np.result_type(real, np.complex64) if self.is_complex else real

    @property
    def is_complex(self) -> bool:
        """Whether real x can give complex A x."""
        x = jax.ShapeDtypeStruct(tuple(self.input_shape), jax.dtypes.canonicalize_dtype(float))
        return jnp.iscomplexobj(jax.eval_shape(lambda x: self.apply(x), x))


def conform(x: Any, shape: Sequence[int], name: str) -> Array:
    """`x` as floats, checked to end in `shape`."""
    x, shape = as_float(x, name), tuple(shape)
    if x.shape[x.ndim - len(shape) :] != shape:
        raise InputError(
            f"{name} has shape {x.shape}, but the operator needs one that ends in {shape}. "
            "Put batch and colour axes first, or build the operator for this shape."
        )
    return x


def check_operator(A: Any) -> None:
    if not isinstance(A, LinearOperator):
        raise InputError(
            f"Expected an operator, not {type(A).__name__}. Make one with Convolution(psf, shape) "
            "or linear_operator(function, input_shape)."
        )
    if not (hasattr(A, "shape") and hasattr(A, "input_shape")):
        raise InputError(f"{type(A).__name__} must set shape and input_shape.")


def promote(A: Operator, x: Array) -> tuple[Operator, Array]:
    """Give the operator the data's precision, and make the data complex if the operator is."""
    A = with_precision(A, x)
    return A, x.astype(np.result_type(x.dtype, np.complex64)) if A.is_complex else x


@jax.jit
def _applied(A: LinearOperator, x: Array) -> Array:
    def apply(A: LinearOperator, x: Array, _: None) -> Array:
        A, x = promote(A, x)
        return A.prepare(x.dtype)(x)

    return over_batch(apply, A, x, None, len(A.input_shape))


@jax.jit
def _dense(A: LinearOperator) -> Array:
    columns = math.prod(A.input_shape)
    units = jnp.eye(columns, dtype=A.dtype).reshape(columns, *A.input_shape)
    return A(units).reshape(columns, -1).T


def _algebra() -> Any:
    """Its classes derive from `LinearOperator`, so it loads on first use."""
    from jaxconv.operators import algebra

    return algebra
