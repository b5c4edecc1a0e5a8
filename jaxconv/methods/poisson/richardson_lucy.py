"""Richardson-Lucy: maximum likelihood for photon counts."""

import dataclasses
from typing import Any, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    MAX_RECORDED,
    as_count,
    as_float,
    as_parameter,
    below_zero,
    check_finite,
    check_real,
    divide,
    inner,
    keep,
    non_negative,
    norm,
)
from jaxconv.core.errors import InputError
from jaxconv.core.solution import Solution
from jaxconv.methods.base import Reach
from jaxconv.methods.inputs import observe
from jaxconv.methods.observation import Observation
from jaxconv.methods.poisson.update import (
    LEAST_FACTOR,
    Counting,
    Update,
    extrapolated,
    nesterov_momentum,
    refuse_negative,
)
from jaxconv.methods.solving import run_method
from jaxconv.objectives.noise import Poisson
from jaxconv.operators.base import LinearOperator

_REACH = 0.1  # n steps reach about as far as a gradient penalty of this over n.
_ACCELERATED_REACH = 0.8  # With momentum, of this over n².


class _State(NamedTuple):
    x: Array
    misfit: Array  # The residual's norm at the point from which the last step was taken.
    taken: Array
    # With acceleration: the last x, the last update, and the extrapolation that they suggest.
    before: Array | None = None
    change: Array | None = None
    momentum: Array | None = None


@dataclasses.dataclass(frozen=True)
class RichardsonLucy(Counting):
    """Repeat x ← x · Aᵀ(w b / (Ax + background)) / Aᵀw. Negative data counts as zero.

    Attributes:
        accelerate: True extrapolates as far as the last two updates agree (Biggs and Andrews,
            1997). "nesterov" extrapolates by k / (k + 3) after k steps, up to 0.97.
        background: The mean count without the scene.
    """

    name = "richardson_lucy"
    default_rule = "twin"
    default_steps = 2000

    accelerate: bool | Literal["nesterov"] = False
    background: float = 0.0
    _tol: Any = 1e-4

    def __post_init__(self) -> None:
        if self.accelerate not in (False, True, "nesterov"):
            raise InputError(f"accelerate is False, True or 'nesterov', not {self.accelerate!r}.")
        level = as_parameter(self.background, "background", "not negative", single=True)
        vars(self).update(background=level)

    def in_units(self, scale: float) -> Self:
        return dataclasses.replace(self, background=self.background / scale)

    def prepare(self, observation: Observation, value: Any) -> Update:
        noise = observation.noise if isinstance(observation.noise, Poisson) else None
        if noise is None:
            return Update(observation, self.background, 0, 0)
        least = LEAST_FACTOR * jnp.any(noise.shift > 0).astype(observation.b.dtype)
        return Update(observation, self.background + noise.background, noise.shift, least)

    def init(self, observation: Observation, value: Any) -> _State:
        update, w = observation.prepared, observation.weights
        flux = (update.counts if w is None else w * update.counts).sum()
        x, zero = update.start(divide(flux, update.seen.sum())), jnp.zeros_like(flux)
        state = _State(x, zero, jnp.zeros((), np.int32), x if self.accelerate else None)
        if self.accelerate and self.accelerate != "nesterov":
            return state._replace(change=jnp.zeros_like(x), momentum=zero)
        return state

    def step(self, observation: Observation, state: _State, value: Any) -> _State:
        y, momentum = state.x, state.momentum
        if state.before is not None:
            momentum = nesterov_momentum(state.taken, y.dtype) if momentum is None else momentum
            y = extrapolated(y, state.before, momentum)
        x, misfit = observation.prepared(y)
        new = _State(x, misfit, state.taken + 1, None if state.before is None else state.x)
        if state.change is None:
            return new
        agreement = divide(inner(x - y, state.change), inner(state.change, state.change))
        momentum = jnp.minimum(keep(agreement > 0, agreement), jnp.ones_like(agreement))
        return new._replace(change=x - y, momentum=momentum)

    def result(self, observation: Observation, state: _State) -> Array:
        return state.x * observation.prepared.scale

    def with_background(self, blurred: Array) -> Array:
        return blurred + self.background

    def logged_residual(self, observation: Observation, state: _State) -> Array:
        return state.misfit * observation.prepared.scale

    def conclude(self, observation: Observation, state: _State, found: Solution) -> Solution:
        """One more update shows the last residual, and whether x would still change."""
        update, logged = observation.prepared, jnp.asarray(found.residuals)
        x, misfit = update(state.x)
        before_stop = np.arange(len(logged), dtype=np.int32) < state.taken
        residuals = jnp.where(before_stop, jnp.roll(logged, -1), misfit * update.scale)
        converged = norm(x - state.x) <= self._tol * norm(state.x)
        return dataclasses.replace(found, converged=converged, residuals=residuals)

    def reach(self, value: float) -> Reach:
        steps = max(value, 1)
        return Reach(_ACCELERATED_REACH / steps**2 if self.accelerate else _REACH / steps, 1)


def richardson_lucy(
    A: LinearOperator,
    b: ArrayLike,
    iterations: int = 30,
    *,
    background: ArrayLike = 0.0,
    accelerate: bool | Literal["nesterov"] = False,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    tol: ArrayLike = 1e-4,
    stop_at: ArrayLike | None = None,
) -> Solution:
    """Repeat x ← x · Aᵀ(w b / (Ax + background)) / Aᵀw, from a flat start.

    Dividing by Aᵀw keeps the edges and the flux right. Gradients go through the steps.

    Args:
        A: Any operator with no negative entry.
        b: The counts. Leading axes are a batch.
        iterations: The steps to take.
        background: The mean count without the scene: one number, or one for each sample.
        accelerate: Extrapolate between steps (Biggs and Andrews, 1997), which needs several times
            fewer of them. "nesterov" takes Nesterov's schedule, which is the same for any data.
        mask: True at samples to ignore. NaN samples join it, with a warning.
        weights: The w of each sample.
        x0: Where to start.
        tol: `converged` says whether one more step would change x by less than this, relatively.
        stop_at: A step at which to stop sooner. Unlike `iterations`, it may be traced.

    Returns:
        A `Solution`, whose residuals are those of the points at which steps were taken.

    >>> A = jc.Convolution([0.25, 0.5, 0.25], (5,), "zero")
    >>> print(jc.richardson_lucy(A, [0, 2, 4, 2, 0], 200, accelerate=True).x.round(1))
    [0. 0. 8. 0. 0.]
    """
    data = observe(A, b, mask, weights)
    refuse_negative(A)
    check_real(data.b, "Richardson-Lucy")
    sky = data.like_b(background, "background") if np.ndim(background) else as_float(background)
    check_finite(sky, "background", "Give the mean count without the scene.")
    observation = data.observation(x0=x0)._replace(noise=Poisson(sky))
    for name, value in {"b": data.b, "background": sky, "x0": observation.x0}.items():
        if (low := below_zero(value)) is not None:
            raise InputError(
                f"{name} has negative values, down to {low:.3g}, but Richardson-Lucy models "
                "counts. Clip them, add back any subtracted background, or use total_variation."
            )
    method = RichardsonLucy(accelerate, _tol=non_negative(tol, "tol", data.b))
    count = as_count(iterations, "iterations", MAX_RECORDED)
    return data.finish(run_method(method, observation, stop_at, count))
