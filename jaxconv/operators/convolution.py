"""The convolution operator, with its boundary condition built in."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    Shape,
    abs2,
    as_float,
    as_integers,
    as_shape,
    check_finite,
    half_dtype,
    is_traced,
    like,
)
from jaxconv.core.errors import InputError, check_name
from jaxconv.kernels import backends
from jaxconv.kernels.application import Pass, prepare_kernel
from jaxconv.kernels.boundaries import BOUNDARIES, parse_boundary, trim
from jaxconv.kernels.symbol import Grid, symbol
from jaxconv.operators.base import LinearOperator, Map, check_operator, conform
from jaxconv.operators.layout import AlongAxes, parse_axes
from jaxconv.operators.structure import outer, rank_one_factors, resolve_structure, symmetrize
from jaxconv.psf.names import as_psf

Names = str | Sequence[str]
Center = int | Sequence[int] | None


class _Static(NamedTuple):
    shape: Shape
    boundary: tuple[str, ...]
    center: Shape
    backend: str
    structure: tuple[str, ...]
    psf_shape: Shape


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Convolution(LinearOperator):
    """The blur b[i] = Σ_k h[k] · x[i + c − k], with x extended by a boundary condition.

    An immutable pytree whose only leaf is the PSF. It acts on the trailing `psf.ndim` axes of its
    argument, in that argument's precision. Leading axes are a batch.

    Args:
        psf: An array, a filter's name or a model's text.
        shape: The shape of b. Batch axes in it are ignored.
        boundary: "zero", "periodic", "reflexive", "antireflective", "mirror", "replicate" or
            "unknown", or one of them per axis.
        center: The index c on each axis. The default is `len(h) // 2`.
        backend: "stencil", "fft", "separable" or "auto". For a PSF that is not separable,
            "separable" sums one term per tap, as the stencil does.
        structure: "symmetric" defines the operator by the symmetrised PSF, and "separable" by
            its rank-one part. Give one, both as a tuple, or "general". "auto" inspects a concrete
            PSF and takes a traced one as general, so name the structure when you trace the PSF.
            The structure stays when the leaf changes: a PSF that is swapped in, by
            `jax.tree.map` or an optimiser, is projected onto it.
        axes: The axes of `shape` to blur, if not the last ones: (1, 2) for NHWC. The operator's
            shapes then start at the first of them, and solvers take each channel on its own.

    >>> A = jc.Convolution([1, 0, 0], (3,), "reflexive")
    >>> print(A([1, 2, 3]), A.T([1, 2, 3]), A.flipped([1, 2, 3]))
    [2. 3. 3.] [0. 1. 5.] [1. 1. 2.]
    """

    psf: Array
    _static: _Static

    def __new__(cls, *args: Any, axes: Any = None, **kwargs: Any) -> Any:
        return object.__new__(cls) if axes is None else _along(axes, *args, **kwargs)

    def __init__(
        self,
        psf: ArrayLike | str,
        shape: int | Sequence[int],
        boundary: Names = "reflexive",
        center: Center = None,
        backend: str = "auto",
        structure: Names = "auto",
        *,
        axes: int | Sequence[int] | None = None,
    ) -> None:
        if axes is not None:  # They are the last ones, and `__new__` has done the work.
            return
        shape = as_shape(shape, "shape")
        psf = as_psf(psf, min(len(shape), 2))
        if len(shape) < psf.ndim:
            raise InputError(
                f"The PSF has {psf.ndim} axes, but the data has only {len(shape)} (shape {shape}). "
                "Use a PSF of the data's rank, or lower."
            )
        names = parse_boundary(boundary, psf.ndim)
        center = _parse_center(center, psf.shape)
        static = _Static(
            shape[-psf.ndim :],
            names,
            center,
            check_name("backend", backend, backends.BACKENDS),
            resolve_structure(structure, psf, center, fixed="unknown" in names),
            psf.shape,
        )
        self.__dict__.update(psf=psf, _static=static)

    def tree_flatten(self) -> tuple[tuple[Array], _Static]:
        return (self.psf,), self._static

    def tree_flatten_with_keys(self) -> tuple[tuple[tuple[Any, Array]], _Static]:
        return ((jax.tree_util.GetAttrKey("psf"), self.psf),), self._static

    @classmethod
    def tree_unflatten(cls, static: _Static, leaves: Sequence[Any]) -> "Convolution":
        operator = object.__new__(cls)
        operator.__dict__.update(psf=leaves[0], _static=static)
        return operator

    def __repr__(self) -> str:
        fields = ", ".join(f"{key}={value!r}" for key, value in self._static._asdict().items())
        return f"Convolution({fields})"

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        """The shape of b, without batch axes."""
        return self._static.shape

    @property
    def input_shape(self) -> Shape:  # type: ignore[override]
        """The shape of x. It is `len(h) − 1` longer than b where the boundary is unknown."""
        return tuple(n + sum(w) for n, w in zip(self.shape, margins(self), strict=True))

    @property
    def ndim(self) -> int:
        """The number of axes that are convolved."""
        return len(self.shape)

    @property
    def boundary(self) -> tuple[str, ...]:
        """The boundary of each axis."""
        return self._static.boundary

    @property
    def center(self) -> Shape:
        """The PSF's centre on each axis."""
        return self._static.center

    @property
    def structure(self) -> tuple[str, ...]:
        """Those of "separable" and "symmetric" that hold, else ("general",)."""
        return self._static.structure or ("general",)

    @property
    def backend(self) -> str:
        """The back end in use, with "auto" resolved."""
        if self._static.backend != "auto":
            return self._static.backend
        return backends.choose_backend(kernel_shape(self), "separable" in self.structure)

    @property
    def dtype(self) -> np.dtype:
        return self.psf.dtype

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.psf)

    @property
    def keeps_grid(self) -> bool:
        return True

    def apply(self, x: Array) -> Array:
        return self.prepare(x.dtype)(x)

    def apply_transpose(self, y: Array) -> Array:
        return self.prepare(y.dtype, transposed=True)(y)

    def prepare(self, dtype: np.dtype, transposed: bool = False) -> Map:
        """valid convolution ∘ extend, or if `transposed`, fold ∘ full correlation."""
        A = replace(self, like(self.psf, np.zeros((), dtype)))
        shape, steps = self.shape if transposed else self.input_shape, []
        for taps, widths in _passes(A):
            settings = Pass(A.boundary, widths, A.backend == "fft", transposed)
            steps.append(prepare_kernel(taps.astype(dtype), shape, settings))
            shape = backends.result_shape(shape, taps.shape, widths, transposed)
        return lambda x: functools.reduce(lambda y, step: step(y), steps, x)

    @property
    def H(self) -> LinearOperator:
        """The adjoint: the conjugate transpose."""
        return conjugate(self).T

    def scaled(self, factor: Array) -> "Convolution":
        """A multiple of a convolution is one, and keeps its fast paths."""
        with jax.ensure_compile_time_eval():
            return replace(self, self.psf * like(factor, self.psf))

    def norm_bound(self) -> Array:
        """‖h‖₁ · ‖E‖₂, where E is the extension."""
        axes = zip(self.boundary, self.input_shape, extension_widths(self), strict=True)
        stretch = float(np.prod([_extension_norm(*axis) for axis in axes]))
        return jnp.abs(kernel(self)).sum() * stretch

    def gain(self) -> Array:
        return jnp.abs(self.psf).sum()

    def power_spectrum(self, grids: Sequence[Grid]) -> Array:
        return abs2(symbol(kernel(self), kernel_center(self), grids))

    def why_negative(self) -> str | None:
        for name, taps in zip(self.boundary, kernel_shape(self), strict=True):
            if taps > 1 and not BOUNDARIES[name].positive:
                return f"the {name} boundary gives the operator negative entries"
        if not is_traced(self.psf) and not self.is_complex:
            low, high = np.asarray(self.psf).min(), np.asarray(self.psf).max()
            if low < -1e-6 * high:  # A PSF made by an FFT goes this far below zero.
                return f"the PSF has negative values, down to {low:.3g}"
        return None

    @property
    def flipped(self) -> "Convolution":
        """The reblurring operator A′: the flipped PSF under the same boundary."""
        refuse_unknown(self, "The flipped operator")
        center = tuple(k - 1 - c for k, c in zip(self._static.psf_shape, self.center, strict=True))
        return replace(self, jnp.flip(self.psf), center=center)

    def crop(self, x: ArrayLike) -> Array:
        """The part of x that lines up with b. It is all of x unless a boundary is unknown."""
        return trim(conform(x, self.input_shape, "x"), margins(self))


def _along(axes: Any, psf: Any, shape: Any, *args: Any, **kwargs: Any) -> LinearOperator:
    shape = as_shape(shape, "shape")
    blurred, channels = parse_axes(axes, shape)
    psf = as_psf(psf, len(blurred))
    if psf.ndim != len(blurred):
        raise InputError(f"The PSF has {psf.ndim} axes, but axes={axes} names {len(blurred)}.")
    A = Convolution(psf, [shape[axis] for axis in blurred], *args, **kwargs)
    return A if blurred == tuple(range(-A.ndim, 0)) else AlongAxes(A, blurred, channels)


def _extension_norm(name: str, n: int, widths: tuple[int, int]) -> float:
    """√(largest row sum · largest column sum), which bounds the 2-norm of a matrix."""
    outside = np.r_[-widths[0] : 0, n : n + widths[1]]
    rows, columns = np.zeros(len(outside)), np.ones(n)
    for index, weight in BOUNDARIES[name].rule(outside, n):
        rows += np.abs(weight)
        np.add.at(columns, index, np.abs(weight))
    return float(np.sqrt(rows.max(initial=1) * columns.max()))


def convolve(
    x: ArrayLike,
    psf: ArrayLike | str,
    boundary: Names = "reflexive",
    center: Center = None,
    backend: str = "auto",
    structure: Names = "auto",
    *,
    axes: int | Sequence[int] | None = None,
) -> Array:
    """Blur x: b[i] = Σ_k h[k] · x[i + c − k], with x extended by a boundary condition.

    Args:
        x: The scene. Axes that are not blurred are a batch.
        psf: An array, a filter's name or a model's text.
        boundary: One of the seven names, or one per blurred axis.
        center: The index c on each axis. The default is `len(h) // 2`.
        backend: "stencil", "fft", "separable" or "auto".
        structure: What to take the PSF for, as `Convolution` explains.
        axes: The axes to blur, such as (1, 2) for NHWC. By default the last `psf.ndim`.

    Returns:
        An array of the shape of x, less `len(h) − 1` where the boundary is unknown.

    >>> print(jc.convolve([1, 2, 4], [1, 1, 1], "antireflective"))
    [ 3.  7. 12.]
    """
    scene = as_float(x)
    check_finite(scene, "The data", "Replace them: a convolution would spread them.")
    laid_out = Convolution(psf, scene.shape, boundary, center, backend, structure, axes=axes)
    A = laid_out.operator if isinstance(laid_out, AlongAxes) else laid_out
    shape = tuple(n - sum(w) for n, w in zip(A.shape, margins(A), strict=True))
    if min(shape) < 1:
        raise InputError(
            f"Under the unknown boundary the data {scene.shape} must be at least as large as the "
            f"PSF {A.psf.shape}. Choose another boundary."
        )
    A = replace(A, shape=shape)
    if isinstance(laid_out, AlongAxes):
        A = dataclasses.replace(laid_out, operator=A)
    return A(scene if half_dtype(x) is None else x)


def _parse_center(center: Center, taps: Shape) -> Shape:
    if center is None:
        return tuple(k // 2 for k in taps)
    index = as_integers(center, "center") * (1 if np.ndim(center) else len(taps))
    if len(index) != len(taps) or not all(0 <= c < k for c, k in zip(index, taps, strict=False)):
        raise InputError(
            f"The centre {center} lies outside the PSF of shape {taps}. "
            "Give one index per axis, counted from 0."
        )
    return index


def require_convolution(A: Any, what: str) -> Convolution:
    """For what needs a diagonal form, or the PSF itself."""
    check_operator(A)
    if isinstance(A, AlongAxes):
        raise InputError(
            f"{what} needs a Convolution along the last axes. Move them there with moveaxis."
        )
    if not isinstance(A, Convolution):
        raise InputError(
            f"{what} needs a diagonal form, which only a single Convolution has, not "
            f"{type(A).__name__}. Use tikhonov, cgls or minimize, which take any operator."
        )
    return A


def refuse_unknown(A: Convolution, what: str) -> None:
    if "unknown" in A.boundary:
        raise InputError(
            f"{what} needs x and b of one shape, which the unknown boundary does not give. "
            "Choose another boundary, or use tikhonov, cgls or total_variation."
        )


def replace(A: Convolution, psf: Array | None = None, **static: Any) -> Convolution:
    """A copy with some fields changed, unchecked."""
    return Convolution.tree_unflatten(A._static._replace(**static), [A.psf if psf is None else psf])


def without_factors(A: Convolution) -> Convolution:
    """Forget that the PSF is separable. An eigenbasis has no use for it, and compiles sooner."""
    return replace(A, structure=tuple(name for name in A._static.structure if name != "separable"))


def conjugate(A: Convolution) -> Convolution:
    return replace(A, A.psf.conj()) if jnp.iscomplexobj(A.psf) else A


def halo(A: Convolution) -> list[tuple[int, int]]:
    """How far the kernel reads before and after each sample. The second is its centre."""
    reach = [(k - 1 - c, c) for k, c in zip(A._static.psf_shape, A.center, strict=True)]
    return [(max(w), max(w)) for w in reach] if "symmetric" in A.structure else reach


def margins(A: Convolution) -> list[tuple[int, int]]:
    """The samples of x that lie before and after b."""
    return [w if name == "unknown" else (0, 0) for w, name in zip(halo(A), A.boundary, strict=True)]


def kernel_shape(A: Convolution) -> Shape:
    return tuple(sum(widths) + 1 for widths in halo(A))


def kernel_center(A: Convolution) -> Shape:
    return tuple(after for _, after in halo(A))


def factors(A: Convolution) -> list[Array]:
    """The 1-D factors of the kernel's rank-one part."""
    return rank_one_factors(symmetrize(A.psf, A.center) if "symmetric" in A.structure else A.psf)


def kernel(A: Convolution) -> Array:
    """The PSF that defines the operator: projected onto its structure."""
    if "separable" in A.structure:
        return outer(factors(A))
    return symmetrize(A.psf, A.center) if "symmetric" in A.structure else A.psf


def extension_widths(A: Convolution) -> tuple[tuple[int, int], ...]:
    """The samples that the boundary adds before and after x."""
    axes = zip(halo(A), A.boundary, strict=True)
    return tuple((0, 0) if name == "unknown" else widths for widths, name in axes)


def _passes(A: Convolution) -> list[tuple[Array, tuple[tuple[int, int], ...]]]:
    """The kernels to apply in turn, each with its extension: one, or one for each axis."""
    widths = extension_widths(A)
    if A.backend != "separable" or "separable" not in A.structure:
        return [(kernel(A), widths)]
    passes = []
    for axis, factor in enumerate(factors(A)):
        others = [i for i in range(A.ndim) if i != axis]
        only = tuple((0, 0) if i in others else w for i, w in enumerate(widths))
        passes.append((jnp.expand_dims(factor, others), only))
    return passes
