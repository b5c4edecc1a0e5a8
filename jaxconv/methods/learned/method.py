"""The method `learned`, whose steps are the stages that the network was trained through."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
from jax import Array

from jaxconv.core.arrays import Shape, check_real, shared_size
from jaxconv.core.errors import InputError
from jaxconv.core.solution import Solution
from jaxconv.kernels.native import library
from jaxconv.methods.base import Method, Reach
from jaxconv.methods.learned import evidence
from jaxconv.methods.learned.data_steps import GAP, longest_scene
from jaxconv.methods.learned.stages import State
from jaxconv.methods.observation import Observation
from jaxconv.methods.solving import run_method
from jaxconv.objectives.learned import Learned
from jaxconv.objectives.learned_network import STAGES
from jaxconv.objectives.priors import NonNegative, Prior
from jaxconv.operators.base import LinearOperator

_REACH_MARGIN = 24  # What the network sees of a cut, beyond what the data steps carry.
_FIXED_STAGES = f"Learned takes {STAGES} fixed stages. Leave out x0 and iterations."


@dataclasses.dataclass(frozen=True)
class LearnedMethod(Method):
    """The prior `Learned`, for photographs. Its λ is the noise's standard deviation.

    Attributes:
        nonnegative: Whether to clip each stage's result at zero.
        correlated: Whether to allow for a camera's noise, JPEG and an inexact PSF.
        colour: Whether the last batch axis holds red, green and blue.
    """

    name = "learned"
    default_rule = "noise_level"
    default_steps = STAGES
    has_fixed_steps = True
    likelihood = "any"
    takes_floor = True
    joins_colour = True
    variance_power = 1.0
    block = 2  # The network works on blocks of 2×2.

    nonnegative: bool = False
    correlated: bool = False
    colour: bool = False

    def resolve(self, A: LinearOperator) -> Self:
        scene = tuple(A.input_shape)
        if len(scene) != 2 and not (len(scene) == 3 and scene[0] == 3 and self._in_colour(A)):
            raise InputError(
                f"Learned restores pictures, with two blurred axes, but x has the shape {scene}. "
                "Use tv-hessian, or for an x of shape (3, rows, columns) give colour=True."
            )
        return self

    def _in_colour(self, A: LinearOperator) -> bool:
        return self.colour or len(A.scene_axes) < len(A.input_shape)

    def check_observation(self, observation: Observation) -> None:
        A, b = observation.A, observation.b
        check_real(b, "The learned prior")
        if observation.x0 is not None:
            raise InputError(_FIXED_STAGES)
        if self.colour and len(A.input_shape) == 2 and b.shape[: -len(A.shape)][-1:] != (3,):
            raise InputError(
                f"colour=True needs red, green and blue on the last batch axis, but b has the "
                f"shape {b.shape}. Put the colours first, or give Convolution axes=(0, 1)."
            )

    def couples_planes(self, A: LinearOperator, batch: Shape) -> bool:
        return self.colour and len(A.input_shape) == 2

    def prepare(self, observation: Observation, value: Any) -> evidence.Prepared:
        colour = len(observation.A.input_shape) == 3
        prior = Learned(value, colour, self.correlated, observation.contrast)
        floor = 0.0 if observation.floor is None and self.nonnegative else observation.floor
        return evidence.prepare(observation, prior, [] if floor is None else [NonNegative(floor)])

    def init(self, observation: Observation, value: Any) -> State:
        return observation.prepared.stages.start()

    def step(self, observation: Observation, state: State, value: Any) -> State:
        return observation.prepared.stages.advance(state)

    def result(self, observation: Observation, state: State) -> Array:
        return observation.prepared.scene(state.scene)

    def first_guess(self, observation: Observation) -> Any:
        return 0.03 * observation.b.std()

    def longest_scene(self, length: int) -> int:
        return longest_scene(shared_size(longest_scene(length) + GAP) - GAP)

    def arrays(self, ndim: int, steps: int | None = None) -> int:
        """For one plane. The native network, in float32, keeps its features in the cache."""
        return 50 if library.is_in_use() and not jax.enable_x64.value else 150

    def reach(self, value: float) -> Reach | None:
        return Reach(100 * value**2, 1, _REACH_MARGIN)


@dataclasses.dataclass(frozen=True)
class _GivenPriors(LearnedMethod):
    """Its value is the prior itself, and the constraints."""

    def prepare(self, observation: Observation, value: Any) -> evidence.Prepared:
        return evidence.prepare(observation, *value)


def minimize_learned(
    observation: Observation, priors: Sequence[Prior], iterations: int | None
) -> Solution:
    """`minimize`, for priors among which is `Learned`."""
    learned = next(prior for prior in priors if isinstance(prior, Learned))
    constraints = [prior for prior in priors if isinstance(prior, NonNegative)]
    others = [type(prior).__name__ for prior in priors if not isinstance(prior, NonNegative)]
    others.remove(type(learned).__name__)
    if others:
        raise InputError(f"Learned is a whole prior. Leave out {others[0]}.")
    if iterations is not None:
        raise InputError(_FIXED_STAGES)
    return run_method(_GivenPriors(colour=learned.colour), observation, (learned, constraints))
