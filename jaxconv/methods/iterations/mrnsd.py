"""MRNSD: least squares with x ≥ 0, by steepest descent in log x."""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import divide, epsilon, inner, norm
from jaxconv.core.errors import InputError
from jaxconv.methods.iterations.least_squares import LeastSquares, System, system_of
from jaxconv.methods.iterations.preconditioning import preconditioned, with_options_checked
from jaxconv.methods.method import Value
from jaxconv.methods.observation import Observation
from jaxconv.operators.base import LinearOperator


class _State(NamedTuple):
    z: Array  # All of x, in the system's units.
    residual: Array
    residual_norm: Array


@dataclasses.dataclass(frozen=True)
class MRNSD(LeastSquares):
    """Modified residual norm steepest descent (Nagy and Strakoš, 2000).

    Repeat x ← x + τ · x · AᴴW (b − Ax).
    τ is the length that lowers the residual most, or the shorter one at which a sample reaches
    zero. It starts from the constant that fits best. Source: `IRmrnsd` of IR Tools (Gazzola, Hansen
    and Nagy).

    Attributes:
        strategy: "reblur" puts a convolution's flipped operator in the place of the transpose.
        preconditioner: The α of a fast filter, as in `cgls`. τ then lowers the filtered residual.
    """

    name = "mrnsd"
    default_steps = 1000
    takes_floor = True  # It is zero, and always there.
    always_positive = True

    strategy: str | None = None
    preconditioner: float | None = None

    def resolve(self, A: LinearOperator) -> Self:
        if isinstance(self.preconditioner, LinearOperator):
            raise InputError("An operator would not keep x ≥ 0. Give mrnsd a filter's α instead.")
        return with_options_checked(self, A)

    def prepare(self, observation: Observation, value: Value) -> System:
        return preconditioned(system_of(observation, None, self.strategy), self.preconditioner)

    def init(self, observation: Observation, value: Value) -> _State:
        system: System = observation.prepared
        if observation.x0 is None:
            ones = system.zeros() + 1
            flat = system.forward(ones)
            level = divide(inner(flat, system.residual), inner(flat, flat))
            z = ones * jnp.maximum(level, epsilon(ones) ** 0.5 * norm(system.residual) / norm(ones))
        else:
            z = observation.x0 / (system.scale / system.gain)
        r = system.residual - system.forward(z)
        return _State(z, r, norm(r))

    def step(self, observation: Observation, state: _State, value: Value) -> _State:
        system: System = observation.prepared
        descent = system.back(state.residual)
        image = system.forward(state.z * descent)
        slope, bend = inner(image, state.residual), inner(image, image)
        if self.preconditioner is not None:
            slope, bend = (inner(state.z * descent, y) for y in (descent, system.back(image)))
        length = jnp.maximum(divide(slope, bend), 0)
        steepest_fall = jnp.max(-descent, where=state.z > 0, initial=0)
        length = jnp.where(length * steepest_fall > 1, divide(1, steepest_fall), length)
        factor, r = 1 + length * descent, state.residual - length * image
        # The sample that limits the step must end at zero, and not at its rounding.
        z = state.z * jnp.where(factor > 4 * epsilon(r), factor, np.zeros((), r.dtype))
        return _State(z, r, norm(r))
