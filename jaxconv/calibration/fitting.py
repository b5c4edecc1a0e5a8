"""`fit_psf`: recover a PSF from a sharp picture and its blurred twin."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxconv.calibration.free_form import fit_free_form
from jaxconv.calibration.parametric import Family, fit_family
from jaxconv.calibration.result import PSFFit
from jaxconv.core.arrays import (
    Shape,
    as_count,
    as_float,
    as_integers,
    check_finite,
    check_real,
    inner,
    is_traced,
    like,
    norm,
)
from jaxconv.core.errors import InputError
from jaxconv.kernels.boundaries import trim
from jaxconv.operators.blur import margins
from jaxconv.operators.convolution import Convolution

_FREE_FORM_STEPS, _MODEL_STEPS = 2000, 80
_MAX_STEPS = 10**7  # The misfit of every step is kept.
_SETTLED = 1e-3  # The misfit's relative fall over the last tenth of the steps, or the last ten.


def fit_psf(
    sharp: ArrayLike,
    observed: ArrayLike,
    size: int | Sequence[int] | None = None,
    *,
    model: str | Callable[..., Array] | None = None,
    init: Mapping[str, Any] | None = None,
    iterations: int | None = None,
) -> PSFFit:
    """Minimise ‖h * sharp − observed‖ over PSFs h, for two aligned pictures.

    Samples that the blur mixes with the outside of the frame are left out.

    Args:
        sharp: The scene.
        observed: Its blurred twin, of the same shape.
        size: The PSF's shape. A tuple gives its rank, and leading axes are then a batch. By
            default 31, or a third of a small picture.
        model: The name of a model in `jaxconv.psf`, or a function of keyword parameters and
            `size`. Without one, h is free-form and not negative.
        init: The model's parameters to fit, with their starting values, such as
            {"sigma": (1, 2), "angle": 10}.
        iterations: The number of steps. By default 2000, or 80 with a model.

    Returns:
        A `PSFFit`.

    >>> sharp = np.random.default_rng(0).random((40, 40))
    >>> fit = jc.fit_psf(sharp, jc.convolve(sharp, "gaussian:sigma=1.2"), 11, model="gaussian")
    >>> print(f"{fit.params['sigma']:.3f}")
    1.200
    """
    x, b = as_float(sharp, "sharp"), as_float(observed, "observed")
    shape = _checked_shape(x, b, size)
    if model is None and init:
        raise InputError("init holds a model's starting values. Give model=, or leave init out.")
    family = None if model is None else Family.checked(model, init, shape)
    if iterations is None:
        iterations = _MODEL_STEPS if family else _FREE_FORM_STEPS
    if (steps := as_count(iterations, "iterations")) > _MAX_STEPS:
        raise InputError(f"iterations must be at most {_MAX_STEPS}, not {steps}.")
    scale = lax.stop_gradient(jnp.abs(x).max())
    x, b = x / scale, like(trim(b, margins(_within(x, np.ones(shape)))), x) / scale
    blur = Partial(_blurred, x)
    params: dict[str, Array] = {}
    if family:
        psf, params, misfits = fit_family(blur, b, family, steps)
    else:
        psf, misfits = fit_free_form(blur, b, shape, steps)
    residual = norm(blur(psf) - b)
    settled = _settled(misfits, residual**2, floor=1e-10 * inner(b, b))
    return PSFFit(psf, params, residual / norm(b), settled & jnp.isfinite(psf).all())


def _within(x: Array, psf: Any) -> Convolution:
    frame = [n - k + 1 for n, k in zip(x.shape[-psf.ndim :], psf.shape, strict=True)]
    return Convolution(psf, frame, "unknown", backend="fft", structure="general")


def _blurred(x: Array, psf: Array) -> Array:
    return _within(x, psf)(x)


def _checked_shape(x: Array, b: Array, size: int | Sequence[int] | None) -> Shape:
    for name, array in (("sharp", x), ("observed", b)):
        check_finite(array, name, "Crop the pair to a part without them.")
        check_real(array, "fit_psf")
    if size is None:
        size = tuple(min(31, n // 3 | 1) for n in x.shape)
    shape = as_integers(size, "size")
    if np.ndim(size) == 0:
        shape *= x.ndim
    fits = all(0 < k <= n for k, n in zip(shape[::-1], x.shape[::-1], strict=False))
    if x.shape != b.shape or not 0 < len(shape) <= x.ndim or not fits:
        raise InputError(
            f"sharp {x.shape} and observed {b.shape} need one shape, "
            f"no smaller than the PSF {shape}."
        )
    if not is_traced(x) and not np.ptp(np.asarray(x)):
        raise InputError("The sharp picture is constant, so it says nothing about the PSF.")
    if not is_traced(b) and not np.asarray(b).any():
        raise InputError("The observed picture is all zero, so it says nothing about the PSF.")
    return shape


def _settled(misfits: Array, last: Array, floor: Array) -> Array:
    """Whether the fit is exact, or has stopped improving. `misfits` are from before each step."""
    steps = len(misfits)
    if not steps:
        return last <= floor
    earlier = misfits[max(steps - max(steps // 10, 10), 0)]
    return (last <= floor) | (earlier - last <= _SETTLED * last + floor)
