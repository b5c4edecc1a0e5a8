"""`diagonalize`: one "function of the eigenvalues" under every direct solve."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import Shape, abs2, epsilon, lift, matmul, real_dtype
from jaxconv.core.errors import InputError, check_name
from jaxconv.kernels.boundaries import rule_of
from jaxconv.kernels.custom_boundary import Boundary
from jaxconv.kernels.symbol import laplacian_symbol, symbol
from jaxconv.operators.base import conform
from jaxconv.operators.blur import Blur, kernel, kernel_center, kernel_shape, require_convolution
from jaxconv.operators.kronecker import Factor, decompose, factor_matrices
from jaxconv.operators.structure import outer
from jaxconv.transforms.bases import Eigenbasis, basis_named, is_skewed
from jaxconv.transforms.coefficients import analyze
from jaxconv.transforms.filtering import prepare_filter
from jaxconv.transforms.public import as_given

_MAX_SVD = 8192  # The longest axis whose matrix we decompose.
# The most that a user's basis may have as its condition number times epsilon. That bound is far
# from tight: at this limit the quadratic boundary's solve is off by about 0.2%.
_MOST_SKEW = 100
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """An operator in diagonal form: A⁻¹ b = synthesize(analyze(b) / values).

    In an eigenbasis A = T · diag(values) · T⁻¹, `analyze` is T⁻¹ and `synthesize` is T. In the
    SVD A = U · diag(values) · Vᴴ, `analyze` is Uᴴ and `synthesize` is V. Along a periodic axis
    the coefficients, and so the synthesis, are complex. `diagonalize` makes one.

    Attributes:
        values: The eigenvalues or the singular values, in the shape of b.

    >>> S = jc.diagonalize(jc.Convolution([1, 2, 1], (3,), "antireflective"))
    >>> print(S.values.round(4), S.synthesize(S.values * S.analyze([0, 1, 0])).round(4))
    [4. 2. 4.] [0. 2. 0.]
    """

    values: Array
    _factors: tuple[Factor, ...]
    _bases: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    _shape: Shape = dataclasses.field(metadata=_STATIC)
    # For real data, keep only the non-negative frequencies of the last periodic axis.
    _half: bool = dataclasses.field(default=False, metadata=_STATIC)

    @property
    def basis(self) -> str:
        """Either "eigen" or "svd"."""
        return "svd" if self._factors else "eigen"

    @property
    def eigenbasis(self) -> Eigenbasis:
        """The fast transforms alone. The SVD has none."""
        return Eigenbasis(self._bases, self._shape, self._half)

    def analyze(self, b: ArrayLike) -> Array:
        """The coefficients of data."""
        return as_given(_analyze(self, conform(b, self._shape, "b")), b)

    def synthesize(self, c: ArrayLike) -> Array:
        """The scene that has these coefficients."""
        return as_given(_synthesize(self, conform(c, self.values.shape, "c")), c)


@jax.jit
def _analyze(S: Spectrum, b: Array) -> Array:
    for axis, factor in enumerate(S._factors, -len(S._factors)):
        b = matmul(factor.u.conj().T, b, axis)
    return b if S._factors else analyze(S.eigenbasis, b)


@jax.jit
def _synthesize(S: Spectrum, c: Array) -> Array:
    c = S.eigenbasis.synthesize(c)
    for axis, factor in enumerate(S._factors, -len(S._factors)):
        c = matmul(factor.v, c, axis)
    return c


def why_no_eigenbasis(A: Blur) -> str | None:
    for name, taps in zip(A.boundary, kernel_shape(A), strict=True):
        boundary = rule_of(name)
        if boundary.basis is None:
            return f"no fast transform diagonalises the {name} boundary"
        if taps > (boundary.max_taps or taps):
            return f"the {name} boundary has a fast transform for {boundary.max_taps} taps at most"
        if name != "periodic" and taps > 1 and "symmetric" not in A.structure:
            return f"the {name} boundary's transform needs a PSF symmetric along each axis"
    own = [name.own_basis for name in A.boundary if isinstance(name, Boundary) and name.own_basis]
    if own and math.prod(basis.condition for basis in own) * epsilon(A) > _MOST_SKEW:
        return "the boundary's basis is too ill-conditioned at this size and precision"
    return None


def why_no_svd(A: Blur, longest: int = _MAX_SVD) -> str | None:
    if A.ndim > 1 and "separable" not in A.structure:
        return "the Kronecker SVD needs a separable PSF"
    if max(A.input_shape) > longest:
        return f"the Kronecker SVD takes axes of up to {longest} samples"
    return None


def choose_basis(A: Blur, basis: str) -> str:
    check_name("basis", basis, ("auto", "eigen", "svd"))
    reasons = {"eigen": why_no_eigenbasis(A), "svd": why_no_svd(A)}
    wanted = list(reasons) if basis == "auto" else [basis]
    for name in wanted:
        if reasons[name] is None:
            return name
    raise InputError(
        f"Cannot diagonalize: {', and '.join(str(reasons[name]) for name in wanted)}. "
        "Use tikhonov, cgls or total_variation, which take any operator, or the periodic "
        "boundary, or approximate it with nearest_kronecker. If the PSF is traced, tell "
        "Convolution its structure=."
    )


def eigenbasis_of(A: Blur, half: bool) -> Eigenbasis:
    return Eigenbasis(tuple(rule_of(name).basis or "" for name in A.boundary), A.shape, half)


def has_even_symbol(A: Blur) -> bool:
    """Whether the PSF is symmetric, given that A has an eigenbasis."""
    return "symmetric" in A.structure or "periodic" not in A.boundary


@functools.partial(jax.jit, static_argnames=("basis", "half"))
def spectrum(A: Blur, basis: str = "eigen", half: bool = False) -> Spectrum:
    if basis == "svd":
        factors = tuple(decompose(matrix) for matrix in factor_matrices(A))
        return Spectrum(outer([factor.s for factor in factors]), factors, (), A.shape)
    eigenbasis = eigenbasis_of(A, half)
    values = symbol(kernel(A), kernel_center(A), eigenbasis.grids(), has_even_symbol(A))
    return Spectrum(values, (), *eigenbasis)


def diagonalize(A: Blur, basis: str = "auto") -> Spectrum:
    """Write A as synthesize ∘ diag(values) ∘ analyze, or say why that cannot be done fast.

    "eigen" is the FFT for any periodic blur. For a symmetric PSF it is the DCT-II (reflexive),
    the DCT-I (mirror) or the anti-reflective transform, and for 3 symmetric taps also the DST-I
    (zero) or the DCT-II (replicate). "svd" is the Kronecker SVD of a separable PSF, under any
    boundary. "auto" prefers "eigen".

    Args:
        A: A `Convolution`.
        basis: "eigen", "svd" or "auto".

    >>> jc.diagonalize(jc.Convolution(jc.psf.gaussian(1), (16, 16), "zero")).basis
    'svd'
    """
    A = require_convolution(A, "diagonalize")
    return spectrum(A, choose_basis(A, basis))


def apply_gain(S: Spectrum, gain: Callable[[Array], Array], b: Array) -> Array:
    """synthesize(gain(values) · analyze(b)), with the right derivative at repeated values."""
    if S.basis == "eigen":
        return prepare_filter(S, gain(S.values))(b)
    c = S.analyze(b)
    weights, slope = jax.jvp(gain, (S.values,), (jnp.ones_like(S.values),))
    filtered = lift(weights, c) * c
    for axis, factor in enumerate(S._factors):
        others = outer([jnp.ones_like(f.s) if f is factor else f.s for f in S._factors])
        mixed = matmul(factor.coupling.conj().T, c, axis - len(S._factors))
        filtered += lift(slope * others, c) * mixed
    return S.synthesize(filtered)


def laplacian_values(S: Spectrum) -> Array:
    """The eigenvalues of L, the sum of [−1, 2, −1] over the axes, in this eigenbasis."""
    return laplacian_symbol(S.eigenbasis.grids(), real_dtype(S.values))


def isometric(S: Spectrum, c: Array) -> Array:
    """An array that has the norm of `synthesize(c)`, and takes O(N) to compute."""
    for axis, name in enumerate(S._bases, -len(S._bases)):
        if is_skewed(name, S._shape[axis]):
            c = basis_named(name).isometry(c, axis)  # type: ignore[misc]
    return c


def squared_norm(S: Spectrum, c: Array) -> Array:
    """‖synthesize(c)‖², summed over any batch axes."""
    return abs2(isometric(S, c)).sum()


def gram_terms(S: Spectrum) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each (negative) axis whose T is not orthogonal, thin P and M with TᵀT = I + PMPᵀ."""
    terms = {}
    for axis, name in enumerate(S._bases, -len(S._bases)):
        if is_skewed(name, S._shape[axis]):
            terms[axis] = basis_named(name).gram(S._shape[axis])  # type: ignore[misc]
    return terms


def scene_coefficients(S: Spectrum, x: Array) -> Array:
    """The coefficients of a scene: T⁻¹ x, or Vᴴ x in the SVD."""
    swapped = tuple(factor._replace(u=factor.v) for factor in S._factors)
    return _analyze(dataclasses.replace(S, _factors=swapped), x)
