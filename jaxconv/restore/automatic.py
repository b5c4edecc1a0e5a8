"""`deblur`: restore data with no options."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxconv.core.arrays import Shape, is_traced
from jaxconv.core.errors import InputError
from jaxconv.files.dataset import Dataset
from jaxconv.files.mosaic import check_not_mosaic
from jaxconv.methods.admm.variational import TVHessian
from jaxconv.methods.method import Method
from jaxconv.methods.rules.base import Rule
from jaxconv.methods.rules.held_out import HeldOut
from jaxconv.operators.base import LinearOperator, check_operator, promote
from jaxconv.operators.blur import kernel, kernel_center
from jaxconv.operators.convolution import Center, Convolution, Names
from jaxconv.operators.layout import AlongAxes
from jaxconv.restore import checks
from jaxconv.restore.candidates import Plan
from jaxconv.restore.choosing.estimation import with_region
from jaxconv.restore.choosing.operators import keeps_frame
from jaxconv.restore.choosing.parameters import choose_parameter
from jaxconv.restore.choosing.request import Request
from jaxconv.restore.datasets.psf_sources import resolve
from jaxconv.restore.execution.jobs import Progress, Restored
from jaxconv.restore.execution.running import solved
from jaxconv.restore.planning import Order
from jaxconv.restore.policy import in_units
from jaxconv.restore.quality.figures import Wanted
from jaxconv.restore.recording.inspection import Hints
from jaxconv.restore.recording.model import Piece
from jaxconv.restore.recording.overrides import Overrides
from jaxconv.restore.recording.stack import (
    Arrays,
    Stack,
    aligned,
    host_dtype,
    read,
    unwrapped,
    working_dtype,
)
from jaxconv.restore.restoration import Restoration, described, finished, foreseen
from jaxconv.restore.settings import Outcome, Sample, Settings, Subproblem


def deblur(
    observed: ArrayLike | Dataset,
    psf: ArrayLike | str | LinearOperator,
    *,
    boundary: Names = "auto",
    method: str | Method | Callable[..., Any] = "auto",
    lam: float | str | Rule = "auto",
    channel_axis: int | None = None,
    center: Center = None,
    region: Sequence[slice] | None = None,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    background: ArrayLike | str | None = None,
    gain: float | str | None = None,
    read_noise: float | None = None,
    saturation: float | str | None = None,
    tone: str | float | None = None,
    no_data: float | str | None = None,
    hot_pixels: bool | None = None,
    correlated: bool | None = None,
    joint: bool = False,
    errors: bool = False,
    resolution: bool = False,
    penalty: str = "gradient",
    strategy: str | None = None,
    nonnegative: bool | None = None,
    iterations: int | None = None,
    critic: bool = True,
    memory: int | str | None = None,
    progress: Progress = lambda stage, share: None,
) -> Restoration:
    """Undo a blur: find out how the data was recorded, solve that model, and keep what is safe.

        data = clip(tone(PSF ∗ scene + background + noise)), but for fills and hot pixels

    The content picks the method. A picture gets the prior `Learned`, unless something marks it as a
    measurement. For most other data it minimises ½‖Ax − b‖² + λ (Σ|∇x| + ½ Σ|∇²x|), for light b
    scaled to a peak of 1 and the PSF to a sum of 1. Leading axes and channels share one set of
    choices. Where the parameter is automatic, a small fitted critic then moves the result back
    towards the data wherever it expects harm, and may try a narrower PSF. It runs on the host, so
    it cannot be traced.

    Args:
        observed: The data. A `Dataset` brings along what its file declares, and Astropy's
            `CCDData` its mask and uncertainty. For a dask array the choices are made at once, and
            `image` is a dask array of overlapping tiles.
        psf: An array, a model such as "disk:radius=3", or "auto" to estimate it. Or any operator,
            which brings its own boundary. If its x is not sampled as the data is, as with several
            frames or `Downsample`, the data is not inspected, and `image` has the shape of x.
        boundary: One name, or one per axis.
        method: A name of the table, such as "tv-hessian", "learned", "sparse" or "tikhonov" (the
            quick one), a `Method` or a function `(A, b, lam)`. Given its parameter too, it starts
            and stops as it does in `iterate`.
        lam: λ, or the threshold of "tsvd". It does not depend on the data's units. With no method,
            it is that of "tv-hessian". Or a rule of `iterate`, such as "gcv", for any parameter.
        channel_axis: An axis not to blur along. With a 2-D PSF, a last axis of 3 or 4 is one.
        center: The index of the PSF's centre. By default its middle.
        region: The part from which to estimate the PSF, as `np.s_[100:600, 200:900]`.
        mask: True at samples to ignore. NaN samples join it, with a warning.
        weights: Relative inverse variances.
        variance: Each sample's variance. One that is not positive and finite masks its sample.
        background: The level that the scene stands on, or an array of it. Like the next five, it
            is found from the data by default, and but for `read_noise`, "off" says there is none.
        gain: The data's units per photon.
        read_noise: The standard deviation of the noise at the background.
        saturation: A sample at or above this level says only "at least this".
        tone: "srgb", or the exponent γ of light = dataᵞ.
        no_data: The value that fills places without a measurement. They are returned as they are.
        hot_pixels: Whether to look for hot and dead pixels, and fill them in.
        correlated: Whether neighbouring samples share their noise.
        joint: Whether the first axis holds registered exposures of one scene, and `psf` one PSF for
            each. `image` is then one picture, in the units of the first.
        errors: Whether to find each sample's standard error, by eight more solves.
        resolution: Whether to find the result's Fourier ring correlation, by two more.
        penalty: As in `tikhonov`.
        strategy: As in `tikhonov`, `cgls` and `gmres`.
        nonnegative: Whether to keep the scene at or above its background, and the result at or
            above zero. By default, if the data suggests it.
        iterations: A number of steps, in the place of the stopping rule.
        critic: False returns the solve as it is, with the PSF as it was given.
        memory: Work in tiles that each fit in this, such as "2GB". For a dask array, "1GB".
        progress: Called with a stage's name and the share of it that is done.

    Returns:
        A `Restoration`.

    >>> truth = np.kron(np.eye(4), np.ones((8, 8)))
    >>> found = jc.deblur(jc.convolve(truth, "disk:radius=2"), "disk:radius=2", lam=1e-4)
    >>> found.boundary, found.method, bool(abs(found.image - truth).mean() < 0.01)
    ('unknown', 'tv-hessian', True)
    """
    if is_traced(observed) or any(map(is_traced, jax.tree.leaves(psf))):
        raise InputError("deblur cannot be traced. Under jit use tikhonov or total_variation.")
    source = observed if isinstance(observed, Dataset) else None
    data, own_variance = unwrapped(source.data if source else observed)
    variance = own_variance if variance is None and weights is None else variance
    lazy = hasattr(data, "dask")
    if source:
        check_not_mosaic(source)
    if source and source.color and channel_axis is None:
        channel_axis = source.axes.index("S")
    if isinstance(psf, LinearOperator) and (joint or center is not None or boundary != "auto"):
        raise InputError("An operator has its own boundary and centre, and is never joint.")
    locate: Callable[..., tuple[Any, Shape, int | None]] = (
        _exposure_axes if joint else _blurred_axes
    )
    locate = _operator_axes if isinstance(psf, LinearOperator) else locate
    blur, axes, channel_axis = locate(data.shape, psf, channel_axis)
    if isinstance(blur, Convolution):  # Its PSF lets `deblur` see more, and work in any tiles.
        center, boundary = kernel_center(blur), blur.boundary
        blur = np.asarray(kernel(blur))
    blur = with_region(blur, region)
    surface = background if getattr(background, "ndim", isinstance(background, list)) else None
    level: Any = background if surface is None else None
    overrides = Overrides(
        tone, saturation, no_data, level, gain, read_noise, hot_pixels, correlated
    )
    given = {
        "mask": mask,
        "weights": weights,
        "variance": source.variance if source and variance is None else variance,
        "background": surface,
    }
    arrays = Arrays(data, **{name: aligned(a, name, data.shape, axes) for name, a in given.items()})
    if source:
        arrays = arrays._replace(mask=source.unusable(arrays.mask))
    request = Request(boundary, method, lam, penalty, strategy, nonnegative, iterations, critic)
    if isinstance(blur, LinearOperator) and not keeps_frame(blur):
        _refuse_inspection(
            overrides, surface, memory=memory or lazy, errors=errors, resolution=resolution
        )
        return _uninspected(Stack(arrays, axes, data.dtype), blur, request, progress)
    order = Order(
        request,
        Hints(overrides),
        center,
        memory or ("1GB" if lazy else None),
        joint,
        Wanted(errors, resolution),
    )
    order = order.about(source, axes) if source else order
    if data.dtype.kind == "c" and not joint:
        return _in_two_parts(arrays, axes, blur, order, progress)
    if channel_axis is not None and data.shape[channel_axis] == 3:
        position = sum(i not in axes for i in range(channel_axis))
        order = order._replace(hints=order.hints._replace(colour_position=position))
    return _restored(Stack(arrays, axes, working_dtype(data.dtype)), blur, order, progress)


def _check_channel_axis(channel_axis: int | None, shape: Shape) -> None:
    if channel_axis is not None and not -len(shape) <= channel_axis < len(shape):
        raise InputError(f"channel_axis={channel_axis} is not an axis of data of shape {shape}.")


def _blurred_axes(
    shape: Shape, psf: Any, channel_axis: int | None
) -> tuple[Any, Shape, int | None]:
    """The PSF as an array or an estimator, the axes that it blurs, and the channel axis."""
    _check_channel_axis(channel_axis, shape)
    if channel_axis is None and len(shape) > 2 and shape[-1] in (3, 4):
        channel_axis = -1 if resolve(psf, shape[-3:-1]).ndim == 2 else None
    channel_axis = None if channel_axis is None else channel_axis % len(shape)
    axes = [i for i in range(len(shape)) if i != channel_axis]
    sizes = [shape[i] for i in axes]
    psf = resolve(psf, sizes or [1])
    ndim = psf.ndim if callable(psf) else Convolution(psf, sizes, structure="general").ndim
    return psf, tuple(axes[-ndim:]), channel_axis


def _operator_axes(shape: Shape, A: Any, channel_axis: int | None) -> tuple[Any, Shape, int | None]:
    """The same for an operator, which acts on the last axes but for any axis of channels."""
    check_operator(A)
    _check_channel_axis(channel_axis, shape)
    rank = len(A.shape)
    if isinstance(A, AlongAxes) and shape[-rank:] == A.shape and list(A.axes) == sorted(A.axes):
        axes = tuple(axis % len(shape) for axis in A.axes)
        others = [i for i in range(axes[0], len(shape)) if i not in axes]
        return A.operator, axes, others[-1] if channel_axis is None else channel_axis % len(shape)
    if channel_axis is None and shape[-rank:] != tuple(A.shape) and shape[-1] in (3, 4):
        channel_axis = -1
    channel_axis = None if channel_axis is None else channel_axis % len(shape)
    axes = tuple(i for i in range(len(shape)) if i != channel_axis)[-rank:]
    if tuple(shape[i] for i in axes) != tuple(A.shape):
        raise InputError(
            f"The data has shape {shape}, but the operator makes data of shape {tuple(A.shape)}. "
            "Build the operator for this shape."
        )
    return A, axes, channel_axis


def _refuse_inspection(overrides: Overrides, surface: Any, **others: Any) -> None:
    given = vars(overrides) | {"background": overrides.background if surface is None else True}
    for name, value in (given | others).items():
        if value not in (None, False, "off", "auto") or (value == 0 and value is not False):
            raise InputError(
                f"This operator's x is not sampled as the data is, so deblur cannot use {name}. "
                "Correct the data first, or give minimize a noise model."
            )


def _exposure_axes(shape: Shape, psfs: Any, channel_axis: int | None) -> tuple[Any, Shape, None]:
    """The same, past a first axis of exposures."""
    if (
        isinstance(psfs, str)
        or len(shape) < 2
        or not hasattr(psfs, "__len__")
        or len(psfs) != shape[0]
    ):
        raise InputError("With joint, give the exposures along the first axis, and a PSF for each.")
    if channel_axis in (0, -len(shape)):
        raise InputError("With joint, the first axis is the exposures'. Give another channel_axis.")
    within = channel_axis if channel_axis is None or channel_axis < 0 else channel_axis - 1
    each = [_blurred_axes(shape[1:], psf, within) for psf in psfs]
    if len({axes for _, axes, _ in each}) > 1:
        raise InputError("The PSFs differ in rank. Give them all the same number of axes.")
    return [psf for psf, _, _ in each], tuple(i + 1 for i in each[0][1]), None


def _restored(stack: Stack, psf: Any, order: Order, progress: Progress) -> Restoration:
    plan, data = Plan(stack, stack.items(), psf, order, progress), stack.arrays.data
    if hasattr(data, "dask"):
        (image, residual, *error), found = plan.job.lazy(), foreseen(plan.job)
    else:
        image, residual, *error = np.empty(
            (2 + order.wanted.errors, *data.shape), host_dtype(data.dtype)
        )

        def store(part: Restored) -> None:
            image[part.where], residual[part.where] = part.image, part.residual
            if error:
                error[0][part.where] = part.error

        outcomes = plan.run(lambda job: job.run(store, progress))
        found = finished(plan.job, outcomes)
    checks.warn(found.warnings)
    image, sigma, *_ = [a[0] if order.joint else a for a in (image, *error)] + [None]
    return dataclasses.replace(found, image=image, residual=residual, error=sigma)


def _uninspected(
    stack: Stack, A: LinearOperator, request: Request, progress: Progress
) -> Restoration:
    """For an x that is not sampled as b is, where no flaw of the data belongs to a sample of x."""
    asked, raw, rank = request.checked(len(A.shape)), read(stack.arrays), len(A.shape)
    checks.warn([f"Masked {raw.missing} NaN or infinite sample(s)."] * bool(raw.missing))
    scale, last = float(np.abs(raw.values[raw.usable]).max(initial=0)) or 1.0, range(-rank, 0)
    A, b = promote(A, jax.numpy.asarray(raw.usable * raw.values / scale))
    given = 1 if raw.weights is None else raw.weights / raw.weights[raw.usable].mean()
    light = np.moveaxis(np.asarray(b), stack.axes, last)
    weights = np.moveaxis(raw.usable * given, stack.axes, last).astype(light.real.dtype)
    point = np.ones((1,) * len(A.boundary))
    problems = [Subproblem(Piece(light[i], weights[i]), point, (), A) for i in stack.items()]
    method = in_units(asked.method or TVHessian(), scale)
    floor = 0.0 if asked.nonnegative or method.traits.always_positive else None
    settings = Settings(method, A.boundary, asked.lam, asked.iterations, floor=floor, as_given=True)
    if (asked.iterations if method.parameter == "iterations" else asked.lam) is None:
        sample = Sample(light, point, stack.shape, False, problems, blur=A)
        report = functools.partial(progress, "choosing")
        settings = choose_parameter(sample, settings, asked.rule or HeldOut(), report)
    outcomes: list[Outcome] = []
    for problem in problems:
        progress("restoring", len(outcomes) / len(problems))
        outcomes.append(solved(problem, settings))
    progress("restoring", 1.0)
    x, blurred, steps, met = map(np.stack, zip(*outcomes, strict=True))
    if not np.isfinite(x).all():
        raise InputError("The result is not finite. Raise lam, or use float64.")
    left = (weights > 0) * (light - blurred.reshape(light.shape))
    x, first = x.reshape(light.shape[:-rank] + x.shape[1:]), stack.axes[0]
    scene = range(light.ndim - rank, x.ndim)
    return dataclasses.replace(
        described(settings, scale),
        image=scale * np.moveaxis(x, scene, range(first, first + len(scene))),
        residual=scale * np.moveaxis(left, last, stack.axes),
        iterations=int(steps.max()),
        converged=settings.settled or bool(met.all()),
        misfit=float(np.linalg.norm(left) / raw.usable.sum() ** 0.5 / (settings.noise or np.inf)),
    )


def _in_two_parts(
    arrays: Arrays, axes: Shape, psf: Any, order: Order, progress: Progress
) -> Restoration:
    """A real PSF blurs the real and the imaginary part apart."""
    data = arrays.data
    join = np.ma.stack if np.ma.isMaskedArray(data) else np.stack
    parts = Arrays._make(None if a is None else np.stack([a, a]) for a in arrays)
    parts = parts._replace(data=join([data.real, data.imag]))
    if (background := arrays.background) is not None:
        parts = parts._replace(background=np.stack([background.real, background.imag]))
    stack = Stack(parts, tuple(i + 1 for i in axes), working_dtype(parts.data.dtype))
    request = dataclasses.replace(order.request, nonnegative=False)
    found = _restored(stack, psf, order._replace(request=request), progress)
    image, residual = (a[0] + 1j * a[1] for a in (found.image, found.residual))
    error = None if found.error is None else np.hypot(*found.error)
    return dataclasses.replace(found, image=image, residual=residual, error=error)
