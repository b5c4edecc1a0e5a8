"""The checks that every solver makes on its data, mask and starting point."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import (
    Shape,
    all_finite,
    as_float,
    as_parameter,
    check_finite,
    half_dtype,
    inspected,
    is_traced,
    keep,
    like,
    non_negative,
    unmasked,
)
from jaxconv.core.errors import InputError
from jaxconv.core.solution import Solution
from jaxconv.methods.observation import Observation
from jaxconv.objectives.noise import Noise
from jaxconv.operators.base import LinearOperator, check_operator, conform, promote
from jaxconv.operators.layout import AlongAxes, channels_first


class Inputs(NamedTuple):
    """A solver's input as its compiled core takes it, and the way back to the user's form.

    The operator has the data's precision, and acts on the last axes.
    """

    operator: Any  # A `LinearOperator`, of the kind that the solver has checked for.
    b: Array  # It is zero at unusable samples.
    weights: Array | None  # None if all are 1.
    given: LinearOperator  # The user's operator,
    shape: Shape  # the shape of the user's b,
    half: np.dtype | None  # and its type, if that has half precision.

    def like_b(self, value: Any, name: str) -> Array:
        """Something that the user gave for each sample of b."""
        return self._moved(broadcast(value, name, self.shape, self.b))

    def like_x(self, value: Any, name: str) -> Array | None:
        """A scene that the user gave, such as a starting point."""
        if value is None:
            return None
        check_finite(as_float(value, name), name, "Replace them.")
        batch = self.shape[: len(self.shape) - len(self.given.shape)]
        x = broadcast(value, name, (*batch, *self.given.input_shape), self.b)
        if jnp.iscomplexobj(x) and not jnp.iscomplexobj(self.b):
            raise InputError(f"{name} is complex, but b is real. Make b complex too.")
        return self._moved(x).astype(self.b.dtype)

    def observation(
        self, noise: Noise | None = None, noise_std: Any = None, x0: Any = None
    ) -> Observation:
        """The whole batch as the loop takes it."""
        if noise is not None:
            noise = self._checked_noise(noise)
        if noise_std is not None:
            noise_std = self._for_each_item(noise_std, "noise_std")
        start = self.like_x(x0.x if isinstance(x0, Solution) else x0, "x0")
        return Observation(self.operator, self.b, self.weights, noise, noise_std, x0=start)

    def _for_each_item(self, value: Any, name: str) -> Array:
        """One number that is not negative, or one for each item of the user's batch."""
        if not np.ndim(value):
            return non_negative(value, name, self.b)
        rank = len(self.given.shape)
        levels = as_parameter(value, name, "not negative")
        levels = broadcast(levels, name, self.shape[: len(self.shape) - rank], self.b)
        everywhere = self.like_b(levels.reshape(levels.shape + (1,) * rank), name)
        return everywhere[(..., *[0] * len(self.operator.shape))]

    def _checked_noise(self, noise: Noise) -> Noise:
        """With its arrays batched like b."""
        if not isinstance(noise, Noise):
            raise InputError(f"noise takes an object such as noise.Poisson(), not {noise!r}.")
        noise.check(self.b)

        def per_sample(path: Any, leaf: Any) -> Any:
            name = jax.tree_util.keystr(path, simple=True)
            return self.like_b(leaf, name) if np.ndim(leaf) else leaf

        return jax.tree.map_with_path(per_sample, noise)

    def _moved(self, array: Array) -> Array:
        return self.given.to_end(array) if isinstance(self.given, AlongAxes) else array

    def placed(self, x: Array) -> Array:
        """A scene with its axes where the user has them."""
        return self.given.from_end(x) if isinstance(self.given, AlongAxes) else x

    def finish(self, found: Solution) -> Solution:
        x = self.placed(found.x.real if self.operator.has_real_scene else found.x)
        if self.half is not None and not jnp.iscomplexobj(x):
            x = x.astype(self.half)  # float16 overflows early.
            found = dataclasses.replace(found, converged=found.converged & jnp.isfinite(x).all())
        return found if x is found.x else dataclasses.replace(found, x=x)


def broadcast(value: Any, name: str, shape: Shape, reference: Array) -> Array:
    # A traced mask goes straight to the reference's precision, not by way of float64.
    array = like(value if is_traced(value) else as_float(value, name), reference)
    try:
        return jnp.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}. Give it the shape {shape}.") from None


def _inputs(A: LinearOperator, b: Any) -> Inputs:
    check_operator(A)
    values = conform(b, A.shape, "b")
    moved = A.to_end(values) if isinstance(A, AlongAxes) else values
    return Inputs(*promote(channels_first(A), moved), None, A, values.shape, half_dtype(b))


def observe_all(A: LinearOperator, b: Any) -> Inputs:
    """For methods that need every sample."""
    data = _inputs(A, b)
    check_finite(data.b, "b", "Use tikhonov, cgls, minimize or deblur, which can mask them.")
    return data


def observe(A: LinearOperator, b: Any, mask: Any, weights: Any) -> Inputs:
    """For methods that can leave samples out. A masked array's own mask joins `mask`."""
    b, hidden = unmasked(b)
    data = _inputs(A, b)
    masks = [given for given in (mask, hidden) if given is not None]
    if not masks and weights is None and all_finite(data.b):
        return data
    if weights is not None and not is_traced(weights):
        check_finite(as_float(weights, "weights"), "weights", "Use 0 for a sample to ignore.")
        if np.iscomplexobj(weights) or inspected(lambda _, w: (w < 0).any(), weights):
            raise InputError("weights must be real and not negative. Use 0 to ignore a sample.")
    w = data.like_b(1 if weights is None else weights, "weights") + jnp.zeros_like(data.b.real)
    for given in masks:
        w = keep(data.like_b(given, "mask") == 0, w)
    missing = (w > 0) & ~jnp.isfinite(data.b)
    w = keep(~missing, w)
    if not is_traced(w):
        if w.size and not w.any():
            raise InputError("Every sample is NaN or masked. In a mask, true marks a bad sample.")
        if missing.any():
            warnings.warn(f"Masked {missing.sum()} NaN or infinite sample(s).", stacklevel=3)
    return data._replace(b=keep(w > 0, data.b), weights=w)
