"""Linear solves that are differentiated at their solution."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import epsilon, norm
from jaxconv.core.linear import Linear, conjugate_gradients, few_gradient_steps, restarted_gmres
from jaxconv.core.loops import unit
from jaxconv.core.solution import Solution


def transposed(function: Linear) -> Linear:
    return lambda y: jax.linear_transpose(function, y)(y)[0]


def solve_linear(
    matvec: Linear,
    rhs: Array,
    precondition: Linear,
    *,
    hermitian: bool,
    tol: Array | float,
    limit: int,
    x0: Array | None = None,
    iteration: Callable[..., tuple[Array, ...]] | None = None,
) -> Solution:
    """Solve matvec(x) = rhs to a relative residual. Only this solve starts from `x0`.

    `iteration` takes the place of `conjugate_gradients`, and has its arguments. After x and the
    steps it returns the norm of the true residual.
    """
    method: Callable = iteration or (conjugate_gradients if hermitian else restarted_gmres)

    def iterate(apply: Linear, inverse: Linear, y: Array, start: Array | None) -> tuple:
        scale = unit(y)
        if start is not None:
            start = jnp.where((y == 0).all(), y, start / scale)
        elif not hermitian:
            start = jnp.zeros_like(y)
        x, *report = method(apply, inverse, y / scale, start, tol * norm(y / scale), limit)
        return x * scale, *report

    def forward(_: Linear, y: Array) -> Array:
        return iterate(matvec, precondition, y, None)[0]

    def backward(vecmat: Linear, y: Array) -> Array:
        if hermitian:
            return forward(matvec, y.conj()).conj()
        return iterate(vecmat, transposed(precondition), y, None)[0]

    def primal(_: Linear, start: Array) -> tuple[Array, Array]:
        x, count, *left = iterate(matvec, precondition, rhs, None if x0 is None else start)
        scale = unit(rhs)
        # The recurrence drifts from the true residual, so judge by the latter.
        allowed = jnp.maximum(2 * tol, 500 * epsilon(x)) * norm(rhs / scale)
        met = (left[0] if left else norm((rhs - matvec(x)) / scale)) <= allowed
        return x, jnp.stack([count.astype(np.float32), met.astype(np.float32)])

    x, report = lax.custom_root(
        lambda x: matvec(x) - rhs,
        jnp.zeros_like(rhs) if x0 is None else x0.astype(rhs.dtype),
        primal,
        lambda jacobian, y: lax.custom_linear_solve(jacobian, y, forward, backward),
        has_aux=True,
    )
    return Solution(x, report[1] > 0, report[0].astype(np.int32), route="krylov")


def improve(
    matvec: Linear, rhs: Array, precondition: Linear, x: Array, steps: int, unrolled: bool
) -> Array:
    """Move x towards the solution of a Hermitian system, as one step of an outer iteration.

    At that iteration's limit the residual is zero, where the steps have no derivative. So unless
    it is `unrolled`, a derivative takes the same steps on its own residual.
    """

    def solve(_: Linear, residual: Array) -> Array:
        return few_gradient_steps(matvec, precondition, residual, steps)

    if unrolled:
        return x + solve(matvec, rhs - matvec(x))
    return x + lax.custom_linear_solve(
        matvec, rhs - matvec(x), solve, lambda _, y: solve(matvec, y.conj()).conj()
    )
