"""Symmetric and separable PSFs: how to recognise them, and how to project onto them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import EXACT, Shape, divide, epsilon, is_traced, matmul, norm, pad
from jaxconv.core.errors import InputError, check_name

_SQUARINGS = 16  # Separates singular values that differ by 0.03%.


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


def _detect(psf: np.ndarray, center: Shape) -> list[str]:
    peak = np.unravel_index(np.abs(psf).argmax(), psf.shape)
    tolerance = 8 * epsilon(psf)
    psf = psf.astype(np.result_type(psf, float)) / psf[peak]
    found = []
    lines = [psf[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(psf.ndim)]
    if np.abs(functools.reduce(np.multiply.outer, lines) - psf).max() <= tolerance:
        found.append("separable")
    psf = np.pad(psf, centering(psf.shape, center))
    if all(np.abs(psf - np.flip(psf, axis)).max() <= tolerance for axis in range(psf.ndim)):
        found.append("symmetric")
    return found


def resolve_structure(structure: Any, psf: Array, center: Shape, fixed: bool) -> tuple[str, ...]:
    """The sorted names that hold. With `fixed`, symmetrising must not widen the PSF."""
    widens = fixed and any(any(widths) for widths in centering(psf.shape, center))
    if structure == "auto":
        found = [] if is_traced(psf) else _detect(np.asarray(psf), center)
        return tuple(name for name in found if not (widens and name == "symmetric"))
    given = structure if isinstance(structure, list | tuple) else (structure,)
    names = {check_name("structure", n, ("general", "separable", "symmetric")) for n in given}
    if widens and "symmetric" in names:
        raise InputError(
            "Under the unknown boundary a symmetric PSF needs an odd size and a middle centre. "
            "Pad it with zeros, or use structure='general'."
        )
    return tuple(sorted(names - {"general"}))
