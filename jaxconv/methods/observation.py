"""`Observation`: the problem that a method's steps work on."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import divide, epsilon, inner, keep, root
from jaxconv.core.loops import safe_norm, unit
from jaxconv.objectives.noise import Gaussian, Noise
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.blur import Blur
from jaxconv.operators.planes import Planes
from jaxconv.operators.solves.embedding import flat_response

_SAFETY = 1.01  # The discrepancy principle stops just above the noise.
_HIGH = 30  # A mean of so many standard deviations is a pedestal.


class Estimate(NamedTuple):
    """A first restoration, which assumes no boundary: see `pilot.py`."""

    scene: Array  # Within the frame.
    lam: Array  # Of its gradient penalty, for an operator with a gain of 1.
    noise_std: Array  # At a typical sample.


class Observation(NamedTuple):
    """One item's problem, on the device. It is what a `Method`'s steps are given.

    Attributes:
        A: The operator, in the precision of b.
        b: The data, with no batch axes. It is finite, also where its weight is zero.
        weights: The weight of each sample, or None if all are 1.
        noise: The noise model. None is least squares.
        noise_std: The noise's standard deviation at a weight of 1, if it is known.
        floor: The least value that x may take, if there is one.
        x0: Where to start, if that was given.
        contrast: For a tile, the standard deviation of the whole data, so that all tiles take the
            same path.
        origin: For a tile, where it starts in the whole data.
        warming_up: Whether these are steps that a solve which ends early takes first.
        prepared: What `Method.prepare` returned.
        most_steps: The most steps that the loop will take.
        unrolled: Whether gradients go through the steps, and are not taken at their limit.
        pilot: A first estimate, for a method that sets `takes_pilot`, where A is a blur.
        earlier: The last state of a solve that was given as x0, for a method that `resumes`.

    >>> observation = jc.Observation(jc.Convolution([2], 2), np.float32([2, 4]))
    >>> print(observation.residual_norm(observation.A([1, 0])))
    4.0
    """

    A: LinearOperator
    b: Array
    weights: Array | None = None
    noise: Noise | None = None
    noise_std: Any = None
    floor: ArrayLike | None = None
    x0: Array | None = None
    contrast: Any = None
    origin: ArrayLike | None = None
    warming_up: Array | None = None
    prepared: Any = None
    most_steps: int | None = None
    unrolled: bool | None = None
    pilot: Estimate | None = None
    earlier: Any = None

    def weighted(self, residual: Array) -> Array:
        """√W · residual."""
        return residual if self.weights is None else root(self.weights) * residual

    def residual_norm(self, blurred: Array) -> Array:
        """‖√W (Ax − b)‖, given Ax. Any background of the noise model is left out of b."""
        return safe_norm(self.weighted(blurred - self.likelihood().signal(self.b)))

    def spread(self) -> Array:
        """The standard deviation of b."""
        return unit(self.b) * (self.b / unit(self.b)).std()

    def with_unit_gain(self) -> tuple[Array, "Observation"]:
        """The data's unit over that of x, and the problem with A divided by it.

        That is what A makes of a constant, or roughly ‖A‖ if it nearly cancels one.
        """
        A, dtype = self.A, self.b.real.dtype
        if isinstance(A, Blur):
            flat, rough = jnp.abs(A.psf.sum()), A.gain()
        else:  # Its own `gain` may take a power iteration, and one product is enough here.
            probe = jnp.cos(jnp.arange(math.prod(A.input_shape), dtype=dtype) ** 2)
            pair = jnp.stack([jnp.ones_like(probe), probe]).reshape(2, *A.input_shape)
            flat, rough = (
                jnp.abs(y).max() for y in A.prepare(self.b.dtype)(pair.astype(self.b.dtype))
            )
        gain = jnp.where(flat > rough / 10, flat, rough).astype(dtype)
        gain = jnp.where(gain > 0, gain, jnp.ones_like(gain))
        return gain, self._replace(A=A.scaled(1 / gain))

    def without_pedestal(self) -> tuple[Any, Any, "Observation"]:
        """The levels of x and of b that would drown a picture in rounding, and the rest.

        It is for an objective that a constant does not change. Both are zero for ordinary data.
        """
        A, (b, w) = self.A.operator if isinstance(self.A, Planes) else self.A, self[1:3]
        if not isinstance(A, Blur) or (flat := flat_response(A)) is None:
            return 0, 0, self
        scaled, seen = lax.stop_gradient(b / unit(b)), None if w is None else w > 0
        mean, spread = scaled.mean(where=seen), scaled.std(where=seen)
        is_high = (jnp.abs(mean) > _HIGH * spread) & (spread > 8 * epsilon(b)) & (flat != 0)
        of_b = keep(is_high, mean * unit(b))
        of_x = divide(of_b, flat.astype(b.dtype))
        b = b - of_b if w is None else keep(w > 0, b - of_b)
        return of_x, of_b, self._replace(b=b, x0=None if self.x0 is None else self.x0 - of_x)

    def start(self) -> Array | None:
        """x0, or else None for zero. But with margins or a mask it is the data near each sample.

        The data sees so little of those parts that they would stay dark, and the rest would ring.
        """
        A, b, w = self[:3]
        if self.x0 is not None:
            return self.x0
        scene = jax.ShapeDtypeStruct(tuple(A.input_shape), b.dtype)
        if jax.eval_shape(lambda x: A.crop(x), scene).shape != scene.shape:
            return self.spread_data()
        return None if w is None or not A.keeps_grid else keep((w == 0).any(), self.spread_data())

    def spread_data(self) -> Array:
        """A smooth scene that explains the data: AᴴWb over the same for a scene of ones."""
        A, b, w = self[:3]
        blur, back = A.prepare(b.dtype), A.prepare_adjoint(b.dtype)
        flat = blur(jnp.ones_like(b, shape=A.input_shape))
        w, gain = jnp.ones_like(b.real) if w is None else w / unit(w), unit(flat)
        light, seen = back(w * b / unit(b)) / gain, back(w * flat / gain) / gain
        faint = 1e-3 * jnp.abs(seen).max()
        x = divide(light + faint * divide(light.sum(), seen.sum()), jnp.abs(seen) + faint)
        # Where the operator nearly cancels a constant, that quotient explains nothing.
        image = blur(x) / gain
        share = divide(inner(w * image, b / unit(b)), inner(w * image, image))
        return x * (share * (unit(b) / gain))

    def samples(self) -> Array:
        """How many samples have a weight above zero."""
        if self.weights is None:
            return jnp.asarray(self.b.size, self.b.real.dtype)
        return (self.weights > 0).sum(dtype=self.weights.dtype)

    def noise_norm(self) -> Array:
        """The residual norm that the discrepancy principle aims at: 1.01 · noise_std · √N."""
        return _SAFETY * self.noise_std * jnp.sqrt(self.samples())

    def pooled_noise(self, axis: int | None = None) -> Any:
        """`noise_std`, or where it has one entry for each item, their root mean square."""
        if (sigma := self.noise_std) is None or not jnp.ndim(sigma):
            return sigma
        return unit(sigma) * root(((sigma / unit(sigma)) ** 2).mean(axis))

    def clip(self) -> Any:
        """The level at which the sensor saturates, if the noise model has one."""
        return getattr(self.noise, "clip", None)

    def likelihood(self) -> Noise:
        """The noise model, with least squares in the place of None."""
        return Gaussian() if self.noise is None else self.noise
