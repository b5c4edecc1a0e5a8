"""CGLS and GMRES as regularising iterations: the number of steps is the parameter."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import as_count, divide, epsilon, inner, non_negative, norm, root
from jaxconv.core.errors import check_name
from jaxconv.core.linear import arnoldi_solution, arnoldi_start, arnoldi_step
from jaxconv.core.loops import run_steps, unit
from jaxconv.core.solution import Solution, per_item
from jaxconv.operators.convolution import Convolution, conjugate, refuse_unknown, replace
from jaxconv.solvers.data import starting_point, weighted_data

_SAFETY = 1.01  # The discrepancy principle stops just above the noise.


def cgls(
    A: Convolution,
    b: ArrayLike,
    iterations: int = 50,
    *,
    noise_std: ArrayLike | None = None,
    strategy: str = "transpose",
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    stop_at: ArrayLike | None = None,
) -> Solution:
    """Conjugate gradients on AᴴWA x = AᴴWb, stopped early.

    With `noise_std` it stops once ‖√W (Ax − b)‖ ≤ 1.01 · noise_std · √N, over the N samples of
    non-zero weight, and `converged` says whether it did. Without, it stops after `iterations`
    steps or at the least-squares solution, and `converged` says whether it reached the latter.
    `strategy="reblur"` puts the flipped operator in the place of the transpose. `iterations` is
    static, but `stop_at`, a step at which to stop sooner, may be traced. The other
    arguments are those of `tikhonov`. Gradients go through the steps.

    >>> s = jc.cgls(jc.Convolution([2], (2,)), [6, 8], iterations=2)
    >>> print(s.x, s.residuals)
    [3. 4.] [10.  0.  0.]
    """
    reblur = check_name("strategy", strategy, ("transpose", "reblur")) == "reblur"
    A, b, w = weighted_data(A, b, mask, weights)
    sigma = None if noise_std is None else non_negative(noise_std, "noise_std", b)
    count = as_count(iterations, "iterations")
    return _cgls(A, b, w, starting_point(A, b, x0), sigma, stop_at, count, reblur)


def gmres(
    A: Convolution,
    b: ArrayLike,
    iterations: int = 20,
    *,
    noise_std: ArrayLike | None = None,
    strategy: str = "plain",
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    stop_at: ArrayLike | None = None,
) -> Solution:
    """Minimise ‖√W (Ax − b)‖ over a Krylov space of A, stopped early.

    "plain" uses the span of b, Ab, A²b, …. "reblur" solves AA′z = b and returns x = A′z, which
    regularises far better when the PSF is lopsided. It keeps one image per step in memory.
    Stopping and the other arguments are those of `cgls`.

    >>> print(jc.gmres(jc.Convolution([1, 2], (2,), "zero", 0), [1, 4], iterations=2).x.round(4))
    [1. 2.]
    """
    reblur = check_name("strategy", strategy, ("plain", "reblur")) == "reblur"
    refuse_unknown(A, "GMRES")
    A, b, w = weighted_data(A, b, mask, weights)
    sigma = None if noise_std is None else non_negative(noise_std, "noise_std", b)
    count = as_count(iterations, "iterations")
    return _gmres(A, b, w, starting_point(A, b, x0), sigma, stop_at, count, reblur)


def _discrepancy(b: Array, w: Array | None, sigma: Array | None) -> Array:
    if sigma is None:
        return jnp.zeros((), b.real.dtype)
    return _SAFETY * sigma * (b.size if w is None else (w > 0).sum(dtype=sigma.dtype)) ** 0.5


class _Cgls(NamedTuple):
    x: Array
    r: Array
    direction: Array
    energy: Array  # The squared norm of the normal equations' residual.
    residual: Array


@functools.partial(jax.jit, static_argnames=("count", "reblur"))
def _cgls(
    A: Convolution,
    b: Array,
    w: Array | None,
    x0: Array | None,
    sigma: Array | None,
    stop_at: Array | None,
    count: int,
    reblur: bool,
) -> Solution:
    back = conjugate(A).flipped if reblur else A.H

    def solve(b: Array, w: Array | None, x0: Array | None) -> Solution:
        def weigh(r: Array) -> Array:
            return r if w is None else root(w) * r

        def state(x: Array, r: Array, previous: _Cgls | None) -> _Cgls:
            s = back(weigh(r))
            energy = inner(s, s).real
            if previous is not None:
                s += divide(energy, previous.energy) * previous.direction
            return _Cgls(x, r, s, energy, norm(r))

        def step(s: _Cgls) -> _Cgls:
            q = weigh(A(s.direction))
            length = divide(s.energy, inner(q, q).real)
            return state(s.x + length * s.direction, s.r - length * q, s)

        r = weigh(b if x0 is None else b - A(x0))
        scale = unit(r)
        first = state(jnp.zeros(A.input_shape, b.dtype), r / scale, None)
        goal = _discrepancy(b, w, sigma) / scale
        # Past this level the gradient is rounding, and further steps could diverge.
        gain = jnp.abs(A.psf).sum() * (1 if w is None else root(w.max()))
        floor = (2 * epsilon(b) * gain * first.residual) ** 2

        def done(s: _Cgls) -> Array:
            return (s.energy <= floor) | (s.residual <= goal)

        last, taken, history = run_steps(step, first, count, done, lambda s: s.residual, stop_at)
        met = done(last) if sigma is None else last.residual <= goal
        x = last.x * scale + (0 if x0 is None else x0)
        return Solution(x, met, taken, history * scale, method="cgls")

    return per_item(solve, A.ndim, b, w, x0)


@functools.partial(jax.jit, static_argnames=("count", "reblur"))
def _gmres(
    A: Convolution,
    b: Array,
    w: Array | None,
    x0: Array | None,
    sigma: Array | None,
    stop_at: Array | None,
    count: int,
    reblur: bool,
) -> Solution:
    def solve(b: Array, w: Array | None, x0: Array | None) -> Solution:
        def weigh(r: Array) -> Array:
            return r if w is None else root(w) * r

        def to_scene(z: Array) -> Array:
            z = z.reshape(b.shape)
            if reblur:
                return conjugate(A).flipped(weigh(z))
            if w is None:
                return z
            # Krylov vectors are zero at masked samples. Fill those from their neighbours.
            spread = replace(A, jnp.abs(A.psf), boundary=("reflexive",) * A.ndim)
            z = divide(z, root(w))
            return jnp.where(w > 0, z, divide(spread(z), spread((w > 0).astype(w.dtype))))

        r = weigh(b if x0 is None else b - A(x0))
        scale = unit(r)
        first = arnoldi_start(r / scale, max(1, min(count, b.size)))
        floor = 8 * epsilon(b) * first.initial
        goal = jnp.maximum(_discrepancy(b, w, sigma) / scale, floor)
        last, taken, history = run_steps(
            functools.partial(arnoldi_step, lambda z: weigh(A(to_scene(z))).ravel()),
            first,
            count,
            lambda s: (s.residual <= goal) | s.exhausted | (s.size == b.size),
            lambda s: s.residual,
            stop_at,
        )
        change = to_scene(arnoldi_solution(last))
        met = norm(r / scale - weigh(A(change))) <= goal + 50 * floor
        x = change * scale + (0 if x0 is None else x0)
        return Solution(x, met, taken, history * scale, method="gmres")

    return per_item(solve, A.ndim, b, w, x0)
