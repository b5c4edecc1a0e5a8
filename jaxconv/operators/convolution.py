"""The convolution operator, with its boundary condition built in."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import Shape, as_float, as_integers, check_finite, like
from jaxconv.core.errors import InputError, check_name
from jaxconv.kernels import backends
from jaxconv.kernels.application import Pass, apply_kernel
from jaxconv.kernels.boundaries import parse_boundary, trim
from jaxconv.operators.structure import outer, rank_one_factors, resolve_structure, symmetrize
from jaxconv.psf.names import as_psf

Names = str | Sequence[str]
Center = int | Sequence[int] | None
_MAX_DENSE = 2**28


class _Static(NamedTuple):
    shape: Shape
    boundary: tuple[str, ...]
    center: Shape
    backend: str
    structure: tuple[str, ...]
    psf_shape: Shape


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Convolution:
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

    >>> A = jc.Convolution([1, 0, 0], (3,), "reflexive")
    >>> print(A([1, 2, 3]), A.T([1, 2, 3]), A.flipped([1, 2, 3]))
    [2. 3. 3.] [0. 1. 5.] [1. 1. 2.]
    """

    psf: Array
    _static: _Static

    def __init__(
        self,
        psf: ArrayLike | str,
        shape: int | Sequence[int],
        boundary: Names = "reflexive",
        center: Center = None,
        backend: str = "auto",
        structure: Names = "auto",
    ) -> None:
        shape = as_integers(shape, "shape")
        psf = as_psf(psf, min(len(shape), 2))
        if len(shape) < psf.ndim:
            raise InputError(
                f"The PSF has {psf.ndim} axes, but the data has only {len(shape)} (shape {shape}). "
                "Use a PSF of the data's rank, or lower."
            )
        if min(shape) < 1:
            raise InputError(f"The data is empty (shape {shape}). Each axis needs a sample.")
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
    def shape(self) -> Shape:
        """The shape of b, without batch axes."""
        return self._static.shape

    @property
    def input_shape(self) -> Shape:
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

    def __call__(self, x: ArrayLike) -> Array:
        return _forward(self, conform(x, self.input_shape, "x"))

    @property
    def T(self) -> "Transposed":
        """The exact transpose. It does not conjugate."""
        return Transposed(self)

    @property
    def H(self) -> "Transposed":
        """The adjoint: the conjugate transpose."""
        return Transposed(conjugate(self))

    @property
    def flipped(self) -> "Convolution":
        """The reblurring operator A′: the flipped PSF under the same boundary."""
        refuse_unknown(self, "The flipped operator")
        center = tuple(k - 1 - c for k, c in zip(self._static.psf_shape, self.center, strict=True))
        return replace(self, jnp.flip(self.psf), center=center)

    def crop(self, x: ArrayLike) -> Array:
        """The part of x that lines up with b. It is all of x unless a boundary is unknown."""
        return trim(conform(x, self.input_shape, "x"), margins(self))

    def to_dense(self) -> Array:
        """The matrix that acts on `x.ravel()`, in row-major order."""
        rows, columns = math.prod(self.shape), math.prod(self.input_shape)
        if columns * columns > _MAX_DENSE:
            raise InputError(f"A {rows}×{columns} matrix is too large. Apply A(x) instead.")
        return _dense(self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Transposed:
    """What `A.T` and `A.H` return: fold ∘ full correlation."""

    T: Convolution

    def __call__(self, b: ArrayLike) -> Array:
        return _transposed(self.T, conform(b, self.T.shape, "b"))

    def to_dense(self) -> Array:
        return self.T.to_dense().T


def convolve(
    x: ArrayLike,
    psf: ArrayLike | str,
    boundary: Names = "reflexive",
    center: Center = None,
    backend: str = "auto",
    structure: Names = "auto",
) -> Array:
    """Blur x: b[i] = Σ_k h[k] · x[i + c − k]. The arguments are those of `Convolution`.

    The result has the shape of x, less `len(h) − 1` where the boundary is unknown.

    >>> print(jc.convolve([1, 2, 4], [1, 1, 1], "antireflective"))
    [ 3.  7. 12.]
    """
    x = as_float(x)
    check_finite(x, "The data", "Replace them: a convolution would spread them.")
    A = Convolution(psf, x.shape, boundary, center, backend, structure)
    shape = tuple(n - sum(w) for n, w in zip(A.shape, margins(A), strict=True))
    if min(shape) < 1:
        raise InputError(
            f"Under the unknown boundary the data {x.shape} must be at least as large as the PSF "
            f"{A.psf.shape}. Choose another boundary."
        )
    return replace(A, shape=shape)(x)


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


def conform(x: Any, shape: Shape, name: str) -> Array:
    """`x` as floats, checked to end in `shape`."""
    x = as_float(x, name)
    if x.shape[-len(shape) :] != shape:
        raise InputError(
            f"{name} has shape {x.shape}, but the operator needs one that ends in {shape}. "
            "Put batch and colour axes first, or build the operator for this shape."
        )
    return x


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


def promote(A: Convolution, x: Array) -> tuple[Convolution, Array]:
    """Give the PSF the data's precision, and make the data complex if the PSF is."""
    psf = like(A.psf, x)
    return replace(A, psf), x.astype(np.result_type(x.dtype, psf.dtype))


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


def _apply(A: Convolution, x: Array, transposed: bool) -> Array:
    A, x = promote(A, x)
    widths = tuple(
        (0, 0) if name == "unknown" else w for w, name in zip(halo(A), A.boundary, strict=True)
    )
    how = Pass(A.boundary, widths, A.backend == "fft", transposed)
    if A.backend != "separable" or "separable" not in A.structure:
        return apply_kernel(x, kernel(A), how)
    for axis, factor in enumerate(factors(A)):
        others = [i for i in range(A.ndim) if i != axis]
        only = tuple((0, 0) if i in others else w for i, w in enumerate(widths))
        x = apply_kernel(x, jnp.expand_dims(factor, others), how._replace(widths=only))
    return x


_forward = jax.jit(functools.partial(_apply, transposed=False))
_transposed = jax.jit(functools.partial(_apply, transposed=True))


@jax.jit
def _dense(A: Convolution) -> Array:
    columns = math.prod(A.input_shape)
    units = jnp.eye(columns, dtype=A.psf.dtype).reshape(columns, *A.input_shape)
    return A(units).reshape(columns, -1).T
