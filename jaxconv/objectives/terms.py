"""What passes between a prior and the solver: where x lives, its units, and the terms f(Kx)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape, check_map, pad, pad_axis
from jaxconv.kernels.boundaries import Widths, trim


class Space(NamedTuple):
    """The grid on which a solve keeps x. It may be larger than the scene."""

    shape: Shape
    scene: Widths  # The grid's samples before and after the scene.
    axes: Shape  # Those along which samples are neighbours. The others hold channels.
    wraps: tuple[bool, ...]  # For each axis, whether the scene is periodic,
    circular: tuple[bool, ...]  # and whether differences on the grid are.

    @classmethod
    def of_scene(cls, shape: Shape, boundary: Sequence[Any], axes: Shape) -> "Space":
        """The grid that is the scene itself."""
        wraps = tuple(name == "periodic" for name in boundary)
        return cls(tuple(shape), ((0, 0),) * len(shape), axes, wraps, wraps)

    def on_grid(self, values: Any, name: str) -> Any:
        """One number as it is, or one for each sample of x, with zeros around the scene."""
        if not np.ndim(values):
            return values
        shape = tuple(stop - first for first, stop in self.spans())
        check_map(values, name, shape)
        return pad(jnp.broadcast_to(values, shape), self.scene)

    def inside(self, reach: Sequence[tuple[int, int]] | None = None) -> Array:
        """True where a stencil that reaches this far back and ahead lies wholly in the scene."""
        mask = jnp.ones((1,) * len(self.shape), bool)
        for axis, (first, stop) in enumerate(self.spans(reach)):
            if stop - first < self.shape[axis]:
                line = np.isin(np.arange(self.shape[axis]), range(first, stop))
                mask &= line.reshape([-1 if i == axis else 1 for i in range(len(self.shape))])
        return mask

    def spans(self, reach: Sequence[tuple[int, int]] | None = None) -> list[tuple[int, int]]:
        """The same box, as the start and the stop on each axis."""
        reach = reach or [(0, 0)] * len(self.shape)
        return [
            (0, n) if wraps else (low + back, n - high - ahead)
            for n, (low, high), (back, ahead), wraps in zip(
                self.shape, self.scene, reach, self.wraps, strict=True
            )
        ]

    def difference(self, x: Array, axis: int) -> Array:
        """Forward differences D, such that the grid's transform diagonalises DᵀD."""
        if self.circular[axis]:
            return jnp.roll(x, -1, axis) - x
        return pad_axis(jnp.diff(x, axis=axis), 0, 1, axis)

    def difference_adjoint(self, y: Array, axis: int) -> Array:
        if self.circular[axis]:
            return jnp.roll(y, 1, axis) - y
        y = pad_axis(y, 0, -1, axis)
        return pad_axis(y, 1, 0, axis) - pad_axis(y, 0, 1, axis)

    def within_scene(self, function: Callable[[Array], Array], z: Array) -> Array:
        """Apply a function to the scene, and leave the rest of the grid as it is."""
        x = trim(z, self.scene)
        return z + pad(function(x) - x, self.scene)


class Units(NamedTuple):
    """A solve scales the data, the operator and the data term's curvature to about 1."""

    x: Array  # What 1 on the grid is, in the user's units.
    slope: Array  # Multiply by this the weight of a prior that grows as |x|,
    curvature: Array  # and by this the weight of one that grows as |x|².
    contrast: Array  # The scaled data's standard deviation.


def _same(x: Any) -> Any:
    return x


class Term(NamedTuple):
    """One f(Kx), in the solve's units.

    Attributes:
        rho: How stiffly ADMM couples it to x. None takes the sum of the other terms'.
        prox: The proximal map of f / rho, given its argument and rho.
        order: KᵀK is the Laplacian to this power. None if it is no such power.
        apply: K. It may return a pytree of arrays.
        adjoint: Kᴴ.
        scales: A factor on that Laplacian's differences along each of the space's axes.
    """

    rho: Any
    prox: Callable[[Any, Array], Any]
    order: int | None = 0
    apply: Callable[[Array], Any] = _same
    adjoint: Callable[[Any], Array] = _same
    scales: tuple[float, ...] | None = None
