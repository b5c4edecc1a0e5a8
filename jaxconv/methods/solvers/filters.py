"""A spectral filter of the user's own."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import check_finite, divide, epsilon
from jaxconv.core.sharding import over_batch
from jaxconv.core.solution import Solution, direct
from jaxconv.methods.inputs import broadcast, observe_all
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.solves.strategies import (
    penalty_values,
    plan,
    rounding_level,
)
from jaxconv.operators.spectrum import apply_gain, spectrum


def spectral_filter(
    A: LinearOperator,
    b: ArrayLike,
    phi: Callable[[Array], ArrayLike],
    basis: str = "auto",
    *,
    strategy: str | None = None,
) -> Solution:
    """x = synthesize(φ/d · analyze(b)), where `phi` maps the values d to filter factors φ.

    A mode whose value is zero is dropped. The homogeneous strategy sets φ = 1 on the multilinear
    modes. Real data and a real PSF give the real part.

    Args:
        A: A `Convolution` that has a diagonal form.
        b: The data, with no sample missing. Leading axes are a batch.
        phi: A JAX function of the array of values.
        basis: "eigen", "svd" or "auto".
        strategy: "transpose", "reblur" or "homogeneous". By default what the basis implies.

    Returns:
        A `Solution`.

    >>> A = jc.Convolution([1], (2,))
    >>> print(jc.spectral_filter(A, [4, 8], lambda d: abs(d) ** 2 / (abs(d) ** 2 + 3)).x.round(4))
    [1. 2.]
    """
    chosen = plan(A, "identity", strategy, basis, direct=True)
    data = observe_all(A, b)
    S, floor = (
        spectrum(data.operator, chosen.route),
        lax.stop_gradient(rounding_level(data.operator)),
    )

    def gain(d: Array) -> Array:
        # At a zero, φ/d is conj(d) · φ/|d|², whose second factor is taken a little way off.
        zero, nearby = jnp.abs(d) <= floor, floor * epsilon(d) ** -0.5
        factors = broadcast(phi(jnp.where(zero, nearby, d)), "phi(values)", d.shape, d)
        check_finite(factors, "phi(values)", "Make it return finite filter factors.")
        factors = jnp.where(penalty_values(S, chosen) > 0, factors, jnp.ones_like(factors))
        slope = (d - lax.stop_gradient(d)).conj() / nearby**2
        return factors * jnp.where(zero, slope, divide(1, jnp.where(zero, nearby, d)))

    def solve(_: LinearOperator, b: Array, __: None) -> Solution:
        x = apply_gain(S, gain, b)
        found = direct(x if jnp.iscomplexobj(b) else x.real, chosen.route)
        return dataclasses.replace(found, method="spectral_filter")

    return data.finish(over_batch(solve, data.operator, data.b, None))
