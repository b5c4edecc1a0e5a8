"""What the kernel is told about each axis: its transform, its tiles and its boundary.

`tiles.h` reads these plans. The boundary rules stay in Python, and reach it as lists of terms.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxconv.core.arrays import fast_size
from jaxconv.kernels.boundaries import BOUNDARIES

_BASES = ("none", "fft", "dct2", "dct1", "dst1", "ar")  # As in bases.h.
_TILE_LENGTHS = (32, 48, 64, 96, 128, 160, 192, 256, 320, 384, 512, 640, 1024)
# The cost of a tile, fitted to `python -m experiments.crossover tiles`. In stages of radix 2:
_MOVING = 40  # A sample's way in and out,
_PER_DOUBLING = 4.5  # and what each doubling adds to that,
_CACHED = 2**16  # once a tile has more samples than this.
_LINE = 8  # Starting on a line costs as much as this many samples.


class Side(NamedTuple):
    """How an array lies in a longer line: after `low` samples, and with halos by these terms."""

    low: int = 0
    terms: tuple[int, ...] = ()  # Triples: a position in the line, an index and a weight.


class Axis(NamedTuple):
    """Extend by `source`, correlate with `taps` weights, and fold the `results` by `target`."""

    inputs: int
    results: int
    outputs: int
    taps: int = 1
    source: Side = Side()
    target: Side = Side()
    wraps: bool = False  # Whether the extension is periodic.
    basis: str = "none"
    size: int = 0  # The length of a tile's transform. By default, whatever the tile reads.
    tiles: int = 1

    def plan(self) -> list[int]:
        size = self.size or math.ceil(self.results / self.tiles) + self.taps - 1
        plan = [_BASES.index(self.basis), size, self.taps, self.tiles, self.results, self.wraps]
        for side in self.source, self.target:
            plan += [side.low, len(side.terms) // 3, *side.terms]
        return plan

    def most_tiles(self) -> int:
        """A halo must lie in the same tile as the samples that it is made from."""
        has_terms = self.source.terms or self.target.terms
        return max(1, self.results // (2 * self.taps if has_terms else 1))

    def in_tiles_of(self, length: int) -> "Axis":
        return self._replace(tiles=min(math.ceil(self.results / length), self.most_tiles()))


def whole_axis(n: int, basis: str = "none") -> Axis:
    """An axis with no halos, in an eigenbasis. On very few samples that is the identity."""
    is_identity = n <= {"fft": 0, "ar": 2}.get(basis, 1)
    return Axis(n, n, n, basis="none" if is_identity else basis)


def _side(name: str, n: int, low: int, high: int) -> Side:
    outside = np.r_[-low:0, n : n + high]
    terms = [np.stack([outside + low, *term], 1) for term in BOUNDARIES[name].rule(outside, n)]
    numbers = [v for term in terms for v in term[term[:, 2] != 0].ravel()]
    if any(v % 1 for v in numbers):
        raise NotImplementedError(f"The kernel needs whole weights, which {name} does not have.")
    return Side(low, tuple(map(int, numbers)))


def convolved_axis(n: int, name: str, widths: tuple[int, int], taps: int, transposed: bool) -> Axis:
    """One axis of valid ∘ extend on n samples, or of its transpose on n samples."""
    if name == "periodic":  # Its transpose is periodic too.
        return Axis(n, n, n, taps, Side(widths[transposed]), wraps=True)
    if name == "zero":
        return Axis(n, n, n, taps, Side(widths[transposed]))
    if not transposed:
        results = n + sum(widths) - taps + 1
        return Axis(n, results, results, taps, _side(name, n, *widths))
    outputs = n + taps - 1 - sum(widths)
    return Axis(n, n + taps - 1, outputs, taps, Side(taps - 1), _side(name, outputs, *widths))


def _stages(n: int) -> float:
    """The work of an FFT for each sample, in stages of radix 2."""
    return math.log2(n) + 2 * (n % 3 == 0) + 2 * (n % 9 == 0) + 2 * (n % 5 == 0)


def _good_size(n: int) -> int:
    """The cheapest length of at least n."""
    sizes = [step * fast_size(math.ceil(n / step)) for step in (4, 16, 64)]
    return min(sizes, key=lambda size: size * (_MOVING / 2 + _stages(size)))


def in_one_transform(axis: Axis) -> Axis:
    """The axis as one tile, at the shortest fast length that its wrapping around cannot harm."""
    size = axis.results + axis.taps - 1
    if axis.wraps and max(axis.taps, axis.results) <= axis.inputs == fast_size(axis.inputs):
        return axis._replace(basis="fft", size=axis.inputs)
    if not (axis.wraps or axis.source.terms):  # Both ends can share one run of zeros.
        low = axis.source.low
        size = min(size, max(low + axis.inputs, size - low, axis.taps, axis.results))
    return axis._replace(basis="fft", size=_good_size(size))


def _tilings(axis: Axis, is_last: bool) -> list[Axis]:
    """The ways to cut an axis that are worth comparing."""
    if axis.taps == 1 and not is_last:
        return [axis.in_tiles_of(length) for length in (64, 256)]
    found = [in_one_transform(axis)]
    for length in _TILE_LENGTHS:
        tiles = math.ceil(axis.results / max(length - axis.taps + 1, 1))
        if length >= 2 * axis.taps and 1 < tiles <= axis.most_tiles():
            size = _good_size(math.ceil(axis.results / tiles) + axis.taps - 1)
            found.append(axis._replace(basis="fft", size=size, tiles=tiles))
    return list(dict.fromkeys(found))


def _cost(axes: Sequence[Axis]) -> float:
    """The time of a convolution in these tiles, and of the kernel's spectrum for one of them."""
    sizes = [axis.size or axis.results / axis.tiles for axis in axes]
    samples = math.prod(size + _LINE for size in sizes[:-1]) * (sizes[-1] + 3 * _LINE)
    stages = sum(_stages(axis.size) for axis in axes if axis.size)
    traffic = _MOVING + _PER_DOUBLING * max(0, math.log2(samples / _CACHED))
    return (math.prod(axis.tiles for axis in axes) + 0.3) * samples * (stages + traffic)


@functools.lru_cache(maxsize=256)
def in_transform_tiles(axes: tuple[Axis, ...]) -> tuple[Axis, ...]:
    """Tiles for overlap-save. Small ones stay in cache, and large ones overlap less."""
    choices = [_tilings(axis, i == len(axes) - 1) for i, axis in enumerate(axes)]
    return min(itertools.product(*choices), key=_cost)
