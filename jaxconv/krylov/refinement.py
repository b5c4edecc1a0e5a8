"""Iterative refinement, which goes on until the error of x is small, and not just its residual.

A relative residual says little. A pedestal under the data makes up nearly all of the right side,
and an error costs only λ times itself in residual. So the error is estimated in two ways:

- It is at most the residual over the least eigenvalue. That is free, and settles most solves.
- A correction, solved for from the true residual, is about as large as the error was. Once only
  rounding is left, it measures the effect of that.

A solve has converged if the lesser estimate is within 10·√tol of the size of x. At the default
tolerance that is 1% in single precision, and 3e-6 in double. A lower `tol` asks only for a lower
residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import epsilon, norm
from jaxconv.core.implicit import default_tolerance
from jaxconv.core.loops import safe_norm, while_loop
from jaxconv.krylov.conjugate import Corrector, Linear

# A correction's size, times this, is taken for the error. More calls right results unconverged,
# and less passes wrong ones: see `python -m experiments.convergence`.
_SAFETY = 1.5
# A correction that the limit cuts short may not have reached the slow modes, and says nothing. But
# two whole ones have dealt with those, and leave only rounding, of which a long third finds much.
_SAFETY_IF_CUT_SHORT = 5
_DISTRUST = 0.01  # A factor on the goal, once a check has failed that rests on a guess.
_MOST_STALLS = 2  # Corrections that fail to halve the error, before the solve gives up.


class System(NamedTuple):
    """The equations M x = rhs."""

    rhs: Array
    residual: Linear  # x ↦ rhs − M x, in the form that rounds least.
    least_eigenvalue: Array  # Of M, or less. With 0 every solve is checked by a second one.
    # x ↦ the size that its error is compared with, and an error that rounding excuses.
    scales: Callable[[Array], tuple[Array, Array]] | None = None
    is_hermitian: bool = True  # Else the least eigenvalue is only a guess.


class Refined(NamedTuple):
    x: Array
    residual: Array
    left: Array  # Its norm, over that of the right side.
    error: Array  # An estimate of the norm of the error, over that of x.
    goal: Array  # The `left` that would show x to be right.
    converged: Array
    steps: Array
    rounds: Array
    stalls: Array


def refine(
    system: System, correct: Corrector, x0: Array | None, tol: Array | float, limit: int
) -> Refined:
    """Correct x0, or zero, for as long as that is needed and helps."""
    rhs, rounding = system.rhs, epsilon(system.rhs)
    whole = safe_norm(rhs)
    tol = jnp.asarray(tol, whole.dtype)
    accuracy = 10 * jnp.sqrt(jnp.maximum(tol, default_tolerance(rhs)))
    is_zero, whole = whole == 0, jnp.where(whole == 0, 1, whole)
    zero, none = jnp.zeros_like(whole), jnp.zeros((), np.int32)

    def judged(x: Array, change: Array, safety: Array) -> Refined:
        """`change` is the correction that gave x, and the error may be `safety` times as large."""
        residual, size = system.residual(x), jnp.maximum(safe_norm(x), np.finfo(x.dtype).tiny)
        signal, excused = system.scales(x) if system.scales else (size, zero)
        left, allowed = norm(residual / whole), jnp.maximum(accuracy * signal, excused) / size
        # The least ratio of the relative residual to the relative error.
        ratio = jnp.minimum(system.least_eigenvalue * (size / whole), 1)
        bound = jnp.where(left == 0, zero, left / ratio)
        measured = jnp.where(safety < np.inf, safety * norm(change / size), safety)
        is_small = left <= jnp.maximum(2 * tol, 8 * rounding)
        converged = (is_small & (bound <= allowed)) | (measured <= allowed)
        error = jnp.minimum(bound, measured)
        return Refined(x, residual, left, error, ratio * allowed, converged, none, none, none)

    def corrected(old: Refined) -> Refined:
        scale = old.left * whole
        goal = jnp.minimum(tol, old.goal / 2) / old.left
        if not system.is_hermitian:
            goal *= jnp.where(old.rounds >= 2, zero + _DISTRUST, zero + 1)
        goal = jnp.clip(goal, jnp.maximum(tol, rounding / 8), zero + 1 / 4)
        found = correct(old.residual / scale, goal, limit - old.steps)
        is_telling = (old.rounds >= 2) & (8 * found.steps >= old.steps)
        safety = jnp.where(is_telling, zero + _SAFETY_IF_CUT_SHORT, zero + np.inf)
        safety = jnp.where(found.reached, zero + _SAFETY, safety)
        new = judged(old.x + scale * found.x, scale * found.x, safety)
        stalls = old.stalls + ~(new.error < old.error / 2)
        # An iteration that is lost in rounding must not spoil what has been found.
        is_spoilt = ~(new.left <= 4 * old.left) & ~found.reached & (old.steps > 0)
        new = jax.tree.map(lambda a, b: jnp.where(is_spoilt, a, b), old, new)
        stalls = jnp.where(is_spoilt, _MOST_STALLS, stalls)
        return new._replace(steps=old.steps + found.steps, rounds=old.rounds + 1, stalls=stalls)

    def unfinished(state: Refined) -> Array:
        return ~state.converged & (state.steps < limit) & (state.stalls < _MOST_STALLS)

    if x0 is None:
        error = jnp.where(is_zero, zero, zero + np.inf)
        start = Refined(jnp.zeros_like(rhs), rhs, zero + 1, error, zero, is_zero, none, none, none)
    else:
        start = judged(jnp.where(is_zero, rhs, x0), rhs, zero + np.inf)
    return while_loop(unfinished, corrected, start)
