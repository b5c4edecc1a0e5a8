"""One application of a kernel under a boundary, forward or transposed, and its derivatives.

⟨y, convolve(x, kernel)⟩ is linear in each of its three arrays. Its gradients are the convolution,
the transposed convolution and the kernel's gradient, so these three are closed under
differentiation. JAX by itself would derive a pad or a scatter for every tap.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxconv.core.arrays import Shape, pad_axis, part
from jaxconv.kernels import backends
from jaxconv.kernels.boundaries import extend, fold
from jaxconv.kernels.native import library, routines
from jaxconv.kernels.native.axes import Axis, convolved_axis, in_one_transform, in_transform_tiles
from jaxconv.kernels.primitive import Arrays, Operation, Optionals

_FRAME = 1024  # A long signal is transformed in frames of at least this length.


class Pass(NamedTuple):
    """valid ∘ extend, or if `transposed`, fold ∘ full correlation."""

    boundary: tuple[str, ...]
    widths: tuple[tuple[int, int], ...]  # Those of the extension.
    by_fft: bool
    transposed: bool


def prepare_kernel(kernel: Array, shape: Shape, settings: Pass) -> Callable[[Array], Array]:
    """The pass for arrays of the kernel's dtype that end in `shape`. Call it outside loops.

    The result is a pytree. It holds the kernel's spectrum, which XLA would compute on every step.
    """
    if not settings.by_fft:
        return Partial(_Prepared(settings), kernel)
    if kernel.ndim > 1 and len(kernel) == 1:  # That axis is a batch, whose items must not mix.
        rest = settings._replace(boundary=settings.boundary[1:], widths=settings.widths[1:])
        return prepare_kernel(kernel[0], shape, rest)
    frames = _Frames(settings, len(kernel))
    if kernel.ndim == 1 and shape[-1] > 4 * frames.length:
        oriented = jnp.flip(kernel) if settings.transposed else kernel
        batch = (shape[-1] // frames.length, frames.length)
        return Partial(frames, prepare_kernel(oriented, batch, _VALID_BY_FFT))
    is_native = _is_native(kernel, kernel.ndim) and routines.can_transform(shape, kernel.ndim)
    if is_native and library.is_in_use():
        static = _fft_axes(shape, kernel.shape, settings), settings.transposed
        return Partial(_Prepared(settings), kernel, *_response(static, kernel))
    return _prepare_in_jax(kernel, shape, settings)


class _Prepared(NamedTuple):
    """A function that compares by value, as the static part of a pytree must."""

    settings: Pass

    def __call__(self, *arrays: Array) -> Array:
        return _convolution(self.settings, arrays[-1], *arrays[:-1])[0]


_VALID_BY_FFT = Pass(("unknown",), ((0, 0),), by_fft=True, transposed=False)


class _Frames(NamedTuple):
    """A long signal as a batch of overlapping frames, whose short transforms stay in cache."""

    settings: Pass
    taps: int

    @property
    def length(self) -> int:
        return max(_FRAME, 4 << self.taps.bit_length())

    def __call__(self, convolve: Callable[[Array], Array], x: Array) -> Array:
        boundary, widths, _, transposed = self.settings
        halo, step = self.taps - 1, self.length - self.taps + 1
        x = pad_axis(x, halo, halo, -1) if transposed else extend(x, boundary, widths)
        results = x.shape[-1] - halo
        count = math.ceil(results / step)
        rows = pad_axis(x, 0, (count + 1) * step - x.shape[-1], -1).reshape(*x.shape[:-1], -1, step)
        frames = jnp.concatenate([rows[..., :-1, :], rows[..., 1:, :halo]], -1)
        y = part(convolve(frames).reshape(*x.shape[:-1], -1), 0, results, -1)
        return fold(y, boundary, widths) if transposed else y


def _oriented(kernel: Array, settings: Pass) -> tuple[Array, Pass]:
    """Flip the kernel for a transpose. Under some boundaries nothing is then left to fold."""
    if settings.transposed and set(settings.boundary) <= {"zero", "periodic"}:
        widths = tuple((high, low) for low, high in settings.widths)
        return jnp.flip(kernel), settings._replace(widths=widths, transposed=False)
    return jnp.flip(kernel) if settings.transposed else kernel, settings


def _prepare_in_jax(kernel: Array, shape: Shape, settings: Pass) -> Callable[[Array], Array]:
    kernel, (boundary, widths, _, transposed) = _oriented(kernel, settings)
    block = backends.fft_block(shape, kernel.shape, boundary, widths, transposed)
    return Partial(block, block.response(kernel))


def _is_native(x: Any, ndim: int) -> bool:
    return x.dtype.kind == "f" and ndim <= routines.MAX_RANK


def _axes(shape: Shape, taps: Shape, settings: Pass) -> tuple[Axis, ...]:
    each = zip(shape[-len(taps) :], settings.boundary, settings.widths, taps, strict=True)
    return tuple(convolved_axis(*axis, settings.transposed) for axis in each)


def _fft_axes(shape: Shape, taps: Shape, settings: Pass) -> tuple[Axis, ...]:
    return in_transform_tiles(_axes(shape, taps, settings))


class _Response(Operation):
    """The spectrum that the native convolution correlates its tiles with.

    It has no derivative, since the convolution takes that from the kernel itself. `stop_gradient`
    would say the same, but cannot be transposed.
    """

    def tangents(self, static: Any, arrays: Arrays, changes: Optionals) -> Optionals:
        return [None]

    def cotangents(self, static: Any, arrays: Sequence[Any], pulls: Arrays) -> Optionals:
        return [None]

    def define(self, static: Any, *arrays: Array) -> Arrays:
        (axes, transposed), [kernel] = static, arrays
        sizes = [axis.size or 1 for axis in axes]
        return [jnp.fft.rfftn(kernel if transposed else jnp.flip(kernel), sizes)]

    def native(self, static: Any, *arrays: Array) -> Arrays:
        (axes, transposed), [kernel] = static, arrays
        flipped = kernel if transposed else jnp.flip(kernel, range(1, kernel.ndim))
        return [routines.half_spectrum(flipped, axes)]


class _Bilinear(Operation):
    """Linear in each of its first two operands."""

    def tangents(self, static: Any, arrays: Arrays, changes: Optionals) -> Optionals:
        terms: list[Array] = []
        if changes[0] is not None:
            terms += self(static, changes[0], *arrays[1:])
        if changes[1] is not None:
            terms += self(static, arrays[0], changes[1])
        return [functools.reduce(jnp.add, terms) if terms else None]


class _Convolution(_Bilinear):
    """(x, kernel) → y. A third operand is the kernel's `_Response`, which only saves time."""

    def define(self, static: Pass, *arrays: Array) -> Arrays:
        x, kernel = arrays[:2]
        if static.by_fft:
            return [_prepare_in_jax(kernel, x.shape, static)(x)]
        kernel, (boundary, widths, _, transposed) = _oriented(kernel, static)
        if transposed:
            return [fold(backends.stencil(x, kernel, True), boundary, widths)]
        return [backends.stencil(extend(x, boundary, widths), kernel, False)]

    def native(self, static: Pass, *arrays: Array) -> Arrays | None:
        x, kernel, *response = arrays
        taps = kernel.shape[1:]
        if not _is_native(x, len(taps)):
            return None
        if not static.by_fft:
            return [
                routines.stencil(x, kernel, _axes(x.shape, taps, static), not static.transposed)
            ]
        if not routines.can_transform(x.shape[1:], len(taps)):
            return None
        axes = _fft_axes(x.shape, taps, static)
        [gain] = response or _response.native((axes, static.transposed), kernel)
        return routines.mix([x], [gain, None], axes, transposed=True)

    def results(self, static: Pass, *arrays: Any) -> Sequence[Any]:
        x, kernel = arrays[:2]
        shape = backends.result_shape(x.shape, kernel.shape, static.widths, static.transposed)
        return [jax.ShapeDtypeStruct(shape, x.dtype)]

    def cotangents(self, static: Pass, arrays: Sequence[Any], pulls: Arrays) -> Optionals:
        x, kernel, *response = arrays
        found: list[Array | None] = [None] * len(arrays)
        if isinstance(x, jax.ShapeDtypeStruct):
            [found[0]] = self(static._replace(transposed=not static.transposed), *pulls, kernel)
        else:
            scene, data = (*pulls, x) if static.transposed else (x, *pulls)
            [found[1]] = _kernel_gradient(static._replace(transposed=False), scene, data)
        return found


class _KernelGradient(_Bilinear):
    """(x, y) → the gradient of Σ y · convolve(x, kernel), summed over the batch."""

    def define(self, static: Pass, *arrays: Array) -> Arrays:
        x, y = arrays
        extended = extend(x, static.boundary, static.widths)
        return [backends.correlate(extended, y, len(static.widths))]

    def native(self, static: Pass, *arrays: Array) -> Arrays | None:
        x, y = arrays
        taps = self.results(static, x, y)[0].shape
        if not _is_native(x, len(taps)):
            return None
        axes = _axes(x.shape, taps, static)
        if not static.by_fft:
            return [routines.kernel_gradient(x, y, axes)]
        if len(taps) == 1:
            return None
        # Each item of y is the kernel of a correlation that has as few results as there are taps.
        swapped = [a._replace(results=a.taps, outputs=a.taps, taps=a.results) for a in axes]
        swapped, groups = [in_one_transform(axis) for axis in swapped], max(len(x), len(y))
        x, y = (jnp.broadcast_to(a, (groups, *a.shape[1:])) for a in arrays)
        x, y = (a.reshape(-1, *a.shape[-len(taps) :]) for a in (x, y))
        [lags] = routines.mix([x], [routines.half_spectrum(y, swapped), None], swapped, True)
        return [jnp.flip(lags.reshape(groups, -1, *taps).sum(1), range(1, len(taps) + 1))]

    def results(self, static: Pass, *arrays: Any) -> Sequence[Any]:
        (x, y), widths = arrays, static.widths
        taps = backends.result_shape(
            x.shape[-len(widths) :], y.shape[-len(widths) :], widths, False
        )
        return [jax.ShapeDtypeStruct(taps, x.dtype)]

    def cotangents(self, static: Pass, arrays: Sequence[Any], pulls: Arrays) -> Optionals:
        x, y = arrays
        if isinstance(x, jax.ShapeDtypeStruct):
            return [*_convolution(static._replace(transposed=True), y, *pulls), None]
        return [None, *_convolution(static, x, *pulls)]


_response = _Response("kernel_response")
_convolution = _Convolution("convolution")
_kernel_gradient = _KernelGradient("kernel_gradient")
