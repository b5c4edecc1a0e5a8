"""The truncated singular value, or eigenvalue, decomposition."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxconv.core.loops import unit
from jaxconv.core.solution import Solution, direct
from jaxconv.methods.method import Direct, Value
from jaxconv.methods.observation import Observation
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.blur import require_convolution
from jaxconv.operators.solves.damping import filtered
from jaxconv.operators.solves.strategies import (
    Plan,
    penalty_values,
    plan,
    rounding_level,
    truncation_gain,
)
from jaxconv.operators.spectrum import spectrum


@dataclasses.dataclass(frozen=True)
class Truncation(Direct):
    """The truncated SVD (Hansen, 1987): invert the modes whose value reaches a threshold.

    The options are those of `tsvd`.
    """

    name = "tsvd"
    parameter = "threshold"
    takes_weights = False

    strategy: str | None = None
    basis: str = "auto"

    def resolve(self, A: LinearOperator) -> Self:
        chosen = plan(A, "identity", self.strategy, self.basis, direct=True)
        return dataclasses.replace(self, strategy=chosen.strategy, basis=chosen.route)

    def plan(self) -> Plan:
        return Plan(str(self.strategy), 0, self.basis)

    def step(self, observation: Observation, state: None, value: Value) -> Solution:
        A, b = require_convolution(observation.A, self.name), observation.b
        S = spectrum(A, self.basis, half=not jnp.iscomplexobj(b))
        thresholds, floor = value * penalty_values(S, self.plan()), rounding_level(A)
        size = unit(A.gain())  # So that no value's square overflows.

        def gain(values: Array) -> Array:
            return truncation_gain(values / size, thresholds / size, floor / size) / size

        return direct(filtered(A, S, gain, b), self.basis)

    def first_guess(self, observation: Observation) -> Array:
        return 0.03 * observation.A.gain()
