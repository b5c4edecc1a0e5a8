"""CGLS: conjugate gradients on the normal equations, stopped early."""

import dataclasses
from typing import NamedTuple, Self

from jax import Array

from jaxconv.core.arrays import divide, epsilon, inner, norm
from jaxconv.methods.iterations.least_squares import LeastSquares, System
from jaxconv.methods.iterations.preconditioning import preconditioned, with_options_checked
from jaxconv.methods.method import Value
from jaxconv.methods.observation import Observation
from jaxconv.operators.base import LinearOperator


class _State(NamedTuple):
    z: Array
    residual: Array
    direction: Array
    # The squared norm of the normal equations' residual. With a preconditioner, of the direction's
    # image.
    energy: Array
    rounding: Array  # Below this energy the gradient is rounding, and further steps could diverge.
    residual_norm: Array
    image: Array | None = None  # With a preconditioner: of the direction.


@dataclasses.dataclass(frozen=True)
class CGLS(LeastSquares):
    """Conjugate gradients for least squares (Hestenes and Stiefel, 1952).

    It finds the least ‖√W (Ax − b)‖ over the Krylov space of AᴴWA and AᴴWb.
    With a preconditioner each direction is made conjugate to the last by its image under A. That is
    the same iteration where the filter is symmetric, and still lowers the residual where it is not.

    The options are those of `cgls`.
    """

    name = "cgls"

    strategy: str | None = None
    preconditioner: float | LinearOperator | None = None

    def resolve(self, A: LinearOperator) -> Self:
        return with_options_checked(self, A)

    def prepare(self, observation: Observation, value: Value) -> System:
        return preconditioned(super().prepare(observation, value), self.preconditioner)

    def init(self, observation: Observation, value: Value) -> _State:
        system: System = observation.prepared
        r = system.residual
        gradient = system.back(r)
        if self.preconditioner is not None:
            image = system.forward(gradient)
            energy = inner(image, image).real
            floor = (2 * epsilon(r)) ** 2 * energy
            return _State(system.zeros(), r, gradient, energy, floor, norm(r), image)
        floor = (2 * epsilon(r) * system.scaled.A.gain() * norm(r)) ** 2
        energy = inner(gradient, gradient).real
        return _State(system.zeros(), r, gradient, energy, floor, norm(r))

    def step(self, observation: Observation, state: _State, value: Value) -> _State:
        system: System = observation.prepared
        if state.image is None:
            image = system.forward(state.direction)
            length = divide(state.energy, inner(image, image).real)
        else:
            image, length = state.image, divide(inner(state.image, state.residual), state.energy)
        z, r = state.z + length * state.direction, state.residual - length * image
        gradient = system.back(r)
        if state.image is None:
            energy = inner(gradient, gradient).real
            direction = gradient + divide(energy, state.energy) * state.direction
            return _State(z, r, direction, energy, state.rounding, norm(r))
        new = system.forward(gradient)
        overlap = divide(inner(image, new), state.energy)
        direction, image = gradient - overlap * state.direction, new - overlap * image
        return _State(z, r, direction, inner(image, image).real, state.rounding, norm(r), image)

    def has_solved(self, observation: Observation, state: _State) -> Array:
        return state.energy <= state.rounding
