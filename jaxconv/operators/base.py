"""`LinearOperator`, and its algebra: transposes, multiples, sums and products."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    Shape,
    abs2,
    as_float,
    divide,
    epsilon,
    half_dtype,
    is_traced,
    with_precision,
)
from jaxconv.core.errors import InputError
from jaxconv.core.sharding import over_batch
from jaxconv.kernels.symbol import Grid
from jaxconv.operators.interface import Embedding, LinearMap, Map
from jaxconv.operators.solves.circulant import circulant_inverse
from jaxconv.operators.solves.equations import NormalEquations, Plan, Solver
from jaxconv.operators.solves.iterative import iterative_solver
from jaxconv.operators.tiles import Slices, parse_slices, tile_shape

Operator = TypeVar("Operator", bound="LinearOperator")
_MAX_DENSE = 2**28  # Entries of the identity from which `to_dense` starts.
_immutable = dataclasses.dataclass(frozen=True, eq=False)


class LinearOperator(LinearMap):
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

    __array_ufunc__ = None  # So that NumPy leaves `number * A` to us.

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """A subclass's `__call__` becomes its `apply`, and so gains the checks and batches."""
        super().__init_subclass__(**kwargs)
        if "__call__" in vars(cls) and cls.apply is LinearOperator.apply:
            cls.apply = cls.__call__  # type: ignore[method-assign,assignment]
            del cls.__call__

    def __call__(self, x: ArrayLike) -> Array:
        scene = conform(x, self.input_shape, "x")
        y = _applied(self.as_of_now(scene.dtype, to_solve=False), scene)
        return y if (half := half_dtype(x)) is None or y.dtype.kind == "c" else y.astype(half)

    @property
    def T(self) -> "LinearOperator":
        """The exact transpose. It does not conjugate."""
        return Transposed(self)

    @property
    def H(self) -> "LinearOperator":
        """The adjoint: the conjugate transpose."""
        return Conjugate(self.T) if self.is_complex else self.T

    def __matmul__(self, other: "LinearOperator") -> "LinearOperator":
        if not isinstance(other, LinearOperator):
            raise InputError("A @ B composes two operators. To apply one to an array, call A(x).")
        return Product(self, other)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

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
        return Scaled(self, factor)

    def crop(self, x: ArrayLike) -> Array:
        """The part of x that the data shows, without margins that only blur into it."""
        return conform(x, self.input_shape, "x")

    def window(self, slices: Slices) -> "LinearOperator":
        """The operator of the tile `b[..., *slices]`, whose `crop(x)` lines up with that tile.

        An axis that is cut gets the unknown boundary. `deblur` needs this to work in tiles.

        >>> tile = jc.Convolution(np.ones((3, 3)), (8, 8)).window((slice(2, 6), slice(None)))
        >>> tile.shape, tile.input_shape, tile.boundary
        ((4, 8), (6, 8), ('unknown', 'reflexive'))
        """
        if tile_shape(parse_slices(slices, tuple(self.shape))) == tuple(self.shape):
            return self
        raise InputError(
            f"{type(self).__name__} cannot be cut into tiles, as it has no window(slices). "
            "Give it one, or allow enough memory to solve the whole."
        )

    def normal_solver(self, equations: NormalEquations) -> Solver:
        """A function `solve(b, pull, x0)` for (AᴴWA + R) x = AᴴWb + pull. By default, CG.

        `tikhonov`, `prox` and ADMM call this once, and its result as often as they need. `pull`
        and the start `x0` may be None, and the arrays may have batch axes. `solve` returns x, or
        a `Solution`. Override it for the equations that you can solve faster:

        >>> class Doubling(jc.LinearOperator):
        ...     shape = input_shape = (2,)
        ...     def __call__(self, x):
        ...         return 2 * x
        ...     def normal_solver(self, equations):
        ...         if (lam := equations.ridge) is None:
        ...             return super().normal_solver(equations)
        ...         return lambda b, pull, x0: equations.right_side(self, b, pull) / (4 + lam)
        >>> found = jc.tikhonov(Doubling(), [5, 10], 1)
        >>> print(found.x, found.iterations)
        [2. 4.] 0
        """
        back = self.prepare_adjoint(equations.dtype)
        return iterative_solver(self, equations, back, self.approximate_inverse)

    def approximate_inverse(self, equations: NormalEquations) -> Map:
        """Roughly (AᴴA + R)⁻¹, Hermitian and positive, which preconditions the default solve."""
        return circulant_inverse(self, equations.penalties, equations.dtype)

    def embedding(self, dtype: np.dtype, sizes: Shape | None = None) -> Embedding | None:
        """A grid that diagonalises it, if there is one. `sizes` asks for this periodic grid."""
        return None

    def plan(self, power: int, strategy: str | None, basis: str, direct: bool) -> Plan:
        """Resolve a solve's defaults, and pick its route. With `direct`, Krylov is no option."""
        if direct or basis != "auto":
            raise no_diagonal_form(self, "A spectral filter" if direct else f"basis={basis!r}")
        if strategy not in (None, "transpose"):
            self.reblurring()
        return Plan("transpose", power, "krylov")

    def reblurring(self) -> "LinearOperator":
        """The conjugate of the flipped operator, which reblurring puts in the adjoint's place."""
        raise InputError(
            f"Reblurring flips a PSF, so it needs a single Convolution, not {type(self).__name__}. "
            "Leave out the strategy."
        )

    def to_dense(self) -> Array:
        """The matrix that acts on `x.ravel()`, in row-major order."""
        rows, columns = math.prod(self.shape), math.prod(self.input_shape)
        if columns * max(rows, columns) > _MAX_DENSE:
            raise InputError(f"A {rows}×{columns} matrix is too large. Apply A(x) instead.")
        return _dense(self.as_of_now(self.dtype, to_solve=False))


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


def no_diagonal_form(A: LinearOperator, what: str) -> InputError:
    return InputError(
        f"{what} needs a diagonal form, which only a single Convolution has, not "
        f"{type(A).__name__}. Use tikhonov, cgls or minimize, which take any operator."
    )


def promote(A: Operator, x: Array) -> tuple[Operator, Array]:
    """The operator as of now, in the data's precision, and the data complex if the operator is."""
    A = with_precision(A.as_of_now(x.dtype), x)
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


class Combination(LinearOperator):
    """An operator that is made of `parts`. By default it treats x as the first of them does."""

    @property
    def parts(self) -> Sequence[LinearOperator]:
        raise NotImplementedError

    def apply(self, x: Array) -> Array:
        return self.prepare(x.dtype)(x)

    def apply_transpose(self, y: Array) -> Array:
        return self.prepare(y.dtype, transposed=True)(y)

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return tuple(self.parts[0].shape)

    @property
    def input_shape(self) -> Shape:  # type: ignore[override]
        return tuple(self.parts[0].input_shape)

    def crop(self, x: ArrayLike) -> Array:
        return self.parts[0].crop(x)

    def norm_bound(self) -> Array:
        return self.combine_norms([part.norm_bound() for part in self.parts])

    def gain(self) -> Array:
        return self.combine_norms([part.gain() for part in self.parts])

    def combine_norms(self, norms: list[Array]) -> Array:
        """A bound on the norm of the whole, from bounds on those of the parts."""
        return norms[0]

    @property
    def has_real_scene(self) -> bool:
        return all(part.has_real_scene for part in self.parts)

    def why_negative(self) -> str | None:
        return next(filter(None, (part.why_negative() for part in self.parts)), None)

    @property
    def boundary(self) -> tuple[str, ...]:
        by_axis = zip(*(part.boundary for part in self.parts), strict=True)
        return tuple(names[0] if len(set(names)) == 1 else "unknown" for names in by_axis)

    @property
    def scene_axes(self) -> Shape:
        return self.parts[0].scene_axes

    @property
    def keeps_grid(self) -> bool:
        return all(part.keeps_grid for part in self.parts)

    @property
    def is_complex(self) -> bool:
        return any(part.is_complex for part in self.parts)


@_immutable
class Transposed(Combination):
    """Aᵀ."""

    operator: LinearOperator

    @property
    def parts(self) -> Sequence[LinearOperator]:
        return (self.operator,)

    @property
    def T(self) -> LinearOperator:
        return self.operator

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return tuple(self.operator.input_shape)

    @property
    def input_shape(self) -> Shape:  # type: ignore[override]
        return tuple(self.operator.shape)

    def prepare(self, dtype: np.dtype, transposed: bool = False) -> Map:
        return self.operator.prepare(dtype, not transposed)

    @property
    def has_real_scene(self) -> bool:
        return False

    def to_dense(self) -> Array:
        return self.operator.to_dense().T

    def crop(self, x: ArrayLike) -> Array:
        return LinearOperator.crop(self, x)

    def power_spectrum(self, grids: Sequence[Grid]) -> Array:
        if self.keeps_grid and not self.is_complex:
            return self.operator.power_spectrum(grids)
        return super().power_spectrum(grids)

    @property
    def boundary(self) -> tuple[str, ...]:
        names = self.operator.boundary if self.keeps_grid else [""] * len(self.input_shape)
        return tuple(name if name == "periodic" else "unknown" for name in names)

    @property
    def scene_axes(self) -> Shape:
        return self.operator.scene_axes if self.keeps_grid else tuple(range(len(self.input_shape)))


@_immutable
class Conjugate(Combination):
    """A with each entry conjugated."""

    operator: LinearOperator

    @property
    def parts(self) -> Sequence[LinearOperator]:
        return (self.operator,)

    def prepare(self, dtype: np.dtype, transposed: bool = False) -> Map:
        function = self.operator.prepare(dtype, transposed)
        return lambda x: function(x.conj()).conj()


@_immutable
class Scaled(Combination):
    """factor · A."""

    operator: LinearOperator
    factor: Array

    @property
    def parts(self) -> Sequence[LinearOperator]:
        return (self.operator,)

    def prepare(self, dtype: np.dtype, transposed: bool = False) -> Map:
        function = self.operator.prepare(dtype, transposed)
        return lambda x: self.factor.astype(dtype) * function(x)

    def window(self, slices: Slices) -> LinearOperator:
        return Scaled(self.operator.window(slices), self.factor)

    def normal_solver(self, equations: NormalEquations) -> Solver:
        """The operator's own, of the equations over |factor|².

        A factor of 0 leaves only R. So it divides by a number that makes AᴴA negligible beside R.
        """

        def negligible() -> Array:
            weight = sum(jnp.max(term.weight) for term in equations.penalties)
            small = weight * divide(epsilon(power), self.operator.gain()) ** 2
            return jax.lax.stop_gradient(jnp.where(small > 0, small, 1).astype(power.dtype))

        power = abs2(self.factor)
        divisor = jax.lax.cond(power > 0, lambda: power, negligible)
        solve = self.operator.normal_solver(equations.divided(divisor))
        over = self.factor.conj() / divisor
        return lambda b, pull, x0: solve(b * over, None if pull is None else pull / divisor, x0)

    def embedding(self, dtype: np.dtype, sizes: Shape | None = None) -> Embedding | None:
        grid = self.operator.embedding(dtype, sizes)
        return grid and grid._replace(
            values=tuple(self.factor * values for values in grid.values),
            guesses=tuple(divide(guess, self.factor) for guess in grid.guesses),
        )

    def combine_norms(self, norms: list[Array]) -> Array:
        return jnp.abs(self.factor) * norms[0]

    def power_spectrum(self, grids: Sequence[Grid]) -> Array:
        return jnp.abs(self.factor) ** 2 * self.operator.power_spectrum(grids)

    def why_negative(self) -> str | None:
        if not is_traced(self.factor) and np.asarray(self.factor).real < 0:
            return "the operator has a negative factor"
        return super().why_negative()

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.factor) or self.operator.is_complex


def check_alike(operators: Sequence[LinearOperator], what: str) -> None:
    for operator in operators:
        check_operator(operator)
    kinds = dict.fromkeys(f"{tuple(A.input_shape)} to {tuple(A.shape)}" for A in operators)
    if len(kinds) > 1:
        raise InputError(
            f"The operators of a {what} must map the same shapes, but these map "
            f"{', and '.join(kinds)}. Under the unknown boundary, pad the PSFs to one size."
        )


@_immutable
class Sum(Combination):
    """A + B."""

    first: LinearOperator
    second: LinearOperator

    def __post_init__(self) -> None:
        check_alike(self.parts, "sum")

    @property
    def parts(self) -> Sequence[LinearOperator]:
        return self.first, self.second

    def prepare(self, dtype: np.dtype, transposed: bool = False) -> Map:
        first, second = (part.prepare(dtype, transposed) for part in self.parts)
        return lambda x: first(x) + second(x)

    def window(self, slices: Slices) -> LinearOperator:
        return Sum(self.first.window(slices), self.second.window(slices))

    def combine_norms(self, norms: list[Array]) -> Array:
        return norms[0] + norms[1]

    def power_spectrum(self, grids: Sequence[Grid]) -> Array:
        first, second = (jnp.sqrt(part.power_spectrum(grids)) for part in self.parts)
        return (first + second) ** 2


@_immutable
class Product(Combination):
    """A @ B: x ↦ A(B(x)). Leading axes that B adds are a batch to A."""

    outer: LinearOperator
    inner: LinearOperator

    def __post_init__(self) -> None:
        given, taken = tuple(self.inner.shape), tuple(self.outer.input_shape)
        if given[len(given) - len(taken) :] != taken:
            raise InputError(
                f"In A @ B, B gives arrays of shape {given}, but A takes {taken}. "
                "Build A for B.shape."
            )

    @property
    def parts(self) -> Sequence[LinearOperator]:
        return self.inner, self.outer

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        extra = len(self.inner.shape) - len(self.outer.input_shape)
        return (*self.inner.shape[:extra], *self.outer.shape)

    def prepare(self, dtype: np.dtype, transposed: bool = False) -> Map:
        inner, outer = (part.prepare(dtype, transposed) for part in self.parts)
        return (lambda y: inner(outer(y))) if transposed else lambda x: outer(inner(x))

    def crop(self, x: ArrayLike) -> Array:
        x = self.inner.crop(x)
        return self.outer.crop(x) if self.inner.keeps_grid else x

    def combine_norms(self, norms: list[Array]) -> Array:
        return norms[0] * norms[1]

    def power_spectrum(self, grids: Sequence[Grid]) -> Array:
        comparable = self.inner.keeps_grid and len(self.outer.input_shape) == len(grids)
        outer = self.outer.power_spectrum(grids) if comparable else self.outer.gain() ** 2
        return outer * self.inner.power_spectrum(grids)

    @property
    def boundary(self) -> tuple[str, ...]:
        return self.inner.boundary

    @property
    def has_real_scene(self) -> bool:
        return self.inner.has_real_scene or (
            self.outer.has_real_scene and not self.inner.is_complex
        )
