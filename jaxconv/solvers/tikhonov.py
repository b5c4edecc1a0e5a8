"""Tikhonov regularisation: direct where a transform allows it, else by preconditioned Krylov."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import as_count, non_negative, part
from jaxconv.core.errors import InputError
from jaxconv.core.implicit import default_tolerance, solve_linear
from jaxconv.core.solution import Solution, direct, per_item
from jaxconv.kernels.boundaries import BOUNDARIES, extend
from jaxconv.operators.convolution import Convolution, conjugate
from jaxconv.solvers.data import starting_point, weighted_data
from jaxconv.solvers.preconditioners import choose_preconditioner, preconditioner
from jaxconv.solvers.strategies import Plan, penalty_values, plan, rounding_level, tikhonov_gain
from jaxconv.transforms.spectrum import apply_gain, spectrum


def tikhonov(
    A: Convolution,
    b: ArrayLike,
    lam: ArrayLike,
    penalty: str = "identity",
    strategy: str | None = None,
    *,
    basis: str = "auto",
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    iterations: int = 2000,
    tol: ArrayLike | None = None,
    preconditioner: str = "auto",
) -> Solution:
    """Solve (AᴴWA + lam · P) x = AᴴWb, for any PSF and boundary.

    Args:
        lam: λ itself, not its root.
        penalty: P is I ("identity"), L ("gradient") or L² ("laplacian"), where L sums
            [−1, 2, −1] over the axes.
        strategy: "transpose" as written; "reblur" puts the flipped operator in the place of the
            transpose; "homogeneous" reblurs, and leaves multilinear ramps unfiltered. None is
            reblur for a symmetric PSF under the antireflective or mirror boundary, else transpose.
        basis: "eigen" or "svd" insists on that direct route. "auto" falls back on Krylov.
        mask: True at samples to ignore. NaN samples join it, with a warning.
        weights: The diagonal of W, such as inverse variances.
        x0: Where a Krylov solve starts.
        iterations: The most steps that a Krylov solve may take.
        tol: Its relative residual: 1e-6 in float32 and 1e-13 in float64, by default.
        preconditioner: "periodic", "symmetrised", "kronecker", "none" or "auto".

    >>> A = jc.Convolution([0.25, 0.5, 0.25], (4,), "antireflective")
    >>> print(jc.tikhonov(A, [1, 2, 3, 4], 10, strategy="homogeneous").x.round(4))
    [1. 2. 3. 4.]
    """
    how = plan(A, penalty, strategy, basis)
    near = choose_preconditioner(A, preconditioner)
    A, b, w = weighted_data(A, b, mask, weights)
    lam = non_negative(lam, "lam", b)
    if w is not None and (basis != "auto" or how.strategy == "homogeneous"):
        raise InputError(
            "A mask, weights or NaN need the Krylov route. "
            "Use basis='auto', with the reblur or transpose strategy."
        )
    if w is None and how.route != "krylov":
        return solve_directly(A, b, lam, how)
    tol = non_negative(default_tolerance(b) if tol is None else tol, "tol", b)
    limit = as_count(iterations, "iterations")
    return solve_iteratively(A, b, w, starting_point(A, b, x0), lam, tol, how, near, limit)


@functools.partial(jax.jit, static_argnames="how")
def solve_directly(A: Convolution, b: Array, lam: Array, how: Plan) -> Solution:
    S = spectrum(A, how.route, half=not jnp.iscomplexobj(b))
    damping, floor = lam * penalty_values(S, how), rounding_level(A)
    return direct(apply_gain(S, lambda d: tikhonov_gain(d, damping, floor), b), how.route, A.ndim)


def laplacian(A: Convolution, x: Array, strategy: str) -> Array:
    """L x under A's boundary, or under the reflexive one where the strategy needs L symmetric."""
    total = 2 * A.ndim * x
    for axis, name in enumerate(A.boundary, -A.ndim):
        if name == "unknown" or (strategy == "transpose" and not BOUNDARIES[name].orthogonal):
            name = "reflexive"
        wide = extend(x, (name,) * -axis, [(1, 1)] + [(0, 0)] * (-axis - 1))
        total -= part(wide, 0, x.shape[axis], axis) + part(wide, 2, x.shape[axis] + 2, axis)
    return total


@functools.partial(jax.jit, static_argnames=("how", "near", "limit"))
def solve_iteratively(
    A: Convolution,
    b: Array,
    w: Array | None,
    x0: Array | None,
    lam: Array,
    tol: Array,
    how: Plan,
    near: str,
    limit: int,
) -> Solution:
    hermitian = how.strategy == "transpose"
    back = A.H if hermitian else conjugate(A).flipped

    def solve(b: Array, w: Array | None, x0: Array | None) -> Solution:
        def weigh(r: Array) -> Array:
            return r if w is None else w * r

        def normal(x: Array) -> Array:
            rough = x
            for _ in range(how.power):
                rough = laplacian(A, rough, how.strategy)
            return back(weigh(A(x))) + lam * rough

        relative = lam if w is None else lam / jnp.where(w.any(), w.mean(), jnp.ones_like(lam))
        inverse = preconditioner(A, relative, how, near, not jnp.iscomplexobj(b))
        rhs = back(weigh(b))
        return solve_linear(normal, rhs, inverse, hermitian=hermitian, tol=tol, limit=limit, x0=x0)

    return per_item(solve, A.ndim, b, w, x0)
