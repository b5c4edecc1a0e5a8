"""PSF models. Each sums to 1, is centred at `size // 2`, and is differentiable."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import as_float, as_integers, is_traced
from jaxconv.core.errors import InputError

Size = int | Sequence[int] | None
_MAX_TAPS = 2**28


def _namespace(*arrays: Any) -> Any:
    """NumPy for concrete parameters, because JAX would compile each operation on its own."""
    return jnp if any(map(is_traced, arrays)) else np


def _parameters(size: Size, **values: Any) -> list[Array]:
    """Check the parameters, and give them one dtype: that of the arrays among them."""
    arrays: list[Any] = []
    for name, value in values.items():
        array = as_float(value, name)
        if is_traced(array):
            if size is None:
                raise InputError(f"{name} is traced, so the PSF's size cannot follow. Pass size=.")
        elif not np.isfinite(array).all() or (name != "angle" and (np.asarray(array) <= 0).any()):
            kind = "finite" if name == "angle" else "positive and finite"
            raise InputError(f"{name} must be {kind}, not {value}.")
        if array.ndim > (name == "sigma") or array.size == 0:
            raise InputError(f"{name} must be one number, not {value}.")
        arrays.append(array if is_traced(array) else np.asarray(array))
    given = [a.dtype for a, v in zip(arrays, values.values(), strict=True) if hasattr(v, "dtype")]
    return [array.astype(np.result_type(*given or [arrays[0].dtype])) for array in arrays]


def _offsets(size: Any, reach: Any, ndim: int | None, like: Array) -> list[Array]:
    """Each axis's distances from the centre. By default the PSF extends `reach()` from it."""
    shape = as_integers(2 * np.ceil(reach()).astype(int) + 1 if size is None else size, "size")
    if np.ndim(size) == 0 and len(shape) == 1:
        shape *= ndim or 2
    if len(shape) != (ndim or len(shape)) or not shape or min(shape) < 1:
        raise InputError(f"size must be {ndim or 'some'} positive integers, or one, not {size}.")
    if math.prod(shape) > _MAX_TAPS:
        raise InputError(f"A PSF of shape {shape} is too large. Its parameters are in pixels.")
    lines = [np.arange(n, dtype=like.dtype) - n // 2 for n in shape]
    return [*np.meshgrid(*lines, indexing="ij", sparse=True)]


def _turn(y: Array, x: Array, angle: Array) -> list[Array]:
    """Coordinates across and along a direction `angle` degrees anticlockwise, as displayed."""
    xp = _namespace(angle)
    cos, sin = xp.cos(xp.deg2rad(angle)), xp.sin(xp.deg2rad(angle))
    return [x * sin + y * cos, x * cos - y * sin]


def _coverage(inside: Array) -> Array:
    """The share of a pixel that is covered, when its middle lies this far within an edge."""
    xp = _namespace(inside)
    return xp.minimum(xp.maximum(inside + 0.5, xp.zeros_like(inside)), xp.ones_like(inside))


def gaussian(
    sigma: ArrayLike | Sequence[ArrayLike],
    size: Size = None,
    *,
    angle: ArrayLike = 0.0,
    ndim: int | None = None,
) -> Array:
    """h ∝ exp(−Σ (r_i / σ_i)² / 2), turned by `angle` degrees anticlockwise in the last two axes.

    `sigma` is one number, or one per axis. The rank is `ndim`, else the length of `sigma` or
    `size`, else 2. `size` defaults to 2⌈4σ⌉ + 1, and is required when a parameter is traced.

    >>> jc.psf.gaussian((1, 2)).shape
    (9, 17)
    """
    upright = not is_traced(angle) and np.all(angle == 0)
    widths, turn = _parameters(size, sigma=sigma, angle=angle)
    xp = _namespace(widths, turn)
    if widths.ndim and ndim not in (None, len(widths)):
        raise InputError(f"sigma has {len(widths)} values, but the PSF needs {ndim} axes.")
    ndim = len(widths) if widths.ndim else ndim

    def reach() -> np.ndarray:
        each = 4 * np.array(widths)
        if each.ndim and not upright:
            each[-2:] = each[-2:].max()
        return each

    offsets = _offsets(size, reach, ndim, widths)
    if not upright:
        if len(offsets) < 2:
            raise InputError("A 1-D Gaussian has no angle. Leave it out.")
        offsets[-2:] = _turn(offsets[-2], offsets[-1], turn)
    widths = xp.broadcast_to(widths, (len(offsets),))
    psf = xp.exp(-sum((r / widths[axis]) ** 2 for axis, r in enumerate(offsets)) / 2)
    return as_float(psf / psf.sum())


def disk(radius: ArrayLike, size: Size = None, *, ndim: int | None = None) -> Array:
    """Defocus: h ∝ clip(radius + ½ − |r|, 0, 1). `size` defaults to 2⌈radius⌉ + 1.

    >>> print(jc.psf.disk(1, ndim=1))
    [0.25 0.5  0.25]
    """
    (r,) = _parameters(size, radius=radius)
    xp = _namespace(r)
    offsets = _offsets(size, lambda: np.asarray(r), ndim, r)
    psf = _coverage(r - xp.sqrt(sum(t**2 for t in offsets)))
    return as_float(psf / psf.sum())


def motion(
    length: ArrayLike, angle: ArrayLike = 0.0, size: Size = None, *, ndim: int | None = None
) -> Array:
    """A straight streak, one pixel wide, at `angle` degrees anticlockwise as displayed.

    h ∝ clip((length + 1)/2 − |u|, 0, 1) · clip(1 − |v|, 0, 1), for u along it and v across.

    >>> print(jc.psf.motion(4, size=(1, 5)))
    [[0.125 0.25  0.25  0.25  0.125]]
    """
    span, turn = _parameters(size, length=length, angle=angle)
    xp = _namespace(span, turn)
    offsets = _offsets(size, lambda: np.asarray(span) / 2, ndim, span)
    if len(offsets) > 2:
        raise InputError("Motion blur is 1-D or 2-D. For a volume, pass the PSF as an array.")
    v, u = _turn(offsets[0], offsets[1], turn) if len(offsets) == 2 else (0 * span, offsets[0])
    # Unlike abs, maximum splits the gradient evenly at the kink.
    psf = _coverage(span / 2 - xp.maximum(u, -u)) * _coverage(0.5 - xp.maximum(v, -v))
    return as_float(psf / psf.sum())


def moffat(
    fwhm: ArrayLike, beta: ArrayLike = 2.5, size: Size = None, *, ndim: int | None = None
) -> Array:
    """Seeing: h ∝ (1 + |r|²/α²)^−β, with α = fwhm / (2√(2^(1/β) − 1)).

    By default it extends to 1e-4 of its peak, and at most 10 · fwhm from the centre.

    >>> jc.psf.moffat(3, 2.5).shape
    (35, 35)
    """
    width, power = _parameters(size, fwhm=fwhm, beta=beta)
    xp = _namespace(width, power)
    alpha = width / (2 * xp.sqrt(xp.expm1(math.log(2) / power)))

    def reach() -> Array:
        return xp.minimum(alpha * xp.sqrt(xp.expm1(math.log(1e4) / power)), 10 * width)

    offsets = _offsets(size, lambda: np.asarray(reach()), ndim, width)
    psf = (1 + sum(t**2 for t in offsets) / alpha**2) ** -power
    return as_float(psf / psf.sum())


MODELS: dict[str, Any] = {"gaussian": gaussian, "disk": disk, "motion": motion, "moffat": moffat}
