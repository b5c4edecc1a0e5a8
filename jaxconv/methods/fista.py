"""FISTA: accelerated proximal gradient steps, with orthogonal wavelets."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import norm
from jaxconv.core.loops import unit
from jaxconv.krylov.conjugate import Linear
from jaxconv.methods.iterations.step_size import step_size
from jaxconv.methods.method import Method, Value, check_numbers
from jaxconv.methods.observation import Observation
from jaxconv.objectives.wavelets import Wavelet


class _Problem(NamedTuple):
    """In units in which the data has a peak of 1, and the operator a gain of 1."""

    blur: Linear
    back: Linear  # AᴴW.
    b: Array
    scaled: Observation
    data_unit: Array
    pedestal: Array  # It is taken from x, in the user's units.
    unit: Array  # Of x.
    lam: Array


class _State(NamedTuple):
    x: Array
    ahead: Array  # The point from which the next step is taken.
    residuals: tuple[Array, Array]  # Ax − b at those two.
    t: Array
    step_size: Array


@dataclasses.dataclass(frozen=True)
class FISTA(Method):
    """FISTA (Beck and Teboulle, 2009): minimise ½‖√W (Ax − b)‖² + `priors.Wavelet(λ)`.

        x⁺ = shrink(y − ω AᴴW (Ay − b), ω λ),  t⁺ = (1 + √(1 + 4t²)) / 2,
        y⁺ = x⁺ + (t − 1) / t⁺ · (x⁺ − x),     with ω = 1 / ‖AᴴWA‖.

    `minimize` reaches the same minimum, with any noise model and in fewer steps. Source: PyLops'
    `FISTA`.

    Attributes:
        tol: Stop when a step moves x by less than this, relative to its spread: 1e-4 by default.
            With 0 every step is taken, and gradients go through the steps.
        wavelet: An orthogonal wavelet of PyWavelets.
        levels: How many times the scene is halved.
    """

    name = "fista"
    takes_weight_map = True
    converges = True
    default_steps = 1000

    tol: float | None = dataclasses.field(default=None, kw_only=True)
    wavelet: str = "db4"
    levels: int = 4

    def __post_init__(self) -> None:
        check_numbers(self, tol="not negative")
        self._prior(0)

    def _prior(self, lam: Value) -> Wavelet:
        return Wavelet(lam, self.wavelet, self.levels)

    def prepare(self, observation: Observation, value: Value) -> _Problem:
        pedestal, _, observation = observation.without_pedestal()
        gain, scaled = observation.with_unit_gain()
        A, b, w = scaled[:3]
        blur, back, scale = A.prepare(b.dtype), A.prepare_adjoint(b.dtype), unit(b)

        def weighted_back(y: Array) -> Array:
            return back(y if w is None else w * y)

        return _Problem(
            blur,
            weighted_back,
            b / scale,
            scaled,
            scale,
            pedestal,
            scale / gain,
            value / scale / gain,
        )

    def init(self, observation: Observation, value: Value) -> _State:
        blur, back, b, scaled, *_, x_unit, _ = observation.prepared
        x = super().init(scaled._replace(A=observation.A), value) / x_unit
        size, residual = step_size(scaled, lambda x: back(blur(x))), blur(x) - b
        return _State(x, x, (residual, residual), jnp.ones_like(size), size)

    def step(self, observation: Observation, state: _State, value: Value) -> _State:
        blur, back, b, *_, lam = observation.prepared
        t, size, (last, ahead) = lax.stop_gradient(state.t), state.step_size, state.residuals
        size = size if observation.unrolled else lax.stop_gradient(size)
        descended = state.ahead - size * back(ahead)
        x = self._prior(lam).shrink(descended, observation.A.scene_axes, size)
        following, residual = (1 + jnp.sqrt(1 + 4 * t**2)) / 2, blur(x) - b
        momentum = (t - 1) / following
        residuals = residual, residual + momentum * (residual - last)
        return _State(x, x + momentum * (x - state.x), residuals, following, size)

    def result(self, observation: Observation, state: _State) -> Array:
        return state.x * observation.prepared.unit + observation.prepared.pedestal

    def predicted(self, observation: Observation, state: _State) -> Array:
        return observation.b + state.residuals[0] * observation.prepared.data_unit

    def residual_norm(self, observation: Observation, state: _State) -> Array:
        return norm(observation.weighted(state.residuals[0])) * observation.prepared.data_unit

    def objective(self, observation: Observation, state: _State, value: Value) -> Array:
        penalty = self._prior(value).matching(observation.A).value(self.result(observation, state))
        return super().objective(observation, state, value) + penalty

    def first_guess(self, observation: Observation) -> Array:
        return 5e-3 * observation.spread() * observation.A.gain()
