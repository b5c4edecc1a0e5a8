"""Honest test data: blur a larger scene, cut out the field of view, then add noise."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxconv.core.arrays import check_finite
from jaxconv.core.errors import InputError, check_name
from jaxconv.operators.blur import margins
from jaxconv.operators.convolution import Convolution

NOISE_KINDS = ("gaussian", "poisson")
_MOST_PHOTONS = 9.2e18  # NumPy counts in 64 bits.


@dataclasses.dataclass(frozen=True, eq=False)
class SimulatedData:
    """`truth` is the scene in the field of view, `blurred` its blur, `observed` that with noise.

    >>> jc.make_problem(np.ones(8), [0.5, 0.5]).observed.shape
    (7,)
    """

    truth: np.ndarray
    blurred: np.ndarray
    observed: np.ndarray


def sliced(x: np.ndarray, slices: Iterable[slice]) -> np.ndarray:
    """Index the last axes."""
    index: Any = (..., *slices)
    return x[index]


def random_generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (ValueError, TypeError):
        raise InputError(
            f"The seed must be a whole number that is not negative, not {seed!r}."
        ) from None


def white_noise(shape: tuple[int, ...], seed: Any) -> np.ndarray:
    """The standard normal samples that Gaussian noise of any level is a multiple of."""
    return random_generator(seed).standard_normal(shape)


def _check_light(blurred: np.ndarray) -> None:
    if blurred.min() < -1e-9 * blurred.max():
        raise InputError("Poisson noise needs a scene and a PSF that are not negative.")


def count_photons(blurred: np.ndarray, photons: float, seed: Any, key: str) -> np.ndarray:
    """Poisson noise at so many photons per unit, in the data's units. `key` gave that level."""
    _check_light(blurred)
    if not 0 < (most := photons * float(blurred.max() or 1)) <= _MOST_PHOTONS:
        raise InputError(
            f"At this {key}, Poisson noise would count {most:.3g} photons in a sample, but only "
            f"more than 0 and up to {_MOST_PHOTONS:g} can be drawn. Change the {key}, or use "
            "Gaussian noise."
        )
    return random_generator(seed).poisson(np.maximum(blurred, 0) * photons) / photons


def add_noise(
    blurred: np.ndarray, noise: float, seed: Any, kind: str, noise_std: float = 0.0
) -> np.ndarray:
    """The draw depends on the seed, the kind and the data alone, and not on any device.

    `seed` is anything that `numpy.random.default_rng` takes, such as [seed, channel].
    """
    for name, level in (("noise", noise), ("noise_std", noise_std)):
        if not 0 <= level < math.inf:
            raise InputError(
                f"{name} must be a level that is not negative, such as 0.01, not {level}."
            )
    if noise and noise_std:
        raise InputError("noise is relative and noise_std is absolute. Give only one of them.")
    poisson = check_name("noise kind", kind, NOISE_KINDS) == "poisson"
    if poisson:
        _check_light(blurred)
    rng, energy = random_generator(seed), float(np.square(np.abs(blurred)).sum())
    if not poisson and noise_std:
        return blurred + noise_std * white_noise(blurred.shape, rng)
    if noise == noise_std == 0 or energy == 0:
        return blurred
    if poisson:
        variance = noise * noise * energy + noise_std * noise_std * blurred.size
        photons = float(blurred.sum()) / variance if variance else math.inf
        return count_photons(blurred, photons, rng, "noise" if noise else "noise_std or bsnr")
    draw = white_noise(blurred.shape, rng)
    return blurred + draw * (noise * math.sqrt(energy / np.square(draw).sum()))


def make_problem(
    scene: ArrayLike,
    psf: Any,
    noise: float = 0.0,
    seed: int = 0,
    *,
    kind: str = "gaussian",
    noise_std: float = 0.0,
) -> SimulatedData:
    """Blur a scene, keep the part that saw no boundary, and add noise η. A sweep's data is this.

    Args:
        scene: The sharp scene.
        psf: An array, a filter's name or a model's text.
        noise: The relative level ‖η‖ / ‖b‖. It is exact for Gaussian noise, and holds in
            expectation for Poisson noise.
        seed: The seed of the noise.
        kind: "gaussian" or "poisson".
        noise_std: In the place of `noise`, the standard deviation σ in the scene's units. For
            Poisson noise, σ² is the variance averaged over the samples.

    Returns:
        NumPy arrays in float64, each `len(h) − 1` shorter than the scene.

    >>> p = jc.make_problem(np.arange(64.0), "gaussian:sigma=2", noise=0.1)
    >>> print(round(np.linalg.norm(p.observed - p.blurred) / np.linalg.norm(p.blurred), 12))
    0.1
    """
    x = np.asarray(scene, float)
    check_finite(x, "The scene", "A test problem needs a complete truth.")
    A = Convolution(psf, x.shape, "unknown", structure="general")
    h = np.asarray(A.psf if isinstance(psf, str) else psf, float)
    if any(k > n for k, n in zip(h.shape, A.shape, strict=True)):
        raise InputError(
            f"The PSF {h.shape} is larger than the scene {x.shape}, so nothing is left."
        )
    axes = tuple(range(-h.ndim, 0))
    full = np.fft.irfftn(np.fft.rfftn(x, axes=axes) * np.fft.rfftn(h, A.shape, axes), A.shape, axes)
    blurred = sliced(full, (slice(k - 1, None) for k in h.shape))
    frame = (slice(low, n - high) for (low, high), n in zip(margins(A), A.shape, strict=True))
    return SimulatedData(
        sliced(x, frame), blurred, add_noise(blurred, noise, seed, kind, noise_std)
    )
