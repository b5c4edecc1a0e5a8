"""Plug and play by half-quadratic splitting."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape, abs2, as_parameter, check_map, divide, keep, root
from jaxconv.core.errors import InputError
from jaxconv.core.loops import unit
from jaxconv.core.networks import network_now
from jaxconv.methods.method import Method, Value
from jaxconv.methods.observation import Observation
from jaxconv.objectives.framelets import FrameletBands
from jaxconv.objectives.terms import Space
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.layout import channels_first
from jaxconv.operators.solves.equations import NormalEquations, Penalty, as_solution

_FIRST_LEVEL = 0.8  # Of the data's standard deviation. DPIR's 49 of 255 is about that.
_LEAST_LEVEL = 1e-3  # The same. With less noise, the data step would be mostly rounding.
_TOLERANCE, _MOST_CG_STEPS = 1e-4, 200  # Of a data step that is not direct.
# The built-in denoiser: its levels, and its threshold in standard deviations of a band's noise.
_LEVELS, _THRESHOLD, _MARGIN = 2, 3.0, 4


class _State(NamedTuple):
    z: Array
    taken: Array


class _Schedule(NamedTuple):
    levels: Array  # σ for each step, in the units of x.
    couplings: Array  # μ for each step, for this operator,
    A: LinearOperator
    gain: Array  # which is the user's divided by this.


@dataclasses.dataclass(frozen=True)
class HQS(Method):
    """Half-quadratic splitting (Geman and Yang, 1995), with a denoiser that is told each level.

        x = argmin ‖√W (Ax − b)‖² + μ ‖x − z‖²,   z = denoiser(x, σ),   μ = coupling · (λ / σ)²

    λ is the standard deviation of the data's noise, and σ falls to it, over the operator's gain, in
    equal ratios. Source: DPIR (Zhang and others, 2021), whose `get_rho_sigma` makes this schedule.

    Attributes:
        denoiser: `denoiser(x, sigma)`, or with params `denoiser(params, x, sigma)`, written in JAX.
            A Flax NNX or Equinox module will do. By default it shrinks framelet coefficients.
        params: A pytree of arrays, or such a module. They get gradients.
        levels: The σ of each step, in the place of that schedule. They set the count of steps.
        coupling: One number, or one for each step.
        coupling_map: A factor on μ for each sample of x.
    """

    name = "hqs"

    denoiser: Callable[..., Array] | None = None
    params: Any = None
    levels: Any = None
    coupling: Any = 0.23
    coupling_map: Any = None

    def __post_init__(self) -> None:
        if self.denoiser is None and self.params is not None:
            raise InputError("params are for a denoiser of your own. Give one, or leave them out.")
        if self.denoiser is not None and not callable(self.denoiser):
            raise InputError(
                f"The denoiser must be a function, not {type(self.denoiser).__name__}."
            )
        for name in ("levels", "coupling", "coupling_map"):
            if (given := getattr(self, name)) is not None:
                number = as_parameter(given, name, "positive")
                if name != "coupling_map" and np.ndim(number) > 1:
                    raise InputError(f"{name} takes one number for each step. Try coupling_map.")
                # A list stays hashable, as a sweep needs it.
                listed = isinstance(given, list | tuple)
                vars(self)[name] = (
                    tuple(map(float, given)) if listed and np.ndim(number) == 1 else number
                )

    @property
    def default_steps(self) -> int:
        lengths = [len(each) for each in (self.levels, self.coupling) if _is_schedule(each)]
        return min(lengths, default=8 if self.denoiser else 16)

    def resolve(self, A: LinearOperator) -> Self:
        if self.denoiser is None:
            return self
        A = channels_first(A)
        shapes = (tuple(A.input_shape), A.dtype), ((), np.finfo(A.dtype).dtype)
        network = network_now(
            self.denoiser, self.params, *(jax.ShapeDtypeStruct(*s) for s in shapes)
        )
        return dataclasses.replace(self, denoiser=network, params=None)

    def prepare(self, observation: Observation, value: Value) -> _Schedule:
        gain, scaled = observation.with_unit_gain()
        steps, b = observation.most_steps or 0, observation.b
        for name in ("levels", "coupling"):
            if _is_schedule(each := getattr(self, name)) and len(each) != steps:
                raise InputError(f"{name} has {len(each)} entries, but there are {steps} steps.")
        contrast = observation.contrast
        if contrast is None:
            contrast = unit(b) * (root(abs2((b - b.mean()) / unit(b)).mean()) + _LEAST_LEVEL)
        noise = jnp.maximum(value, _LEAST_LEVEL * contrast)
        first = jnp.maximum(_FIRST_LEVEL * contrast, noise)
        levels = noise * (first / noise) ** np.linspace(0, 1, steps)[::-1].astype(noise.dtype)
        if self.levels is not None:
            levels = jnp.broadcast_to(gain * jnp.asarray(self.levels, noise.dtype), (steps,))
        couplings = jnp.asarray(self.coupling, noise.dtype) * (noise / levels) ** 2
        return _Schedule(levels / gain, couplings, scaled.A, gain)

    def init(self, observation: Observation, value: Value) -> _State:
        """x0, or else the data, spread over the scene."""
        (A, b, w), z = observation[:3], observation.x0
        if z is None and tuple(A.input_shape) == b.shape and w is None:
            z = b / observation.prepared.gain
        elif z is None:
            z = observation.spread_data()
        return _State(z, jnp.zeros((), np.int32))

    def step(self, observation: Observation, state: _State, value: Value) -> _State:
        (levels, couplings, A, gain), (b, w) = observation.prepared, observation[1:3]
        sigma, mu = levels[state.taken], couplings[state.taken]
        if self.coupling_map is not None:
            check_map(jnp.asarray(self.coupling_map), "coupling_map", A.input_shape)
            mu = mu * self.coupling_map
        equations = NormalEquations((Penalty(mu, 0),), b.dtype, w, _TOLERANCE, _MOST_CG_STEPS)
        residual = b - A.prepare(b.dtype)(gain * state.z)
        x = state.z + as_solution(A.normal_solver(equations)(residual, None, None)).x / gain
        z = self.denoiser(x, sigma) if self.denoiser else _shrunk(x, sigma, A.scene_axes)
        if jnp.shape(z) != x.shape:
            raise InputError(f"The denoiser must keep the shape {x.shape}, not {jnp.shape(z)}.")
        return _State(z.astype(x.dtype), state.taken + 1)

    def result(self, observation: Observation, state: _State) -> Array:
        return state.z

    def is_finished(self, observation: Observation, state: _State) -> Array:
        return state.taken >= len(observation.prepared.levels)

    def first_guess(self, observation: Observation) -> Array:
        return 0.03 * observation.spread()


def _is_schedule(option: Any) -> bool:
    return isinstance(option, tuple) or np.ndim(option) == 1


def _shrunk(x: Array, sigma: Array, axes: Shape) -> Array:
    """Shrink each framelet coefficient w by the share (threshold / w)², which leaves edges be."""
    widths = [(_MARGIN, _MARGIN) if i in axes else (0, 0) for i in range(x.ndim)]
    frame = FrameletBands(Space.of_scene(x.shape, ["periodic"] * x.ndim, axes), _LEVELS)
    with jax.ensure_compile_time_eval():  # A band's noise is the norm of its filter.
        point = np.zeros([4 * 2**_LEVELS if i in axes else 1 for i in range(x.ndim)], np.float32)
        point[(0,) * x.ndim] = 1
        spreads = [float(np.linalg.norm(band)) for band in frame.derivatives(jnp.asarray(point))]

    def garrote(band: Array, spread: float) -> Array:
        power, least = abs2(band / sigma), (_THRESHOLD * spread) ** 2
        return band * keep(power > least, 1 - divide(least, keep(power > least, power)))

    *details, coarse = frame.derivatives(jnp.pad(x, widths, "symmetric"))
    cleaned = frame.adjoint([*map(garrote, details, spreads), coarse])
    return cleaned[tuple(slice(low, low + n) for (low, _), n in zip(widths, x.shape, strict=True))]
