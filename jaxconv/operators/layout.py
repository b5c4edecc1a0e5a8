"""A convolution along axes that are not the last ones, as in NHWC."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import Shape, as_integers
from jaxconv.core.errors import InputError
from jaxconv.core.pytrees import replaced
from jaxconv.kernels.symbol import Grid
from jaxconv.operators.base import Combination, LinearOperator, Map, conform
from jaxconv.operators.tiles import Slices, parse_slices, tile_shape


@dataclasses.dataclass(frozen=True, eq=False)
class LaidOut(Combination):
    """A convolution along some of the last axes. The others among them hold channels."""

    operator: Any  # A Convolution.
    axes: Shape  # Counted from the end, in the order of the PSF's axes.
    channels: Shape  # The lengths of the other axes.

    @property
    def parts(self) -> Sequence[LinearOperator]:
        return (self.operator,)

    @property
    def _rank(self) -> int:
        return len(self.axes) + len(self.channels)

    def to_end(self, x: Array) -> Array:
        return jnp.moveaxis(x, self.axes, range(-len(self.axes), 0))

    def from_end(self, x: Array) -> Array:
        return jnp.moveaxis(x, range(-len(self.axes), 0), self.axes)

    def _placed(self, blurred: Sequence[Any], others: Sequence[Any]) -> tuple:
        values, rest = dict(zip(self.axes, blurred, strict=True)), iter(others)
        return tuple(values[i] if i in values else next(rest) for i in range(-self._rank, 0))

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return self._placed(self.operator.shape, self.channels)

    @property
    def input_shape(self) -> Shape:  # type: ignore[override]
        return self._placed(self.operator.input_shape, self.channels)

    @property
    def boundary(self) -> tuple[str, ...]:
        return self._placed(self.operator.boundary, ["unknown"] * len(self.channels))

    @property
    def scene_axes(self) -> Shape:
        return tuple(sorted(axis + self._rank for axis in self.axes))

    def crop(self, x: ArrayLike) -> Array:
        return self.from_end(self.operator.crop(self.to_end(conform(x, self.input_shape, "x"))))


class AlongAxes(LaidOut):
    """What `Convolution(..., axes=)` returns: the plain operator, between two moves of axes.

    Its shapes start at the first blurred axis. Solvers make the moves once, and so keep every
    fast path, with the other axes as a batch.
    """

    @property
    def psf(self) -> Array:
        return self.operator.psf

    @property
    def flipped(self) -> "AlongAxes":
        return replaced(self, operator=self.operator.flipped)

    def prepare(self, dtype: np.dtype, transposed: bool = False) -> Map:
        function = self.operator.prepare(dtype, transposed)
        return lambda x: self.from_end(function(self.to_end(x)))

    def scaled(self, factor: Array) -> LinearOperator:
        return replaced(self, operator=self.operator.scaled(factor))

    def window(self, slices: Slices) -> "AlongAxes":
        parts = parse_slices(slices, self.shape, self.boundary)
        channels = [part for axis, part in enumerate(parts, -len(parts)) if axis not in self.axes]
        tile = self.operator.window([parts[axis] for axis in self.axes])
        return AlongAxes(tile, self.axes, tile_shape(channels))

    def power_spectrum(self, grids: Sequence[Grid]) -> Array:
        power = self.operator.power_spectrum([grids[axis] for axis in self.axes])
        return self.from_end(power.reshape((1,) * len(self.channels) + power.shape))


def parse_axes(axes: Any, shape: Shape, rank: int = 0) -> tuple[Shape, Shape]:
    """The blurred axes, counted from the end, and the lengths of the others.

    Those are the axes after the first blurred one, or among the last `rank`.
    """
    given = as_integers(axes, "axes")
    within = all(-len(shape) <= axis < len(shape) for axis in given)
    blurred = tuple(axis % len(shape) - len(shape) for axis in given)
    if not given or not within or len(set(blurred)) < len(given):
        raise InputError(f"axes={axes} must name different axes of the shape {shape}.")
    first = max(min(*blurred, -rank), -len(shape))
    return blurred, tuple(shape[i] for i in range(first, 0) if i not in blurred)


def channels_first(A: LinearOperator) -> LinearOperator:
    """The operator that solvers work with, once the data's axes are moved."""
    return A.operator if isinstance(A, AlongAxes) else A
