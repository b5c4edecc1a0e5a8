"""Nonstationary iterated Tikhonov, with a fast filter in the place of each solve."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import abs2, divide, epsilon, is_traced, norm
from jaxconv.core.errors import InputError
from jaxconv.methods.iterations.least_squares import LeastSquares, System
from jaxconv.methods.method import Value, check_numbers
from jaxconv.methods.observation import Observation
from jaxconv.operators.solves.filtered_inverse import BlurInverse, filtered_inverse

_FIRST_ALPHA = 0.5  # Over the operator's squared gain.
_MODEL_ERROR = 1e-3  # ρ: how far the filter's operator is taken to be from A, relatively.
_NEWTON_STEPS = 8  # For α, from the last one.


class _State(NamedTuple):
    z: Array
    residual: Array
    residual_norm: Array
    alpha: Array  # For the next step.
    broke_down: Array


@dataclasses.dataclass(frozen=True)
class IteratedTikhonov(LeastSquares):
    """Nonstationary iterated Tikhonov (Hanke and Groetsch, 1998).

    Repeat x ← x + Cᴴ(CCᴴ + αI)⁻¹ (b − Ax), with a falling α and a fast approximation C of A.

    For a convolution the step is one filtering under the operator's own boundary. Given the noise's
    level, and no `alpha`, each α is the one at which the step would leave the share
    max(decay, 2ρ + (1 + ρ) δ / ‖r‖) of the residual r, where δ is the noise's norm and ρ = 0.001
    (Donatelli and Hanke, 2013). A step that raises the residual is not taken, and ends the solve.

    Attributes:
        alpha: The first α, of a geometric sequence. By default half of ‖A‖².
        decay: The ratio of that sequence.
    """

    name = "iterated_tikhonov"
    default_steps = 50

    alpha: float | None = None
    decay: float = 0.7

    def __post_init__(self) -> None:
        check_numbers(self, alpha="positive", decay="positive")
        if not is_traced(self.decay) and self.decay > 1:
            raise InputError(f"decay must be at most 1, not {self.decay}.")

    def prepare(self, observation: Observation, value: Value) -> System:
        """Its `back` is the filter, before α is set."""
        system = super().prepare(observation, value)
        inverse: Any = filtered_inverse(system.scaled.A, observation.b.dtype)
        return system._replace(back=inverse)

    def init(self, observation: Observation, value: Value) -> _State:
        system: System = observation.prepared
        r, gain = system.residual, system.operator_gain
        usual = _FIRST_ALPHA * system.scaled.A.gain() ** 2
        alpha = jnp.asarray(usual if self.alpha is None else self.alpha / gain / gain, gain.dtype)
        return _State(system.zeros(), r, norm(r), alpha, jnp.zeros((), bool))

    def step(self, observation: Observation, state: _State, value: Value) -> _State:
        system, inverse = observation.prepared, observation.prepared.back
        r, alpha = system.scaled.weighted(state.residual), state.alpha
        adapts = self.alpha is None and observation.noise_std is not None
        if adapts and isinstance(inverse, BlurInverse):
            noise = observation.noise_std / system.scale * jnp.sqrt(observation.samples())
            share = 2 * _MODEL_ERROR + (1 + _MODEL_ERROR) * divide(noise, state.residual_norm)
            share = jnp.clip(share, self.decay, 1 - _MODEL_ERROR)
            alpha = _alpha_that_leaves(share, inverse.energies(r), abs2(inverse.values), alpha)
        z = state.z + inverse.at(alpha)(r)
        r = system.residual - system.forward(z)
        new = _State(z, r, norm(r), self.decay * alpha, jnp.zeros((), bool))
        old = state._replace(broke_down=jnp.ones((), bool))
        return lax.cond(new.residual_norm <= state.residual_norm, lambda: new, lambda: old)

    def is_finished(self, observation: Observation, state: _State) -> Array:
        return self.has_solved(observation, state) | state.broke_down


def _alpha_that_leaves(share: Array, energies: Array, powers: Array, alpha: Array) -> Array:
    """Solve Σ energies · (α / (powers + α))² = share² · Σ energies, by Newton's method in log α."""
    least = epsilon(alpha) * powers.max()

    def newton(_: int, alpha: Array) -> Array:
        left = alpha / (powers + alpha)
        total, slope = (energies * left**2).sum(), (2 * energies * left**2 * (1 - left)).sum()
        excess = jnp.log(divide(total, energies.sum()) / share**2 + epsilon(alpha))
        return jnp.maximum(alpha * jnp.exp(jnp.clip(-excess * divide(total, slope), -2, 2)), least)

    return lax.fori_loop(0, _NEWTON_STEPS, newton, alpha)
