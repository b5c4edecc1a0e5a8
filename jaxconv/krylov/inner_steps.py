"""A few steps towards a minimum, as one step of an outer iteration, and their derivative.

At the outer iteration's limit the gradient is zero, where such steps have no derivative. So a
derivative takes steps on its own equations. Those must be linear in the right side, which CG's are
not, or the backward iteration would wander. Chebyshev's are.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import divide
from jaxconv.core.sharding import varying_alike
from jaxconv.krylov.conjugate import Linear
from jaxconv.krylov.power import top_eigenvalue

_MARGIN = 1.3  # On the estimate of the top eigenvalue. Chebyshev's steps diverge above it.
Gradient = Callable[[Array], Array]


def stepped(
    gradient: Gradient,
    descend: Callable[[Gradient, Array], Array],
    precondition: Linear,
    x: Array,
    steps: int,
) -> Array:
    """`descend(gradient, x)`, whose derivative takes so many steps."""

    def tangent_solve(hessian: Linear, y: Array) -> Array:
        start = varying_alike(jax.random.normal(jax.random.key(0), y.shape, y.dtype), y)
        top = lax.stop_gradient(_MARGIN * top_eigenvalue(lambda v: precondition(hessian(v)), start))

        def solve(_: Linear, y: Array) -> Array:
            return _chebyshev(hessian, lambda r: divide(precondition(r), top), y, steps)

        return lax.custom_linear_solve(hessian, y, solve, lambda f, y: solve(f, y.conj()).conj())

    return x + lax.custom_root(
        lambda move: gradient(x + move), jnp.zeros_like(x), descend, tangent_solve
    )


def _chebyshev(matvec: Linear, precondition: Linear, y: Array, steps: int) -> Array:
    """For preconditioned eigenvalues up to 1. It is shortened, so that it overshoots none."""
    middle, radius = (1 + steps**-2) / 2, (1 - steps**-2) / 2
    heights = np.cosh(np.arange(steps + 1) * np.arccosh(middle / radius))
    factors = np.stack([heights[:-2], 2 * heights[1:-1] / radius], 1) / heights[2:, None]

    def step(carry: tuple, factor: Array) -> tuple[tuple, None]:
        x, residual, move = carry
        residual -= matvec(move)
        move = factor[0] * move + factor[1] * precondition(residual)
        return (x + move, residual, move), None

    first = precondition(y) / middle
    x = lax.scan(step, (first, y, first), factors.astype(y.dtype))[0][0]
    return x / float(1 + 1 / heights[-1])
