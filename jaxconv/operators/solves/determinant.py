"""The determinant of M = AᴴWA + λP, which the evidence needs, and whose slope GCV needs.

Under the unknown boundary M = C − VVᵀ on a periodic grid, as in `margin.py`, and so
det M = det C · det(I − Vᵀ C⁻¹ V). The second matrix lives on the margin. Each strip of that gives
one small determinant for each frequency. What the two strips share, and their coupling, is local
to the corner where they cross, and a dense matrix on a patch around it corrects for both.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import abs2, divide, inner, keep, norm
from jaxconv.kernels.boundaries import rule_of
from jaxconv.kernels.dense import log_abs_determinant
from jaxconv.kernels.symbol import laplacian_symbol
from jaxconv.krylov.conjugate import few_gradient_steps
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.blur import Blur, halo
from jaxconv.operators.interface import Map
from jaxconv.operators.solves.circulant import DAMPING, periodic_basis
from jaxconv.operators.solves.equations import NormalEquations, laplacian_boundary, right_side
from jaxconv.operators.solves.margin import (
    grid_response,
    impulse_responses,
    margin_of,
    strips_are_cheap,
    why_no_margin,
)
from jaxconv.operators.solves.strategies import penalty_values, plan_blur
from jaxconv.operators.solves.strips import Margin, assemble, strip_matrices
from jaxconv.operators.spectrum import spectrum
from jaxconv.transforms.bases import Eigenbasis
from jaxconv.transforms.filtering import prepare_filter

_MOST_DENSE = 2048  # The rows of the largest matrix that is factored: about 6 GFlop.
# The corner's patch grows to about this many samples of the margin. It costs their cube, and its
# error falls quickly once it reaches a PSF's width along each strip.
_PATCH, _PATCH_FOR_TRACE = 1280, 400
_PROBES, _LANCZOS_STEPS = 16, 80  # The estimate's spread falls with the first, its bias with both.


def has_strips(A: LinearOperator, power: int, dtype: np.dtype) -> bool:
    """Whether the strips give the determinant. In a volume two of them cross along a whole edge."""
    if not isinstance(A, Blur) or why_no_margin(A, power, dtype):
        return False
    margin = margin_of(A, power, A.input_shape)
    is_small = A.ndim == 2 and math.prod(sum(widths) for widths in halo(A)) <= _MOST_DENSE
    return strips_are_cheap(margin) and (len(margin.strips) == 1 or is_small)


def determinant_route(A: LinearOperator, power: int, dtype: np.dtype, weighted: bool) -> str:
    """One of "eigen", "svd", "strips", "dense" and "stochastic"."""
    if isinstance(A, Blur) and not weighted:
        if (route := plan_blur(A, power, "transpose", "auto", direct=False).route) != "krylov":
            return route
        if has_strips(A, power, dtype):
            return "strips"
    return "dense" if math.prod(A.input_shape) <= _MOST_DENSE else "stochastic"


def log_determinant(A: LinearOperator, equations: NormalEquations, key: Array) -> Array:
    """log det M, for a named penalty and one item's weights. Only "stochastic" uses the key."""
    (lam, power, _), dtype, w = equations.penalties[0], equations.dtype, equations.weights
    route, size = determinant_route(A, power or 0, dtype, w is not None), math.prod(A.input_shape)
    if isinstance(A, Blur) and route == "strips":
        return _by_strips(A, lam, power or 0, _PATCH)
    if isinstance(A, Blur) and route in ("eigen", "svd"):
        S = spectrum(A, route)
        penalty = penalty_values(S, plan_blur(A, power or 0, "transpose", route, direct=True))
        return jnp.log(abs2(S.values) + lam * penalty).sum() + (size - S.values.size) * jnp.log(lam)
    blur, back = A.prepare(dtype), A.prepare_adjoint(dtype)

    def normal(x: Array) -> Array:
        return right_side(back, blur(x), w, equations.penalise(A, x))

    if route == "stochastic":
        return _by_lanczos(A, equations, normal, key)
    units = jnp.eye(size, dtype=dtype).reshape(size, *A.input_shape)
    return _of_matrices(jax.vmap(normal)(units).reshape(size, size))


def penalty_determinant(A: LinearOperator, lam: Array, power: int) -> tuple[Array, int]:
    """The log of the product of λP's eigenvalues that are not zero, and the count of the others."""
    shape = tuple(A.input_shape)
    if not power:
        return math.prod(shape) * jnp.log(lam), 0
    names = [laplacian_boundary(name, "transpose") for name in A.boundary]
    basis = Eigenbasis(tuple(str(rule_of(name).basis) for name in names), shape, False)
    values = jnp.broadcast_to(laplacian_symbol(basis.grids(), lam.dtype, A.scene_axes), shape)
    channels = math.prod(n for axis, n in enumerate(shape) if axis not in A.scene_axes)
    zeros = 0 if any(names[axis] == "zero" for axis in A.scene_axes) else channels
    return jnp.log(jnp.where(values > 0, lam * values**power, 1)).sum(), zeros


def residual_freedom(A: Blur, lam: Array, power: int) -> Array:
    """The trace of I − A M⁻¹ Aᵀ, from d log det M / d log λ. A must have strips."""
    slope = jax.jvp(lambda lam: _by_strips(A, lam, power, _PATCH_FOR_TRACE), (lam,), (lam,))[1]
    return slope - (math.prod(A.input_shape) - math.prod(A.shape))


def _of_matrices(matrices: Array) -> Array:
    """By row and column first."""
    return log_abs_determinant(jnp.moveaxis(matrices, (0, 1), (-2, -1)))


def _over_frequencies(values: Array, length: int) -> Array:
    """The sum over all, given those that a real FFT of this length keeps on the last axis."""
    counts = np.where(2 * np.arange(values.shape[-1]) % length, 2, 1)
    return (values * counts.astype(values.dtype).reshape([1] * (values.ndim - 1) + [-1])).sum()


def _by_strips(A: Blur, lam: Array, power: int, patch: int) -> Array:
    margin, dtype = margin_of(A, power, A.input_shape), lam.dtype
    basis = periodic_basis(margin.shape, dtype)
    response = grid_response(A, basis, dtype)
    diagonal = abs2(response) + lam * laplacian_symbol(basis.grids(), dtype) ** power
    responses = impulse_responses(basis, response, 1 / diagonal, lam, power)
    total = _over_frequencies(jnp.log(diagonal), margin.shape[-1])
    for strip, block in zip(margin.strips, margin.blocks, strict=True):
        each = _of_matrices(strip_matrices(strip, responses))
        total += _over_frequencies(each, block[-1]) if each.ndim else each
    return total + (_corner(margin, responses, patch) if len(margin.strips) == 2 else 0)


def _corner(margin: Margin, responses: list[Array], patch: int) -> Array:
    """On a patch: the log determinant of both strips together, less that of each on its own."""
    shape, (down, across) = margin.shape, margin.strips
    reach = max(patch - down.width * across.width, 0) // (2 * (down.width + across.width))
    near = [
        np.unique(np.arange(strip.rows[0] - reach, n + reach) % n)
        for strip, n in zip(margin.strips, shape, strict=True)
    ]
    points = np.stack(np.meshgrid(*near, indexing="ij"), -1).reshape(-1, 2)
    data = points[(points >= [down.rows[0], across.rows[0]]).any(1)]
    links = [points[np.isin(points[:, s.axis], s.links)] for s in margin.strips]
    axes = np.repeat([0, 1], [len(each) for each in links])
    tails = np.concatenate(links)

    def entries(response: Array, to: np.ndarray, source: np.ndarray) -> Array:
        # XLA would fold the table of lags slowly.
        rows, columns = lax.optimization_barrier((to.astype("i").T, source.astype("i").T))
        lags = [(r[:, None] - c[None]) % n for r, c, n in zip(rows, columns, shape, strict=True)]
        return response.at[lags[0], lags[1]].get(mode="promise_in_bounds")

    matrix = assemble(entries, responses, data, tails, tails + np.eye(2, dtype=int)[axes])
    total = _of_matrices(matrix)
    for strip in margin.strips:
        is_own = np.r_[data[:, strip.axis] >= strip.rows[0], axes == strip.axis]
        own = np.flatnonzero(is_own).astype("i")
        total -= _of_matrices(matrix[own][:, own])
    return total


def _by_lanczos(A: LinearOperator, equations: NormalEquations, normal: Map, key: Array) -> Array:
    """Stochastic Lanczos quadrature, of M over a filter that resembles it."""
    (lam, power, _), dtype, w = equations.penalties[0], equations.dtype, equations.weights
    basis = Eigenbasis(("dct2",) * len(A.input_shape), tuple(A.input_shape), False)
    seen = (A.power_spectrum(basis.grids()) + DAMPING / 10 * A.gain() ** 2).astype(lam.dtype)
    penalty = lam * laplacian_symbol(basis.grids(), lam.dtype, A.scene_axes) ** (power or 0)
    diagonal = lax.stop_gradient(seen * (1 if w is None else w.mean()) + penalty)
    whiten = prepare_filter(basis, lax.rsqrt(diagonal))

    def matvec(v: Array) -> Array:
        return whiten(normal(whiten(v)))

    def lanczos(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        v, before, beta = carry
        image = lax.stop_gradient(matvec(v))
        alpha = inner(v, image).real
        rest = image - alpha * v - beta * before
        beta = keep(norm(rest) > 1e-5 * alpha, norm(rest))  # Else the space is exhausted.
        return (divide(rest, beta), v, beta), (alpha, beta)

    def estimate(key: Array) -> Array:
        probe = jax.random.rademacher(key, basis.shape, np.int8).astype(dtype)
        start: tuple[Array, ...] = probe / norm(probe), 0 * probe, jnp.zeros((), lam.dtype)
        alphas, betas = lax.scan(lanczos, start, length=_LANCZOS_STEPS)[1]
        values, vectors = jnp.linalg.eigh(
            jnp.diag(alphas) + jnp.diag(betas[:-1], -1), UPLO="L", symmetrize_input=False
        )
        logs = jnp.log(jnp.maximum(values, np.finfo(lam.dtype).eps))
        # d log det N = trace(N⁻¹ dN), which this term has as its derivative.
        solved = few_gradient_steps(matvec, lambda r: r, probe, _LANCZOS_STEPS)
        slope = inner(lax.stop_gradient(solved), matvec(probe)).real
        return probe.size * (vectors[0] ** 2 * logs).sum() + (slope - lax.stop_gradient(slope))

    rest = lax.map(estimate, jax.random.split(key, _PROBES)).mean()
    return jnp.log(jnp.broadcast_to(diagonal, basis.shape)).sum() + rest
