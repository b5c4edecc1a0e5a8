"""Honest test data: blur a larger scene, cut out the field of view, then add noise."""

import dataclasses
import math
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxconv.core.arrays import check_finite
from jaxconv.core.errors import InputError, check_name
from jaxconv.operators.convolution import Convolution, margins

NOISE_KINDS = ("gaussian", "poisson")


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """`truth` is the scene in the field of view, `blurred` its blur, `observed` that with noise.

    >>> jc.make_problem(np.ones(8), [0.5, 0.5]).observed.shape
    (7,)
    """

    truth: np.ndarray
    blurred: np.ndarray
    observed: np.ndarray


def add_noise(blurred: np.ndarray, noise: float, seed: int, kind: str) -> np.ndarray:
    """The draw depends on the seed, the kind and the data alone, and not on any device."""
    if not 0 <= noise < math.inf:
        raise InputError(f"noise must be a level that is not negative, such as 0.01, not {noise}.")
    if (
        check_name("noise kind", kind, NOISE_KINDS) == "poisson"
        and blurred.min() < -1e-9 * blurred.max()
    ):
        raise InputError("Poisson noise needs a scene and a PSF that are not negative.")
    rng, energy = np.random.default_rng(seed), float(np.square(blurred).sum())
    if noise == 0 or energy == 0:
        return blurred
    if kind == "poisson":
        photons = blurred.sum() / (noise**2 * energy)
        return rng.poisson(np.maximum(blurred, 0) * photons) / photons
    draw = rng.standard_normal(blurred.shape)
    return blurred + draw * (noise * math.sqrt(energy / np.square(draw).sum()))


def make_problem(
    scene: ArrayLike, psf: Any, noise: float = 0.0, seed: int = 0, *, kind: str = "gaussian"
) -> Problem:
    """Blur a scene, keep the part that saw no boundary, and add noise with ‖η‖ / ‖b‖ = `noise`.

    The level is exact for "gaussian" noise, and holds in expectation for "poisson". The arrays
    are NumPy's, in float64, and `len(h) − 1` shorter than the scene. A sweep's data is this.

    >>> p = jc.make_problem(np.arange(64.0), "gaussian:sigma=2", noise=0.1)
    >>> print(round(np.linalg.norm(p.observed - p.blurred) / np.linalg.norm(p.blurred), 12))
    0.1
    """
    x: Any = np.asarray(scene, float)
    check_finite(x, "The scene", "A test problem needs a complete truth.")
    A = Convolution(psf, x.shape, "unknown", structure="general")
    h = np.asarray(A.psf if isinstance(psf, str) else psf, float)
    if any(k > n for k, n in zip(h.shape, A.shape, strict=True)):
        raise InputError(
            f"The PSF {h.shape} is larger than the scene {x.shape}, so nothing is left."
        )
    axes = tuple(range(-h.ndim, 0))
    full: Any = np.fft.irfftn(
        np.fft.rfftn(x, axes=axes) * np.fft.rfftn(h, A.shape, axes), A.shape, axes
    )
    blurred = full[(..., *(slice(k - 1, None) for k in h.shape))]
    frame = (slice(low, n - high) for (low, high), n in zip(margins(A), A.shape, strict=True))
    return Problem(x[(..., *frame)], blurred, add_noise(blurred, noise, seed, kind))
