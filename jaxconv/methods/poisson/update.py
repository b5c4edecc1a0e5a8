"""Richardson-Lucy's multiplicative update, and what the methods that take it share."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxconv.core.arrays import divide, epsilon, keep, lift
from jaxconv.core.errors import InputError
from jaxconv.core.loops import unit
from jaxconv.methods.method import Method, State, Value
from jaxconv.methods.observation import Observation
from jaxconv.operators.base import LinearOperator

# Nesterov's momentum goes no higher, or the steps begin to swing.
_MOST_MOMENTUM = 0.97
# Data below the background could send a sample to zero for good, so a step leaves it this share.
LEAST_FACTOR = 0.05


def refuse_negative(A: LinearOperator) -> None:
    if reason := A.why_negative():
        raise InputError(
            f"Richardson-Lucy models counts, but {reason}. Use a PSF that is not negative, under "
            "the reflexive or the unknown boundary, or use total_variation."
        )


@dataclasses.dataclass(frozen=True)
class Counting(Method):
    """A method for photon counts, whose parameter is the count of steps."""

    parameter = "iterations"
    likelihood = "poisson"
    takes_floor = True  # It is zero, and always there.
    always_positive = True

    def resolve(self, A: LinearOperator) -> Self:
        refuse_negative(A)
        return self

    def objective(self, observation: Observation, state: State, value: Value) -> Array:
        """The negative log-likelihood."""
        return observation.prepared.loss(super().predicted(observation, state))


class Update:
    """x ↦ x · Aᵀ(w c / (Ax + sky)) / Aᵀw, in units in which the counts c and A are about 1.

    Read noise makes the variance of b proportional to b + `pedestal`, so c is that sum, and the sky
    is the background plus the pedestal. Without a pedestal, negative data counts as zero.
    """

    def __init__(
        self,
        observation: Observation,
        background: Any,
        pedestal: Any,
        least: Any,
        twin: Array | None = None,
    ) -> None:
        """A step leaves a sample `least` of its value. With a `twin` of b, x is a pair."""
        gain, scaled = observation.with_unit_gain()
        A, b, weights = scaled[:3]
        background, pedestal, least = (
            jnp.asarray(a, b.dtype) for a in (background, pedestal, least)
        )
        self.background, self.pedestal, self._least = background, pedestal, least
        self._observation = observation
        self._blur, self._back = A.prepare(b.dtype), A.prepare(b.dtype, transposed=True)
        self.seen = seen = self._back(jnp.ones_like(b) if weights is None else weights)
        # Where the data hardly sees the scene, the quotient would be rounding: leave x as it is.
        share = divide(1, keep(seen > epsilon(b) ** 0.5 * seen.max(), seen))
        clipped = None if observation.clip() is None else b >= observation.clip()
        sky = background + pedestal
        if twin is not None:
            b, share = jnp.stack([b, twin]), share[None]
            weights, clipped = (None if a is None else a[None] for a in (weights, clipped))
        counts = keep((b > 0) | (pedestal > 0), b) + pedestal
        self.scale = unit(counts)
        self.unit = self.scale / gain  # Of x.
        self.counts, self._sky = counts / self.scale, sky / self.scale
        self._weights, self._share, self._clipped = weights, share, clipped

    def __call__(self, x: Array) -> Array:
        blurred, counts = self._blur(x), self.counts
        # An FFT's rounding must not pass for a tiny positive model.
        least = jnp.maximum(jnp.abs(counts) * 1e-4, epsilon(counts))
        ratio = counts / jnp.maximum(blurred + lift(self._sky, blurred), least)
        ratio = ratio if self._weights is None else self._weights * ratio
        if self._clipped is not None:  # Such a sample can only ask for more light.
            level = 1 if self._weights is None else self._weights
            ratio = jnp.where(self._clipped, jnp.maximum(ratio, level), ratio)
        factor = self._back(ratio) * self._share
        factor = jnp.where(factor > self._least, factor, jnp.full_like(factor, self._least))
        return jnp.where(self._share > 0, x * factor, x)

    def start(self, level: Array) -> Array:
        """x0, or else a flat scene at this level.

        On a sky it is faint instead, since the parts that converge slowly keep some of it.
        """
        if self._observation.x0 is not None:
            return self._observation.x0 / self.unit
        faint = jnp.mean(self.pedestal) / (10 * self.scale)
        return jnp.full_like(self.seen, jnp.where(faint > 0, faint, level))

    def loss(self, blurred: Array) -> Array:
        """Σ w (m − c · log m) for the model m, in the data's units."""
        b, weights = self._observation[1:3]
        counts, model = jnp.maximum(b + self.pedestal, 0), blurred + self.background + self.pedestal
        losses = model - counts * jnp.log(jnp.maximum(model, epsilon(b) * self.scale))
        return (losses if weights is None else weights * losses).sum()


def nesterov_momentum(taken: Array, dtype: Any) -> Array:
    """It depends on the count alone, so it is the same in twin runs and in every tile."""
    return jnp.minimum(taken.astype(dtype) / (taken.astype(dtype) + 3), _MOST_MOMENTUM)


def extrapolated(x: Array, before: Array, momentum: Array) -> Array:
    """It stops short of zero, from which a sample could never recover."""
    return jnp.maximum(x + momentum * (x - before), x / 10)
