"""The margin of a periodic grid as one strip for each axis, and each strip's exact solve.

A strip is periodic along the other axes, so an FFT leaves one small matrix for each frequency.
`margin.py` has the equations.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape, pad_axis, part
from jaxconv.kernels.backends import forward_fft, inverse_fft
from jaxconv.kernels.bands import Band, Bands
from jaxconv.kernels.dense import prepare_dense
from jaxconv.kernels.matrices import inverted, solved
from jaxconv.kernels.pieces import Piece, added
from jaxconv.operators.interface import Map


class Strip(NamedTuple):
    """The part of the margin that lies across one axis of the grid."""

    axis: int
    runs: tuple[tuple[int, int], ...]  # Where its rows of unrecorded data start and stop.
    links: tuple[int, ...] = ()  # The rows whose difference from the next crosses an edge.

    @property
    def rows(self) -> np.ndarray:
        return np.array([row for run in self.runs for row in range(*run)], int)

    @property
    def pieces(self) -> list[tuple[int, int, int]]:
        """Each run's start on the grid, its start in the strip, and its length."""
        lengths = [stop - start for start, stop in self.runs]
        return [(run[0], sum(lengths[:i]), lengths[i]) for i, run in enumerate(self.runs)]

    @property
    def width(self) -> int:
        return len(self.rows) + len(self.links)


class Margin:
    """Strips on a periodic grid. A vector on them has a block for each, with its rows first."""

    def __init__(self, shape: Shape, strips: Sequence[Strip]) -> None:
        self.shape, self.strips = shape, strips
        self.blocks = [(s.width, *shape[: s.axis], *shape[s.axis + 1 :]) for s in strips]

    def split(self, u: Array) -> list[Array]:
        stops = np.cumsum([math.prod(block) for block in self.blocks])
        return list(map(jnp.reshape, jnp.split(u, stops[:-1]), self.blocks))

    def read(
        self,
        data: Array,
        scene: Array | None = None,
        slope: Array | int = 1,
        u: Array | None = None,
    ) -> Array:
        """The strips' rows of data, and on their links the scene's differences times `slope`.

        The links of u are added. Strips that cross get the very same numbers there, as they must:
        CG would amplify any rounding between them.
        """
        blocks = []
        for i, strip in enumerate(self.strips):
            rows = [_rows(data, strip.axis, *run) for run in strip.runs]
            for j, link in enumerate(strip.links, len(strip.rows)):
                assert scene is not None
                step = slope * jnp.diff(_rows(scene, strip.axis, link, link + 2), axis=0)
                rows.append(step if u is None else step + self.split(u)[i][j : j + 1])
            blocks.append(jnp.concatenate(rows))
        return joined(blocks)

    def place(self, u: Array) -> Array:
        """The data of u on the grid. Strips add up where they cross."""
        pieces = []
        for strip, block in zip(self.strips, self.split(u), strict=True):
            for start, offset, count in strip.pieces:
                pieces += self._pieces(strip.axis, start, block[offset : offset + count])
        return added(jnp.zeros_like(u, shape=self.shape), pieces)

    def add_links(self, scene: Array, u: Array) -> Array:
        """The transpose of reading the links, added to a scene."""
        pieces = []
        for strip, block in zip(self.strips, self.split(u), strict=True):
            for i, link in zip(strip.links, block[len(strip.rows) :], strict=True):
                pieces += self._pieces(strip.axis, i, jnp.stack([-link, link]))
        return added(scene, pieces)

    def _pieces(self, axis: int, start: int, rows: Array) -> list[Piece]:
        """Rows across an axis of the grid, which may wrap past its end, as `added` takes them."""
        inside = self.shape[axis] - start
        return [
            ([first * (i == axis) for i in range(len(self.shape))], jnp.moveaxis(piece, 0, axis))
            for first, piece in ((start, rows[:inside]), (0, rows[inside:]))
            if len(piece)
        ]

    def preconditioner(self, responses: Sequence[Array], loading: Array) -> Map:
        """The sum of each strip's own solve. `loading` is added to the diagonal."""
        matrices = [strip_matrices(strip, responses) for strip in self.strips]
        widths = [strip.width for strip in self.strips]
        # Strips of one length and a like width make one batch, which a GPU takes in fewer launches.
        alike = len({block[1:] for block in self.blocks}) == 1 and max(widths) <= 2 * min(widths)
        if alike:
            return _prepare_solve(matrices, self.blocks[0][1:], loading)
        solves = [
            _prepare_solve([each], block[1:], loading)
            for each, block in zip(matrices, self.blocks, strict=True)
        ]
        return lambda u: joined([f(block) for f, block in zip(solves, self.split(u), strict=True)])


def assemble(
    entries: Callable[[Array, np.ndarray, np.ndarray], Array],
    responses: Sequence[Array],
    data: np.ndarray,
    tails: np.ndarray,
    heads: np.ndarray,
) -> Array:
    """The block of I − Vᵀ C⁻¹ V for some places of the data, and links from tails to heads.

    `responses` are those to an impulse of its filters: data to data, and with links also data to
    scene and scene to scene, without the I. `entries(response, to, from)` reads a matrix from one.
    """
    matrix = entries(responses[0], data, data)
    if not len(tails):
        return matrix
    count, ends = len(tails), np.concatenate([heads, tails])
    cross, links = entries(responses[1], ends, data), entries(responses[2], ends, ends)
    cross, links = cross[:count] - cross[count:], links[:count] - links[count:]
    identity = jnp.expand_dims(jnp.eye(count, dtype=links.dtype), range(2, links.ndim))
    links = links[:, :count] - links[:, count:] + identity
    top = jnp.concatenate([matrix, jnp.swapaxes(cross, 0, 1).conj()], 1)
    return jnp.concatenate([top, jnp.concatenate([cross, links], 1)])


def strip_matrices(strip: Strip, responses: Sequence[Array]) -> Array:
    """By row, column and frequency along the strip, as `forward_fft` has those."""

    def entries(response: Array, to: np.ndarray, source: np.ndarray) -> Array:
        lags = np.subtract.outer(to, source) % response.shape[strip.axis]
        used, places = np.unique(lags, return_inverse=True)
        lines = jnp.moveaxis(jnp.take(response, used.astype("i"), strip.axis), strip.axis, 0)
        lines = forward_fft(lines, lines.ndim - 1) if lines.ndim > 1 else lines
        return lines.at[places.reshape(lags.shape).astype("i")].get(mode="promise_in_bounds")

    links = np.array(strip.links, int)
    return assemble(entries, responses, strip.rows, links, links + 1)


def _prepare_solve(strips: Sequence[Array], sizes: Shape, loading: Array) -> Map:
    """From the matrices of some strips of one length, the solve of their blocks in a row."""
    widths, width = list(map(len, strips)), max(map(len, strips))
    starts = np.cumsum([0, *widths[:-1]]).tolist()

    def widened(matrices: Array) -> Array:
        n = len(matrices)
        diagonal = (loading + (np.arange(width) >= n).astype(loading.dtype)).astype(matrices.dtype)
        matrices = pad_axis(pad_axis(matrices, 0, width - n, 0), 0, width - n, 1)
        return matrices + jnp.expand_dims(jnp.diag(diagonal), range(2, matrices.ndim))

    if not sizes:  # A signal has one strip, and that has no frequencies.
        return prepare_dense(widened(strips[0])[None])
    inverses = jax.vmap(inverted)(jnp.stack([widened(m).reshape(width, width, -1) for m in strips]))

    def of_picture(u: Array) -> Array:
        bands = Bands(tuple(Band(0, *rows) for rows in zip(starts, widths, strict=True)), width)
        lines, tapers = u.reshape(-1, *sizes), jnp.ones((len(strips), *sizes), u.dtype)
        return bands.add_solves(jnp.zeros_like(lines), lines, tapers, inverses).ravel()

    def of_volume(u: Array) -> Array:
        blocks = jnp.split(u.reshape(-1, *sizes), starts[1:])
        batch = jnp.stack([pad_axis(block, 0, width - len(block), 0) for block in blocks])
        spectra = forward_fft(batch, len(sizes))
        lines = jax.vmap(solved)(inverses, spectra.reshape(*batch.shape[:2], -1))
        found = inverse_fft(lines.reshape(spectra.shape), sizes, real=True)
        return joined([found[i, :n] for i, n in enumerate(widths)])

    return of_picture if len(sizes) == 1 else of_volume


def joined(blocks: Sequence[Array]) -> Array:
    return jnp.concatenate([block.ravel() for block in blocks])


def _rows(z: Array, axis: int, start: int, stop: int) -> Array:
    """Rows across an axis of the grid, which may wrap past its end, on a first axis."""
    size = z.shape[axis]
    parts = [part(z, start, min(stop, size), axis), part(z, 0, max(stop - size, 0), axis)]
    return jnp.moveaxis(jnp.concatenate(parts, axis), axis, 0)
