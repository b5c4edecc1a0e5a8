"""IDR(s), induced dimension reduction, for large systems that are not Hermitian.

It takes about as many steps as GMRES with no restarts, and keeps only 2s vectors. This is the
variant of van Gijzen and Sonneveld (2011), which keeps them biorthogonal to s fixed random ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import EXACT, divide, inner, keep, norm, pad
from jaxconv.core.linear import Attempt, Linear
from jaxconv.core.loops import while_loop

_DEPTH = 8  # s. With 4 a step reads half as much, but hard systems take three times the steps.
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
    signs = jax.random.rademacher(jax.random.key(0), (rhs.size,), np.int8)
    index, dtype = jnp.arange(_DEPTH + 1, dtype=np.int32), rhs.dtype

    def shadow(v: Array) -> Array:
        """The products with the random vectors. They share no samples, so this is one pass."""
        signed = pad(v * signs.astype(dtype), [(0, -v.size % _DEPTH)])
        return pad(signed.reshape(-1, _DEPTH).sum(0), [(0, 1)])

    def combined(weights: Array, vectors: Array) -> Array:
        return jnp.matmul(weights, vectors, precision=EXACT)

    def step(s: _State) -> _State:
        """Of each s + 1 steps, s renew a direction, and the last is along the residual."""
        k, r = s.steps % (_DEPTH + 1), s.residual
        is_last, seen = k == _DEPTH, shadow(r)
        c = jax.scipy.linalg.solve_triangular(s.shadows, keep(index >= k, seen), lower=True)
        u = combined(c, s.directions) + jnp.where(is_last, 1, s.omega) * (r - combined(c, s.images))
        g = matvec(precondition(u.reshape(rhs.shape))).ravel()
        alpha = jax.scipy.linalg.solve_triangular(s.shadows, shadow(g), lower=True)
        alpha = keep((index < k) & ~is_last, alpha)
        u, g = u - combined(alpha, s.directions), g - combined(alpha, s.images)
        column = keep(index >= k, shadow(g)) + (is_last & (index == k)).astype(dtype)
        along, size = inner(g, r), norm(g)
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
