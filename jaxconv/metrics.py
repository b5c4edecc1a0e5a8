"""How far a restoration is from the truth. Each measure can be compiled and differentiated."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    abs2,
    as_float,
    as_integers,
    check_finite,
    is_traced,
    non_negative,
    root,
    tensor_values,
)
from jaxconv.core.errors import InputError
from jaxconv.kernels.backends import stencil

__all__ = ["error", "isnr", "psnr", "ssim"]

_SSIM_WINDOW = 7
_BLACK = 1 / 255  # A truth that is all below this is in other units, and no picture in 0..1.


def error(x: ArrayLike, truth: ArrayLike) -> Array:
    """The relative error ‖x − truth‖ / ‖truth‖, in the 2-norm over all samples.

    Args:
        x: The restoration. Under the unknown boundary, pass `A.crop(x)`.
        truth: The true scene, of the same shape.

    Returns:
        A scalar. Lower is better.

    >>> print(jc.metrics.error([3, 6.5], [3, 4]))
    0.5
    """
    x, truth = _comparable(x, truth)
    if not is_traced(truth) and not np.asarray(truth).any():
        raise InputError("The truth is all zero, so no error is relative to it. Use psnr.")
    return _error(x, truth)


def psnr(x: ArrayLike, truth: ArrayLike, data_range: ArrayLike | None = None) -> Array:
    """The peak signal-to-noise ratio 10 log₁₀(range² / mean |x − truth|²). x is not clipped.

    Args:
        x: The restoration.
        truth: The true scene, of the same shape.
        data_range: By default 255 or 65535 for an unsigned 8-bit or 16-bit truth, 1 for a truth
            within 0..1 that reaches 1/255, and otherwise the truth's maximum less its minimum.

    Returns:
        A scalar in dB. Higher is better.

    >>> print(f"{jc.metrics.psnr([0.1, 0.9], [0, 1]):.1f}")
    20.0
    """
    x, reference = _comparable(x, truth)
    return _psnr(x, reference, _range(truth, reference, data_range))


def isnr(x: ArrayLike, truth: ArrayLike, observed: ArrayLike) -> Array:
    """The improvement in signal-to-noise ratio, 10 log₁₀(‖observed − truth‖² / ‖x − truth‖²).

    Args:
        x: The restoration.
        truth: The true scene, of the same shape.
        observed: The data, of the same shape.

    Returns:
        A scalar in dB. Above 0, x is nearer to the truth than the data is.

    >>> print(f"{jc.metrics.isnr([1.1, 2], [1, 2], [2, 2]):.1f}")
    20.0
    """
    return _isnr(*_comparable(x, truth), _comparable(observed, truth, "observed")[0])


def ssim(
    x: ArrayLike,
    truth: ArrayLike,
    data_range: ArrayLike | None = None,
    *,
    channel_axis: int | Sequence[int] | None = None,
) -> Array:
    """The structural similarity of Wang, Bovik, Sheikh and Simoncelli, as scikit-image has it.

    It is the mean, over all windows of 7 samples a side, of
    (2 μx μy + c₁)(2 σxy + c₂) / ((μx² + μy² + c₁)(σx² + σy² + c₂)),
    with c₁ = (0.01 range)² and c₂ = (0.03 range)². An axis that is shorter than a window
    holds colours or a batch, and the score is the mean of theirs.

    Args:
        x: The restoration, in real numbers.
        truth: The true scene, of the same shape.
        data_range: As in `psnr`.
        channel_axis: The axes that the windows do not span: colours, or a batch. Name a batch of
            7 or more pictures here, as three long axes are otherwise a volume.

    Returns:
        A scalar of at most 1. Higher is better.

    >>> print(f"{jc.metrics.ssim(np.eye(8), np.eye(8)):.3f}")
    1.000
    """
    x, reference = _comparable(x, truth)
    if jnp.iscomplexobj(x) or jnp.iscomplexobj(reference):
        raise InputError("SSIM needs real values. Pass the magnitudes, or use error or psnr.")
    sides = _window(x.shape, channel_axis)
    return _ssim(x, reference, _range(truth, reference, data_range), sides)


def _window(shape: tuple[int, ...], channel_axis: int | Sequence[int] | None) -> tuple[int, ...]:
    """Its side on each axis. Data with no long axis is one window."""
    named = () if channel_axis is None else as_integers(channel_axis, "channel_axis")
    if not all(-len(shape) <= axis < len(shape) for axis in named):
        raise InputError(f"channel_axis={channel_axis} is not an axis of shape {shape}.")
    spanned = set(range(len(shape))) - {axis % len(shape) for axis in named}
    long = {axis for axis in spanned if shape[axis] >= _SSIM_WINDOW}
    if channel_axis is None and len(shape) > 3 and len(long) > 2:
        raise InputError(
            f"SSIM cannot tell a batch from a volume in the shape {shape}. Name the axes of "
            "colours and of the batch, as in channel_axis=(0, -1)."
        )
    return tuple(min(n, _SSIM_WINDOW) if i in (long or spanned) else 1 for i, n in enumerate(shape))


def default_range(truth: Array | np.ndarray) -> Array:
    """1 for a picture within 0..1, else its own range. A NumPy array stays on the host."""
    xp = truth.__array_namespace__()
    values: Any = abs(truth) if np.iscomplexobj(truth) else truth
    low, high = values.min(), values.max()
    is_picture = (low >= 0) & (high <= 1) & ((high >= _BLACK) | (high == 0))
    return xp.where(is_picture, xp.ones_like(low), high - low)


def _comparable(x: ArrayLike, truth: ArrayLike, what: str = "x") -> tuple[Array, Array]:
    x, truth = as_float(x, what), as_float(truth, "truth")
    if x.shape != truth.shape or x.size == 0:
        raise InputError(
            f"{what} has shape {x.shape} and truth {truth.shape}, but they need one shape that is "
            "not empty. Under the unknown boundary, pass A.crop(x)."
        )
    for name, array in ((what, x), ("truth", truth)):
        check_finite(array, name, "Leave those samples out of both arrays.")
    return x, truth


def _range(original: ArrayLike, truth: Array, given: ArrayLike | None) -> Array:
    dtype = getattr(tensor_values(original, "truth"), "dtype", None)
    if given is None and isinstance(dtype, np.dtype) and dtype.char in "BH":
        given = np.iinfo(dtype).max
    found = default_range(truth) if given is None else non_negative(given, "data_range", truth)
    if not is_traced(found) and found == 0:
        raise InputError("The truth's range is 0. Give a positive data_range.")
    return found


def _norm(x: Array) -> tuple[Array, Array]:
    """‖x‖ as two factors, a unit and a number from 1 to √N, so that no square overflows."""
    unit = lax.stop_gradient(jnp.abs(x).max())
    unit = jnp.where(unit > 0, unit, jnp.ones_like(unit))
    return unit, root(abs2(x / unit).sum())


def _decibels(top: tuple[Array, Array], bottom: tuple[Array, Array]) -> Array:
    """Of the ratio of two norms, which may itself be past the range of the dtype."""
    (first, up), (second, down) = map(jnp.frexp, (top[0], bottom[0]))
    ratio = first / second * top[1] / bottom[1]
    return 20 * (jnp.log10(ratio) + math.log10(2) * (up - down).astype(ratio.dtype))


@jax.jit
def _error(x: Array, truth: Array) -> Array:
    (unit, size), (truth_unit, truth_size) = _norm(x - truth), _norm(truth)
    return size / truth_size * (unit / truth_unit)


@jax.jit
def _isnr(x: Array, truth: Array, observed: Array) -> Array:
    return _decibels(_norm(observed - truth), _norm(x - truth))


@jax.jit
def _psnr(x: Array, truth: Array, data_range: Array) -> Array:
    unit, size = _norm(data_range)
    return _decibels((unit, size * math.sqrt(x.size)), _norm(x - truth))


@functools.partial(jax.jit, static_argnames="sides")
def _ssim(x: Array, truth: Array, data_range: Array, sides: tuple[int, ...]) -> Array:
    unit = lax.stop_gradient(data_range)  # The derivative of a division squares the divisor.
    x, truth, data_range = x / unit, truth / unit, data_range / unit
    # Variances are differences of squares, so the common mean goes first.
    offset, count = truth.mean() / data_range, math.prod(sides)
    x, y = x / data_range - offset, truth / data_range - offset
    means = jnp.stack([x, y, x * x + y * y, x * y])
    for later, side in enumerate(reversed(sides)):
        means = stencil(means, jnp.full((side,) + (1,) * later, 1 / side, x.dtype), False)
    mean_x, mean_y, squares, products = means
    unbiased = count / max(count - 1, 1)
    variances = unbiased * (squares - mean_x**2 - mean_y**2)
    covariance = unbiased * (products - mean_x * mean_y)
    mean_x, mean_y = mean_x + offset, mean_y + offset
    brightness = (2 * mean_x * mean_y + 0.01**2) / (mean_x**2 + mean_y**2 + 0.01**2)
    return (brightness * (2 * covariance + 0.03**2) / (variances + 0.03**2)).mean()
