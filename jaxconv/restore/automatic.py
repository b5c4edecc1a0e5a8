"""`deblur`: restore data with no options."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxconv.core.arrays import Shape, is_traced
from jaxconv.core.errors import InputError
from jaxconv.operators.convolution import Center, Convolution, Names
from jaxconv.psf.names import as_psf
from jaxconv.restore.choices import Request
from jaxconv.restore.jobs import Job, Progress, plan_job
from jaxconv.restore.stack import Stack, aligned, working_dtype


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


def describe(job: Job, image: Any, outcomes: Sequence[tuple[int, bool, Any]]) -> Restoration:
    how, total = job.settings, job.psf_sum
    return Restoration(
        image,
        how.boundary[0] if len(set(how.boundary)) == 1 else how.boundary,
        how.method,
        how.lam,
        how.scale,
        how.noise * how.scale,
        total,
        how.nonnegative,
        max(steps for steps, _, _ in outcomes),
        all(met for _, met, _ in outcomes),
        how.reasons + (f"PSF: divided by its sum, {total:.6g}",) * (abs(total - 1) > 1e-5),
    )


def _blurred_axes(shape: Shape, psf: Any, channel_axis: int | None) -> Shape:
    if channel_axis is not None and not -len(shape) <= channel_axis < len(shape):
        raise InputError(f"channel_axis={channel_axis} is not an axis of data of shape {shape}.")
    if channel_axis is None and len(shape) > 2 and shape[-1] in (3, 4):
        channel_axis = -1 if as_psf(psf, 2).ndim == 2 else None
    axes = [i for i in range(len(shape)) if channel_axis not in (i, i - len(shape))]
    return tuple(axes[-Convolution(psf, [shape[i] for i in axes], structure="general").ndim :])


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
    memory: int | str | None = None,
    progress: Progress = lambda stage, share: None,
) -> Restoration:
    """Undo a blur, choosing the boundary, the method and λ from the data.

    By default it minimises ½‖Ax − b‖² + λ (Σ|∇x| + ½ Σ|∇²x|), for b scaled to a peak of 1 and
    the PSF to a sum of 1. Leading axes and channels are restored apart, with one set of choices.
    It runs on the host, so it cannot be traced.

    Args:
        observed: The data. For a dask array the choices are made at once, and `image` is a
            dask array of overlapping tiles.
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
        memory: Work in tiles that each fit in this, such as "2GB". For a dask array, "1GB".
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
    lazy = hasattr(observed, "dask")
    data: Any = observed if lazy else np.asarray(observed)
    axes = _blurred_axes(data.shape, psf, channel_axis)
    mask, weights = (
        aligned(a, name, data.shape, axes) for a, name in ((mask, "mask"), (weights, "weights"))
    )
    if weights is not None and (level := float(weights.mean())) > 0:
        weights = weights / level
    split = data.dtype.kind == "c"
    if split:  # A real PSF blurs the two parts apart.
        data, mask, weights = (
            None if a is None else np.stack([a.real, a.imag if a is data else a])
            for a in (data, mask, weights)
        )
        axes, request = tuple(i + 1 for i in axes), dataclasses.replace(request, nonnegative=False)
    stack = Stack(data, axes, working_dtype(data.dtype), mask, weights, saturation)
    budget = memory or ("1GB" if lazy else None)
    job = plan_job(stack, stack.items(), psf, center, request, budget, progress)
    if lazy:
        image, outcomes = (
            job.lazy(),
            [
                (
                    job.settings.iterations or 0,
                    job.settings.settled or not job.settings.iterations,
                    None,
                )
            ],
        )
    else:
        image = np.empty(data.shape, stack.dtype)
        outcomes = job.run(image.__setitem__, progress)
    return describe(job, image[0] + 1j * image[1] if split else image, outcomes)
