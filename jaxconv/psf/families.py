"""Random families of PSFs: camera shake, speckle, and a camera that turns.

A seed picks a member on the host, for a study. A key of `jax.random` draws one under `jit`.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import Shape, as_float, as_integers, as_shape, is_traced
from jaxconv.core.errors import InputError
from jaxconv.core.keys import check_key
from jaxconv.psf.grids import matrix_product, namespace, parameters, psf_shape
from jaxconv.psf.limits import check_psf_size

_STEPS_PER_SAMPLE = 32  # Of a path, for each sample of the PSF's side: enough to leave no gaps.
_TREMORS = 6  # Harmonics of a shaking hand. More make the path ragged, and fewer make it an arc.
_SCREEN = 4  # A phase screen is this many PSFs wide, so that it holds eddies larger than the pupil.


def _generator(seed: int) -> np.random.Generator:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number that is not negative, not {seed!r}.")
    return np.random.default_rng(seed)


def _complex_normal(shape: Shape, seed: int, key: Array | None) -> Any:
    """With a variance of 1 in each part."""
    check_key(key, seed)
    pairs = (*shape, 2)
    parts = (
        _generator(seed).standard_normal(pairs) if key is None else jax.random.normal(key, pairs)
    )
    return parts[..., 0] + 1j * parts[..., 1]


def _side(size: int, least: int) -> int:
    rows, columns = psf_shape(size, lambda: 0, 2)
    if rows != columns or rows < least:
        raise InputError(f"size must be one number of at least {least}, not {size}.")
    return rows


def _trail(path: Any, side: int) -> Any:
    """The light left by a point whose (row, column) offsets at even times are `path`."""
    places = (np.arange(side) - side // 2).reshape(1, 1, side).astype(path.dtype)
    rows, columns = namespace(path).maximum(1 - abs(path[:, :, None] - places), 0)
    return matrix_product(rows.T, columns) / path.shape[1]


def shake(size: int = 21, seed: int = 0, *, key: Array | None = None) -> Array:
    """Camera shake: the trail of a smooth random path, which is brightest where it is slowest.

    The path is a sum of six harmonics with Gaussian amplitudes that fall as 1/k^1.5. It is
    centred on its mean, and scaled to reach the PSF's edge.

    Args:
        size: The PSF's side, in samples.
        seed: Which member of the family.
        key: In the place of `seed`, a key of `jax.random`. It may be traced.

    Returns:
        The PSF, with a sum of 1.

    >>> jc.psf.shake(15, seed=3).shape
    (15, 15)
    """
    side, harmonics = _side(size, 3), np.arange(1, _TREMORS + 1)
    times = np.linspace(0, np.pi, _STEPS_PER_SAMPLE * side)
    amplitudes = _complex_normal((2, _TREMORS), seed, key) * harmonics[None] ** -1.5
    path = matrix_product(amplitudes, np.exp(1j * np.outer(harmonics, times))).real
    path -= path.mean(1, keepdims=True)
    return as_float(_trail(path * ((side - 1) // 2 / abs(path).max()), side))


def speckle(
    turbulence: ArrayLike = 8.0, size: int = 63, seed: int = 0, *, key: Array | None = None
) -> Array:
    """A short exposure through the atmosphere: h ∝ |FFT(pupil · exp(iφ))|², without tip and tilt.

    The phase φ has Kolmogorov's spectrum, 0.023 r₀^(−5/3) f^(−11/3). A speckle is two samples
    wide, and the cloud of them about 2 · turbulence.

    Args:
        turbulence: D / r₀, the aperture over Fried's length.
        size: The PSF's side, in samples. Light that falls beyond it wraps around.
        seed: Which member of the family.
        key: In the place of `seed`, a key of `jax.random`. It may be traced.

    Returns:
        The PSF, with a sum of 1.

    >>> jc.psf.speckle(5, 31, seed=3).shape
    (31, 31)
    """
    side, (strength,) = _side(size, 7), parameters(size, turbulence=turbulence)
    width = _SCREEN * side
    check_psf_size((width, width))
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(width)] * 2))
    frequency[0, 0] = np.inf
    amplitude = np.sqrt(0.023 * (side / 2) ** (-5 / 3) * frequency ** (-11 / 3)) / width
    white = _complex_normal((width, width), seed, key)
    xp = namespace(white, strength)
    screen = xp.fft.fft2(amplitude * white).real[:side, :side]
    screen *= xp.asarray(strength, screen.dtype) ** (5 / 6)
    rows, columns = np.indices((side, side)) - side // 2
    pupil = np.hypot(rows, columns) <= side / 4
    for tilt in rows * pupil, columns * pupil:  # They are orthogonal over the pupil.
        screen -= tilt * (tilt * screen).sum() / (tilt**2).sum()
    light = xp.fft.fftshift(abs(xp.fft.fft2(pupil * xp.exp(1j * screen))) ** 2)
    return as_float(light / light.sum())


def rotation(
    angle: float,
    shape: Shape,
    grid: int | Sequence[int] = 7,
    seed: int | None = None,
    *,
    key: Array | None = None,
) -> Array:
    """A camera that turns about its line of sight: arcs that grow with the distance from the pivot.

    Args:
        angle: The turn during the exposure, in degrees.
        shape: The picture's rows and columns.
        grid: How many PSFs there are along each axis.
        seed: Which member of the family: it draws the pivot from the frame. With none, the pivot
            is the middle.
        key: In the place of `seed`, a key of `jax.random`. It may be traced, so the PSFs are then
            wide enough for any pivot.

    Returns:
        PSFs of the shape (*grid, side, side), as `VaryingConvolution` takes them.

    >>> jc.psf.rotation(6, (64, 64), grid=3).shape
    (3, 3, 5, 5)
    """
    check_key(key, seed)
    (turn,), sides = parameters(0, angle=angle), as_shape(shape, "shape")
    if is_traced(turn):
        raise InputError("The angle sets the PSFs' size, so it cannot be traced.")
    counts = as_integers(grid, "grid") * (1 if np.ndim(grid) else 2)
    if len(sides) != 2 or len(counts) != 2 or min(counts) < 2:
        raise InputError(
            f"A rotation needs a picture's shape and a grid of at least 2, not {shape} and {grid}."
        )
    check_psf_size(counts)

    def offsets(pivot: Any, steps: int) -> Any:
        rows, columns = (
            (np.linspace(0, 1, count) - at) * (n - 1)
            for count, at, n in zip(counts, pivot, sides, strict=True)
        )
        turns = np.exp(1j * np.deg2rad(float(turn)) * np.linspace(-0.5, 0.5, steps))
        moves = (rows[:, None] + 1j * columns[None]).reshape(-1, 1) * (turns[None] - 1)
        return namespace(moves).stack([moves.real, moves.imag], 1)

    pivot: Any = np.full(2, 0.5) if seed is None else _generator(seed).random(2)
    furthest = pivot
    if key is not None:
        pivot, furthest = jax.random.uniform(key, (2,)), np.zeros(2)
    side = 2 * int(np.ceil(np.abs(offsets(furthest, _STEPS_PER_SAMPLE)).max())) + 1
    check_psf_size((*counts, side, side * _STEPS_PER_SAMPLE))
    paths = offsets(pivot, _STEPS_PER_SAMPLE * side)
    if key is None:
        trails: Any = np.stack([_trail(path, side) for path in paths])
    else:
        trails = jax.vmap(lambda path: _trail(path, side))(paths)
    return as_float((trails / trails.sum((1, 2), keepdims=True)).reshape(*counts, side, side))
