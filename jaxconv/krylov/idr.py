"""IDR(s), induced dimension reduction, for large systems that are not Hermitian.

It takes few more steps than GMRES with no restarts, and keeps only 2s vectors. This is the variant
of van Gijzen and Sonneveld (2011), which keeps them biorthogonal to s fixed random ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import divide, keep, norm, pad
from jaxconv.core.loops import while_loop
from jaxconv.kernels.rows import dot, overlaps, plus_rows
from jaxconv.krylov.conjugate import Attempt, Linear

# s. At 8 a hard system takes a third fewer steps, but each step reads so much that it costs double.
_DEPTH = 2
_PERIOD = 4099  # Of the random vectors. To draw all of them would cost as much as three steps.
_LEAST_COSINE = 0.7  # A step of least residual is lengthened, as if its angle had this cosine.


class _State(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array  # Of the directions.
    shadows: Array  # Of the images, as the columns of a lower triangle.
    omega: Array
    best: Array  # The x of least residual so far,
    least: Array  # and the norm of that.
    steps: Array


def idr(
    matvec: Linear, precondition: Linear, rhs: Array, goal: Array, limit: Array | int
) -> Attempt:
    """Like `conjugate_gradients`, for any square operator. It is preconditioned on the right."""
    index, dtype = jnp.arange(_DEPTH + 1, dtype=np.int32), rhs.dtype
    signs = np.random.default_rng(0).choice([-1, 1], (_DEPTH, _PERIOD)).astype(dtype)
    probes = jnp.tile(signs, -(-rhs.size // _PERIOD))[:, : rhs.size]

    def shadow(v: Array) -> Array:
        """The products with the random vectors."""
        return pad(overlaps(v, jnp.ones(_DEPTH, bool), probes), [(0, 1)])

    def step(s: _State) -> _State:
        """Of each s + 1 steps, s renew a direction, and the last is along the residual."""
        k, r = s.steps % (_DEPTH + 1), s.residual
        is_last, seen = k == _DEPTH, shadow(r)
        c = jax.scipy.linalg.solve_triangular(s.shadows, keep(index >= k, seen), lower=True)
        weight = jnp.where(is_last, 1, s.omega)
        u = plus_rows(plus_rows(weight * r, -weight * c, s.images), c, s.directions)
        g = matvec(precondition(u.reshape(rhs.shape))).ravel()
        alpha = jax.scipy.linalg.solve_triangular(s.shadows, shadow(g), lower=True)
        alpha = keep((index < k) & ~is_last, alpha)
        u, g = plus_rows(u, -alpha, s.directions), plus_rows(g, -alpha, s.images)
        column = keep(index >= k, shadow(g)) + (is_last & (index == k)).astype(dtype)
        along, size = dot(g, r), norm(g)
        cosine = divide(jnp.abs(along), size * norm(r))
        omega = divide(along, size**2) * jnp.maximum(divide(_LEAST_COSINE, cosine), 1)
        length = jnp.where(is_last, omega, divide(seen[k], column[k]))
        x, r = s.x + length * u, r - length * g
        return _State(
            x,
            r,
            s.directions.at[k].set(u),
            s.images.at[k].set(g),
            s.shadows.at[:, k].set(column),
            jnp.where(is_last, omega, s.omega),
            jnp.where(norm(r) < s.least, x, s.best),
            jnp.fmin(norm(r), s.least),
            s.steps + 1,
        )

    def unfinished(s: _State) -> Array:
        return (s.least > goal) & (s.steps < limit) & jnp.isfinite(s.shadows).all()

    zeros, stored = jnp.zeros(rhs.size, dtype), jnp.zeros((_DEPTH + 1, rhs.size), dtype)
    identity, one = jnp.eye(_DEPTH + 1, dtype=dtype), jnp.ones((), dtype)
    count = jnp.zeros((), np.int32)
    start = _State(zeros, rhs.ravel(), stored, stored, identity, one, zeros, norm(rhs), count)
    last = while_loop(unfinished, step, start)
    return Attempt(precondition(last.best.reshape(rhs.shape)), last.steps, last.least <= goal)
