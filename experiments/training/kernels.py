"""Random PSFs, and the errors with which a solver is told them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from experiments.corpus.camera import einsum, smoothed, smoothing
from experiments.corpus.dice import Dice

TAPS = 79
OFFSETS = np.arange(TAPS) - TAPS // 2
_POINTS = 192  # On a path.


class Kernels(NamedTuple):
    """The blur goes from one true PSF to the other across the patch."""

    true: Array
    other: Array
    told: Array


def _trace(path: Array, dwell: Array, softness: Array) -> Array:
    """The light left by a point that moves along a path."""
    rows, columns = jnp.maximum(1 - jnp.abs(path[:, :, None] - OFFSETS[None, None]), 0)
    return smoothed(einsum("ti,t,tj->ij", rows, dwell, columns), softness)


def _shake(dice: Dice, error: Array, variation: Array) -> Kernels:
    """A quarter of the paths are straight."""
    bend, size = dice.chance(0.75), dice.log_uniform(6, 75)

    def wandering() -> Array:
        return dice.normal(2, _POINTS).cumsum(1) / np.sqrt(_POINTS)

    def flickering(points: int) -> Array:
        values = einsum("ij,j->i", smoothing(_POINTS, points), dice.normal(_POINTS))
        return values / values.std()

    speed = dice.normal(2, 1) * dice.uniform(0.1, 0.8) + bend * wandering()
    speed -= bend * dice.uniform() * speed.mean(1, keepdims=True)
    # A hand rests at some places, so that the picture shows a few sharp copies of the scene.
    dwell = jnp.exp(bend * dice.uniform() * flickering(10))

    def centred(path: Array) -> Array:
        return path - (path * dwell[None]).sum(1, keepdims=True) / dwell.sum()

    path = centred(speed.cumsum(1))
    path *= jnp.minimum(size / jnp.ptp(path, axis=1).max(), (TAPS // 2 - 2) / jnp.abs(path).max())
    softness = dice.uniform(0.1, 0.8) * jnp.where(bend, 1, dice.uniform())
    drifted = path + 0.4 * error * jnp.sqrt(size / 25) * centred(wandering())
    turned = drifted + variation * einsum("ij,jt->it", dice.normal(2, 2), path)
    true_dwell = dwell * jnp.exp(0.16 * error * flickering(8))
    true_softness = jnp.abs(softness + 0.15 * error * dice.normal())
    true, other = (_trace(each, true_dwell, true_softness) for each in (drifted, turned))
    return Kernels(true, other, _trace(path, dwell, softness))


def _spot(dice: Dice, error: Array, variation: Array) -> Kernels:
    """A disk, or a bell whose tails lie between a Gaussian's and a Cauchy distribution's."""
    is_disk, angle, tails = dice.chance(0.48), dice.uniform(0, np.pi), dice.log_uniform(1.5, 200)
    width = jnp.where(is_disk, dice.log_uniform(1.2, 13), dice.log_uniform(0.5, 4))
    stretch = jnp.exp(0.15 * dice.normal() * dice.chance(0.5))
    along = OFFSETS[:, None] * jnp.cos(angle) + OFFSETS[None] * jnp.sin(angle)
    across = OFFSETS[None] * jnp.cos(angle) - OFFSETS[:, None] * jnp.sin(angle)

    def spot(width: Array, stretch: Array) -> Array:
        radius = jnp.hypot(along * stretch, across / stretch)
        bell = (1 + (radius / width) ** 2 / (2 * tails)) ** -tails * (radius < 6 * width + 1)
        return jnp.where(is_disk, (width + 0.5 - radius).clip(0, 1), bell)

    true_width = width * jnp.exp(jnp.where(is_disk, 0.03, 0.05) * error * dice.normal())
    true_stretch = stretch * jnp.exp(0.02 * error * dice.normal())
    widths = true_width, true_width * jnp.exp(variation * dice.normal())
    softness = 0.4 * error * dice.uniform()
    true, other = (smoothed(spot(each, true_stretch), softness) for each in widths)
    return Kernels(true, other, spot(width, stretch))


def _as_estimated(dice: Dice, psf: Array) -> Array:
    """A free-form estimate is soft and grainy, lacks its faintest parts, and has stray specks."""
    psf = smoothed(psf / psf.sum(), dice.uniform(0, 0.5))
    grain, specks = smoothed(dice.normal(2, TAPS, TAPS), 0.7) / 0.4
    specks = jnp.maximum(specks - 1, 0) * smoothed(psf, dice.log_uniform(1.5, 8))
    psf = psf * jnp.exp(dice.uniform(0, 0.15) * grain)
    psf += dice.log_uniform(0.003, 0.05) * specks / (specks.sum() + 1e-9)
    return jnp.where(psf > dice.log_uniform(0.003, 0.05) * psf.max(), psf, 0)


def random_kernels(dice: Dice, error: Array, estimated: Array) -> Kernels:
    """An `error` of 1 is a poor measurement of the PSF. An estimate has others too."""
    variation = error * dice.uniform(0, 0.05)
    is_shake = dice.chance(jnp.where(estimated, 0.9, 0.65))
    both = _shake(dice, error, variation), _spot(dice, error, variation)
    found = jax.tree.map(lambda shake, spot: jnp.where(is_shake, shake, spot), *both)
    told = jnp.where(estimated, _as_estimated(dice, found.told), found.told)
    return Kernels(*(psf / psf.sum() for psf in found._replace(told=told)))
