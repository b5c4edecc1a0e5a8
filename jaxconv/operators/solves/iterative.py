"""The normal equations of any operator, by preconditioned conjugate gradients or GMRES."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import divide, epsilon, keep
from jaxconv.core.loops import safe_norm
from jaxconv.core.solution import Solution, per_item
from jaxconv.krylov.refinement import System
from jaxconv.krylov.solve import InnerSolve, improve, solve_accurately
from jaxconv.operators.interface import LinearMap, Map
from jaxconv.operators.solves.equations import NormalEquations, Penalty, Solver, right_side
from jaxconv.operators.solves.weighted import weighted_inverse

# Only the penalty holds x in the margin, and in the holes of a mask. A guess at their width that is
# too large costs steps, and one that is too small trusts a solve too soon.
_LEAST_GAP, _HOLE = 8, 32
_SKEW = 100  # Reblurring's matrix is not normal, and may shrink a vector by this much more.


def iterative_solver(
    A: LinearMap,
    equations: NormalEquations,
    back: Map,
    approximate_inverse: Callable[[NormalEquations], Map | InnerSolve],
    flat: Array | None = None,
) -> Solver:
    """`back` is Aᴴ, or what the strategy puts in its place.

    If a scene of ones blurs to the same number everywhere, `flat` is that number. A pedestal is
    then taken out beforehand, so that its rounding does not reach the picture on top of it.
    """
    blur, hermitian = A.prepare(equations.dtype), equations.strategy == "transpose"
    flat = flat if all(term.is_plain for term in equations.penalties) else None
    ridge = sum(term.weight for term in equations.penalties if term.power == 0)

    def preconditioner(w: Array | None) -> Map | InnerSolve:
        if equations.preconditioner == "none":
            return lambda r: r
        if w is None:
            return approximate_inverse(equations)
        mean = lax.stop_gradient(jnp.where(w.any(), w.mean(), jnp.ones((), w.dtype)))
        even = equations.divided(mean)
        inverse = approximate_inverse(even)
        assert not isinstance(inverse, InnerSolve)
        return weighted_inverse(A, even, back, w / mean, inverse) if even.is_plain else inverse

    unweighted = preconditioner(None) if equations.weights is None else None

    def normal(w: Array | None) -> Map:
        return lambda x: right_side(back, blur(x), w, equations.penalise(A, x))

    def solve_item(b: Array, w: Array | None, pull: Array | None, x0: Array | None) -> Solution:
        level = jnp.zeros((), b.dtype) if flat is None else _pedestal(flat, b, w, ridge)
        scales = _scales(A, b, w, level)
        if flat is not None and not hermitian and w is None:
            b = b - level * (flat + divide(ridge, flat.conj()))  # A constant is an eigenvector.
        elif flat is not None:
            b, pull = b - level * flat, (0 if pull is None else pull) - ridge * level

        def residual(x: Array) -> Array:
            """Subtracting in the data's space leaves rounding that 1/√λ amplifies, and not 1/λ."""
            return right_side(back, b - blur(x), w, pull) - equations.penalise(A, x)

        rhs = right_side(back, b, w, pull)
        found = solve_accurately(
            System(rhs, residual, _least_eigenvalue(A, equations), scales, hermitian),
            normal(w),
            unweighted or preconditioner(w),
            tol=equations.tol,
            limit=equations.limit,
            x0=None if x0 is None else x0 - level,
        )
        return dataclasses.replace(found, x=found.x + level)

    def solve(b: Array, pull: Array | None, x0: Array | None) -> Solution | Array:
        w = equations.weights
        if equations.inner is None or x0 is None:
            return per_item(solve_item, len(A.shape), b, w, pull, x0)
        rhs, unrolled = right_side(back, b, w, pull), equations.inner == "unrolled"
        precondition = unweighted or preconditioner(w)
        assert not isinstance(precondition, InnerSolve)
        return improve(normal(w), rhs, precondition, x0, equations.limit, unrolled)

    return solve


def _pedestal(flat: Array, b: Array, weights: Array | None, ridge: ArrayLike) -> Array:
    """The flat scene that fits best, where a scene of ones is blurred to `flat`."""
    share = flat.conj() * (1 if weights is None else weights)
    return lax.stop_gradient(divide((share * b).mean(), (share * flat).real.mean() + ridge))


def _scales(A: LinearMap, b: Array, weights: Array | None, level: Array) -> Callable:
    """The size of x leaves out each channel's mean, unless the data is flat and has no more."""
    seen = jnp.ones(b.shape, bool) if weights is None else weights > 0
    first = b.ravel()[0 if weights is None else jnp.argmax(seen.ravel())]
    varies = (seen & (jnp.abs(b - first) > 16 * epsilon(b) * jnp.abs(first))).any()

    def scales(x: Array) -> tuple[Array, Array]:
        mean = x.mean(A.scene_axes, keepdims=True)
        pedestal = jnp.abs(mean + level).max() * math.sqrt(x.size)
        return safe_norm(x - mean) + keep(~varies, pedestal), epsilon(x) * pedestal

    return scales


def _least_eigenvalue(A: LinearMap, equations: NormalEquations) -> Array:
    """That of the penalty alone, on the smoothest wave that fits where no data reaches."""
    gap = max(A.footprint().shape) * (2 if "unknown" in A.boundary else 1)
    gap = gap if equations.weights is None else max(gap, _HOLE)
    smoothest: float = (math.pi / max(gap, _LEAST_GAP)) ** 2

    def least(term: Penalty) -> Array:
        weight = jnp.min(term.weight)
        if term.apply is None or term.power is not None:
            return weight * smoothest ** (term.power or 0)
        middle = tuple(n // 2 for n in A.input_shape)
        impulse = jnp.zeros(A.input_shape, equations.dtype).at[middle].set(1)
        return term.apply(impulse, weight)[middle].real * smoothest**2

    total = jnp.stack([least(term) for term in equations.penalties]).sum()
    return lax.stop_gradient(total / (1 if equations.strategy == "transpose" else _SKEW))
