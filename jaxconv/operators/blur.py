"""`Blur`: the definition of a convolution, and what is derived from its PSF and boundary."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    Shape,
    abs2,
    is_traced,
    like,
    pad,
)
from jaxconv.core.errors import InputError
from jaxconv.core.pytrees import replaced
from jaxconv.core.sharding import varying_alike
from jaxconv.kernels import backends
from jaxconv.kernels.application import Pass, prepare_kernel
from jaxconv.kernels.boundaries import rule_of, trim
from jaxconv.kernels.custom_boundary import Boundary
from jaxconv.kernels.extension import (
    Snapshots,
    extend_by_rules,
    take_snapshots,
    with_negative_weights,
)
from jaxconv.kernels.symbol import Grid, symbol
from jaxconv.operators.base import LinearOperator, Map, check_operator, conform, no_diagonal_form
from jaxconv.operators.layout import AlongAxes
from jaxconv.operators.structure import (
    centering,
    is_differentiated,
    outer,
    rank_one_factors,
    resolve_structure,
    symmetrize,
    vouched,
)
from jaxconv.operators.tiles import Slices, parse_slices, tile_shape

SomeBlur = TypeVar("SomeBlur", bound="Blur")


class Description(NamedTuple):
    shape: Shape
    boundary: tuple[str, ...]
    center: Shape
    backend: str
    structure: tuple[str, ...]
    psf_shape: Shape
    is_detected: bool = (
        False  # Whether the structure is only that of the PSF that it was made with.
    )
    found: Hashable = None  # What a `Boundary` closed over then, for a `jit` of the user's.


class Blur(LinearOperator):
    """A `Convolution` without its constructor and its fast solves, which are built on this."""

    psf: Array
    _static: Description
    _snapshots: Snapshots | None = None  # Of its `Boundary`'s rules, in a solve.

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
        static, psf = self._static, self.psf
        found = static.structure
        if static.is_detected and is_differentiated(psf):
            found = ()
        elif static.is_detected and _is_at_hand(psf, static.psf_shape):
            found = resolve_structure("auto", psf, static.center, "unknown" in static.boundary)
        return found or ("general",)

    def as_of_now(self, dtype: np.dtype, to_solve: bool = True) -> Self:
        A = settled(self, to_solve)
        if A._snapshots is not None or not has_custom_boundary(A):
            return A
        boundary, snapshots = take_snapshots(A.boundary, A.input_shape, halo(A), dtype)
        return replaced(replace(A, boundary=boundary, found=None), _snapshots=snapshots)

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
        A = settled(self, to_solve=False)
        if has_custom_boundary(A):
            inner = without_custom_boundary(A).prepare(dtype, transposed)
            return around_extension(A, inner, transposed)
        A = replace(A, like(A.psf, np.zeros((), dtype)))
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

    def scaled(self, factor: Array) -> Self:
        """A multiple of a convolution is one, and keeps its fast paths."""
        with jax.ensure_compile_time_eval():
            return replace(self, self.psf * like(factor, self.psf))

    def window(self, slices: Slices) -> Self:
        shape = tile_shape(parse_slices(slices, self.shape, self.boundary))
        axes = zip(without_custom_boundary(self).boundary, shape, self.shape, strict=True)
        boundary = tuple(name if m == n else "unknown" for name, m, n in axes)
        if shape == self.shape:
            return self
        return replace(self, shape=shape, boundary=boundary)

    def norm_bound(self) -> Array:
        """‖h‖₁ · ‖E‖₂, where E is the extension."""
        if has_custom_boundary(self):
            return super().norm_bound()
        axes = zip(self.boundary, self.input_shape, extension_widths(self), strict=True)
        stretch = float(np.prod([_extension_norm(*axis) for axis in axes]))
        return jnp.abs(kernel(self)).sum() * stretch

    def gain(self) -> Array:
        return jnp.abs(self.psf).sum()

    def power_spectrum(self, grids: Sequence[Grid]) -> Array:
        return abs2(symbol(kernel(self), kernel_center(self), grids))

    def footprint(self) -> Array:
        return pad(jnp.abs(self.psf), centering(self.psf.shape, self.center))

    def why_negative(self) -> str | None:
        axes = zip(self.boundary, halo(self), strict=True)
        skewed = (name for name, widths in axes if any(widths) and not rule_of(name).positive)
        name = next(skewed, None) or with_negative_weights(self.boundary, self.shape, halo(self))
        if name:
            return f"the {name} boundary gives the operator negative entries"
        if not is_traced(self.psf) and not self.is_complex:
            low, high = np.asarray(self.psf).min(), np.asarray(self.psf).max()
            if low < -1e-6 * high:  # A PSF made by an FFT goes this far below zero.
                return f"the PSF has negative values, down to {low:.3g}"
        return None

    @property
    def flipped(self) -> Self:
        """The reblurring operator A′: the flipped PSF under the same boundary."""
        refuse_unknown(self, "The flipped operator")
        center = tuple(k - 1 - c for k, c in zip(self._static.psf_shape, self.center, strict=True))
        return replace(self, jnp.flip(self.psf), center=center)

    def reblurring(self) -> Self:
        return conjugate(self).flipped

    def crop(self, x: ArrayLike) -> Array:
        """The part of x that lines up with b. It is all of x unless a boundary is unknown."""
        return trim(conform(x, self.input_shape, "x"), margins(self))


def _extension_norm(name: str, n: int, widths: tuple[int, int]) -> float:
    """√(largest row sum · largest column sum), which bounds the 2-norm of a matrix."""
    outside = np.r_[-widths[0] : 0, n : n + widths[1]]
    rows, columns = np.zeros(len(outside)), np.ones(n)
    for index, weight in rule_of(name).rule(outside, n):
        rows += np.abs(weight)
        np.add.at(columns, index, np.abs(weight))
    return float(np.sqrt(rows.max(initial=1) * columns.max()))


def require_convolution(A: Any, what: str) -> Blur:
    """For what needs a diagonal form, or the PSF itself."""
    check_operator(A)
    if isinstance(A, AlongAxes):
        raise InputError(
            f"{what} needs a Convolution along the last axes. Move them there with moveaxis."
        )
    if not isinstance(A, Blur):
        raise no_diagonal_form(A, what)
    return A.as_of_now(A.dtype)


def refuse_unknown(A: Blur, what: str) -> None:
    if "unknown" in A.boundary:
        raise InputError(
            f"{what} needs x and b of one shape, which the unknown boundary does not give. "
            "Choose another boundary, or use tikhonov, cgls or total_variation."
        )


def replace(A: SomeBlur, psf: Array | None = None, **static: Any) -> SomeBlur:
    """A copy with some fields changed, unchecked. A PSF that is given must have A's structure."""
    if "structure" in static:
        static["is_detected"] = False
    elif A._static.is_detected and is_traced(psf) and not is_traced(A.psf):
        A = settled(A)
    return replaced(A, psf=A.psf if psf is None else psf, _static=A._static._replace(**static))


def _is_at_hand(psf: Any, shape: Shape) -> bool:
    """False for a tracer, and for what JAX puts in a leaf's place, such as a stack of PSFs."""
    return isinstance(psf, jax.Array | np.ndarray) and not is_traced(psf) and psf.shape == shape


def settled(A: SomeBlur, to_solve: bool = True) -> SomeBlur:
    """With the structure of the PSF that it has now, as if that had been named.

    A traced PSF cannot be inspected. It is applied as it is, but a solve needs the structure.
    """
    if not A._static.is_detected:
        return A
    structure = tuple(name for name in A.structure if name != "general")
    if not (is_traced(A.psf) and structure):
        return replace(A, structure=structure)
    if not to_solve:
        return replace(A, structure=())
    return replace(A, vouched(A.psf, A.center, structure), structure=structure)


def without_factors(A: SomeBlur) -> SomeBlur:
    """Forget that the PSF is separable. An eigenbasis has no use for it, and compiles sooner."""
    A = settled(A)
    return replace(A, structure=tuple(name for name in A._static.structure if name != "separable"))


def conjugate(A: SomeBlur) -> SomeBlur:
    return replace(A, A.psf.conj()) if jnp.iscomplexobj(A.psf) else A


def halo(A: Blur) -> list[tuple[int, int]]:
    """How far the kernel reads before and after each sample. The second is its centre."""
    reach = [(k - 1 - c, c) for k, c in zip(A._static.psf_shape, A.center, strict=True)]
    return [(max(w), max(w)) for w in reach] if "symmetric" in A.structure else reach


def margins(A: Blur) -> list[tuple[int, int]]:
    """The samples of x that lie before and after b."""
    return [w if name == "unknown" else (0, 0) for w, name in zip(halo(A), A.boundary, strict=True)]


def kernel_shape(A: Blur) -> Shape:
    return tuple(sum(widths) + 1 for widths in halo(A))


def kernel_center(A: Blur) -> Shape:
    return tuple(after for _, after in halo(A))


def factors(A: Blur) -> list[Array]:
    """The 1-D factors of the kernel's rank-one part."""
    return rank_one_factors(symmetrize(A.psf, A.center) if "symmetric" in A.structure else A.psf)


def kernel(A: Blur) -> Array:
    """The PSF that defines the operator: projected onto its structure."""
    if "separable" in A.structure:
        return outer(factors(A))
    return symmetrize(A.psf, A.center) if "symmetric" in A.structure else A.psf


def extension_widths(A: Blur) -> tuple[tuple[int, int], ...]:
    """The samples that the boundary adds before and after x."""
    axes = zip(halo(A), A.boundary, strict=True)
    return tuple((0, 0) if name == "unknown" else widths for widths, name in axes)


def has_custom_boundary(A: Blur) -> bool:
    return any(isinstance(name, Boundary) for name in A.boundary)


def without_custom_boundary(A: SomeBlur) -> SomeBlur:
    """The convolution that follows the extension by a user's rule."""
    names = ["unknown" if isinstance(name, Boundary) else name for name in A.boundary]
    return replace(A, boundary=tuple(names))


def around_extension(A: Blur, inner: Map, transposed: bool) -> Map:
    """inner ∘ extend by A's `Boundary`, or if `transposed`, fold ∘ inner."""
    extend = functools.partial(extend_by_rules, A.boundary, halo(A), A._snapshots or {})

    def fold(y: Array) -> Array:
        x = varying_alike(jnp.zeros((*y.shape[: -A.ndim], *A.input_shape), y.dtype), y)
        return jax.linear_transpose(extend, x)(y)[0]

    return (lambda y: fold(inner(y))) if transposed else lambda x: inner(extend(x))


def _passes(A: Blur) -> list[tuple[Array, tuple[tuple[int, int], ...]]]:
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
