"""Overlapping tiles: how wide the overlap must be, and how large a tile may be."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxconv.core.arrays import Shape, fast_size
from jaxconv.core.errors import InputError
from jaxconv.kernels.symbol import second_difference_symbol
from jaxconv.operators.convolution import Convolution
from jaxconv.restore.policy import arrays_needed
from jaxconv.restore.recording.stack import Window
from jaxconv.restore.recording.windows import outer
from jaxconv.restore.settings import Settings

_TAIL = 1e-2  # How much of the inverse filter may lie beyond the overlap.
_LEAST_CORE = 8
_HOST_ARRAYS = 2  # That the model keeps beside those of a solve.
_RESERVE = 320e6  # Bytes for the compiler and for the choices, up to half of the budget.


class TooLarge(InputError):
    """The method does not fit in the memory, even in tiles."""


class Tile(NamedTuple):
    window: Window  # What it reads.
    core: Window  # What it answers for.


def bytes_needed(shape: Sequence[int], taps: Shape, settings: Settings, itemsize: int) -> float:
    """An upper estimate of one solve's peak, from the arrays that its method keeps."""
    arrays = arrays_needed(settings.method, len(taps), settings.iterations) + _HOST_ARRAYS
    if settings.method.traits.takes_floor or "unknown" in settings.boundary:
        shape = [fast_size(n + k - 1) for n, k in zip(shape, taps, strict=True)]
    return arrays * itemsize * float(math.prod(shape))


def overlaps(psf: np.ndarray, shape: Shape, settings: Settings) -> list[int]:
    """On each axis, the distance at which a cut edge no longer disturbs the result."""
    method = settings.method.resolve(Convolution(psf, shape, settings.boundary))
    counted = method.parameter == "iterations"
    value = (settings.iterations or 1) if counted else settings.lam or 0.0
    reach = settings.policy.reach(method, value)
    if reach is None:
        raise InputError(f"{method.name} is not local, so it cannot be tiled. Use tikhonov or tv.")
    lam, power, margin = reach
    widths = []
    for axis, k in enumerate(psf.shape):
        grid = [max(4 * j, 16) for j in psf.shape]
        grid[axis] = fast_size(
            max(min(4 * shape[axis], 2**20 * grid[axis] // math.prod(grid)), 8 * k)
        )
        response = np.fft.fftn(psf.astype("f"), grid, range(psf.ndim))
        rough = outer(
            [second_difference_symbol(np.fft.fftfreq(n)).astype("f") for n in grid], np.add
        )
        inverse = np.fft.ifftn(
            response.conj() / (np.abs(response) ** 2 + lam * rough**power + 1e-12)
        )
        lines = np.roll(np.moveaxis(inverse.real, axis, 0), k // 2, 0).reshape(grid[axis], -1)
        distance = np.abs(np.fft.fftfreq(grid[axis], 1 / grid[axis])).round().astype(int)
        tail = np.sqrt(np.cumsum(np.bincount(distance, (lines**2).sum(1))[::-1]))
        widths.append(int((tail > _TAIL).sum()) + k // 2 + margin)
    return widths


def layout(
    shape: Shape, psf: np.ndarray, settings: Settings, budget: float, itemsize: int, equal: bool
) -> list[Tile]:
    """Windows of one shape, so that they compile once. They stop at the data's true edges.

    A core at such an edge is longer by the halo that it does not need, unless they must be `equal`.
    """
    room = budget - min(budget / 2, _RESERVE)
    counts, size, halos = [1] * len(shape), list(shape), [0] * len(shape)
    wraps = [name == "periodic" for name in settings.boundary]
    if bytes_needed(size, psf.shape, settings, itemsize) > room:
        halos = overlaps(psf, shape, settings)
    while (needed := bytes_needed(size, psf.shape, settings, itemsize)) > room:
        cores = [m - 2 * halo * (m < n) for n, m, halo in zip(shape, size, halos, strict=True)]
        divisible = [
            i
            for i, n in enumerate(shape)
            if cores[i] > _LEAST_CORE and n > 2 * halos[i] + _LEAST_CORE
        ]
        if not divisible:
            raise TooLarge(
                f"Tiles must overlap by {tuple(halos)} samples for this PSF and λ, which needs "
                f"{(needed + min(needed, _RESERVE)) / 1e6:.0f}MB or more. Raise the memory, or lam."
            )
        axis = max(divisible, key=lambda i: cores[i] / max(halos[i], 1))
        counts[axis] += 1 + counts[axis] // 32
        cuts = counts[axis] - (not (wraps[axis] or equal))  # Each has a halo on both sides.
        covered = shape[axis] + 2 * halos[axis] * cuts
        size[axis] = min(shape[axis], math.ceil(covered / counts[axis]))
    lines = map(_line, shape, size, halos, wraps, itertools.repeat(equal))
    return [Tile(*zip(*sides, strict=True)) for sides in itertools.product(*lines)]


def _line(length: int, size: int, halo: int, wraps: bool, equal: bool) -> list[tuple[slice, slice]]:
    """The windows and the cores along one axis."""
    if size == length:
        return [(slice(0, length), slice(0, length))]
    step = size - 2 * halo
    cuts = range(step, length, step) if wraps or equal else range(halo + step, length - halo, step)
    line = []
    for start, stop in itertools.pairwise([0, *cuts, length]):
        first = start - halo if wraps else min(max(start - halo, 0), length - size)
        line.append((slice(first, first + size), slice(start, stop)))
    return line
