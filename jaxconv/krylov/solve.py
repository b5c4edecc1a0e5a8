"""Linear solves that are differentiated at their solution."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import epsilon, norm
from jaxconv.core.loops import safe_norm, unit
from jaxconv.core.solution import Solution
from jaxconv.krylov.arnoldi import restarted_gmres
from jaxconv.krylov.conjugate import (
    Corrector,
    Linear,
    conjugate_gradients,
    few_gradient_steps,
    flexible_gradients,
)
from jaxconv.krylov.idr import idr
from jaxconv.krylov.inner_steps import stepped
from jaxconv.krylov.refinement import System, refine

MOST_STEPS = 10_000  # The default limit. A derivative may take as many, whatever the solve's own.
_DERIVATIVE_ERROR = 0.03  # A derivative whose relative error may be larger is NaN.
# GMRES is the surest while its basis can be long. Past this many unknowns that costs too much.
_MOST_FOR_GMRES = 4096


class InnerSolve(NamedTuple):
    """A preconditioner of a Hermitian system that is itself an iteration."""

    solve: Corrector


def transposed(function: Linear) -> Linear:
    return lambda y: jax.linear_transpose(function, y)(y)[0]


def _implicitly(
    residual: Linear,
    start: Array,
    solve: Callable[[Array], tuple[Array, Array, Array]],
    forward: Linear,
    backward: Callable[[Linear, Array], Array],
) -> Solution:
    """The root of `residual`. `solve` finds it from the start, with its steps and its verdict."""

    def primal(_: Linear, start: Array) -> tuple[Array, Array]:
        x, *report = solve(start)  # `custom_root` passes out only floats.
        return x, jnp.stack([entry.astype(np.float32) for entry in report])

    def tangent(jacobian: Linear, y: Array) -> Array:
        return lax.custom_linear_solve(jacobian, y, lambda _, y: forward(y), backward)

    x, report = lax.custom_root(lambda x: -residual(x), start, primal, tangent, has_aux=True)
    return Solution(x, report[1] > 0, report[0].astype(np.int32), route="krylov")


def solve_linear(
    matvec: Linear, rhs: Array, precondition: Linear, *, tol: Array | float, limit: Array | int
) -> Solution:
    """Solve a Hermitian system, which may be singular, to a relative residual and no more."""

    def iterate(y: Array) -> tuple[Array, Array]:
        scale = unit(y)
        found = conjugate_gradients(matvec, precondition, y / scale, tol * norm(y / scale), limit)
        return found.x * scale, found.steps

    def solve(_: Array) -> tuple[Array, Array, Array]:
        x, steps = iterate(rhs)
        # The recurrence drifts from the true residual, so judge by the latter.
        allowed = jnp.maximum(2 * tol, 500 * epsilon(x)) * safe_norm(rhs)
        return x, steps, safe_norm(rhs - matvec(x)) <= allowed

    return _implicitly(
        lambda x: rhs - matvec(x),
        jnp.zeros_like(rhs),
        solve,
        lambda y: iterate(y)[0],
        lambda _, y: iterate(y.conj())[0].conj(),
    )


def solve_accurately(
    system: System,
    matvec: Linear,
    precondition: Linear | InnerSolve,
    *,
    tol: Array | float,
    limit: int,
    x0: Array | None = None,
) -> Solution:
    """Solve until x is right, as `refine` judges it. A derivative is right too, or else NaN."""
    hermitian = system.is_hermitian
    general = restarted_gmres if system.rhs.size <= _MOST_FOR_GMRES else idr
    if isinstance(precondition, InnerSolve):
        correct = functools.partial(flexible_gradients, matvec, precondition.solve)
    else:
        method = conjugate_gradients if hermitian else general
        correct = functools.partial(method, matvec, precondition)

    def solve(start: Array) -> tuple[Array, Array, Array]:
        found = refine(system, correct, None if x0 is None else start, tol, limit)
        return found.x, found.steps, found.converged

    def derivative(apply: Linear, correct: Corrector, y: Array) -> Array:
        equations = system._replace(rhs=y, residual=lambda x: y - apply(x), scales=None)
        found = refine(equations, correct, None, tol, max(limit, MOST_STEPS))
        is_right = found.converged | (found.error <= _DERIVATIVE_ERROR)
        return jnp.where(is_right, found.x, np.array(np.nan, y.dtype))

    def backward(vecmat: Linear, y: Array) -> Array:
        if hermitian or isinstance(precondition, InnerSolve):
            return derivative(matvec, correct, y.conj()).conj()
        return derivative(vecmat, functools.partial(general, vecmat, transposed(precondition)), y)

    start = jnp.zeros_like(system.rhs) if x0 is None else x0.astype(system.rhs.dtype)
    forward = functools.partial(derivative, matvec, correct)
    return _implicitly(system.residual, start, solve, forward, backward)


def improve(
    matvec: Linear, rhs: Array, precondition: Linear, x: Array, steps: int, unrolled: bool
) -> Array:
    """Move x towards the solution of a Hermitian system, as one step of an outer iteration."""

    def descend(gradient: Linear, start: Array) -> Array:
        return start + few_gradient_steps(matvec, precondition, -gradient(start), steps)

    def gradient(x: Array) -> Array:
        return matvec(x) - rhs

    return (
        descend(gradient, x) if unrolled else stepped(gradient, descend, precondition, x, 2 * steps)
    )
