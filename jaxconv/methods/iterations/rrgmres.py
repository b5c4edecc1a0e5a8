"""Range-restricted GMRES."""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxconv.core.arrays import EXACT, abs2, inner, norm, root
from jaxconv.krylov.arnoldi import Arnoldi, arnoldi_solution, arnoldi_start
from jaxconv.methods.iterations.arnoldi import (
    arnoldi_system,
    capacity,
    extended,
    for_square,
    is_full,
)
from jaxconv.methods.iterations.least_squares import LeastSquares, System
from jaxconv.methods.method import Value
from jaxconv.methods.observation import Observation
from jaxconv.operators.base import LinearOperator


class _State(NamedTuple):
    space: Arnoldi
    coefficients: Array  # Of b in the space's basis.
    outside: Array  # The rest of b.

    @property
    def rotated(self) -> Array:
        return jnp.matmul(self.space.rotation, self.coefficients, precision=EXACT)

    @property
    def residual_norm(self) -> Array:
        return root(abs2(self.rotated[self.space.size]) + norm(self.outside) ** 2)


@dataclasses.dataclass(frozen=True)
class RRGMRES(LeastSquares):
    """Range-restricted GMRES (Calvetti, Lewis and Reichel, 2000).

    It finds the least ‖√W (Ax − b)‖ over the span of Ab, A²b, …, Aᵏb.
    Unlike GMRES it leaves b itself out, and with it the unblurred noise. Source: `IRrrgmres` of IR
    Tools (Gazzola, Hansen and Nagy).

    Attributes:
        strategy: As in `gmres`.
    """

    name = "rrgmres"
    default_steps = 50
    stores_steps = True

    strategy: str | None = None

    def resolve(self, A: LinearOperator) -> Self:
        return for_square(self, A)

    def prepare(self, observation: Observation, value: Value) -> System:
        return arnoldi_system(observation, self.strategy)

    def init(self, observation: Observation, value: Value) -> _State:
        system = observation.prepared
        b = system.residual.ravel()
        space = arnoldi_start(system.forward(system.back(b)), capacity(observation))
        return _with_last_vector(_State(space, jnp.zeros(len(space.basis), b.dtype), b))

    def step(self, observation: Observation, state: _State, value: Value) -> _State:
        return _with_last_vector(state._replace(space=extended(observation, state.space)))

    def change(self, observation: Observation, state: _State) -> Array:
        return observation.prepared.back(arnoldi_solution(state.space, state.rotated))

    def is_finished(self, observation: Observation, state: _State) -> Array:
        return self.has_solved(observation, state) | is_full(observation, state.space)


def _with_last_vector(state: _State) -> _State:
    last = state.space.basis[state.space.size]
    overlap = inner(last, state.outside)
    coefficients = state.coefficients.at[state.space.size].add(overlap)
    return _State(state.space, coefficients, state.outside - overlap * last)
