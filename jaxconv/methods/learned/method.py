"""The method `learned`, whose steps are the stages that the network was trained through."""

import dataclasses
from collections.abc import Sequence
from typing import Self

from jax import Array

from jaxconv.core.arrays import check_real
from jaxconv.core.errors import InputError
from jaxconv.methods.learned import evidence
from jaxconv.methods.learned.stages import State
from jaxconv.methods.method import Method, Value
from jaxconv.methods.observation import Observation
from jaxconv.objectives.constraints import NonNegative
from jaxconv.objectives.learned import Learned
from jaxconv.objectives.learned_network import STAGES
from jaxconv.objectives.priors import Prior
from jaxconv.operators.base import LinearOperator

_FIXED_STAGES = f"Learned takes {STAGES} fixed stages. Leave out x0, lam and iterations."


@dataclasses.dataclass(frozen=True)
class LearnedMethod(Method):
    """The prior `Learned`, for photographs. Its λ is the noise's standard deviation.

    It unrolls half-quadratic splitting, as USRNet does (Zhang, Van Gool and Timofte, 2020).

    Attributes:
        nonnegative: Whether to clip each stage's result at zero.
        correlated: Whether to allow for a camera's noise, JPEG and an inexact PSF.
        colour: Whether the last batch axis holds red, green and blue.
    """

    name = "learned"
    default_steps = STAGES
    has_fixed_steps = True
    likelihood = "any"
    takes_floor = True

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

    @property
    def joins_colour(self) -> bool:
        return self.colour

    def _priors(
        self, observation: Observation, value: Value
    ) -> tuple[Learned, Sequence[NonNegative]]:
        colour = len(observation.A.input_shape) == 3
        floor = 0.0 if observation.floor is None and self.nonnegative else observation.floor
        constraints = [] if floor is None else [NonNegative(floor)]
        return Learned(value, colour, self.correlated, observation.contrast), constraints

    def prepare(self, observation: Observation, value: Value) -> evidence.Prepared:
        check_real(observation.b, "The learned prior")
        if observation.x0 is not None:
            raise InputError(_FIXED_STAGES)
        if self.colour and len(observation.A.input_shape) != 3:
            raise InputError(
                "colour=True needs red, green and blue on the last batch axis. Put the colours "
                "first, or give Convolution axes=(0, 1)."
            )
        return evidence.prepare(observation, *self._priors(observation, value))

    def init(self, observation: Observation, value: Value) -> State:
        return observation.prepared.stages.start()

    def step(self, observation: Observation, state: State, value: Value) -> State:
        return observation.prepared.stages.advance(state)

    def result(self, observation: Observation, state: State) -> Array:
        return observation.prepared.scene(state.scene)

    def first_guess(self, observation: Observation) -> Array:
        return 0.03 * observation.spread()


@dataclasses.dataclass(frozen=True)
class LearnedPrior(LearnedMethod):
    """The method of `minimize` for priors among which is `Learned`, which has its own level."""

    parameter = ""
    needs_value = False

    prior: Learned | None = None
    constraints: tuple[NonNegative, ...] = ()

    @classmethod
    def of(cls, priors: Sequence[Prior]) -> Self:
        learned = next(prior for prior in priors if isinstance(prior, Learned))
        constraints = tuple(prior for prior in priors if isinstance(prior, NonNegative))
        others = [type(prior).__name__ for prior in priors if not isinstance(prior, NonNegative)]
        others.remove(type(learned).__name__)
        if others:
            raise InputError(f"Learned is a whole prior. Leave out {others[0]}.")
        return cls(colour=learned.colour, prior=learned, constraints=constraints)

    def _priors(
        self, observation: Observation, value: Value
    ) -> tuple[Learned, Sequence[NonNegative]]:
        if value is not None or observation.most_steps != STAGES:
            raise InputError(_FIXED_STAGES)
        return self.prior, self.constraints  # type: ignore[return-value]
