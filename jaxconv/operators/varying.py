"""`VaryingConvolution`: a blur that changes across the frame."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import Shape, abs2, as_shape, lift
from jaxconv.core.errors import InputError
from jaxconv.core.pytrees import replaced
from jaxconv.core.sharding import varying_alike
from jaxconv.kernels.symbol import Grid, symbol
from jaxconv.operators.base import LinearOperator, Map
from jaxconv.operators.blur import halo, has_custom_boundary, margins, replace
from jaxconv.operators.cells import Cells, Nodes, fits_cells
from jaxconv.operators.centre import Center, centred
from jaxconv.operators.convolution import Convolution, Names
from jaxconv.operators.structure import outer
from jaxconv.operators.tiles import Slices, parse_slices
from jaxconv.psf.names import as_psf


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class VaryingConvolution(LinearOperator):
    """The blur Σ_g h_g * (w_g · x), for PSFs h_g on a grid.

    The w_g are linear hat functions, whose nodes run evenly from the first sample of x to the
    last. So a point at a node is blurred by that node's PSF, and one between nodes by a blend.
    Each PSF meets only its own patch, so the cost hardly grows with their number.

    Args:
        psfs: One grid axis for each axis of the PSF, then the PSF: `(rows, columns, *psf_shape)`
            for a picture. It is the pytree's only leaf.
        shape: The shape of b. Batch axes in it are ignored.
        boundary: As for `Convolution`. It extends each w_g · x.
        center: The index of the PSFs' centre. By default their middle.

    >>> A = jc.VaryingConvolution([[1], [3]], 3)
    >>> print(A([1, 1, 1]).round(4))
    [1. 2. 3.]
    """

    psfs: Array
    _outline: Convolution  # One of its convolutions, with no PSF: the shapes and the boundary.
    _whole: Shape  # That of the x which the nodes span,
    _whole_boundary: tuple[str, ...]
    _origin: Array | None  # and where the x of a tile starts in it.

    def __init__(
        self,
        psfs: ArrayLike,
        shape: int | Sequence[int],
        boundary: Names = "reflexive",
        center: Center = None,
    ) -> None:
        grid = as_psf(psfs)
        if grid.ndim % 2:
            raise InputError(
                f"psfs has shape {grid.shape}, but it needs one grid axis for each axis of the "
                "PSF, as in (rows, columns, height, width). An axis of the grid may have length 1."
            )
        grid, center = centred(grid, center, grid.ndim // 2)
        taps, sizes = grid.shape[grid.ndim // 2 :], as_shape(shape, "shape")
        outline = Convolution(np.ones(taps), sizes, boundary, center, structure="general")
        if any(count > n for count, n in zip(grid.shape, outline.input_shape, strict=False)):
            raise InputError(
                f"The grid of PSFs, {grid.shape[: len(taps)]}, is finer than x, "
                f"{outline.input_shape}. The grid's axes come first in psfs."
            )
        vars(self).update(psfs=grid, _outline=jax.tree.map(lambda _: None, outline))
        vars(self).update(
            _whole=outline.input_shape, _whole_boundary=outline.boundary, _origin=None
        )

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return self._outline.shape

    @property
    def input_shape(self) -> Shape:  # type: ignore[override]
        return self._outline.input_shape

    @property
    def boundary(self) -> tuple[str, ...]:
        return self._outline.boundary

    @property
    def keeps_grid(self) -> bool:
        return True

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.psfs)

    def crop(self, x: ArrayLike) -> Array:
        return self._outline.crop(x)

    def gain(self) -> Array:
        return jnp.abs(self._listed()).sum(range(1, len(self.shape) + 1)).max()

    def power_spectrum(self, grids: Sequence[Grid]) -> Array:
        return abs2(symbol(self._listed(), self._outline.center, grids)).mean(0)

    def why_negative(self) -> str | None:
        return replace(self._outline, self.psfs).why_negative()

    def _listed(self) -> Array:
        return self.psfs.reshape(-1, *self.psfs.shape[len(self.shape) :])

    def window(self, slices: Slices) -> Self:
        parts = parse_slices(slices, self.shape, self.boundary)
        outline = self._outline.window(parts)
        sides = zip(parts, margins(self._outline), margins(outline), strict=True)
        moves = np.array([part.start + old[0] - new[0] for part, old, new in sides], np.int32)
        origin = moves if self._origin is None else self._origin + moves
        return replaced(self, _outline=outline, _origin=origin)

    def _nodes(self) -> list[Nodes]:
        origin = np.zeros(len(self.shape), np.int32) if self._origin is None else self._origin
        names = zip(self._whole_boundary, self.boundary, strict=True)
        wraps = [whole == "periodic" != own for whole, own in names]
        return list(map(Nodes, self.psfs.shape, self._whole, origin, self.input_shape, wraps))

    def apply(self, x: Array) -> Array:
        return self.prepare(x.dtype)(x)

    def apply_transpose(self, y: Array) -> Array:
        return self.prepare(y.dtype, transposed=True)(y)

    def prepare(self, dtype: np.dtype, transposed: bool = False) -> Map:
        nodes, outline = self._nodes(), self._outline
        if has_custom_boundary(outline) or not all(
            map(fits_cells, nodes, self.boundary, halo(outline))
        ):
            return self._node_by_node(dtype, transposed)
        cells = Cells(nodes, self.boundary, halo(outline), dtype)
        responses = symbol(self.psfs.astype(dtype), outline.center, cells.basis.grids())
        return cells.transposed_blur(responses) if transposed else cells.blur(responses)

    def _node_by_node(self, dtype: np.dtype, transposed: bool) -> Map:
        """The definition, with a whole convolution for each PSF."""
        hats = [line.hats(np.finfo(dtype).dtype) for line in self._nodes()]
        places = np.array(list(np.ndindex(self.psfs.shape[: len(hats)])), np.int32)

        def apply(x: Array) -> Array:
            def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
                blur = replace(self._outline, node[0]).prepare(dtype, transposed)
                lines = [hat[i] for hat, i in zip(hats, node[1], strict=True)]
                weight = lift(outer(lines), x)
                return total + (weight * blur(x) if transposed else blur(weight * x)), None

            shape = (*x.shape[: -len(hats)], *(self.input_shape if transposed else self.shape))
            start = varying_alike(jnp.zeros(shape, dtype), x, self.psfs)
            return lax.scan(add, start, (self._listed(), jnp.asarray(places)))[0]

        return apply
