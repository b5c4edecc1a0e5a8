"""Edge-preserving priors: total variation with its second-order partner."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    abs2,
    as_count,
    check_real,
    divide,
    epsilon,
    is_traced,
    keep,
    non_negative,
    norm,
)
from jaxconv.core.loops import unit
from jaxconv.core.solution import Solution, per_item
from jaxconv.kernels.boundaries import trim
from jaxconv.operators.convolution import Convolution, replace
from jaxconv.solvers import admm
from jaxconv.solvers.data import starting_point, weighted_data
from jaxconv.solvers.embedding import (
    Embedding,
    difference,
    difference_adjoint,
    embed,
    inside,
    spread,
)

_RELAXATION = 1.8
# These set the speed of convergence, not its limit.
_THRESHOLD = 0.2  # The shrinkage threshold, in standard deviations of the data.
_LEAST_RHO = 1e-6
# A small one settles the scene beyond the frame quickly, and a large one the rest.
_EARLY_DATA_RHO = 0.002


def total_variation(
    A: Convolution,
    b: ArrayLike,
    lam: ArrayLike,
    *,
    hessian: ArrayLike | None = None,
    nonnegative: bool = False,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    iterations: int = 1000,
    tol: ArrayLike = 1e-4,
) -> Solution:
    """Minimise ½‖√W (Ax − b)‖² + lam · Σ|∇x| + hessian · Σ|∇²x|, by ADMM.

    |∇x| is the 2-norm of the forward differences at a sample, and |∇²x| the Frobenius norm of
    the second differences, which removes staircases. Differences wrap around along a periodic
    axis, and otherwise stay inside x. `nonnegative` adds x ≥ 0.

    It stops when a step moves the state by less than `tol`, relative to the data's spread.
    Gradients are implicit: their memory does not grow with `iterations`, and they are as exact as
    the solve, so lower `tol` for precise ones. `tol=0` takes exactly `iterations` steps and
    differentiates through them. The other arguments are those of `tikhonov`.

    >>> A = jc.Convolution([1], (4,))
    >>> print(jc.total_variation(A, [0, 0, 4, 4], 1.0).x.round(2))
    [0.5 0.5 3.5 3.5]
    """
    A, b, w = weighted_data(A, b, mask, weights)
    if nonnegative:
        check_real(b, "Non-negativity")
    orders = {1: non_negative(lam, "lam", b)}
    if hessian is not None:
        orders[2] = non_negative(hessian, "hessian", b)
    unrolled = not is_traced(tol) and bool(tol == 0)
    options = admm.Options(as_count(iterations, "iterations"), unrolled, bool(nonnegative))
    tol = non_negative(tol, "tol", b)
    return _total_variation(A, b, w, starting_point(A, b, x0), orders, tol, options)


def _shrink(parts: list[Array], masks: list[Array], threshold: Array) -> list[Array]:
    """Shorten each sample's vector by the threshold. Parts outside their masks are left alone."""
    squared = sum(keep(mask, abs2(p)) for p, mask in zip(parts, masks, strict=True))
    long = squared > threshold**2
    cut = threshold * lax.rsqrt(jnp.where(long, squared, jnp.ones_like(threshold)))
    cut = jnp.where(long, cut, jnp.ones_like(threshold))
    return [p - keep(mask, cut * p) for p, mask in zip(parts, masks, strict=True)]


def _roughness(A: Convolution, grid: Embedding, order: int, weight: Array, rho: Array) -> admm.Term:
    """The term weight · Σ|∇x| (order 1) or weight · Σ|∇²x| (order 2)."""
    wraps = [name == "periodic" for name in A.boundary]
    groups = list(itertools.combinations_with_replacement(range(A.ndim), order))
    masks = [
        inside(grid, wraps, [(axes.count(i) // 2, int(i in axes)) for i in range(A.ndim)])
        for axes in groups
    ]
    forward = functools.partial(difference, grid)
    backward = functools.partial(difference_adjoint, grid)

    def apply(x: Array) -> list[Array]:
        slopes = [forward(x, axis) for axis in range(A.ndim)]
        if order == 1:
            return slopes
        return [
            backward(slopes[i], i) if i == j else 2**0.5 * forward(slopes[i], j) for i, j in groups
        ]

    def adjoint(parts: list[Array]) -> Array:
        if order == 2:
            slopes: list[list[Array]] = [[] for _ in range(A.ndim)]
            for (i, j), p in zip(groups, parts, strict=True):
                slopes[i].append(forward(p, i) if i == j else 2**0.5 * backward(p, j))
            parts = [sum(group[1:], group[0]) for group in slopes]
        return sum((backward(p, i) for i, p in enumerate(parts[1:], 1)), backward(parts[0], 0))

    return admm.Term(rho, lambda parts: _shrink(parts, masks, weight / rho), order, apply, adjoint)


class _Scaled(NamedTuple):
    """A problem whose data, weights and PSF have unit size, and the way back from it."""

    method: admm.Splitting
    start: Callable[[Array | None], Array]
    finish: Callable[[Array], Array]
    size: Array
    fit_rho: Array


def _scaled(
    A: Convolution,
    b: Array,
    w: Array | None,
    weights: dict[int, Array],
    floor: Array | None,
    contrast: Array | None = None,
    least: Array | float = admm.LEAST_DATA_RHO,
) -> _Scaled:
    """`weights` maps the order of each derivative to its weight. `floor` is 0, −∞ or None.

    `contrast` replaces the data's own standard deviation, so that tiles take the same path.
    """
    scale, heft, gain = unit(b), admm.mean_weight(w, b), jnp.abs(A.psf).sum()
    A, b, w = replace(A, A.psf / gain), b / scale, None if w is None else w / heft
    grid = embed(A)
    centred = b - b.mean() if w is None else keep(w > 0, b - divide((w * b).sum(), w.sum()))
    size = norm(centred) + 1e-3 * norm(b)
    contrast = size / b.size**0.5 if contrast is None else contrast / scale
    terms = []
    for order, weight in weights.items():
        weight = weight / (scale * heft * gain)
        rho = weight / (_THRESHOLD * contrast + epsilon(b)) + _LEAST_RHO
        terms.append(_roughness(A, grid, order, weight, rho))
    total = sum((term.rho for term in terms[1:]), terms[0].rho)
    if floor is not None:
        scene = inside(grid, [False] * A.ndim, [(0, 0)] * A.ndim)
        terms.append(admm.Term(total, lambda z: keep((z > floor) | ~scene, z)))

    def start(x0: Array | None) -> Array:
        if x0 is None:
            return admm.first_guess(A, grid, b, w)
        return spread(x0 * (gain / scale), grid.scene)

    def finish(z: Array) -> Array:
        x = trim(z, grid.scene) * (scale / gain)
        return x if floor is None else keep(~(x < floor), x)

    fit_rho = admm.data_penalty(total, least)
    method = admm.split(A, grid, b, w, terms, _RELAXATION, admm.data_penalty(total), fit_rho)
    return _Scaled(method, start, finish, lax.stop_gradient(size), fit_rho)


@functools.partial(jax.jit, static_argnames="options")
def _total_variation(
    A: Convolution,
    b: Array,
    w: Array | None,
    x0: Array | None,
    weights: dict[int, Array],
    tol: Array,
    options: admm.Options,
) -> Solution:
    def solve(b: Array, w: Array | None, x0: Array | None) -> Solution:
        problem = _scaled(A, b, w, weights, jnp.zeros_like(tol) if options.nonnegative else None)
        z, met, taken = admm.run(problem.method, problem.start(x0), problem.size, tol, options)
        return Solution(problem.finish(z), met, taken, method="admm")

    return per_item(solve, A.ndim, b, w, x0)


@jax.jit
def begin(
    A: Convolution, b: Array, w: Array, weights: dict[int, Array], floor: Array, contrast: Array
) -> admm.State:
    """The first state for `advance`."""
    problem = _scaled(A, b, w, weights, floor, contrast)
    return problem.method.start(problem.start(None))


@functools.partial(jax.jit, donate_argnames="state")
def advance(
    A: Convolution,
    b: Array,
    w: Array,
    weights: dict[int, Array],
    floor: Array,
    contrast: Array,
    state: admm.State,
    early: tuple[bool, bool],
    steps: int,
) -> tuple[Array, admm.State]:
    """Take more steps. Returns x and the state, which is used up as input.

    `early` says whether the last steps were in the early phase, and whether these are. Every
    setting is traced, so one compilation serves a whole search for λ.
    """
    low, high = np.array([_EARLY_DATA_RHO, admm.LEAST_DATA_RHO], b.dtype)
    before, problem = (
        _scaled(A, b, w, weights, floor, contrast, jnp.where(e, low, high)) for e in early
    )
    state = problem.method.adopt(state, before.fit_rho)
    state = lax.fori_loop(0, steps, lambda _, s: problem.method.step(s), state)
    return problem.finish(problem.method.solution(state)), state
