"""`stack`: several frames of one scene."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape
from jaxconv.core.errors import InputError
from jaxconv.kernels.symbol import Grid
from jaxconv.operators.base import Combination, LinearOperator, Map, check_alike
from jaxconv.operators.blur import Blur
from jaxconv.operators.interface import Embedding
from jaxconv.operators.sampling import SampledBlur
from jaxconv.operators.solves.equations import NormalEquations
from jaxconv.operators.solves.frames import frames_inverse
from jaxconv.operators.tiles import Slices, data_boundary, parse_slices


@dataclasses.dataclass(frozen=True, eq=False)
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

    def window(self, slices: Slices) -> "Stacked":
        frames, *others = parse_slices(slices, self.shape, data_boundary(self))
        return Stacked(tuple(part.window(others) for part in self.operators[frames]))

    def embedding(self, dtype: np.dtype, sizes: Shape | None = None) -> Embedding | None:
        """That of the frames, if they share one."""
        grids = [grid for part in self.operators if (grid := part.embedding(dtype, sizes))]
        layouts = [grid._replace(values=(), guesses=()) for grid in grids]
        if not layouts or layouts.count(layouts[0]) < len(self.operators) or grids[0].is_stack:
            return None
        if len({part.boundary for part in self.operators}) > 1:
            return None
        values, guesses = zip(*((grid.values[0], grid.guesses[0]) for grid in grids), strict=True)
        return grids[0]._replace(values=values, guesses=guesses, is_stack=True)

    def approximate_inverse(self, equations: NormalEquations) -> Map:
        frames = [A.stand_in() if isinstance(A, SampledBlur) else A for A in self.operators]
        blurs = [A for A in frames if isinstance(A, Blur)]
        return frames_inverse(self, blurs if len(blurs) == len(frames) else [], equations)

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
    check_alike(frames, "stack")
    return Stacked(frames)
