"""The marginal likelihood of the data under the Gaussian prior of Tikhonov's method."""

import math
import numbers
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import abs2, as_parameter, is_traced, keep, like
from jaxconv.core.errors import check_name
from jaxconv.core.implicit import default_tolerance
from jaxconv.core.loops import unit
from jaxconv.methods.inputs import broadcast, observe
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.solves.determinant import (
    determinant_route,
    log_determinant,
    penalty_determinant,
)
from jaxconv.operators.solves.equations import NormalEquations, Penalty, as_solution
from jaxconv.operators.solves.strategies import PENALTIES


def log_evidence(
    A: LinearOperator,
    b: ArrayLike,
    lam: ArrayLike,
    penalty: str = "identity",
    noise_std: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    key: Array | int | None = None,
) -> Array:
    """log p(b), where x is Gaussian with precision λP/σ², and b = Ax + noise of variance σ²/W.

    This is the model of `posterior`. Where P vanishes, as it does on a constant, the prior is flat,
    with density 1. The result has gradients in λ, σ, the PSF and the data, so that it can fit them.

    It takes one solve and a determinant. That is exact where `tikhonov` solves directly with
    `strategy="transpose"`, and for up to 2,048 unknowns. Under the unknown boundary, with the
    identity or the gradient penalty, it is exact for a signal, and good to a few nats for a
    picture. Otherwise it is a stochastic estimate, with a warning unless you give a `key`.

    Args:
        A: Any operator.
        b: The data. Leading axes are a batch.
        lam: λ, which is σ² over the prior's variance.
        penalty: P, as in `tikhonov`: "identity", "gradient" or "laplacian".
        noise_std: σ, or one for each item. None takes the likeliest for each.
        mask: True at samples to ignore. NaN samples join it, with a warning.
        weights: The diagonal of W, such as inverse variances.
        key: A JAX random key or a seed, for a stochastic estimate. Several show its spread.

    Returns:
        A number for each item of the batch, in nats.

    >>> print(f"{jc.log_evidence(jc.Convolution([1.0], 1), [2], 1, noise_std=1):.4f}")  # N(0, 2)
    -2.2655
    """
    power = PENALTIES[check_name("penalty", penalty, PENALTIES)]
    data = observe(A, b, mask, weights)
    A, b, w = data.operator, data.b, data.weights
    lam = like(as_parameter(lam, "lam", "positive", single=True), b)
    if noise_std is not None:
        sigma = as_parameter(noise_std, "noise_std", "positive")
        noise_std = broadcast(sigma, "noise_std", b.shape[: b.ndim - len(A.shape)], b)
    if key is None and determinant_route(A, power, b.dtype, w is not None) == "stochastic":
        warnings.warn(
            "This log_evidence is a stochastic estimate. Give key= to accept that, and several "
            "keys to see its spread.",
            stacklevel=2,
        )
    key = jax.random.key(key or 0) if key is None or isinstance(key, numbers.Integral) else key
    value, converged = evidence(A, b, w, lam, noise_std, key, power)
    if not is_traced(converged) and not converged:
        warnings.warn("The solve did not converge. Raise lam, or use float64.", stacklevel=2)
    return value


@jax.jit(static_argnames="power")
def evidence(
    A: LinearOperator,
    b: Array,
    weights: Array | None,
    lam: Array,
    sigma: Array | None,
    key: Array,
    power: int,
) -> tuple[Array, Array]:
    """The log evidence of each item, and whether the solve converged."""
    scale, axes = unit(b), tuple(range(-len(A.shape), 0))
    equations = NormalEquations((Penalty(lam, power),), b.dtype, weights, default_tolerance(b))
    found = as_solution(A.normal_solver(equations)(b / scale, None, None))
    prior, flat = penalty_determinant(A, lam, power)
    scene = tuple(range(-len(A.input_shape), 0))
    # Leaving out what the penalty ignores keeps a pedestal's rounding out of it.
    x = found.x - (found.x.mean([scene[i] for i in A.scene_axes], keepdims=True) if flat else 0)
    misfit = abs2(b / scale - A.prepare(b.dtype)(found.x)) * (1 if weights is None else weights)
    energy = misfit.sum(axes) + (x.conj() * equations.penalise(A, x)).real.sum(scene)

    def determinant(w: Array | None) -> Array:
        total = log_determinant(A, equations._replace(weights=w), key) - prior
        return total if w is None else total - jnp.log(w + (w == 0)).sum()

    if weights is None:
        samples, total = jnp.asarray(math.prod(A.shape) - flat, lam.dtype), determinant(None)
    else:
        samples = keep(weights > 0, jnp.ones_like(weights)).sum(axes) - flat
        total = jax.lax.map(determinant, weights.reshape(-1, *A.shape)).reshape(energy.shape)
    variance = energy / samples if sigma is None else (sigma / scale) ** 2
    parts = 2 if jnp.iscomplexobj(b) else 1  # A complex sample is two real ones, of variance σ²/2.
    spread = jnp.log(2 * np.pi * variance / parts) + 2 * jnp.log(scale)
    fit = samples if sigma is None else energy / variance
    return -parts / 2 * (samples * spread + total + fit), found.converged
