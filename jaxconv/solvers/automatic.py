"""`deblur`: restore data with no options."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxconv.errors import InputError
from jaxconv.operators.arrays import Shape, is_traced
from jaxconv.operators.convolution import Center, Convolution, Names
from jaxconv.operators.named import as_psf
from jaxconv.solvers.choices import Request, Sample, choose
from jaxconv.solvers.diagnosis import filled, normalised, wraps_around
from jaxconv.solvers.methods import Settings, restore
from jaxconv.solvers.periodogram import window_slices

Progress = Callable[[str, float], None]
MAX_WINDOWS = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Restoration:
    """What `deblur` returns.

    Attributes:
        image: The result, in the input's shape and units, unclipped.
        boundary: The boundary: one name, or one per axis if they differ.
        method: The method.
        lam: λ, for the data divided by `scale`. None for the methods that have none.
        scale: The data's largest magnitude.
        noise_std: The noise that was allowed for, in the data's units.
        psf_sum: What the PSF was divided by.
        nonnegative: Whether x ≥ 0 was imposed.
        iterations: The steps taken, at most over the channels.
        converged: Whether every solve met its stopping rule.
        reasons: Why each automatic choice was made.

    >>> jc.deblur(np.ones((8, 8)), np.ones((3, 3))).psf_sum
    9.0
    """

    image: Any = dataclasses.field(repr=False)
    boundary: str | tuple[str, ...]
    method: str
    lam: float | None
    scale: float
    noise_std: float
    psf_sum: float
    nonnegative: bool
    iterations: int
    converged: bool
    reasons: tuple[str, ...]


def describe(image: Any, how: Settings, total: float, steps: int, converged: bool) -> Restoration:
    boundary = how.boundary[0] if len(set(how.boundary)) == 1 else how.boundary
    reasons = how.reasons + (f"PSF: divided by its sum, {total:.6g}",) * (abs(total - 1) > 1e-5)
    numbers = how.lam, how.scale, how.noise * how.scale, total
    return Restoration(image, boundary, how.method, *numbers, how.nonnegative, steps, converged, reasons)


def working_dtype(dtype: np.dtype) -> np.dtype:
    if dtype.kind not in "biuf":
        raise InputError(f"The data must be an array of numbers, not of {dtype}.")
    single = dtype.itemsize <= (4 if dtype.kind == "f" else 2)
    return np.dtype(np.float32 if single else jax.dtypes.canonicalize_dtype(float))


def prepare_psf(psf: Any, shape: Shape, center: Center) -> tuple[np.ndarray, float]:
    A = Convolution(psf, shape, center=center, structure="general")
    if np.iscomplexobj(A.psf):
        raise InputError("deblur needs a real PSF. For a complex one use tikhonov or cgls.")
    return normalised(np.asarray(A.psf, float), A.center)


def usable(
    b: np.ndarray, mask: Any, weights: Any, saturation: float | None
) -> tuple[np.ndarray, np.ndarray, int]:
    """The data with zeros at unusable samples, their weights, and how many were NaN unmasked."""
    w = np.broadcast_to(np.ones((), b.dtype) if weights is None else weights.astype(b.dtype), b.shape)
    if weights is not None and not (np.isfinite(w) & (w >= 0)).all():
        raise InputError("weights must be finite and not negative. Use 0 to ignore a sample.")
    if mask is not None:
        w = w * (mask == 0)
    if saturation is not None:
        w = w * ~(b >= saturation)
    finite = np.isfinite(b)
    if finite.all() and w.all():
        return b, w, 0
    return np.where(finite & (w > 0), b, 0), w * finite, int((~finite & (w > 0)).sum())


def _channel_axis(shape: Shape, psf: Any, given: int | None) -> int | None:
    if given is not None:
        if not -len(shape) <= given < len(shape):
            raise InputError(f"channel_axis={given} is not an axis of data of shape {shape}.")
        return given % len(shape)
    colour = len(shape) > 2 and shape[-1] in (3, 4) and as_psf(psf, 2).ndim == 2
    return len(shape) - 1 if colour else None


def deblur(
    observed: ArrayLike,
    psf: ArrayLike | str,
    *,
    boundary: Names = "auto",
    method: str = "auto",
    lam: float | str = "auto",
    channel_axis: int | None = None,
    center: Center = None,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    saturation: float | None = None,
    penalty: str = "gradient",
    strategy: str | None = None,
    nonnegative: bool | None = None,
    iterations: int | None = None,
    progress: Progress | None = None,
) -> Restoration:
    """Undo a blur, choosing the boundary, the method and λ from the data.

    By default it minimises ½‖Ax − b‖² + λ (Σ|∇x| + ½ Σ|∇²x|), for b scaled to a peak of 1 and
    the PSF to a sum of 1. Leading axes and channels are restored apart, with one set of choices.
    It runs on the host, so it cannot be traced.

    Args:
        observed: The data. A dask array is restored lazily, in tiles: see `deblur_tiled`.
        method: "tv-hessian", "tv", "tikhonov" (the quick one), "tsvd", "richardson_lucy",
            "cgls" or "gmres".
        lam: λ, or the threshold of "tsvd". It does not depend on the data's units.
        channel_axis: An axis not to blur along. With a 2-D PSF, a last axis of 3 or 4 is one.
        mask: True at samples to ignore. NaN samples join it, with a warning.
        weights: Relative inverse variances.
        saturation: Ignore samples at or above this level.
        penalty, strategy: As in `tikhonov`.
        nonnegative: Whether to impose x ≥ 0. By default, if the data suggests it.
        iterations: A number of steps, in the place of the stopping rule.
        progress: Called with a stage's name and the share of it that is done.

    >>> truth = np.kron(np.eye(4), np.ones((8, 8)))
    >>> found = jc.deblur(jc.convolve(truth, "disk:radius=2"), "disk:radius=2", lam=1e-4)
    >>> found.boundary, found.method, bool(abs(found.image - truth).mean() < 0.01)
    ('unknown', 'tv-hessian', True)
    """
    if is_traced(observed) or is_traced(psf):
        raise InputError("deblur cannot be traced. Under jit use tikhonov or total_variation.")
    if mask is None and isinstance(observed, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(observed)
    request = Request(boundary, method, lam, penalty, strategy, nonnegative, iterations)
    data = np.asarray(observed)
    channel = _channel_axis(data.shape, psf, channel_axis)

    def arrange(array: Any, name: str) -> Any:
        if array is None:
            return None
        array = np.asarray(array)
        if channel is not None and array.shape == data.shape[:channel] + data.shape[channel + 1 :]:
            array = np.expand_dims(array, channel)
        try:
            array = np.broadcast_to(array, data.shape)
        except ValueError:
            raise InputError(f"{name} has shape {array.shape}. Give it the data's, {data.shape}.") from None
        return array if channel is None else np.moveaxis(array, channel, 0)

    b = arrange(data, "The data")
    h, total = prepare_psf(psf, b.shape[channel is not None :], center)
    if np.iscomplexobj(b):
        b, request = np.stack([b.real, b.imag]), dataclasses.replace(request, nonnegative=False)
    b = b.astype(working_dtype(b.dtype), copy=False)
    b, w, missing = usable(b, arrange(mask, "mask"), arrange(weights, "weights"), saturation)
    if not w.any():
        raise InputError("Every sample is NaN or masked. In a mask, true marks a bad sample.")
    if missing:
        warnings.warn(f"Masked {missing} NaN or infinite sample(s).", stacklevel=2)
    w = w if weights is None else w / w[w > 0].mean()
    image, *rest = _restore_all(b, w, h, request.checked(h.ndim), progress or (lambda *_: None))
    image = image[0] + 1j * image[1] if np.iscomplexobj(data) else image
    how, steps, converged = rest
    return describe(image if channel is None else np.moveaxis(image, 0, channel), how, total, steps, converged)


def _restore_all(
    b: np.ndarray, w: np.ndarray, psf: np.ndarray, request: Request, progress: Progress
) -> tuple[np.ndarray, Settings, int, bool]:
    shape = b.shape[-psf.ndim :]
    items, weights = b.reshape(-1, *shape), w.reshape(-1, *shape)
    lively = [i for i, item in enumerate(items) if item.min() < item.max()] or [0]
    lively = lively[:: -(-len(lively) // MAX_WINDOWS)]
    places = window_slices(shape, psf.shape, MAX_WINDOWS // len(lively))
    picks = [(i, *place) for i in lively for place in places]
    picks = [pick for pick in picks if weights[pick].any()] or picks
    sample = Sample(
        np.stack([items[pick] for pick in picks]),
        np.stack([weights[pick] for pick in picks]),
        shape,
        float(max(b.max(), -b.min())) or 1.0,
        all(wraps_around(filled(items[i], weights[i])) for i in lively),
    )
    how = choose(sample, psf, request, lambda share: progress("choosing λ", share))
    image, steps, converged = np.empty_like(items), 0, True
    for i, (item, weight) in enumerate(zip(items, weights, strict=True)):

        def report(share: float, i: int = i) -> None:
            progress("restoring", (i + share) / len(items))

        report(0)
        image[i], taken, met = restore(item, weight, psf, how, report)
        steps, converged = max(steps, taken), converged and met
    progress("restoring", 1.0)
    if not np.isfinite(image).all():
        raise InputError("The result is not finite. Raise lam, or use float64.")
    return image.reshape(b.shape), how, steps, converged
