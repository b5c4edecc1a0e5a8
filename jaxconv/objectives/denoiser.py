"""A denoiser as a prior."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    as_float,
    as_parameter,
)
from jaxconv.core.errors import InputError
from jaxconv.core.networks import network_now
from jaxconv.core.pytrees import replaced
from jaxconv.objectives.priors import Prior
from jaxconv.objectives.terms import Units


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Denoiser(Prior):
    """A denoiser in the place of a proximal map: plug and play.

    If it is the proximal map of f, the limit minimises the data term plus rho · f(x).

    Args:
        fn: `fn(params, x)`, or `fn(x)` with no params, written in JAX. It returns a cleaner x. A
            Flax NNX or Equinox module will do, and each solve takes its weights as they then are.
        params: A pytree of arrays, or such a module. They get gradients, and new values do not
            recompile.
        rho: How strongly x is pulled towards the denoiser's result.

    >>> prior = jc.priors.Denoiser(lambda share, x: share * x, 0.5, rho=1)
    >>> print(jc.minimize(jc.Convolution([1], 2), [2, 4], [prior]).x.round(3))
    [1. 2.]
    """

    fn: Callable[..., Array]
    params: Any
    rho: Any
    convex: ClassVar[bool] = False

    def __init__(self, fn: Callable[..., Array], params: Any = None, rho: Any = 0.05) -> None:
        if not callable(fn):
            raise InputError(f"The denoiser must be a function, not {type(fn).__name__}.")
        vars(self).update(
            fn=jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else fn,
            params=params,
            rho=as_parameter(rho, "rho", "positive", single=True),
        )

    def prox(self, v: ArrayLike, step: ArrayLike) -> Array:
        """The denoiser itself, whatever the step."""
        v = as_float(v, "v")
        return self.fn(v) if self.params is None else self.fn(self.params, v)

    def as_of_now(self, scene: jax.ShapeDtypeStruct) -> Prior:
        return replaced(self, fn=network_now(self.fn, self.params, scene), params=None)

    def coupling(self, units: Units) -> Array:
        return self.rho * units.curvature
