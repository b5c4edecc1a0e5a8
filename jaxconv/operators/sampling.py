"""`Downsample`: a coarser sensor."""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import Shape, as_integers, as_shape
from jaxconv.core.errors import InputError
from jaxconv.kernels.symbol import Grid
from jaxconv.operators.base import LinearOperator, Product
from jaxconv.operators.blur import Blur
from jaxconv.operators.interface import Map
from jaxconv.operators.solves.equations import NormalEquations
from jaxconv.operators.solves.frames import frames_inverse


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Downsample(LinearOperator):
    """Keep x[offset::factor] along each axis. For a sensor that averages, blur first: `D @ A`.

    Args:
        input_shape: The shape of x, without batch axes.
        factor: The step, or one for each axis.
        offset: The first sample that is kept, or one for each axis.

    >>> D = jc.Downsample(5, 2)
    >>> print(D([1, 2, 3, 4, 5]), D.T([1, 2, 3]))
    [1. 3. 5.] [1. 0. 2. 0. 3.]
    """

    input_shape: Shape
    shape: Shape
    factor: Shape
    offset: Shape

    def __init__(
        self,
        input_shape: int | Sequence[int],
        factor: int | Sequence[int],
        offset: int | Sequence[int] = 0,
    ) -> None:
        sizes = as_shape(input_shape, "input_shape")
        steps, starts = _per_axis(factor, "factor", sizes), _per_axis(offset, "offset", sizes)
        if min(steps) < 1:
            raise InputError(f"factor must be at least 1, not {factor}.")
        if not all(0 <= start < n for start, n in zip(starts, sizes, strict=True)):
            raise InputError(f"The offset {offset} lies outside x of shape {sizes}.")
        shape = tuple(len(range(*axis)) for axis in zip(starts, sizes, steps, strict=True))
        vars(self).update(input_shape=sizes, shape=shape, factor=steps, offset=starts)

    def apply(self, x: Array) -> Array:
        # Or XLA on a GPU fuses this with a stencil before it, and stores an array for many taps.
        x = lax.optimization_barrier(x)
        return lax.slice(x, self.offset, self.input_shape, self.factor)

    def __matmul__(self, other: LinearOperator) -> LinearOperator:
        return SampledBlur(self, other) if isinstance(other, Blur) else super().__matmul__(other)

    def norm_bound(self) -> Array:
        return jnp.ones((), np.float32)

    def power_spectrum(self, grids: Sequence[Grid]) -> Array:
        return jnp.full((1,) * len(grids), 1 / math.prod(self.factor), np.float32)

    @property
    def is_complex(self) -> bool:
        return False


@dataclasses.dataclass(frozen=True, eq=False)
class SampledBlur(Product):
    """`Downsample @ Convolution`, which is solved with the help of the convolution's edges."""

    outer: Downsample
    inner: Blur

    def stand_in(self) -> Blur:
        """A convolution that has the same AᴴA, but for aliasing."""
        return self.inner.scaled(np.sqrt(1 / math.prod(self.outer.factor)))

    def approximate_inverse(self, equations: NormalEquations) -> Map:
        return frames_inverse(self, [self.stand_in()], equations)


def _per_axis(value: int | Sequence[int], name: str, shape: Shape) -> Shape:
    values = as_integers(value, name) * (1 if np.ndim(value) else len(shape))
    if len(values) != len(shape):
        raise InputError(f"Give one {name}, or one for each axis of {shape}, not {value}.")
    return values
