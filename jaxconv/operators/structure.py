"""Symmetric and separable PSFs: how to recognise them, and how to project onto them."""

import functools
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import EXACT, Shape, abs2, divide, epsilon, is_traced, matmul, norm, pad
from jaxconv.core.errors import InputError, check_name

_SQUARINGS = 16  # Separates singular values that differ by 0.03%.
# How far a projection may move a PSF that has the structure, in its precision's epsilons. That is
# the detection's 8, and the projection's own rounding.
_ROUNDING = 256
_detected: dict[int, dict[Shape, list[str]]] = {}  # By the id of a live array, and its centre.


def centering(shape: Shape, center: Shape) -> list[tuple[int, int]]:
    """The zeros that put the centre in the middle."""
    excess = [n - 1 - 2 * c for n, c in zip(shape, center, strict=True)]
    return [(max(e, 0), max(-e, 0)) for e in excess]


def symmetrize(psf: Array, center: Shape) -> Array:
    """The mean over flips of single axes about the centre. The result is centred."""
    psf = pad(psf, centering(psf.shape, center))
    for axis in range(psf.ndim):
        psf = (psf + jnp.flip(psf, axis)) / 2
    return psf


def _leading_vector(psf: Array, axis: int) -> Array:
    """The first singular vector of an unfolding.

    Squaring the Gram matrix needs a gap after the first singular value only. The gradient of an
    SVD needs all of them distinct, and those of a rank-one PSF are not.
    """

    def square(gram: Array, _: None) -> tuple[Array, None]:
        gram = divide(gram, jnp.trace(gram).real)
        return jnp.matmul(gram, gram, precision=EXACT), None

    lines = jnp.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1)
    lines = divide(lines, lax.stop_gradient(jnp.abs(lines).max()))
    gram = jnp.matmul(lines, lines.conj().T, precision=EXACT)
    gram, _ = lax.scan(square, gram, length=_SQUARINGS)
    vector = gram[:, jnp.argmax(jnp.diagonal(gram).real)]
    return divide(vector, norm(vector))


def rank_one_factors(psf: Array) -> list[Array]:
    """One vector per axis, whose outer product is the PSF's rank-one part."""
    factors = [_leading_vector(psf, axis) for axis in range(psf.ndim - 1)]
    for axis, factor in enumerate(factors):
        psf = matmul(factor.conj()[None], psf, axis)
    return [*factors, psf.ravel()]


def outer(factors: Sequence[Array]) -> Array:
    return functools.reduce(lambda a, b: a[..., None] * b.reshape((1,) * a.ndim + (-1,)), factors)


def _product_of_lines(psf: Any, peak: Sequence[Any]) -> Any:
    """Of those through the peak. It is the PSF itself, if that is separable and 1 there."""
    return outer([psf[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(psf.ndim)])


def _detect_once(psf: Array, center: Shape) -> list[str]:
    if not isinstance(psf, jax.Array):
        return _detect(psf, center)
    if id(psf) not in _detected:
        _detected[id(psf)] = {}
        weakref.finalize(psf, _detected.pop, id(psf))
    known = _detected[id(psf)]
    if center not in known:
        known[center] = _detect(np.asarray(psf), center)
    return known[center]


def _detect(psf: np.ndarray, center: Shape) -> list[str]:
    psf = np.asarray(psf, np.result_type(psf.dtype, np.float32))
    if not psf.any() or not np.isfinite(psf).all():
        return []
    peak = np.unravel_index(np.abs(psf).argmax(), psf.shape)
    tolerance = 8 * epsilon(psf)
    psf = psf.astype(np.result_type(psf, float)) / psf[peak]
    found = []
    if np.abs(_product_of_lines(psf, peak) - psf).max() <= tolerance:
        found.append("separable")
    psf = np.pad(psf, centering(psf.shape, center))
    if all(np.abs(psf - np.flip(psf, axis)).max() <= tolerance for axis in range(psf.ndim)):
        found.append("symmetric")
    return found


def resolve_structure(structure: Any, psf: Array, center: Shape, fixed: bool) -> tuple[str, ...]:
    """The sorted names that hold. With `fixed`, symmetrising must not widen the PSF."""
    widens = fixed and any(any(widths) for widths in centering(psf.shape, center))
    if isinstance(structure, str) and structure == "auto":
        found = [] if is_traced(psf) else _detect_once(psf, center)
        return tuple(name for name in found if not (widens and name == "symmetric"))
    given = structure if isinstance(structure, list | tuple) else (structure,)
    names = {check_name("structure", n, ("general", "separable", "symmetric")) for n in given}
    if widens and "symmetric" in names:
        raise InputError(
            "Under the unknown boundary a symmetric PSF needs an odd size and a middle centre. "
            "Pad it with zeros, or use structure='general'."
        )
    return tuple(sorted(names - {"general"}))


def is_differentiated(psf: Array) -> bool:
    """Whether `grad` or `jvp` is what traces it. Any other case falls to `vouched`."""
    return type(psf).__name__ in ("JVPTracer", "LinearizeTracer")


def vouched(psf: Array, center: Shape, structure: Sequence[str]) -> Array:
    """A traced PSF that is taken to have the structure that was detected before it was traced.

    That holds when an operator is an argument of `jit`. If another PSF has been swapped in, the
    result is NaN, and not the solve for some other blur. A gradient would be projected, so it is
    refused.
    """
    psf = _without_derivative(psf)
    whole = projected = divide(psf, jnp.abs(psf).max())
    if "symmetric" in structure:
        whole, projected = pad(whole, centering(psf.shape, center)), symmetrize(whole, center)
    if "separable" in structure:  # As it was detected, which takes no iteration.
        peak = jnp.unravel_index(jnp.abs(projected).argmax(), projected.shape)
        projected = projected[peak] * _product_of_lines(divide(projected, projected[peak]), peak)
    holds = abs2(projected - whole).max() <= (_ROUNDING * epsilon(psf)) ** 2
    return jnp.where(holds, psf, jnp.full_like(psf, np.nan))


@jax.custom_jvp
def _without_derivative(psf: Array) -> Array:
    return psf


@_without_derivative.defjvp
def _refuse_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise InputError(
        "This solve was compiled for the symmetry or the factors that were detected in the PSF, "
        "which its gradient would be confined to. Give Convolution structure='general' for the "
        "whole gradient, or name the structure to keep."
    )
