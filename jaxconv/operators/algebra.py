"""Operators made of operators: transposes, multiples, sums, products and stacks."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import Shape, is_traced
from jaxconv.core.errors import InputError
from jaxconv.kernels.symbol import Grid
from jaxconv.operators.base import LinearOperator, Map, check_operator

_immutable = dataclasses.dataclass(frozen=True, eq=False)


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


def _check_alike(operators: Sequence[LinearOperator], what: str) -> None:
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
        _check_alike(self.parts, "sum")

    @property
    def parts(self) -> Sequence[LinearOperator]:
        return self.first, self.second

    def prepare(self, dtype: np.dtype, transposed: bool = False) -> Map:
        first, second = (part.prepare(dtype, transposed) for part in self.parts)
        return lambda x: first(x) + second(x)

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


@_immutable
class Stacked(Combination):
    """x ↦ [A₁ x, A₂ x, …], along a new first axis."""

    operators: tuple[LinearOperator, ...]

    @property
    def parts(self) -> Sequence[LinearOperator]:
        return self.operators

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return (len(self.operators), *self.operators[0].shape)

    def prepare(self, dtype: np.dtype, transposed: bool = False) -> Map:
        functions = [part.prepare(dtype, transposed) for part in self.operators]
        axis = -len(self.shape)

        def gather(y: Array) -> Array:
            frames = zip(functions, jnp.unstack(y, axis=axis), strict=True)
            return functools.reduce(jnp.add, [function(frame) for function, frame in frames])

        return gather if transposed else lambda x: jnp.stack([f(x) for f in functions], axis)

    def combine_norms(self, norms: list[Array]) -> Array:
        return jnp.linalg.norm(jnp.stack(norms))

    def power_spectrum(self, grids: Sequence[Grid]) -> Array:
        return functools.reduce(jnp.add, [part.power_spectrum(grids) for part in self.operators])

    @property
    def keeps_grid(self) -> bool:
        return False


def stack(operators: Iterable[LinearOperator]) -> LinearOperator:
    """Several frames of one scene: x ↦ [A₁ x, A₂ x, …], along a new first axis.

    Args:
        operators: One for each frame. They share `input_shape` and `shape`.

    Returns:
        An operator of shape `(len(operators), *shape)`.

    >>> A = jc.stack([jc.Convolution([1], 2), jc.Convolution([3], 2)])
    >>> print(A([1, 2]))
    [[1. 2.]
     [3. 6.]]
    """
    frames = tuple(operators)
    if not frames:
        raise InputError("A stack needs at least one operator.")
    _check_alike(frames, "stack")
    return Stacked(frames)
