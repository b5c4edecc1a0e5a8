"""Spectral filters other than Tikhonov's: truncation, and the user's own."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import check_finite, divide, epsilon, non_negative
from jaxconv.core.solution import Solution, direct
from jaxconv.operators.convolution import Convolution
from jaxconv.solvers.data import broadcast, complete_data
from jaxconv.solvers.strategies import Plan, penalty_values, plan, rounding_level, truncation_gain
from jaxconv.transforms.spectrum import apply_gain, spectrum


def tsvd(
    A: Convolution,
    b: ArrayLike,
    threshold: ArrayLike,
    basis: str = "auto",
    *,
    strategy: str | None = None,
) -> Solution:
    """Truncation: x = synthesize(φ/d · analyze(b)), with φ = 1 where |d| ≥ threshold, else 0.

    The threshold is absolute. `basis="eigen"` truncates eigenvalues, and "svd" singular values.
    They differ under the antireflective and mirror boundaries.

    >>> A = jc.Convolution([1, 2, 1], (4,), "periodic")
    >>> print(jc.tsvd(A, [4, 8, 4, 8], 0.1).x)
    [1.5 1.5 1.5 1.5]
    """
    how = plan(A, "identity", strategy, basis, direct=True)
    A, b = complete_data(A, b)
    return _tsvd(A, b, non_negative(threshold, "threshold", b), how)


@functools.partial(jax.jit, static_argnames="how")
def _tsvd(A: Convolution, b: Array, threshold: Array, how: Plan) -> Solution:
    S = spectrum(A, how.route, half=not jnp.iscomplexobj(b))
    thresholds, floor = threshold * penalty_values(S, how), rounding_level(A)
    return direct(apply_gain(S, lambda d: truncation_gain(d, thresholds, floor), b), how.route)


def spectral_filter(
    A: Convolution,
    b: ArrayLike,
    phi: Callable[[Array], ArrayLike],
    basis: str = "auto",
    *,
    strategy: str | None = None,
) -> Solution:
    """x = synthesize(φ/d · analyze(b)), where `phi` maps the values d to filter factors φ.

    A mode whose value is zero is dropped. The homogeneous strategy sets φ = 1 on the multilinear
    modes. Real data and a real PSF give the real part.

    >>> A = jc.Convolution([1], (2,))
    >>> print(jc.spectral_filter(A, [4, 8], lambda d: abs(d) ** 2 / (abs(d) ** 2 + 3)).x.round(4))
    [1. 2.]
    """
    how = plan(A, "identity", strategy, basis, direct=True)
    A, b = complete_data(A, b)
    S, floor = spectrum(A, how.route), lax.stop_gradient(rounding_level(A))

    def gain(d: Array) -> Array:
        # At a zero, φ/d is conj(d) · φ/|d|², whose second factor is taken a little way off.
        zero, nearby = jnp.abs(d) <= floor, floor * epsilon(d) ** -0.5
        factors = broadcast(phi(jnp.where(zero, nearby, d)), "phi(values)", d.shape, d)
        check_finite(factors, "phi(values)", "Make it return finite filter factors.")
        factors = jnp.where(penalty_values(S, how) > 0, factors, jnp.ones_like(factors))
        slope = (d - lax.stop_gradient(d)).conj() / nearby**2
        return factors * jnp.where(zero, slope, divide(1, jnp.where(zero, nearby, d)))

    x = apply_gain(S, gain, b)
    return direct(x if jnp.iscomplexobj(b) else x.real, how.route)
