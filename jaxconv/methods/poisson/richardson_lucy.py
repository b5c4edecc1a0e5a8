"""Richardson-Lucy: maximum likelihood for photon counts."""

import dataclasses
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import (
    divide,
    inner,
    keep,
)
from jaxconv.core.errors import InputError
from jaxconv.methods.method import Value, check_numbers
from jaxconv.methods.observation import Observation
from jaxconv.methods.poisson.update import (
    LEAST_FACTOR,
    Counting,
    Update,
    extrapolated,
    nesterov_momentum,
)
from jaxconv.objectives.noise import Poisson


class _State(NamedTuple):
    x: Array
    taken: Array
    # With acceleration: the last x, the last update, and the extrapolation that they suggest.
    before: Array | None = None
    change: Array | None = None
    momentum: Array | None = None


@dataclasses.dataclass(frozen=True)
class RichardsonLucy(Counting):
    """The iteration of Richardson (1972) and Lucy (1974), for the likelihood of photon counts.

    Repeat x ← x · Aᵀ(w b / (Ax + background)) / Aᵀw. Negative data counts as zero.

    Attributes:
        accelerate: True extrapolates as far as the last two updates agree (Biggs and Andrews,
            1997). "nesterov" extrapolates by k / (k + 3) after k steps, up to 0.97.
        background: The mean count without the scene.
        tol: `converged` says whether one more step would move x by less than this, over its spread.
    """

    name = "richardson_lucy"
    default_steps = 2000

    accelerate: bool | Literal["nesterov"] = False
    background: float = 0.0
    tol: float | None = None

    def __post_init__(self) -> None:
        if self.accelerate not in (False, True, "nesterov"):
            raise InputError(f"accelerate is False, True or 'nesterov', not {self.accelerate!r}.")
        check_numbers(self, background="not negative", tol="not negative")

    def prepare(self, observation: Observation, value: Value) -> Update:
        noise = observation.noise if isinstance(observation.noise, Poisson) else None
        if noise is None:
            return Update(observation, self.background, 0, 0)
        least = LEAST_FACTOR * jnp.any(noise.shift > 0).astype(observation.b.dtype)
        return Update(observation, self.background + noise.background, noise.shift, least)

    def init(self, observation: Observation, value: Value) -> _State:
        update, w = observation.prepared, observation.weights
        flux = (update.counts if w is None else w * update.counts).sum()
        x, zero = update.start(divide(flux, update.seen.sum())), jnp.zeros_like(flux)
        state = _State(x, jnp.zeros((), np.int32), x if self.accelerate else None)
        if self.accelerate and self.accelerate != "nesterov":
            return state._replace(change=jnp.zeros_like(x), momentum=zero)
        return state

    def step(self, observation: Observation, state: _State, value: Value) -> _State:
        y, momentum = state.x, state.momentum
        if state.before is not None:
            momentum = nesterov_momentum(state.taken, y.dtype) if momentum is None else momentum
            y = extrapolated(y, state.before, momentum)
        x = observation.prepared(y)
        new = _State(x, state.taken + 1, None if state.before is None else state.x)
        if state.change is None:
            return new
        agreement = divide(inner(x - y, state.change), inner(state.change, state.change))
        momentum = jnp.minimum(keep(agreement > 0, agreement), jnp.ones_like(agreement))
        return new._replace(change=x - y, momentum=momentum)

    def result(self, observation: Observation, state: _State) -> Array:
        return state.x * observation.prepared.unit

    def predicted(self, observation: Observation, state: _State) -> Array:
        return super().predicted(observation, state) + self.background
