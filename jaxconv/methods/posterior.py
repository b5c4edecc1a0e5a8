"""Exact draws from the Gaussian posterior whose mean is Tikhonov's solution."""

import functools
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    as_count,
    as_parameter,
    check_map,
    divide,
    is_traced,
    lift,
    like,
    root,
)
from jaxconv.core.errors import InputError
from jaxconv.core.implicit import default_tolerance
from jaxconv.core.solution import Solution
from jaxconv.kernels.boundaries import extend
from jaxconv.methods.inputs import observe
from jaxconv.methods.tikhonov import Tikhonov
from jaxconv.operators.base import LinearOperator, promote
from jaxconv.operators.solves.equations import (
    NormalEquations,
    Penalty,
    as_solution,
    laplacian,
    laplacian_boundary,
    operator_penalty,
)
from jaxconv.operators.solves.strategies import PENALTIES

_AT_ONCE = 2**20  # Samples of x that are solved for together. More take memory, and save no time.


def posterior(
    A: LinearOperator,
    b: ArrayLike,
    lam: ArrayLike,
    *,
    noise_std: ArrayLike,
    samples: int = 100,
    key: Array | int = 0,
    penalty: str | LinearOperator = "identity",
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Array:
    """Draw scenes from the Gaussian with Tikhonov's solution as its mean, and σ²(AᴴWA + λP)⁻¹.

    Each draw is one solve, with noise added to both the data and the penalty. Unlike the errors of
    `deblur`, their spread includes what the blur has removed, as far as the prior describes it.

    Args:
        A: Any operator. The mean is that of `tikhonov` with `strategy="transpose"`.
        b: The data. Leading axes are a batch.
        lam: λ, which is σ² over the prior's variance. It may be a map, as in `tikhonov`.
        noise_std: σ, the standard deviation of the noise where the weight is 1.
        samples: The number of draws.
        key: A JAX random key, or a seed.
        penalty: P, as in `tikhonov`: "identity", "gradient", "laplacian", or an operator L for LᴴL.
        mask: True at samples to ignore. NaN samples join it, with a warning.
        weights: The diagonal of W, such as inverse variances.

    Returns:
        The draws, along a new first axis.

    >>> draws = jc.posterior(jc.Convolution([1.0], 2), [2, 4], 1, noise_std=1, samples=4000)
    >>> print(draws.mean(0).round(1), draws.var(0).round(1))
    [1. 2.] [0.5 0.5]
    """
    data = observe(A, b, mask, weights)
    Tikhonov(penalty, "transpose").resolve(data.operator)  # It checks the penalty.
    if not as_count(samples, "samples"):
        raise InputError("samples must be at least 1.")
    lam = like(as_parameter(lam, "lam", "not negative"), data.b)
    sigma = like(as_parameter(noise_std, "noise_std", "not negative", single=True), data.b)
    L, power = (
        (None, PENALTIES[penalty])
        if isinstance(penalty, str)
        else (promote(penalty, data.b)[0], None)
    )
    check_map(lam, "lam", data.operator.input_shape if L is None else L.shape)
    found = _draw(
        data.operator, L, data.b, data.weights, lam, sigma, as_key(key), int(samples), power
    )
    if not is_traced(found.converged) and not found.converged.all():
        warnings.warn("Some draws did not converge. Raise lam, or use float64.", stacklevel=2)
    return data.finish(found).x


@functools.partial(jax.jit, static_argnames=("samples", "power"))
def _draw(
    A: LinearOperator,
    L: LinearOperator | None,
    b: Array,
    weights: Array | None,
    lam: Array,
    sigma: Array,
    key: Array,
    samples: int,
    power: int | None,
) -> Solution:
    """The right side gains noise whose covariance is σ² times the matrix of the equations."""
    shape = (*b.shape[: -len(A.shape)], *A.input_shape)
    rounds = min(math.ceil(samples * max(math.prod(shape), 1) / _AT_ONCE), samples)
    count = math.ceil(samples / rounds)
    b, scenes = jnp.broadcast_to(b, (count, *b.shape)), jnp.zeros((count, *shape), b.dtype)
    weights = None if weights is None else jnp.broadcast_to(weights, b.shape)
    term = Penalty(lam, power) if L is None else operator_penalty(L, lam, b.dtype)
    solve = A.normal_solver(NormalEquations((term,), b.dtype, weights, default_tolerance(b)))

    def factor(x: Array) -> list[Array]:
        return penalty_root(A, term, x) if L is None else [_by_root(lam, L.prepare(b.dtype)(x))]

    def some(key: Array) -> Solution:
        for_data, for_prior = jax.random.split(key)
        noise = sigma * white_noise(for_data, b)
        noise = noise if weights is None else divide(noise, root(weights))
        return as_solution(solve(b + noise, sigma * penalty_noise(factor, scenes, for_prior), None))

    found = lax.map(some, jax.random.split(key, rounds))
    draws = found.x.reshape(rounds * count, *shape)[:samples]
    return Solution(draws, found.converged.all(), found.iterations.max())


def as_key(key: Array | int) -> Array:
    return jax.random.key(key) if isinstance(key, numbers.Integral) else key  # type: ignore[return-value]


def white_noise(key: Array, model: Any) -> Any:
    """Standard normal arrays, shaped like those of a pytree."""
    leaves, tree = jax.tree.flatten(model)
    pairs = zip(jax.random.split(key, len(leaves)), leaves, strict=True)
    return jax.tree.unflatten(
        tree, [jax.random.normal(each, a.shape, a.dtype) for each, a in pairs]
    )


def penalty_noise(factor: Callable[[Array], Any], x: Array, key: Array) -> Array:
    """Noise like x, with the covariance KᴴK for this linear K."""
    noise = white_noise(key, jax.eval_shape(factor, x))
    return jax.linear_transpose(factor, x)(noise)[0].conj()


def penalty_root(A: LinearOperator, term: Penalty, x: Array) -> list[Array]:
    """The parts of Kx, for a K whose KᴴK is this weighted power of A's Laplacian."""
    if term.power != 1:
        return [_by_root(term.weight, laplacian(A, x, "transpose") if term.power else x)]
    slopes = []
    for index in A.scene_axes:
        name, axis = laplacian_boundary(A.boundary[index], "transpose"), index - len(A.boundary)
        before, later, weight = int(name != "periodic"), [(0, 0)] * (-axis - 1), term.weight
        if jnp.ndim(weight):
            whole = jnp.broadcast_to(weight, A.input_shape)
            weight = extend(whole, ("replicate",) * -axis, [(before, 0), *later])
        wider = extend(x, (name,) * -axis, [(before, 1), *later])
        slopes.append(_by_root(weight, jnp.diff(wider, axis=axis)))
    return slopes


def _by_root(weight: Array, x: Array) -> Array:
    return lift(root(weight), x) * x
