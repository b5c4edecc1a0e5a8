"""Solves on thin bands of a picture: an FFT along each, and a small matrix for each frequency."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxconv.core.arrays import pad, pad_axis, part
from jaxconv.kernels.matrices import solved_in_jax
from jaxconv.kernels.native import library
from jaxconv.kernels.native.axes import whole_axis
from jaxconv.kernels.primitive import Arrays, Operation, for_each_group, in_place


class Band(NamedTuple):
    """So many rows across an axis of a picture. It runs the whole length of the other axis."""

    axis: int
    start: int
    width: int


class Bands(NamedTuple):
    """Some bands, and how their matrices are laid out."""

    bands: tuple[Band, ...]
    rows: int  # Of a matrix. A narrower band is padded.
    shared: int = 1  # How many neighbouring frequencies have one matrix.
    hermitian: bool = True

    def add_solves(self, total: Array, x: Array, tapers: Array, inverses: Array) -> Array:
        """`total`, plus the solve of each band of x in that band's place.

        For each band, `inverses` has what `matrices.inverted` made, and `tapers` has a factor on
        each sample along it, before and after the solve. That is as long as the FFT.
        """
        return _solves(self, total, x, tapers, inverses)[0]


class _Solves(Operation):
    def define(self, static: Bands, *arrays: Array) -> Arrays:
        """All bands make one batch, which a GPU takes in the launches of one."""
        (total, x, tapers, inverses), (bands, rows, shared, hermitian) = arrays, static
        size, count = tapers.shape[1], tapers.shape[1] // 2 + 1

        def lines(band: Band) -> Array:
            piece = part(x, band.start, band.start + band.width, band.axis).swapaxes(0, band.axis)
            return pad(piece, [(0, rows - band.width), (0, size - piece.shape[1])])

        def solve(inverses: Array, spectra: Array) -> Array:
            spectra = pad(spectra, [(0, -count % shared)]).reshape(rows, -1, shared)
            found = jax.vmap(lambda v: solved_in_jax(inverses, v, hermitian), -1, -1)(spectra)
            return found.reshape(rows, -1)[:, :count]

        spectra = jnp.fft.rfft(jnp.stack(list(map(lines, bands))) * tapers[:, None])
        found = jnp.fft.irfft(jax.vmap(solve)(inverses, spectra), size) * tapers[:, None]
        for (axis, start, width), piece in zip(bands, jnp.unstack(found), strict=True):
            piece = piece[:width, : x.shape[1 - axis]].swapaxes(0, axis)
            total += pad_axis(piece, start, x.shape[axis] - start - width, axis)
        return [total]

    def native(self, static: Bands, *arrays: Array) -> Arrays:
        (bands, rows, shared, hermitian), size = static, arrays[2].shape[-1]
        plan = [rows, shared, hermitian, len(bands), *(n for band in bands for n in band)]
        for axis in whole_axis(rows), whole_axis(1), whole_axis(size, "fft"):
            plan += axis.plan()
        total = in_place(for_each_group(arrays)[0])
        [found] = library.call(
            "solve_bands", [total], total, *arrays[1:], plan=plan, aliases={0: 0}
        )
        return [found.reshape(-1, *arrays[0].shape[1:])]

    def results(self, static: Bands, *arrays: Any) -> Sequence[Any]:
        return arrays[:1]


_solves = _Solves("solve_bands")
