"""MRNSD: least squares with x ≥ 0, by steepest descent in log x."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import below_zero, check_real, divide, epsilon, inner, norm
from jaxconv.core.errors import InputError
from jaxconv.methods.iterations.stopped import Reblurrable, System, zeros
from jaxconv.methods.observation import Observation


class _State(NamedTuple):
    z: Array  # All of x, in the system's units.
    residual: Array
    residual_norm: Array


@dataclasses.dataclass(frozen=True)
class MRNSD(Reblurrable):
    """Modified residual norm steepest descent: x ← x + τ · x · AᴴW (b − Ax).

    τ is the length that lowers the residual most, or the shorter one at which a sample reaches
    zero. It starts from the constant that fits best. Source: `IRmrnsd` of IR Tools (Gazzola, Hansen
    and Nagy).
    """

    name = "mrnsd"
    default_steps = 1000
    takes_floor = True  # It is zero, and always there.
    always_positive = True
    expects_points = True

    def check_observation(self, observation: Observation) -> None:
        super().check_observation(observation)
        check_real(observation.b, "mrnsd")
        if (low := below_zero(observation.x0)) is not None:
            raise InputError(f"x0 has negative values, down to {low:.3g}. mrnsd needs x0 ≥ 0.")

    def prepare(self, observation: Observation, value: Any) -> System:
        return super().prepare(observation._replace(x0=None), value)

    def init(self, observation: Observation, value: Any) -> _State:
        system: System = observation.prepared
        if observation.x0 is None:
            ones = zeros(observation) + 1
            flat = system.forward(ones)
            level = divide(inner(flat, system.residual), inner(flat, flat))
            z = ones * jnp.maximum(level, epsilon(ones) ** 0.5 * norm(system.residual) / norm(ones))
        else:
            z = observation.x0 / system.scale
        r = system.residual - system.forward(z)
        return _State(z, r, norm(r))

    def step(self, observation: Observation, state: _State, value: Any) -> _State:
        system: System = observation.prepared
        descent = system.back(state.residual)
        image = system.forward(state.z * descent)
        length = jnp.maximum(divide(inner(image, state.residual), inner(image, image)), 0)
        steepest_fall = jnp.max(-descent, where=state.z > 0, initial=0)
        length = jnp.where(length * steepest_fall > 1, divide(1, steepest_fall), length)
        factor, r = 1 + length * descent, state.residual - length * image
        # The sample that limits the step must end at zero, and not at its rounding.
        z = state.z * jnp.where(factor > 4 * epsilon(r), factor, np.zeros((), r.dtype))
        return _State(z, r, norm(r))

    def result(self, observation: Observation, state: _State) -> Array:
        return state.z * observation.prepared.scale

    def tuned_for(self, observation: Observation) -> tuple[Self, Any]:
        return super().tuned_for(observation)[0], None
