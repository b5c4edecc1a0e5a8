"""The normal equations of any operator, by preconditioned conjugate gradients or GMRES."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxconv.core.linear_solve import improve, solve_linear
from jaxconv.core.solution import Solution, per_item
from jaxconv.operators.interface import LinearMap, Map
from jaxconv.operators.solves.equations import NormalEquations, Solver, right_side


def iterative_solver(
    A: LinearMap,
    equations: NormalEquations,
    back: Map,
    approximate_inverse: Callable[[NormalEquations], Map],
    iteration: Callable | None = None,
) -> Solver:
    """`back` is Aᴴ, or what the strategy puts in its place. `iteration` may replace CG."""
    blur = A.prepare(equations.dtype)

    def preconditioner(w: Array | None) -> Map:
        if equations.preconditioner == "none":
            return lambda r: r
        mean = 1 if w is None else jnp.where(w.any(), w.mean(), jnp.ones((), w.dtype))
        return approximate_inverse(equations.divided(mean))  # type: ignore[arg-type]

    unweighted = preconditioner(None) if equations.weights is None else None

    def system(b: Array, w: Array | None, pull: Array | None) -> tuple[Map, Array, Map]:
        def normal(x: Array) -> Array:
            return right_side(back, blur(x), w, equations.penalise(A, x))

        return normal, right_side(back, b, w, pull), unweighted or preconditioner(w)

    def solve_item(b: Array, w: Array | None, pull: Array | None, x0: Array | None) -> Solution:
        return solve_linear(
            *system(b, w, pull),
            hermitian=equations.strategy == "transpose",
            tol=equations.tol,
            limit=equations.limit,
            x0=x0,
            iteration=iteration,
        )

    def solve(b: Array, pull: Array | None, x0: Array | None) -> Solution | Array:
        if equations.inner is None or x0 is None:
            return per_item(solve_item, len(A.shape), b, equations.weights, pull, x0)
        unrolled = equations.inner == "unrolled"
        return improve(*system(b, equations.weights, pull), x0, equations.limit, unrolled)

    return solve
