"""Noise models: the data term of an objective, sample by sample."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    abs2,
    as_float,
    as_parameter,
    below_zero,
    check_real,
    divide,
    is_traced,
    keep,
    root,
)
from jaxconv.core.errors import InputError
from jaxconv.core.loops import unit
from jaxconv.core.pytrees import Pytree


class Noise(Pytree):
    """The data term Σ w · loss(Ax, b), where the weights w are zero at masked samples.

    To make your own, subclass it and write `prox`. Attributes that hold arrays or floats are the
    pytree's leaves. Each is one number, or has a value for every sample of b.

    >>> class UpperQuartile(jc.noise.Noise):
    ...     def prox(self, v, b, step):
    ...         return v - jax.numpy.clip(v - b, -3 * step, step)
    >>> A = jc.stack([jc.Convolution([1], 1)] * 3)
    >>> print(jc.minimize(A, [[1], [2], [9]], noise=UpperQuartile()).x.round(1))
    [9.]
    """

    def loss(self, blurred: Array, b: Array) -> Array:
        """Each sample's negative log-likelihood, given Ax. Solvers do not need it."""
        raise InputError(f"{type(self).__name__} has no value. Define loss(blurred, b).")

    def prox(self, v: Array, b: Array, step: Array) -> Array:
        """For each sample, the u that minimises step · loss(u, b) + ½ (u − v)²."""
        raise InputError(f"{type(self).__name__} has no proximal map. Define prox(v, b, step).")

    def value(self, blurred: ArrayLike, b: ArrayLike, weights: ArrayLike | None = None) -> Array:
        """The data term, given Ax."""
        losses = self.loss(jnp.asarray(blurred), jnp.asarray(b))
        if weights is None:
            return losses.sum()
        return keep(jnp.asarray(weights) > 0, jnp.asarray(weights) * losses).sum()

    def variance(self, b: Array) -> Array:
        """Roughly 1 / loss″ at a good fit. It sets the solver's speed, not its limit."""
        return jnp.ones_like(b.real)

    def signal(self, b: Array) -> Array:
        """The Ax that would explain b exactly."""
        return b

    def check(self, b: Array) -> None:
        """Refuse data that this model cannot have made."""

    def rescaled(self, b: Array) -> tuple[Any, Array, "Noise"]:
        """A unit, b in it, and the model that gives the same loss for data in that unit.

        It is for a model whose variance would otherwise underflow.
        """
        return 1, b, self

    @property
    def has_value(self) -> bool:
        return type(self).loss is not Noise.loss

    @property
    def is_least_squares(self) -> bool:
        """Whether the loss is ½ |Ax − b|², which a solver can take without splitting it off."""
        return False


class _Clipping(Noise):
    """A sample at the clip level says only "at least this": it costs nothing to exceed it."""

    clip: Any

    def unclipped_loss(self, signal: Array, b: Array) -> Array:
        raise NotImplementedError

    def unclipped_prox(self, v: Array, b: Array, step: Array) -> Array:
        raise NotImplementedError

    def loss(self, blurred: Array, b: Array) -> Array:
        if self.clip is None:
            return self.unclipped_loss(blurred, b)
        level, enough = self._level(blurred, b)
        return self.unclipped_loss(jnp.where(enough, self.signal(level), blurred), level)

    def prox(self, v: Array, b: Array, step: Array) -> Array:
        v, b = as_float(v, "v"), as_float(b, "b")
        if self.clip is None:
            return self.unclipped_prox(v, b, step)
        level, enough = self._level(v, b)
        return jnp.where(enough, v, self.unclipped_prox(v, level, step))

    def _level(self, blurred: Array, b: Array) -> tuple[Array, Array]:
        """The data up to the clip, and the clipped samples at which Ax is high enough."""
        level = jnp.where(b >= self.clip, self.clip, b)
        return level, (b >= self.clip) & (blurred > self.signal(level))

    def check(self, b: Array) -> None:
        if self.clip is not None:
            check_real(b, "Clipping")


def _clip_level(clip: Any) -> Any:
    return None if clip is None else as_parameter(clip, "clip", "a number", finite=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Gaussian(_Clipping):
    """Least squares: the loss is ½ |Ax − b|². Give inverse variances as the solver's `weights`.

    Args:
        clip: The level at which the sensor saturates, or one for each sample. A sample at or
            above it says only "at least this".

    >>> print(jc.noise.Gaussian(clip=5).value([1.0, 9.0, 3.0], [2.0, 5.0, 5.0]))
    2.5
    """

    clip: Any = None

    def __post_init__(self) -> None:
        vars(self).update(clip=_clip_level(self.clip))

    def unclipped_loss(self, signal: Array, b: Array) -> Array:
        return jnp.abs(signal - b) ** 2 / 2

    def unclipped_prox(self, v: Array, b: Array, step: Array) -> Array:
        return v + step / (1 + step) * (b - v)

    @property
    def is_least_squares(self) -> bool:
        return self.clip is None


@dataclasses.dataclass(frozen=True, eq=False)
class Poisson(_Clipping):
    """Photon counts: the loss is (m + s − (b + s) · log(m + s)) / gain, with m = Ax + background.

    The shift s = read_noise² / gain gives b the variance gain · m + read_noise². With the defaults
    the loss is m − b · log m. Each argument is one number, or one for each sample.

    Args:
        background: The light that does not come from the scene, in the data's units. A camera's
            offset is no light: subtract it from b.
        gain: The data's units per photon.
        read_noise: The standard deviation of the camera's own noise, in the data's units.
        clip: The level at which the sensor saturates. A sample at or above it says only
            "at least this".

    >>> noise = jc.noise.Poisson(background=2)
    >>> print(jc.minimize(jc.Convolution([1], 2), [5, 10], noise=noise).x.round(1))
    [3. 8.]
    """

    background: Any = 0.0
    gain: Any = 1.0
    read_noise: Any = 0.0
    clip: Any = None

    def __post_init__(self) -> None:
        vars(self).update(
            background=as_parameter(self.background, "background", "a number"),
            gain=as_parameter(self.gain, "gain", "positive"),
            read_noise=as_parameter(self.read_noise, "read_noise", "not negative"),
            clip=_clip_level(self.clip),
        )

    @property
    def shift(self) -> Array:
        """What b must be raised by, for its variance to be in proportion to it."""
        return self.read_noise * (self.read_noise / self.gain)

    def _counts(self, b: Array) -> Array:
        """Read noise can take a sample below −s, where it counts as no photon."""
        return keep(b + self.shift > 0, b + self.shift)

    def unclipped_loss(self, signal: Array, b: Array) -> Array:
        mean = signal + self.background + self.shift
        return (mean - xlogy(self._counts(b), mean)) / self.gain

    def unclipped_prox(self, v: Array, b: Array, step: Array) -> Array:
        # The mean is the positive root of mean² − pull · mean − product.
        offset, rate = self.background + self.shift, step / self.gain
        pull, product = v + offset - rate, rate * self._counts(b)
        radius = root(pull**2 + 4 * product)
        mean = jnp.where(pull > 0, (pull + radius) / 2, divide(2 * product, radius - pull))
        return mean - offset

    def rescaled(self, b: Array) -> tuple[Any, Array, Noise]:
        if type(self) is not Poisson:  # A subclass may hold numbers in other units.
            return 1, b, self
        scale = unit(b)
        # Without the barrier, XLA would multiply the divisors together first.
        b, model = jax.lax.optimization_barrier(jax.tree.map(lambda a: a / scale, (b, self)))
        return scale, b, model

    def variance(self, b: Array) -> Array:
        return self.gain * self._counts(b)

    def signal(self, b: Array) -> Array:
        return b - self.background

    def check(self, b: Array) -> None:
        check_real(b, "Poisson noise")
        if is_traced(self.read_noise) or np.any(np.asarray(self.read_noise)):
            return
        if (low := below_zero(b)) is not None:
            raise InputError(
                f"b has negative values, down to {low:.3g}, but Poisson models counts. Give "
                "read_noise, add back any subtracted background, or use Gaussian."
            )


# A loss that grows as |r| has no curvature to set the solver's speed by. This share of the data's
# standard deviation stands in for its inverse. On impulse noise, a fifth or five times as much
# takes about half as many steps again.
_TYPICAL_RESIDUAL = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class Laplace(Noise):
    """Least absolute deviations: the loss is |Ax − b|. It ignores impulses and other outliers.

    Beside it, a prior's λ does not depend on the data's units. For total variation try 0.02 to 0.2.

    >>> A = jc.stack([jc.Convolution([1], 1)] * 3)
    >>> print(jc.minimize(A, [[1], [2], [9]], noise=jc.noise.Laplace()).x.round(2))
    [2.]
    """

    def loss(self, blurred: Array, b: Array) -> Array:
        return jnp.abs(blurred - b)

    def prox(self, v: Array, b: Array, step: Array) -> Array:
        v, b = as_float(v, "v"), as_float(b, "b")
        return v + _at_most(b - v, step)

    def variance(self, b: Array) -> Array:
        return jnp.full_like(b.real, _TYPICAL_RESIDUAL * _spread(b))


@dataclasses.dataclass(frozen=True, eq=False)
class Huber(Noise):
    """Least squares that gives way to outliers: ½ r² up to delta, then delta · (|r| − ½ delta).

    Args:
        delta: The residual past which a sample is an outlier, in the data's units: about 1.5 times
            the standard deviation of the ordinary noise. One number, or one for each sample.

    >>> print(jc.noise.Huber(1).value([0.5, 3.0], [0.0, 0.0]))
    2.625
    """

    delta: Any = 1.0

    def __post_init__(self) -> None:
        vars(self).update(delta=as_parameter(self.delta, "delta", "positive"))

    def loss(self, blurred: Array, b: Array) -> Array:
        size = jnp.abs(blurred - b)
        within = jnp.minimum(size, self.delta)
        return within * (size - within / 2)

    def prox(self, v: Array, b: Array, step: Array) -> Array:
        v, b = as_float(v, "v"), as_float(b, "b")
        return v + _at_most(step / (1 + step) * (b - v), step * self.delta)

    def variance(self, b: Array) -> Array:
        return jnp.maximum(_TYPICAL_RESIDUAL * _spread(b) / self.delta, jnp.ones_like(b.real))


def _spread(b: Array) -> Array:
    centred = b / unit(b) - (b / unit(b)).mean()
    return unit(b) * (root(abs2(centred).mean()) + 1e-3)


def _at_most(move: Array, length: Array) -> Array:
    size = root(abs2(move))
    return jnp.where(size > length, length * divide(move, size), move)
