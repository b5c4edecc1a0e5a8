"""The convolution operator, with its boundary condition built in."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    Shape,
    as_float,
    as_shape,
    check_finite,
    half_dtype,
)
from jaxconv.core.errors import InputError, check_name
from jaxconv.core.pytrees import replaced
from jaxconv.kernels import backends
from jaxconv.kernels.boundaries import parse_boundary
from jaxconv.kernels.extension import check_rules, with_bases
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.blur import Blur, Description, halo, has_custom_boundary, margins, replace
from jaxconv.operators.centre import Center, centred
from jaxconv.operators.channels import EachChannel
from jaxconv.operators.interface import Embedding
from jaxconv.operators.layout import AlongAxes, LaidOut, parse_axes
from jaxconv.operators.solves.embedding import embed
from jaxconv.operators.solves.equations import NormalEquations, Plan, Solver
from jaxconv.operators.solves.of_blur import blur_solver
from jaxconv.operators.solves.strategies import plan_blur
from jaxconv.operators.structure import resolve_structure
from jaxconv.psf.names import as_psf

Names = str | Sequence[str]


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Convolution(Blur):
    """The blur b[i] = Σ_k h[k] · x[i + c − k], with x extended by a boundary condition.

    An immutable pytree whose only leaf is the PSF. It acts on the trailing `psf.ndim` axes of its
    argument, in that argument's precision. Leading axes are a batch.

    Args:
        psf: An array, a filter's name or a model's text.
        shape: The shape of b. Batch axes in it are ignored.
        boundary: "zero", "periodic", "reflexive", "antireflective", "mirror", "replicate",
            "unknown" or a `Boundary`, or one of them per axis.
        center: The index c on each axis. The default is `len(h) // 2`. If it lies between samples,
            the PSF is resampled and gains one. If it is traced, the PSF doubles in length.
        backend: "stencil", "fft", "separable" or "auto". For a PSF that is not separable,
            "separable" sums one term per tap, as the stencil does.
        structure: "symmetric" defines the operator by the symmetrised PSF, and "separable" by
            its rank-one part. Give one, both as a tuple, or "general". "auto" inspects a concrete
            PSF and takes a traced one as general, so name the structure when you trace the PSF.
            A structure that is named stays when the leaf changes, and confines its gradient. One
            that was detected does neither.
        axes: The axes of `shape` to blur, if not the last ones: (1, 2) for NHWC. The operator's
            shapes then start at the first of them, and solvers take each channel on its own.
            A PSF with more axes than these lines up with the end of `shape`, and its other axes
            give each channel or item its own: (k, k, 3) for HWC, or (N, 1, k, k) for NCHW.

    >>> A = jc.Convolution([1, 0, 0], (3,), "reflexive")
    >>> print(A([1, 2, 3]), A.T([1, 2, 3]), A.flipped([1, 2, 3]))
    [2. 3. 3.] [0. 1. 5.] [1. 1. 2.]
    """

    psf: Array
    _static: Description

    def __new__(cls, *args: Any, axes: Any = None, **kwargs: Any) -> Any:
        return super().__new__(cls) if axes is None else _along(axes, *args, **kwargs)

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
        psf, center = centred(psf, center, psf.ndim)
        found = resolve_structure(structure, psf, center, fixed="unknown" in names)
        binds = "symmetric" in found or ("separable" in found and psf.ndim > 1)
        backend = check_name("backend", backend, backends.BACKENDS)
        static = Description(shape[-psf.ndim :], names, center, backend, found, psf.shape)
        self.__dict__.update(psf=psf, _static=static)
        if has_custom_boundary(self):
            rules = names, self.input_shape, halo(self)
            static = static._replace(found=check_rules(*rules), boundary=with_bases(*rules))
        self.__dict__.update(_static=static._replace(is_detected=binds and structure == "auto"))

    def tree_flatten(self) -> tuple[tuple[Any, Any], Description]:
        return (self.psf, self._snapshots), self._static

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Description]:
        names = "psf", "_snapshots"
        return [(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in names], self._static

    @classmethod
    def tree_unflatten(cls, static: Description, leaves: Sequence[Any]) -> "Convolution":
        operator = object.__new__(cls)
        operator.__dict__.update(psf=leaves[0], _snapshots=leaves[1], _static=static)
        return operator

    def __repr__(self) -> str:
        shown = self._static._asdict()
        del shown["is_detected"], shown["found"]
        fields = ", ".join(f"{key}={value!r}" for key, value in shown.items())
        return f"Convolution({fields})"

    def plan(self, power: int, strategy: str | None, basis: str, direct: bool) -> Plan:
        return plan_blur(self, power, strategy, basis, direct)

    def normal_solver(self, equations: NormalEquations) -> Solver:
        return blur_solver(self, equations)

    def embedding(self, dtype: np.dtype, sizes: Shape | None = None) -> Embedding | None:
        has_own_solver = type(self).normal_solver is not Convolution.normal_solver
        return None if has_own_solver else embed(self, dtype, sizes)


def _along(
    axes: Any,
    psf: Any,
    shape: Any,
    boundary: Names = "reflexive",
    center: Center = None,
    backend: str = "auto",
    structure: Names = "auto",
) -> LinearOperator:
    shape = as_shape(shape, "shape")
    psf = as_psf(psf, np.size(axes))
    blurred, channels = parse_axes(axes, shape, psf.ndim)
    ndim, sizes = len(blurred), [shape[axis] for axis in blurred]
    if psf.ndim == ndim:
        A = Convolution(psf, sizes, boundary, center, backend, structure)
        return A if blurred == tuple(range(-A.ndim, 0)) else AlongAxes(A, blurred, channels)
    others = [n for axis, n in enumerate(psf.shape, -psf.ndim) if axis not in blurred]
    fits = len(others) == len(channels) and psf.ndim == ndim + len(channels)
    if not fits or any(m not in (1, n) for m, n in zip(others, channels, strict=True)):
        raise InputError(
            f"The PSF has {psf.ndim} axes, but axes={axes} names {ndim}. For a PSF for each "
            f"channel or item, line its shape {psf.shape} up with the end of {shape}."
        )
    last = range(-ndim, 0)
    with jax.ensure_compile_time_eval():
        psfs, center = centred(jnp.moveaxis(psf, blurred, last), center, ndim)
        leaf = jnp.moveaxis(psfs, last, blurred)
    is_auto = isinstance(structure, str) and structure == "auto"
    named = "general" if is_auto else structure
    outline = Convolution(np.ones(psfs.shape[-ndim:]), sizes, boundary, center, backend, named)
    return EachChannel(jax.tree.map(lambda _: None, outline), blurred, channels, leaf, is_auto)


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
        boundary: One of the seven names or a `Boundary`, or one per blurred axis.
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
    A = laid_out.operator if isinstance(laid_out, LaidOut) else laid_out
    shape = tuple(n - sum(w) for n, w in zip(A.shape, margins(A), strict=True))
    if min(shape) < 1:
        raise InputError(
            f"Under the unknown boundary the data {scene.shape} must be at least as large as the "
            f"PSF {A._static.psf_shape}. Choose another boundary."
        )
    A = replace(A, shape=shape)
    if isinstance(laid_out, LaidOut):
        A = replaced(laid_out, operator=A)
    return A(scene if half_dtype(x) is None else x)


def local_sum(A: LinearOperator) -> Convolution:
    """A weighted sum over each sample's neighbourhood in x."""
    return Convolution(A.footprint(), A.input_shape, structure="general")
