"""Conjugate gradients, run to a tolerance or for a few steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import divide, epsilon, inner, keep, norm
from jaxconv.core.loops import unit, while_loop

Linear = Callable[[Array], Array]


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
