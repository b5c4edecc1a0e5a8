"""Conjugate gradients and GMRES, run to a tolerance."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import EXACT, abs2, divide, epsilon, inner, keep, norm, root
from jaxconv.core.loops import unit, while_loop
from jaxconv.core.waits import on_rows_in_use

Linear = Callable[[Array], Array]
_LONGEST_BASIS = 400  # Of GMRES, before it restarts.


class Attempt(NamedTuple):
    """What an iteration from zero found."""

    x: Array
    steps: Array
    reached: Array  # Whether its residual came down to the goal.


# (a right side, the norm to bring its residual down to, the most steps) ↦ what it found.
Corrector = Callable[[Array, Array, Array], Attempt]


class _Descent(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    energy: Array  # The last residual's squared norm, in the preconditioner's metric.


def _descend(matvec: Linear, precondition: Linear, state: _Descent) -> _Descent:
    """One step of conjugate gradients."""
    z = precondition(state.residual)
    energy = inner(state.residual, z).real
    direction = z + divide(energy, state.energy) * state.direction
    image = matvec(direction)
    length = divide(energy, inner(direction, image).real)
    return _Descent(
        state.x + length * direction, state.residual - length * image, direction, energy
    )


def conjugate_gradients(
    matvec: Linear, precondition: Linear, rhs: Array, goal: Array, limit: Array | int
) -> Attempt:
    """Iterate from zero until the norm of the recurrence's residual is at most `goal`."""
    zeros = jnp.zeros_like(rhs)
    last, count = while_loop(
        lambda carry: (norm(carry[0].residual) > goal) & (carry[1] < limit),
        lambda carry: (_descend(matvec, precondition, carry[0]), carry[1] + 1),
        (_Descent(zeros, rhs, zeros, jnp.zeros_like(goal)), jnp.zeros((), np.int32)),
    )
    return Attempt(last.x, count, norm(last.residual) <= goal)


def flexible_gradients(
    matvec: Linear, inner_solve: Corrector, rhs: Array, goal: Array, limit: Array | int
) -> Attempt:
    """Conjugate gradients whose preconditioner is itself an iteration. Its steps are counted.

    That is not quite linear, so each direction is made conjugate to the last explicitly.
    """

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, image, count = state
        z, steps, _ = inner_solve(residual, goal / 2, limit - count)
        direction = z - divide(inner(image, z), inner(image, direction)) * direction
        image = matvec(direction)
        length = divide(inner(direction, residual), inner(direction, image))
        count += jnp.maximum(steps, 1)
        return x + length * direction, residual - length * image, direction, image, count

    zeros = jnp.zeros_like(rhs)
    start: tuple[Array, ...] = zeros, rhs, zeros, zeros, jnp.zeros((), np.int32)
    x, residual, *_, count = while_loop(lambda s: (norm(s[1]) > goal) & (s[4] < limit), step, start)
    return Attempt(x, count, norm(residual) <= goal)


def few_gradient_steps(matvec: Linear, precondition: Linear, rhs: Array, count: int) -> Array:
    """A fixed number of steps of conjugate gradients, from zero. They can be differentiated."""
    scale = unit(rhs)
    rounding = 10 * epsilon(rhs) * norm(rhs / scale)

    def step(state: _Descent, _: None) -> tuple[_Descent, None]:
        # Steps on a residual that is only rounding would have wild derivatives.
        residual = keep(norm(state.residual) > rounding, state.residual)
        return _descend(matvec, precondition, state._replace(residual=residual)), None

    zeros = jnp.zeros_like(rhs)
    start = _Descent(zeros, rhs / scale, zeros, jnp.zeros_like(scale))
    return lax.scan(step, start, length=count)[0].x * scale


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

    def against(count: int) -> tuple[Array, Array]:
        rows, rest, column = basis[:count], w, jnp.zeros(count, w.dtype)
        for _ in range(passes):
            overlap = jnp.matmul(rows, rest.conj(), precision=EXACT).conj()
            rest, column = rest - jnp.matmul(overlap, rows, precision=EXACT), column + overlap
        return rest, jnp.pad(column, (0, len(basis) - count))

    return on_rows_in_use(against, used, len(basis))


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
