"""Landweber's iteration: gradient descent on the least squares, with a fixed step."""

import dataclasses
from typing import NamedTuple, Self

from jax import Array

from jaxconv.core.arrays import norm
from jaxconv.methods.iterations.least_squares import LeastSquares, System
from jaxconv.methods.iterations.preconditioning import preconditioned, with_options_checked
from jaxconv.methods.iterations.step_size import step_size
from jaxconv.methods.method import Value, check_numbers
from jaxconv.methods.observation import Observation
from jaxconv.operators.base import LinearOperator


class _State(NamedTuple):
    z: Array
    residual: Array
    residual_norm: Array
    step_size: Array


@dataclasses.dataclass(frozen=True)
class Landweber(LeastSquares):
    """Landweber's iteration (1951): repeat x ← x + ω AᴴW (b − Ax).

    Source: `landweber` of AIR Tools (Hansen and others).

    Attributes:
        strategy: "reblur" puts a convolution's flipped operator in the place of the transpose.
        step_size: ω. By default 1 / ‖AᴴWA‖. Past twice that, the steps diverge.
        preconditioner: As in `cgls` (Piana and Bertero, 1997).
    """

    name = "landweber"
    default_steps = 2000

    strategy: str | None = None
    step_size: float | None = None
    preconditioner: float | LinearOperator | None = None

    def __post_init__(self) -> None:
        check_numbers(self, step_size="positive")

    def resolve(self, A: LinearOperator) -> Self:
        return with_options_checked(self, A)

    def prepare(self, observation: Observation, value: Value) -> System:
        return preconditioned(super().prepare(observation, value), self.preconditioner)

    def init(self, observation: Observation, value: Value) -> _State:
        system: System = observation.prepared
        r, P = system.residual, self.preconditioner
        if self.step_size is None:
            size = step_size(system.scaled, lambda z: system.back(system.forward(z)), P is None)
        else:
            is_filter = P is not None and not isinstance(P, LinearOperator)
            gain = system.gain / system.operator_gain if is_filter else system.gain
            size = self.step_size * gain * gain
        return _State(system.zeros(), r, norm(r), size)

    def step(self, observation: Observation, state: _State, value: Value) -> _State:
        system: System = observation.prepared
        z = state.z + state.step_size * system.back(state.residual)
        r = system.residual - system.forward(z)
        return _State(z, r, norm(r), state.step_size)
