"""Plug and play: a user's denoiser as the prior."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    as_count,
    is_traced,
    non_negative,
    norm,
    pad,
)
from jaxconv.core.errors import InputError
from jaxconv.core.solution import Solution, per_item
from jaxconv.kernels.boundaries import trim
from jaxconv.operators.convolution import Convolution
from jaxconv.solvers import admm
from jaxconv.solvers.data import starting_point, weighted_data
from jaxconv.solvers.embedding import (
    embed,
    spread,
)


def plug_and_play(
    A: Convolution,
    b: ArrayLike,
    denoiser: Callable[[Array], Array],
    rho: ArrayLike = 0.05,
    iterations: int = 30,
    *,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    tol: ArrayLike = 1e-4,
) -> Solution:
    """ADMM with a denoiser in the place of a prior's proximal map.

    If `denoiser` is the proximal map of f, the limit minimises ½‖√W (Ax − b)‖² + rho · f(x). It
    takes and returns one array of shape `A.input_shape`, and must be traceable. All `iterations`
    steps are taken, and `converged` says whether the state has settled to `tol`. Gradients go
    through the steps, also to parameters that the denoiser closes over.

    >>> A = jc.Convolution([1], (2,))
    >>> print(jc.plug_and_play(A, [2, 4], lambda x: x / 2, rho=1.0).x.round(3))
    [1. 2.]
    """
    A, b, w = weighted_data(A, b, mask, weights)
    if not is_traced(rho) and not rho > 0:  # type: ignore[operator]
        raise InputError(f"rho must be positive, not {rho}.")
    options = admm.Options(as_count(iterations, "iterations"), True, False)
    rho, tol = non_negative(rho, "rho", b), non_negative(tol, "tol", b)
    grid = embed(A)

    def denoise(z: Array) -> Array:
        x = trim(z, grid.scene)
        clean = denoiser(x)
        if jnp.shape(clean) != x.shape:
            raise InputError(f"The denoiser must keep the shape {x.shape}, not {jnp.shape(clean)}.")
        return z + pad(clean.astype(x.dtype) - x, grid.scene)

    def solve(b: Array, w: Array | None, x0: Array | None) -> Solution:
        data_rho = admm.data_penalty(rho) * admm.mean_weight(w, b)
        method = admm.split(A, grid, b, w, [admm.Term(rho, denoise)], 1.0, data_rho)
        start = admm.first_guess(A, grid, b, w) if x0 is None else spread(x0, grid.scene)
        x, met, taken = admm.run(method, start, norm(b), tol, options)
        return Solution(trim(x, grid.scene), met, taken, method="admm")

    return per_item(solve, A.ndim, b, w, starting_point(A, b, x0))
