"""Random deblurring problems, with what `deblur` would tell the learned prior about each.

Each is a patch under a shake of up to 75 samples, a line, a disk or a bell, with white, photon or
correlated noise. Some also get sRGB, JPEG, highlights, lamps, masks, a blur that varies, or a PSF
with the errors of an estimate. A patch is blurred periodically. Masking a band as wide as the PSF
then gives exactly the `unknown` boundary.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from experiments.corpus import camera
from experiments.corpus.dice import Dice
from experiments.corpus.tone import to_light
from experiments.training.kernels import OFFSETS, TAPS, random_kernels
from experiments.training.scenes import Pictures, patch
from jaxconv.restore.choosing.estimation import PSF_ERROR

_LAMPS = 4  # The most in a patch.


class Kind(NamedTuple):
    """What the examples of one compiled batch have in common."""

    channels: int
    side: int  # A multiple of 32.
    has_gaps: bool  # Edges, masks or clipped samples, which are dear to fill.


class Example(NamedTuple):
    """Pictures are (channels, side, side)."""

    truth: Array
    scored: Array  # Where the error counts.
    linear: Array  # Whether this is linear light, whose error counts after encoding.
    psf: Array
    b: Array
    weights: Array
    clipped: Array
    floor: Array
    noise_std: Array
    contrast: Array
    correlated: Array


def _with_highlights(dice: Dice, x: Array) -> tuple[Array, Array]:
    """The brightest parts go far past white. Also returns the gain on the rest."""
    brightest = x.max(0, keepdims=True)
    gain = 0.85 / jnp.maximum(dice.uniform(0.7, 1) * brightest.max(), 0.3)
    over = ((gain * brightest - 0.85) / 0.15).clip(0, 1)
    return gain * x * (1 + dice.log_uniform(0.3, 20) * over), gain


def _with_lamps(dice: Dice, x: Array) -> tuple[Array, Array]:
    """The scene gets darker, and small coloured lamps are lit. Also returns the gain on it."""
    gain, radii = dice.log_uniform(0.1, 1), dice.log_uniform(0.5, 4, (_LAMPS, 1, 1))
    places = np.arange(x.shape[-1])
    rows, columns = dice.uniform(0, len(places), (2, _LAMPS, 1, 1))
    distances = jnp.hypot(places[None, :, None] - rows, places[None, None] - columns)
    is_lit = jnp.arange(_LAMPS)[:, None] <= dice.below(_LAMPS)
    power = dice.log_uniform(1, 150, (_LAMPS, 1)) * jnp.exp(0.3 * dice.normal(_LAMPS, len(x)))
    lamps = camera.einsum("lc,lyx->cyx", is_lit * power, (radii + 0.5 - distances).clip(0, 1))
    return gain * x + lamps, gain


def _gaps(dice: Dice, psf: Array, side: int) -> tuple[Array, Array]:
    """Which samples lie in the frame, and which of those were recorded."""
    inside, places = [], np.arange(side)
    for axis in (1, 0):
        reach = (np.abs(OFFSETS) * (psf.sum(axis) > 1e-3)).max()
        band = dice.chance(0.55) * jnp.minimum(reach + dice.uniform(2, 8), side // 4)
        inside.append(np.minimum(places, places[::-1]) >= band)
    frame = inside[0][:, None] & inside[1][None]
    scattered = dice.uniform(shape=frame.shape) < dice.chance(0.15) * dice.log_uniform(0.003, 0.5)
    rows, columns = (jnp.abs(places - dice.below(side)) < dice.uniform(0.5, 7) for _ in range(2))
    hole = dice.chance(0.15) & rows[:, None] & columns[None]
    return frame, frame & ~scattered & ~hole


def _misfit_level(misfit: Array) -> Array:
    """At the frequencies that blur passes."""
    power = jnp.abs(jnp.fft.rfft2(misfit.sum(0))) ** 2 / misfit.size
    frequencies = np.fft.fftfreq(len(power))[:, None], np.fft.rfftfreq(len(power))
    return jnp.sqrt(power.mean(where=np.hypot(*frequencies) < 0.25))


def _allowing_for_psf_error(b: Array, psf: Array, noise: Array, variance: Array) -> tuple:
    """The noise and the variance that `deblur` takes under an estimated PSF."""
    detail = (b - camera.blurred(b, psf)) ** 2
    noise = jnp.maximum(noise, PSF_ERROR * jnp.sqrt(jnp.median(detail[:, ::8, ::8])))
    reach = (np.abs(OFFSETS) * (psf.sum(0) + psf.sum(1) > 1e-3)).max()
    local = camera.smoothed(detail, (reach + 1) / np.sqrt(12))
    return noise, jnp.maximum(variance, (PSF_ERROR / noise) ** 2 * local)


def draw(key: Array, pictures: Pictures, kind: Kind) -> Example:
    """Either a camera's file, or floats with white or photon noise."""
    channels, side, has_gaps = kind
    dice = Dice(key, (channels + 2) * side**2 + 2 * TAPS**2 + 2000)
    where, in_colour = jnp.where, channels == 3
    is_file = dice.chance(0.65 if in_colour else 0.4 if has_gaps else 0.2)
    estimated = dice.chance(where(is_file, 0.45, 0.12))
    linear = dice.chance(where(is_file, 0.8 if in_colour else 0.45, 0.12))

    x, moments = patch(dice, pictures, channels, side)
    x = where(linear, to_light(x), x)
    lighting = dice.uniform() / where(linear, 0.7, 0.12) if has_gaps else jnp.ones(())
    (glaring, raised), (lit, dimmed) = _with_highlights(dice, x), _with_lamps(dice, x)
    x = jnp.select([lighting < 0.5, lighting < 1], [glaring, lit], x)
    gain = jnp.select([lighting < 0.5, lighting < 1], [raised, dimmed], 1.0)
    mean, contrast = gain * moments[linear.astype(int)]

    inexact = dice.chance(where(is_file, 0.6, 0.08))
    error = dice.uniform() * where(
        estimated, 1.2 * dice.uniform(), inexact * where(is_file, 1.3, 0.5)
    )
    true, other, psf = random_kernels(dice, error, estimated)
    # A camera's tone curve is seldom quite the one that is undone.
    gamma = jnp.exp(0.1 * dice.normal() * (is_file & (inexact | estimated)))
    share = jnp.sin(np.pi * (np.arange(side) / side + dice.uniform()))[None, None] ** 2
    clean = share * camera.blurred(x**gamma, true) + (1 - share) * camera.blurred(x**gamma, other)
    clean = clean.clip(0) ** (1 / gamma)

    dark = mean * dice.log_uniform(0.02, 0.3)

    def photon_variance(light: Array) -> Array:
        return where(linear, (light.clip(0, 1) + dark) / (mean + dark), 1)

    lowest, highest = dice.log_uniform(0.003, 0.12), dice.log_uniform(0.002, 0.45)
    noise = contrast * where(is_file | estimated, lowest, highest)
    grain = camera.grain(dice, x.shape, is_file & dice.chance(0.6))
    b = clean + noise * grain * jnp.sqrt(photon_variance(clean))
    jpeg = is_file & dice.chance(0.8 if in_colour else 0.4)
    b = where(is_file, camera.through_file(dice, b, linear, jpeg), b)
    b = where(lighting < 1, jnp.minimum(b, 1), b)
    clipped = (lighting < 1) & (b >= where(jpeg, 0.9, 0.999))

    # What the solver is told are estimates. A camera's noise is mostly that of the whole misfit.
    variance = where(dice.chance(0.9), photon_variance(b), 1)
    misfit = _misfit_level(where(clipped, 0, b - camera.blurred(x.clip(0, 4), psf)) / variance**0.5)
    noise = jnp.maximum(noise, is_file * 0.001)
    pull = where(is_file | estimated, dice.uniform(0.3, 0.8), 0.3 * inexact)
    noise *= (misfit / noise).clip(0.5, 10) ** pull
    noise *= jnp.exp(where(is_file | estimated, 0.25, 0.07) * dice.normal())
    allowing = _allowing_for_psf_error(b, psf, noise, variance)
    noise, variance = where(estimated, allowing[0], noise), where(estimated, allowing[1], variance)
    contrast *= jnp.exp(0.2 * dice.normal() - 0.1)

    frame, recorded = _gaps(dice, psf, side) if has_gaps else jnp.ones((2, side, side), bool)
    scored = frame & np.pad(np.ones((side - 6,) * 2, bool), 3)
    floor = where(dice.chance(where(is_file, 0.9, 0.4)), 0.0, -1e3)
    told = noise, contrast, is_file | estimated
    return Example(x, scored, linear, psf, b, recorded[None] / variance, clipped, floor, *told)
