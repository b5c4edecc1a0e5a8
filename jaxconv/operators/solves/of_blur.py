"""The fastest solve of a convolution's normal equations."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxconv.core.arrays import abs2, divide, keep
from jaxconv.core.solution import Solution, direct
from jaxconv.operators.blur import Blur
from jaxconv.operators.solves.damping import damped_inverse, filtered, tikhonov_gain
from jaxconv.operators.solves.embedding import flat_response
from jaxconv.operators.solves.equations import NormalEquations, Plan, Solver
from jaxconv.operators.solves.iterative import iterative_solver
from jaxconv.operators.solves.preconditioners import preconditioner, resolve_preconditioner
from jaxconv.operators.solves.strategies import penalty_values, plan_blur, rounding_level
from jaxconv.operators.spectrum import spectrum
from jaxconv.transforms.filtering import prepare_filter


def blur_solver(A: Blur, equations: NormalEquations) -> Solver:
    """Direct where a transform or an SVD diagonalises them, and else iterative."""
    term = equations.penalties[0]

    def iterative() -> Solver:
        back = A.H if equations.strategy == "transpose" else A.reblurring()
        inverse = functools.partial(preconditioner, A)
        named = equations._replace(preconditioner=resolve_preconditioner(A, equations))
        return iterative_solver(A, named, back.prepare(equations.dtype), inverse, flat_response(A))

    if not equations.is_plain or equations.weights is not None:
        return iterative()
    chosen = Plan(equations.strategy, term.power or 0, equations.route)
    if chosen.route == "auto":
        chosen = plan_blur(A, chosen.power, chosen.strategy, "auto", direct=False)
    if chosen.route == "krylov":
        return iterative()

    def solve(b: Array, pull: Array | None, x0: Array | None) -> Solution | Array:
        if pull is None:
            return _direct(A, b, term.weight, chosen)
        if chosen.route != "eigen":
            return iterative()(b, pull, x0)
        S = spectrum(A, half=not jnp.iscomplexobj(b))
        diagonal = abs2(S.values) + term.weight * penalty_values(S, chosen)
        gain = divide(1, keep(diagonal > rounding_level(A) ** 2, diagonal))
        pulled = prepare_filter(S, gain)(pull)
        return direct(_direct(A, b, term.weight, chosen).x + pulled, chosen.route, A.ndim)

    return solve


def _direct(A: Blur, b: Array, lam: Array, chosen: Plan) -> Solution:
    if chosen.route == "eigen" and not chosen.power and chosen.strategy != "homogeneous":
        return direct(damped_inverse(A, b, lam, rounding_level(A)), chosen.route, A.ndim)
    S = spectrum(A, chosen.route, half=not jnp.iscomplexobj(b))
    damping, floor = lam * penalty_values(S, chosen), rounding_level(A)
    x = filtered(A, S, lambda d: tikhonov_gain(d, damping, floor), b)
    return direct(x, chosen.route, A.ndim)
