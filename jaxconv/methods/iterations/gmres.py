"""GMRES: the least residual over a Krylov space of A itself, stopped early."""

import dataclasses
from typing import Self

from jax import Array

from jaxconv.core.arrays import norm
from jaxconv.core.errors import InputError
from jaxconv.core.solution import Solution
from jaxconv.krylov.arnoldi import Arnoldi, arnoldi_solution, arnoldi_start
from jaxconv.methods.iterations.arnoldi import (
    arnoldi_system,
    capacity,
    extended,
    for_square,
    is_full,
)
from jaxconv.methods.iterations.least_squares import LeastSquares, System, with_strategy
from jaxconv.methods.iterations.preconditioning import checked_preconditioner, fast_filter
from jaxconv.methods.method import Value
from jaxconv.methods.observation import Observation
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.layout import channels_first


@dataclasses.dataclass(frozen=True)
class GMRES(LeastSquares):
    """GMRES (Saad and Schultz, 1986): the least ‖√W (Ax − b)‖ over the span of b, Ab, A²b, ….

    The options are those of `gmres`.
    """

    name = "gmres"
    default_steps = 50
    stores_steps = True

    strategy: str | None = None
    preconditioner: float | LinearOperator | None = None

    def resolve(self, A: LinearOperator) -> Self:
        P = checked_preconditioner(self.preconditioner, channels_first(A))
        if P is None:
            return for_square(self, A)
        if isinstance(P, LinearOperator) and self.strategy == "reblur":
            raise InputError("An operator as gmres's preconditioner takes the place of reblurring.")
        if isinstance(P, LinearOperator) and tuple(P.input_shape) != channels_first(A).shape:
            raise InputError(f"gmres's preconditioner must take arrays of b's shape, {A.shape}.")
        return dataclasses.replace(with_strategy(self, A, "plain"), preconditioner=P)

    def prepare(self, observation: Observation, value: Value) -> System:
        if (P := self.preconditioner) is None:
            return arnoldi_system(observation, self.strategy)
        system, dtype = arnoldi_system(observation, "plain"), observation.b.dtype
        inverse = P.prepare(dtype) if isinstance(P, LinearOperator) else fast_filter(system, P)
        return system._replace(back=lambda v: inverse(system.back(v)))

    def init(self, observation: Observation, value: Value) -> Arnoldi:
        return arnoldi_start(observation.prepared.residual, capacity(observation))

    def step(self, observation: Observation, state: Arnoldi, value: Value) -> Arnoldi:
        return extended(observation, state)

    def change(self, observation: Observation, state: Arnoldi) -> Array:
        return observation.prepared.back(arnoldi_solution(state))

    def is_finished(self, observation: Observation, state: Arnoldi) -> Array:
        return self.has_solved(observation, state) | is_full(observation, state)

    def postprocess(self, observation: Observation, state: Arnoldi, found: Solution) -> Solution:
        """A Krylov space may be exhausted with the equations unsolved."""
        system: System = observation.prepared
        left = norm(system.residual - system.forward(self.change(observation, state)))
        return dataclasses.replace(found, converged=left <= 50 * system.rounding())
