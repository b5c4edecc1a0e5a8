"""Kronecker products: the 1-D factors of a separable operator, and the nearest such operator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import EXACT, divide, epsilon, keep, matmul, norm
from jaxconv.core.lapack import for_each_matrix
from jaxconv.kernels.boundaries import line_entries
from jaxconv.operators.blur import (
    Blur,
    factors,
    kernel,
    kernel_center,
    replace,
    require_convolution,
)
from jaxconv.operators.structure import outer, rank_one_factors


def line_operator(A: Blur, taps: Array, axis: int) -> Blur:
    """The 1-D operator with these taps, under the boundary and centre of one axis of A."""
    return replace(
        A,
        taps,
        shape=(A.shape[axis],),
        boundary=(A.boundary[axis],),
        center=(kernel_center(A)[axis],),
        backend="auto",
        structure=(),
        psf_shape=taps.shape,
    )


def factor_matrices(A: Blur) -> list[Array]:
    return [line_operator(A, taps, axis).to_dense() for axis, taps in enumerate(factors(A))]


class Factor(NamedTuple):
    """The thin SVD of one axis's matrix, as U (diag(s) + coupling) Vᴴ.

    The coupling is zero, but its derivative is not: it carries the part of a perturbation that
    mixes repeated singular values, where U and V have no derivative.
    """

    u: Array
    s: Array
    v: Array
    coupling: Array


@jax.custom_jvp
def decompose(matrix: Array) -> Factor:
    u, s, vh = for_each_matrix(lambda one: jnp.linalg.svd(one, full_matrices=False), matrix)
    return Factor(u, s, vh.conj().T, 0 * u)  # Unlike plain zeros, batched as its derivative is.


@decompose.defjvp
def _decompose_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Factor, Factor]:
    def dot(a: Array, b: Array) -> Array:
        return jnp.matmul(a, b, precision=EXACT)

    factor = decompose(*primals)
    u, s, v, _ = factor
    rows = dot(u.conj().T, tangents[0])
    change = dot(rows, v)
    hermitian, skew = (change + change.conj().T) / 2, (change - change.conj().T) / 2
    tolerance = epsilon(s) ** 0.5 * s[0]
    gap, total = s[None] - s[:, None], s[None] + s[:, None]
    apart, large = jnp.abs(gap) > tolerance, total > tolerance
    shared, opposed = hermitian * divide(1, keep(apart, gap)), skew * divide(1, keep(large, total))
    dv = dot(v, shared - opposed)
    if v.shape[0] > v.shape[1]:
        dv += (rows.conj().T - dot(v, change.conj().T)) * divide(1, s)[None]
    coupling = keep(~apart & ~jnp.eye(len(s), dtype=bool), hermitian) + keep(~large, skew)
    return factor, Factor(dot(u, shared + opposed), jnp.diagonal(change).real, dv, coupling)


def _tap_metric(name: str, n: int, taps: int, center: int) -> tuple[np.ndarray, np.ndarray]:
    """R and its pseudo-inverse, where ‖R h‖ is the Frobenius norm of the 1-D operator of h."""
    from scipy import sparse

    if name == "unknown":
        return np.eye(taps), np.eye(taps)
    entries = [line_entries(name, n, center - tap) for tap in range(taps)]
    i, j, weights = (np.concatenate(column) for column in zip(*entries, strict=True))
    tap = np.repeat(np.arange(taps), [len(entry[0]) for entry in entries])
    place = np.unique(i * n + j, return_inverse=True)[1]
    shifts = sparse.csr_array((weights, (tap, place)), shape=(taps, place.max() + 1))
    values, vectors = np.linalg.eigh((shifts @ shifts.T).toarray() / n)
    used = values > 1e-12 * values.max()
    values, vectors = np.sqrt(values[used]), vectors[:, used]
    return (vectors * values).T, vectors / values


class NearestKronecker(NamedTuple):
    operator: Blur
    error: Array


def nearest_kronecker(A: Blur) -> NearestKronecker:
    """The separable operator K that minimises ‖A − K‖_F, and the error ‖A − K‖_F / ‖A‖_F.

    K has the boundary of A. Beyond two dimensions it is a truncated higher-order SVD, which is
    near the minimum. The error is exact in any dimension.

    Args:
        A: A `Convolution`.

    >>> K, error = jc.nearest_kronecker(jc.Convolution(jc.psf.disk(3), (64, 64)))
    >>> K.structure, round(float(error), 2)
    (('separable', 'symmetric'), 0.18)
    """
    return _nearest_kronecker(require_convolution(A, "nearest_kronecker"))


@jax.jit
def _nearest_kronecker(A: Blur) -> NearestKronecker:
    h, center = kernel(A), kernel_center(A)
    axes = zip(A.boundary, A.shape, h.shape, center, strict=True)
    metrics = [_tap_metric(*axis) for axis in axes]
    weighted = h
    for axis, (forward, _) in enumerate(metrics):
        weighted = matmul(forward, weighted, axis)
    lines = rank_one_factors(weighted)
    psf = outer([matmul(back, line, 0) for (_, back), line in zip(metrics, lines, strict=True)])
    structure = ("separable", "symmetric") if "symmetric" in A.structure else ("separable",)
    nearest = replace(A, psf, center=center, structure=structure, psf_shape=psf.shape)
    return NearestKronecker(nearest, divide(norm(weighted - outer(lines)), norm(weighted)))
