"""The learned prior's evidence: from a noise model and weights to what the stages take."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import divide, keep, pad, root
from jaxconv.core.loops import unit
from jaxconv.kernels.boundaries import trim
from jaxconv.methods.learned.data_steps import data_step
from jaxconv.methods.learned.stages import StageData, Stages, local_mean
from jaxconv.methods.observation import Observation
from jaxconv.objectives.constraints import NonNegative
from jaxconv.objectives.learned import Learned
from jaxconv.objectives.learned_network import STAGES
from jaxconv.objectives.noise import Gaussian, Poisson

# The network allows for noise that varies smoothly. A sample loses trust only once its variance is
# this many times its neighbours'.
_UNEVEN = 4
# The contrast that the network is told, over the data's. Trained weights depend on it.
_CONTRAST = 2
_LEAST_NOISE = 3e-4  # Over the contrast. Below it, float32 data steps are mostly rounding.


class Prepared(NamedTuple):
    stages: Stages
    scene: Callable[[Array], Array]  # From the stages' grid and units to the user's.


def prepare(
    observation: Observation,
    prior: Learned,
    constraints: Sequence[NonNegative],
    most_fill_steps: int = 30,
) -> Prepared:
    """For one picture. If it is in colour, its planes are the operator's first axis."""
    (A, b, w), noise = observation[:3], observation.likelihood()
    step, channels = data_step(A, b.dtype), 3 if prior.colour else 1
    whole = w is None and noise.is_least_squares and not np.any(step.frame)

    def on_grid(y: Any) -> Array:
        y = jnp.broadcast_to(y, b.shape)
        return pad(y if prior.colour else y[None], step.frame)

    def off_grid(y: Array) -> Array:
        return trim(y, step.frame).reshape(b.shape)

    clip = getattr(noise, "clip", None)
    clipped = jnp.zeros(b.shape, bool) if clip is None else b >= clip
    signal = noise.signal(b if clip is None else jnp.where(clipped, clip, b))
    w = jnp.ones_like(b) if w is None else w
    recorded = (w > 0).astype(b.dtype)
    flat = step.forward(jnp.ones_like(b, shape=(channels, *step.shape)))
    smoothed = local_mean(step, on_grid(recorded), flat)

    def nearby(y: Array) -> Array:
        return off_grid(divide(step.forward(smoothed(flat * on_grid(y))), flat))

    # A few photons say little about their own variance, so their neighbours set a floor.
    variance = noise.variance(b)
    variance = jnp.maximum(variance, nearby(variance) / 2)
    variance = jnp.maximum(variance, 1e-3 * _mean(variance, recorded))
    variance = jnp.where(variance > 0, variance, 1)
    spread = jnp.log(variance / jnp.where(w > 0, w, 1))
    trust = recorded * jnp.minimum(_UNEVEN * jnp.exp(nearby(spread) - spread), 1)
    typical = (
        jnp.log(_mean(jnp.exp(spread), trust) + ~trust.any()) if prior.contrast is None else 0.0
    )

    # The stages work near zero and in units of the contrast, where float32 is at its best.
    level = divide((trust * signal * off_grid(flat)).sum(), (trust * off_grid(flat) ** 2).sum())
    centred = signal - level * off_grid(flat)
    scale = unit(trust * centred)
    contrast = prior.contrast
    if contrast is None:
        contrast = scale * root(_mean((centred / scale) ** 2, trust))
    sigma = prior.noise_std * jnp.exp(typical / 2)
    contrast = jnp.maximum(contrast, sigma)

    def belief(blurred: Array) -> Array:
        """How hard the loss pulls, beside least squares: iterative reweighting."""
        v = off_grid(blurred * contrast + level * flat)
        pull, gap = noise.prox(v, b, variance) - v, signal - v
        return on_grid(jnp.where(jnp.abs(gap) > sigma, (4 * divide(pull, gap)).clip(0, 1), 1))

    evidence = StageData(
        on_grid(divide(keep(w > 0, centred), contrast)),
        on_grid(trust),
        on_grid(clipped),
        jnp.exp(on_grid(spread - typical) / 2),
        jnp.maximum(divide(sigma, contrast), _LEAST_NOISE),
        jnp.full_like(sigma, _CONTRAST),
        prior.correlated,
    )
    robust = not isinstance(noise, Gaussian | Poisson)
    steps = None if whole or not most_fill_steps else _fill_steps(evidence.noise, most_fill_steps)

    def scene(z: Array) -> Array:
        x = (trim(z, step.scene) * contrast + level) / step.gain
        x = x if prior.colour else x[0]
        return functools.reduce(lambda x, other: other.finish(x), constraints, x)

    def constrain(z: Array) -> Array:
        if not constraints:
            return z
        inside = scene(z).reshape(channels, *A.input_shape[-2:]) * step.gain - level
        return z + pad(divide(inside, contrast) - trim(z, step.scene), step.scene)

    reweigh = belief if robust else None
    return Prepared(
        Stages(prior.weights, step, evidence, channels, steps, reweigh, constrain), scene
    )


def _fill_steps(noise: Array, most: int) -> Array:
    """With less noise the gaps matter more, and take longer. The first stage starts from a blur.

    At 0.1% noise a third as many steps lose up to 0.9 dB, at the edges.
    """
    steps = jnp.clip(1.3 / jnp.sqrt(noise), 6, most)
    return jnp.stack([2 * steps] + [steps] * (STAGES - 1))


def _mean(values: Array, weights: Array) -> Array:
    return divide((weights * values).sum(), weights.sum())
