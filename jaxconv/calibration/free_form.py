"""Least squares over PSFs that are not negative, and otherwise free."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import Shape, inner, norm

_POWER_STEPS = 30
_SAFETY = 1.1  # The power method approaches the curvature from below.


class Momentum(NamedTuple):
    """The state of Nesterov's method."""

    point: Array
    ahead: Array  # Where the next gradient is taken.
    age: Array  # The steps since the momentum was last dropped.

    @classmethod
    def at_rest(cls, point: Array) -> "Momentum":
        return cls(point, point, jnp.zeros((), point.dtype))

    def moved_to(self, new: Array) -> "Momentum":
        """Go to `new`, the step from `ahead`. The momentum is dropped when it overshoots."""
        overshot = inner(self.ahead - new, new - self.point) > 0
        age = jnp.where(overshot, jnp.zeros_like(self.age), self.age + 1)
        return Momentum(new, new + age / (age + 3) * (new - self.point), age)


class _Metric(NamedTuple):
    """curvature · I + along_sum · 11ᵀ, which bounds the curvature of the misfit.

    A picture's mean gives one huge curvature, along the PSF's sum. With that treated apart, the
    steps in every other direction can be long.
    """

    curvature: Array
    along_sum: Array

    def step(self, psf: Array, gradient: Array) -> Array:
        """The gradient step in this metric that stays non-negative.

        It is max(target − shift, 0), where the shift pays for the change of the sum. Each number
        of samples that stay positive gives a candidate shift, and the largest is the true one.
        """
        target = psf - gradient / self.curvature
        ranked = jnp.sort(target.ravel())[::-1]
        weight, kept = self.along_sum / self.curvature, jnp.arange(1, psf.size + 1, dtype=psf.dtype)
        shifts = weight * (jnp.cumsum(ranked) - psf.sum()) / (1 + weight * kept)
        return jnp.maximum(target - jnp.maximum(shifts.max(), -weight * psf.sum()), 0)


@functools.partial(jax.jit, static_argnames=("shape", "steps"))
def fit_free_form(
    blur: Callable[[Array], Array], b: Array, shape: Shape, steps: int
) -> tuple[Array, Array]:
    """Minimise ‖blur(h) − b‖² over h ≥ 0. Returns h, and the misfit before each step.

    `blur` is a pytree.
    """
    flat = jnp.full(shape, 1 / np.prod(shape), b.dtype)
    transposed = jax.linear_transpose(blur, flat)
    along_sum = blur(flat).mean() ** 2 * b.size

    def power_step(v: Array, _: None) -> tuple[Array, Array]:
        v = transposed(blur(v))[0] - along_sum * v.sum()
        return v / norm(v), norm(v)

    guess = jax.random.uniform(jax.random.key(0), shape, b.dtype)
    largest = lax.scan(power_step, guess, length=_POWER_STEPS)[1][-1]
    metric = _Metric(_SAFETY * largest + 1e-6 * along_sum, along_sum)

    def step(state: Momentum, _: None) -> tuple[Momentum, Array]:
        residual = blur(state.ahead) - b
        new = metric.step(state.ahead, transposed(residual)[0])
        return state.moved_to(new), inner(residual, residual)

    state, misfits = lax.scan(step, Momentum.at_rest(flat), length=steps)
    return state.point, misfits
