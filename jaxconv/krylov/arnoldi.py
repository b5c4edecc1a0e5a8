"""The Arnoldi process, and GMRES run to a tolerance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import EXACT, abs2, divide, epsilon, keep, norm, root
from jaxconv.core.loops import while_loop
from jaxconv.kernels.rows import overlaps, plus_rows
from jaxconv.krylov.conjugate import Attempt, Linear

_LONGEST_BASIS = 400  # Of GMRES, before it restarts.


class Arnoldi(NamedTuple):
    """GMRES after `size` steps, with its Hessenberg matrix rotated into `triangle`."""

    basis: Array
    triangle: Array
    rotation: Array
    initial: Array
    size: Array
    exhausted: Array

    @property
    def residual_norm(self) -> Array:
        return self.initial * root(abs2(self.rotation[self.size, 0]))


def arnoldi_start(r: Array, capacity: int) -> Arnoldi:
    length = norm(r)
    basis = jnp.zeros((capacity + 1, r.size), r.dtype).at[0].set(divide(r, length).ravel())
    triangle, rotation = jnp.eye(capacity, dtype=r.dtype), jnp.eye(capacity + 1, dtype=r.dtype)
    return Arnoldi(basis, triangle, rotation, length, jnp.zeros((), np.int32), length == 0)


def orthogonalised(w: Array, basis: Array, used: Array, passes: int) -> tuple[Array, Array]:
    """Gram-Schmidt against the rows of a basis, of which only the first are in use.

    Returns what is left of w, and its coefficients.
    """
    in_use, column = jnp.arange(len(basis), dtype=np.int32) < used, jnp.zeros(len(basis), w.dtype)
    for _ in range(passes):
        overlap = overlaps(w, in_use, basis)
        w, column = plus_rows(w, -overlap, basis), column + overlap
    return w, column


def arnoldi_step(matvec: Linear, state: Arnoldi) -> Arnoldi:
    """Add a vector. `matvec` acts on flat arrays."""
    basis, k = state.basis, state.size
    w = matvec(basis[k])
    noise = 8 * epsilon(w) * norm(w)
    w, column = orthogonalised(w, basis, k + 1, passes=2)  # The second restores orthogonality.
    column = jnp.matmul(state.rotation, column, precision=EXACT)
    below = keep(norm(w) > noise, norm(w))
    radius = root(abs2(column[k]) + below**2)
    usable = radius > noise  # Otherwise the operator is singular on this space: keep the last step.
    cos, sin = divide(column[k], radius), divide(below, radius)
    top, bottom = state.rotation[k], state.rotation[k + 1]
    turned = jnp.stack([cos.conj() * top + sin * bottom, cos * bottom - sin * top])
    turned = jnp.where(usable, turned, jnp.stack([top, bottom]))
    column = column.at[k].set(radius.astype(w.dtype))[:-1]
    return Arnoldi(
        basis.at[k + 1].set(divide(w, below)),
        state.triangle.at[:, k].set(jnp.where(usable, column, state.triangle[:, k])),
        lax.dynamic_update_slice_in_dim(state.rotation, turned, k, 0),
        state.initial,
        k + usable,
        below == 0,
    )


def arnoldi_solution(state: Arnoldi, rotated: Array | None = None) -> Array:
    """`rotated` is the right side in the rotated basis, if that is not the first vector."""
    rotated = state.initial * state.rotation[:, 0] if rotated is None else rotated
    used = jnp.arange(len(state.triangle), dtype=np.int32) < state.size
    rhs = keep(used, rotated[:-1])
    weights = jax.scipy.linalg.solve_triangular(state.triangle, rhs)
    return jnp.matmul(weights, state.basis[:-1], precision=EXACT)


def restarted_gmres(
    matvec: Linear, precondition: Linear, rhs: Array, goal: Array, limit: Array | int
) -> Attempt:
    """Like `conjugate_gradients`, for any square operator. It is preconditioned on the right."""
    capacity = min(rhs.size, _LONGEST_BASIS)

    def flat(v: Array) -> Array:
        return matvec(precondition(v.reshape(rhs.shape))).ravel()

    def cycle(state: tuple) -> tuple:
        x, r, _, _, count = state
        room = jnp.minimum(capacity, limit - count)
        space = while_loop(
            lambda s: (s.residual_norm > goal) & (s.size < room) & ~s.exhausted,
            lambda s: arnoldi_step(flat, s),
            arnoldi_start(r, capacity),
        )
        x = x + precondition(arnoldi_solution(space).reshape(rhs.shape))
        return x, rhs - matvec(x), space.residual_norm, space.initial, count + space.size

    def unfinished(state: tuple[Array, ...]) -> Array:
        _, r, left, before, count = state
        return (left > goal) & (norm(r) < 0.999 * before) & (count < limit)

    start = jnp.zeros_like(rhs), rhs, norm(rhs), jnp.full_like(goal, np.inf)
    x, _, left, _, count = while_loop(unfinished, cycle, (*start, jnp.zeros((), np.int32)))
    return Attempt(x, count, left <= goal)
