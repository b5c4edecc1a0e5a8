"""How far a restoration is from the truth."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import norm
from jaxconv.kernels.backends import stencil
from jaxconv.kernels.boundaries import trim
from jaxconv.operators.convolution import Convolution, halo

_SSIM_WINDOW = 7


def peak(truth: Array) -> Array:
    """The range for PSNR and SSIM: 1 for a truth within 0..1, else its own range."""
    low, high = truth.min(), truth.max()
    return jnp.where((low >= 0) & (high <= 1), jnp.ones_like(low), high - low)


def from_squared_error(squared: Array, truth: Array) -> dict[str, Array]:
    squared = jnp.maximum(squared, 0)
    psnr = 10 * jnp.log10(peak(truth) ** 2 * truth.size / squared)
    return {"error": jnp.sqrt(squared) / norm(truth), "psnr": psnr}


def ssim(x: Array, truth: Array) -> Array:
    """The structural similarity of Wang and others, with scikit-image's defaults."""
    sides = [min(n, _SSIM_WINDOW) for n in x.shape]
    offset, count = truth.mean(), int(np.prod(sides))
    x, y = x - offset, truth - offset
    means = jnp.stack([x, y, x * x, y * y, x * y])
    for later, k in enumerate(reversed(sides)):
        means = stencil(means, jnp.full((k,) + (1,) * later, 1 / k, x.dtype), False)
    mx, my, xx, yy, xy = means
    unbiased = count / max(count - 1, 1)
    spread, joint = unbiased * (xx - mx**2 + yy - my**2), unbiased * (xy - mx * my)
    mx, my, c1, c2 = mx + offset, my + offset, (0.01 * peak(truth)) ** 2, (0.03 * peak(truth)) ** 2
    return ((2 * mx * my + c1) * (2 * joint + c2) / ((mx**2 + my**2 + c1) * (spread + c2))).mean()


def border_error(A: Convolution, x: Array, truth: Array) -> Array:
    """The relative error over the samples whose blur reaches past the frame."""
    widths = [(min(max(w), n // 2),) * 2 for w, n in zip(halo(A), A.shape, strict=True)]
    inner = trim(jnp.zeros_like(x), widths)  # type: ignore[arg-type]
    band = jnp.pad(inner, widths, constant_values=1)
    band = band if any(map(any, widths)) else jnp.ones_like(x)
    return norm(band * (x - truth)) / norm(band * truth)


def measure(names: Sequence[str], A: Convolution, x: Array, b: Array, truth: Array) -> Array:
    seen = A.crop(x)
    found = from_squared_error(((seen - truth) ** 2).sum(), truth)
    costly = {
        "border_error": lambda: border_error(A, seen, truth),
        "ssim": lambda: ssim(seen, truth),
        "residual": lambda: norm(A(x) - b) / norm(b),
    }
    return jnp.stack([found[name] if name in found else costly[name]() for name in names])
