"""What a camera does to a patch, in JAX, so that the learned prior's trainer can trace it."""

import functools
import io

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from PIL import Image
from scipy import fft

from experiments.corpus.dice import Dice
from experiments.corpus.tone import to_light, to_stored
from jaxconv.core.arrays import EXACT

_COSINES = fft.dct(np.eye(8), axis=0, norm="ortho")
_LUMA = np.array([0.299, 0.587, 0.114])
_TO_YCC = np.stack([_LUMA, ([0, 0, 1] - _LUMA) / 1.772, ([1, 0, 0] - _LUMA) / 1.402])
einsum = functools.partial(jnp.einsum, precision=EXACT)


def wrapped(psf: Array, side: int) -> Array:
    """The PSF on a periodic grid, which may be narrower than it, with its middle at the origin."""
    whole = jnp.pad(psf, (0, -len(psf) % side))
    folded = whole.reshape(len(whole) // side, side, -1, side).sum((0, 2))
    return jnp.roll(folded, (-(len(psf) // 2),) * 2, (0, 1))


def blurred(x: Array, psf: Array) -> Array:
    """Periodically, so that no sample is spent on a margin."""
    return jnp.fft.irfft2(jnp.fft.rfft2(x) * jnp.fft.rfft2(wrapped(psf, x.shape[-1]))[None])


def smoothing(size: int, width: Array | float) -> Array:
    """The matrix of a periodic Gaussian filter."""
    distances = (np.arange(size)[:, None] - np.arange(size) + size // 2) % size - size // 2
    matrix = jnp.exp(-0.5 * (distances / jnp.maximum(width, 0.01)) ** 2)
    return matrix / matrix[0].sum()


def smoothed(x: Array, width: Array | float) -> Array:
    matrix = smoothing(x.shape[-1], width)
    return einsum("ij,...jk,kl->...il", matrix, x, matrix)


def grain(dice: Dice, shape: tuple[int, ...], is_shared: Array) -> Array:
    """Noise of deviation 1. Neighbours and channels may share some, as after demosaicing."""
    own, common = jnp.split(dice.normal(shape[0] + 1, *shape[1:]), [shape[0]])
    noise = smoothed(own + is_shared * dice.uniform() * common, is_shared * dice.uniform(0.3, 0.9))
    return noise / noise.std()


@functools.cache
def _tables() -> np.ndarray:
    """JPEG's usual steps for brightness and two colours, which are those of quality 50."""
    Image.new("RGB", (8, 8)).save(file := io.BytesIO(), "JPEG", quality=50)
    tables = Image.open(file).quantization
    return np.reshape([tables[0], tables[1], tables[1]], (3, 8, 8))


def _quantised(planes: Array, steps: Array) -> Array:
    blocks = planes.reshape(len(planes), -1, 8, planes.shape[-1] // 8, 8)
    coefficients = einsum("ui,cyixj,vj->cyxuv", _COSINES, blocks, _COSINES)
    steps = steps[:, None, None]
    rounded = (coefficients / steps).round() * steps
    return einsum("ui,cyxuv,vj->cyixj", _COSINES, rounded, _COSINES).reshape(planes.shape)


def through_jpeg(dice: Dice, levels: Array) -> Array:
    """Levels of 0..255 after a quality of 65 to 97, most often with colour at half the size."""
    steps = jnp.maximum((_tables() * dice.log_uniform(3, 35) / 50).round(), 1)
    if len(levels) == 1:
        return _quantised(levels, steps[:1])
    planes, half = einsum("ij,jyx->iyx", _TO_YCC, levels), levels.shape[-1] // 2
    halved = _quantised(planes[1:].reshape(2, half, 2, half, 2).mean((2, 4)), steps[1:])
    planes = _quantised(planes, steps)
    enlarged = jax.image.resize(halved, planes[1:].shape, "linear")
    planes = planes.at[1:].set(jnp.where(dice.chance(0.75), enlarged, planes[1:]))
    return einsum("ij,jyx->iyx", np.linalg.inv(_TO_YCC), planes)


def through_file(dice: Dice, b: Array, linear: Array, jpeg: Array) -> Array:
    """The picture after a round trip through an 8-bit file."""
    levels = (255 * jnp.where(linear, to_stored(b), b.clip(0, 1))).round()
    stored = jnp.where(jpeg, through_jpeg(dice, levels).round().clip(0, 255), levels) / 255
    return jnp.where(linear, to_light(stored), stored)
