"""What the iterations for least squares share. Their parameter is the count of steps."""

import dataclasses
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import epsilon, norm
from jaxconv.core.errors import check_name
from jaxconv.core.loops import safe_norm, unit
from jaxconv.core.solution import Solution
from jaxconv.krylov.conjugate import Linear
from jaxconv.methods.method import Method, State, Value
from jaxconv.methods.observation import Observation
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.layout import channels_first

WithStrategy = TypeVar("WithStrategy", bound=Method)
_DIVERGED = 1e3  # A residual this many times the first ends the steps, long before they overflow.


class System(NamedTuple):
    """The least-squares problem forward(z) ≈ residual, in units in which both are about 1."""

    forward: Linear  # √W A.
    back: Linear  # Its adjoint, or what a strategy or a preconditioner puts in its place.
    residual: Array  # √W (b − A · start).
    scaled: Observation  # With the operator and the weights of `forward`.
    start: Array | None
    explained: Array  # The norm of its image, in the residual's units.
    scale: Array  # What the residual was divided by,
    operator_gain: Array  # and A,
    gain: Array  # and √W A.

    def scene(self, z: Array) -> Array:
        x = z * (self.scale / self.gain)
        return x if self.start is None else x + self.start

    def zeros(self) -> Array:
        return jnp.zeros_like(self.residual, shape=self.scaled.A.input_shape)

    def rounding(self) -> Array:
        """A residual's norm below which the equations are solved."""
        return 8 * epsilon(self.residual) * norm(self.residual)


def system_of(observation: Observation, start: Array | None, strategy: str | None = None) -> System:
    """For the change of x from `start`. "reblur" takes the flipped operator for the adjoint."""
    (gain, scaled), b, w = observation.with_unit_gain(), observation.b, observation.weights
    largest = np.float32(1) if w is None else unit(w)
    scaled = scaled._replace(weights=None if w is None else w / largest)
    blur, weighted = scaled.A.prepare(b.dtype), scaled.weighted
    flipped = scaled.A.reblurring() if strategy == "reblur" else None
    back = scaled.A.prepare_adjoint(b.dtype) if flipped is None else flipped.prepare(b.dtype)
    residual, explained = observation.weighted(b), jnp.zeros_like(gain)
    if start is not None:
        image = observation.weighted(gain * blur(start))
        residual, explained = residual - image, safe_norm(image)
    return System(
        lambda z: weighted(blur(z)),
        lambda r: back(weighted(r)),
        residual / unit(residual),
        scaled,
        start,
        explained / unit(residual),
        unit(residual),
        gain,
        gain * jnp.sqrt(largest),
    )


def with_strategy(
    method: WithStrategy, A: LinearOperator, usual: str = "transpose"
) -> WithStrategy:
    """With its option `strategy` filled in and checked. It is the usual one or "reblur"."""
    strategy = method.options()["strategy"] or usual
    if check_name(f"strategy of {method.name}", strategy, (usual, "reblur")) == "reblur":
        channels_first(A).reblurring()
    return dataclasses.replace(method, strategy=strategy)  # type: ignore[call-arg]


@dataclasses.dataclass(frozen=True)
class LeastSquares(Method):
    """Its state has `residual_norm`, in the units of the `System`, and `change` finds z in it.

    It has converged only once it has solved the equations.
    """

    parameter = "iterations"
    default_steps = 300
    knows_residual = True

    def prepare(self, observation: Observation, value: Value) -> System:
        return system_of(observation, observation.start(), self.options().get("strategy"))

    def is_finished(self, observation: Observation, state: State) -> Array:
        """Once the equations are solved, or the steps diverge."""
        start = norm(observation.prepared.residual)
        return self.has_solved(observation, state) | ~(state.residual_norm < _DIVERGED * start)

    def has_solved(self, observation: Observation, state: State) -> Array:
        return state.residual_norm <= observation.prepared.rounding()

    def postprocess(self, observation: Observation, state: State, found: Solution) -> Solution:
        return dataclasses.replace(found, converged=self.has_solved(observation, state))

    def change(self, observation: Observation, state: State) -> Array:
        """The z that a state stands for."""
        return state.z

    def result(self, observation: Observation, state: State) -> Array:
        return observation.prepared.scene(self.change(observation, state))

    def residual_norm(self, observation: Observation, state: State) -> Array:
        return state.residual_norm * observation.prepared.scale
