"""Honest test data: blur a larger scene, cut out the field of view, then add noise."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    abs2,
    as_float,
    check_finite,
    divide,
    is_traced,
    root,
    tensor_values,
)
from jaxconv.core.errors import InputError, check_name
from jaxconv.core.keys import check_key
from jaxconv.operators.blur import margins, replace
from jaxconv.operators.convolution import Convolution

Samples = TypeVar("Samples", np.ndarray, Array)
NOISE_KINDS = ("gaussian", "poisson")
_MOST_PHOTONS = 9.2e18  # NumPy counts in 64 bits.
# From this mean on, a count is drawn as a Gaussian. Its skewness is then under 0.01, and JAX's
# sampler begins to lose its variance to single precision.
_MANY_PHOTONS = 1e4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SimulatedData:
    """`truth` is the scene in the field of view, `blurred` its blur, `observed` that with noise.

    >>> jc.make_problem(np.ones(8), [0.5, 0.5]).observed.shape
    (7,)
    """

    truth: np.ndarray | Array
    blurred: np.ndarray | Array
    observed: np.ndarray | Array


def sliced(x: Samples, slices: Iterable[slice]) -> Samples:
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
    rounding = max(1e-9, 16 * np.finfo(blurred.dtype).eps) if blurred.dtype.kind == "f" else 0
    if blurred.min() < -rounding * blurred.max():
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


def _check_noise(blurred: Any, noise: Any, kind: str, noise_std: Any) -> bool:
    """Return whether it is Poisson noise."""
    for name, level in (("noise", noise), ("noise_std", noise_std)):
        if not is_traced(level) and not np.all((np.asarray(level) >= 0) & np.isfinite(level)):
            raise InputError(
                f"{name} must be a level that is not negative, such as 0.01, not {level}."
            )
    if _is_given(noise) and _is_given(noise_std):
        raise InputError("noise is relative and noise_std is absolute. Give only one of them.")
    poisson = check_name("noise kind", kind, NOISE_KINDS) == "poisson"
    if poisson and np.iscomplexobj(blurred):
        raise InputError("Poisson noise needs a real scene and PSF. For complex ones use Gaussian.")
    if poisson and not is_traced(blurred):
        _check_light(np.asarray(blurred))
    return poisson


def _is_given(level: Any) -> bool:
    return is_traced(level) or bool(np.any(np.asarray(level)))


def add_noise(
    blurred: np.ndarray, noise: float, seed: Any, kind: str, noise_std: float = 0.0
) -> np.ndarray:
    """The draw depends on the seed, the kind and the data alone, and not on any device.

    `seed` is anything that `numpy.random.default_rng` takes, such as [seed, channel].
    """
    poisson = _check_noise(blurred, noise, kind, noise_std)
    rng, energy = random_generator(seed), float(np.square(np.abs(blurred)).sum())
    if not poisson and noise_std:
        return blurred + noise_std * _white_like(blurred, rng)
    if noise == noise_std == 0 or energy == 0:
        return blurred
    if poisson:
        variance = noise * noise * energy + noise_std * noise_std * blurred.size
        photons = float(blurred.sum()) / variance if variance else math.inf
        return count_photons(blurred, photons, rng, "noise" if noise else "noise_std or bsnr")
    draw = _white_like(blurred, rng)
    return blurred + draw * (noise * math.sqrt(energy / np.square(np.abs(draw)).sum()))


def _white_like(blurred: Any, seed: Any) -> np.ndarray:
    """Complex noise has half of its variance in each part."""
    if np.iscomplexobj(blurred):
        return white_noise((*blurred.shape, 2), seed) @ [1, 1j] / math.sqrt(2)
    return white_noise(blurred.shape, seed)


def _with_noise_on_host(
    blurred: np.ndarray, noise: Any, noise_std: Any, kind: str, seed: int
) -> np.ndarray:
    """A level with axes has one number for each item."""
    _check_noise(blurred, noise, kind, noise_std)
    observed, rng, relative = np.empty_like(blurred), random_generator(seed), _is_given(noise)
    for item, level in np.ndenumerate(noise if relative else noise_std):
        share, sigma = (float(level), 0.0) if relative else (0.0, float(level))
        observed[item] = add_noise(blurred[item], share, rng, kind, sigma)
    return observed


def _with_noise_in_jax(
    blurred: Array, noise: Any, noise_std: Any, kind: str, key: Array | None, seed: int
) -> Array:
    """The same. The draw is a constant to a gradient."""
    poisson = _check_noise(blurred, noise, kind, noise_std)
    if not (_is_given(noise) or _is_given(noise_std)):
        return blurred
    relative = _is_given(noise)
    level = jnp.asarray(noise if relative else noise_std, blurred.real.dtype)
    item = tuple(range(level.ndim, blurred.ndim))
    level = jnp.expand_dims(level, item)

    def rms(x: Array) -> Array:
        unit = lax.stop_gradient(jnp.abs(x).max(item, keepdims=True))
        return unit * root(abs2(divide(x, unit)).mean(item, keepdims=True))

    sigma = level * rms(blurred) if relative else level
    if key is None and poisson:
        raise InputError("Poisson noise on a traced scene, PSF or level needs key=.")
    if key is None:
        draw = jnp.asarray(_white_like(blurred, seed), blurred.dtype)
    else:
        first, second = jax.random.split(key)
        draw = jax.random.normal(first, blurred.shape, blurred.dtype)
    if not poisson:
        return blurred + sigma * (draw / rms(draw) if relative else draw)
    light = jnp.maximum(blurred, 0)
    mean = light.mean(item, keepdims=True)
    share = divide(light, mean)
    expected = lax.stop_gradient(share * divide(mean, sigma) ** 2)
    counts = jax.random.poisson(second, jnp.minimum(expected, _MANY_PHOTONS)).astype(draw.dtype)
    draw = jnp.where(expected < _MANY_PHOTONS, divide(counts - expected, root(expected)), draw)
    return jnp.maximum(light + sigma * root(share) * draw, 0)


def _for_each_item(level: Any, name: str, batch: tuple[int, ...]) -> Any:
    """One number, or an array whose axes are the first ones of the batch."""
    level = level if is_traced(level) else np.asarray(tensor_values(level, name), float)
    shape = level.shape
    while shape[-1:] == (1,):
        shape = shape[:-1]
    if shape != batch[: len(shape)]:
        raise InputError(
            f"{name} has shape {level.shape}. Give one number, or one for each item of the batch, "
            f"whose shape is {batch}."
        )
    return level.reshape(shape)


def make_problem(
    scene: ArrayLike,
    psf: Any,
    noise: ArrayLike = 0.0,
    seed: int = 0,
    *,
    kind: str = "gaussian",
    noise_std: ArrayLike = 0.0,
    key: Array | None = None,
) -> SimulatedData:
    """Blur a scene, keep the part that saw no boundary, and add noise η. A sweep's data is this.

    Args:
        scene: The sharp scene, real or complex. Leading axes are a batch.
        psf: An array, a filter's name or a model's text.
        noise: The relative level ‖η‖ / ‖b‖. It is exact for Gaussian noise, and holds in
            expectation for Poisson noise. It may be one number for each item of the batch.
        seed: The seed of the noise.
        kind: "gaussian" or "poisson".
        noise_std: In the place of `noise`, the standard deviation σ in the scene's units. For
            Poisson noise, σ² is the variance averaged over the samples.
        key: In the place of `seed`, a key of `jax.random`, for fresh noise within a training step.

    Returns:
        Arrays that are each `len(h) − 1` shorter than the scene. They are NumPy's in double
        precision, or with a key or a traced argument JAX's in the scene's precision.

    >>> p = jc.make_problem(np.arange(64.0), "gaussian:sigma=2", noise=0.1)
    >>> print(round(np.linalg.norm(p.observed - p.blurred) / np.linalg.norm(p.blurred), 12))
    0.1
    """
    check_key(key, seed)
    x = as_float(scene, "The scene")
    check_finite(x, "The scene", "A test problem needs a complete truth.")
    A = Convolution(psf, x.shape, "unknown", structure="general")
    if any(k > n for k, n in zip(A.psf.shape, A.shape, strict=True)):
        raise InputError(
            f"The PSF {A.psf.shape} is larger than the scene {x.shape}, so nothing is left."
        )
    frame = [slice(low, n - high) for (low, high), n in zip(margins(A), A.shape, strict=True)]
    noise, noise_std = (
        _for_each_item(level, name, x.shape[: -A.ndim])
        for name, level in (("noise", noise), ("noise_std", noise_std))
    )
    if key is not None or any(map(is_traced, (x, A.psf, noise, noise_std))):
        truth = sliced(x, frame)
        blurred = replace(A, shape=truth.shape[-A.ndim :])(x)
        observed = _with_noise_in_jax(blurred, noise, noise_std, kind, key, seed)
        return SimulatedData(truth, blurred, observed)
    whole = _in_double(scene)
    clean = _valid_convolution(whole, _in_double(A.psf if isinstance(psf, str) else psf))
    noisy = _with_noise_on_host(clean, noise, noise_std, kind, seed)
    return SimulatedData(sliced(whole, frame), clean, noisy)


def _in_double(x: Any) -> np.ndarray:
    values = np.asarray(tensor_values(x))
    return np.asarray(values, complex if np.iscomplexobj(values) else float)


def _valid_convolution(x: np.ndarray, h: np.ndarray) -> np.ndarray:
    axes, shape = tuple(range(-h.ndim, 0)), x.shape[-h.ndim :]
    is_real = not (np.iscomplexobj(x) or np.iscomplexobj(h))
    forward, back = (np.fft.rfftn, np.fft.irfftn) if is_real else (np.fft.fftn, np.fft.ifftn)
    full = back(forward(x, axes=axes) * forward(h, shape, axes), shape, axes)
    return sliced(full, (slice(k - 1, None) for k in h.shape))
