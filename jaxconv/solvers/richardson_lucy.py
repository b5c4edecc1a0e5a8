"""Richardson-Lucy: maximum likelihood for photon counts."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    as_count,
    check_finite,
    check_real,
    divide,
    epsilon,
    inner,
    is_traced,
    keep,
    non_negative,
    norm,
)
from jaxconv.core.errors import InputError
from jaxconv.core.loops import run_steps, unit
from jaxconv.core.solution import Solution, per_item
from jaxconv.kernels.boundaries import BOUNDARIES
from jaxconv.operators.convolution import Convolution, kernel_shape
from jaxconv.solvers.data import broadcast, starting_point, weighted_data


def richardson_lucy(
    A: Convolution,
    b: ArrayLike,
    iterations: int = 30,
    *,
    background: ArrayLike = 0.0,
    accelerate: bool = False,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    tol: ArrayLike = 1e-4,
    stop_at: ArrayLike | None = None,
) -> Solution:
    """Repeat x ← x · Aᵀ(w b / (Ax + background)) / Aᵀw, from a flat start.

    Dividing by Aᵀw keeps the edges and the flux right. `accelerate` extrapolates between steps
    (Biggs and Andrews, 1997), and needs several times fewer of them. All `iterations` steps are
    taken, and `converged` says whether one more would change x by less than `tol`, relatively. The
    residuals are those of the points at which steps were taken. The other arguments are those of
    `cgls`. Gradients go through the steps.

    >>> A = jc.Convolution([0.25, 0.5, 0.25], (5,), "zero")
    >>> print(jc.richardson_lucy(A, [0, 2, 4, 2, 0], 200, accelerate=True).x.round(1))
    [0. 0. 8. 0. 0.]
    """
    for name, taps in zip(A.boundary, kernel_shape(A), strict=True):
        if taps > 1 and not BOUNDARIES[name].positive:
            raise InputError(
                f"The {name} boundary gives the operator negative entries, which "
                "Richardson-Lucy cannot take. Use the reflexive or the unknown boundary."
            )
    A, b, w = weighted_data(A, b, mask, weights)
    check_real(b, "Richardson-Lucy")
    sky, start = broadcast(background, "background", b.shape, b), starting_point(A, b, x0)
    check_finite(sky, "background", "Give the mean count without the scene.")
    for name, value in {"The PSF": A.psf, "b": b, "background": sky, "x0": start}.items():
        # Data made by an FFT has negative values of the size of its rounding.
        if value is not None and not is_traced(value):
            low, high = np.asarray(value).min(), np.asarray(value).max()
            if low < -1e-6 * high:
                raise InputError(
                    f"{name} has negative values, down to {low:.3g}, but Richardson-Lucy models "
                    "counts. Clip them, add back any subtracted background, or use total_variation."
                )
    count = as_count(iterations, "iterations")
    return _iterate(
        A, b, w, sky, start, non_negative(tol, "tol", b), stop_at, count, bool(accelerate)
    )


class _State(NamedTuple):
    x: Array
    residual: Array
    # With acceleration: the last x, the last update, and the extrapolation that they suggest.
    before: Array | None = None
    change: Array | None = None
    momentum: Array | None = None


def _positive(x: Array) -> Array:
    return keep(x > 0, x)


@functools.partial(jax.jit, static_argnames=("count", "accelerate"))
def _iterate(
    A: Convolution,
    b: Array,
    w: Array | None,
    sky: Array,
    x0: Array | None,
    tol: Array,
    stop_at: Array | None,
    count: int,
    accelerate: bool,
) -> Solution:
    def solve(b: Array, w: Array | None, sky: Array, x0: Array | None) -> Solution:
        scale, finite = unit(b), jnp.isfinite(b).all()
        b, sky = _positive(b) / scale, sky / scale
        weight = jnp.ones_like(b) if w is None else w
        seen = A.T(weight)
        # Where the data hardly sees the scene, the quotient would be rounding: leave x as it is.
        share = divide(1, keep(seen > epsilon(b) ** 0.5 * seen.max(), seen))
        flat = divide((weight * b).sum(), seen.sum())
        x = jnp.full_like(seen, flat) if x0 is None else x0 / scale

        def misfit(model: Array) -> Array:
            r = model - b
            return jnp.sqrt(jax.lax.stop_gradient(inner(r, r if w is None else w * r)))

        def step(s: _State) -> _State:
            y = s.x
            if s.before is not None and s.momentum is not None:
                # A sample that reached zero could never recover.
                y = jnp.maximum(s.x + s.momentum * (s.x - s.before), s.x / 10)
            model = A(y) + sky
            # An FFT's rounding must not pass for a tiny positive model.
            ratio = b / jnp.maximum(model, jnp.maximum(b * 1e-4, epsilon(b)))
            x = jnp.where(
                share > 0, y * _positive(A.T(ratio if w is None else w * ratio)) * share, y
            )
            if s.change is None:
                return _State(x, misfit(model))
            momentum = _positive(divide(inner(x - y, s.change), inner(s.change, s.change)))
            return _State(x, misfit(model), s.x, x - y, jnp.minimum(momentum, jnp.ones_like(flat)))

        extra = (x, jnp.zeros_like(x), jnp.zeros_like(flat)) if accelerate else ()
        first = _State(x, jnp.zeros_like(flat), *extra)
        last, taken, history = run_steps(step, first, count, None, lambda s: s.residual, stop_at)
        trial = step(_State(last.x, last.residual))
        history = jnp.where(jnp.arange(count + 1) < taken, jnp.roll(history, -1), trial.residual)
        met = (norm(trial.x - last.x) <= tol * norm(last.x)) & finite
        return Solution(last.x * scale, met, taken, history * scale, method="richardson_lucy")

    return per_item(solve, A.ndim, b, w, sky, x0)
