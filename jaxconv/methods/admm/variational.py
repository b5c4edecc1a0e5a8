"""The methods that minimise a data term plus priors, by ADMM."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape, as_parameter, shared_size
from jaxconv.methods.admm.splitting import Splitting, State
from jaxconv.methods.base import Converging, Reach
from jaxconv.methods.observation import Observation
from jaxconv.objectives.colour import InColour
from jaxconv.objectives.framelets import Framelet
from jaxconv.objectives.generalised_variation import TGV
from jaxconv.objectives.priors import NonNegative, Prior
from jaxconv.objectives.roughness import TV, Hessian
from jaxconv.objectives.terms import Space
from jaxconv.operators.base import LinearOperator

# Total variation at λ smooths about as far as a gradient penalty this many times as heavy, and an
# edge can carry a cut's influence a few samples further. Tiles then match the whole to 1e-6.
_REACH_FACTOR = 20
_REACH_MARGIN = 4
# Only the prior holds the scene beyond the frame in place. Below this λ over the contrast, that
# takes the longer warm-up.
_WEAK_PRIOR, _WARM_UP, _LONG_WARM_UP = 1.5e-4, 60, 160


class _Progress(NamedTuple):
    variables: State
    data_rho: Array  # That they were made with.


@dataclasses.dataclass(frozen=True)
class Variational(Converging):
    """Minimise Σ w · noise.loss(Ax, b) + Σ priors(λ), under any noise model.

    Attributes:
        nonnegative: Whether to add x ≥ 0.
    """

    likelihood = "any"
    takes_floor = True
    takes_weight_map = True
    # One λ serves dark and bright parts, while a scene's contrast grows with its noise. These
    # weights make λ act as it would on values whose noise is even, such as a picture's stored ones.
    variance_power = 0.5
    lam_factor: ClassVar[float] = 1.0  # What its best λ is to that of total variation.

    nonnegative: bool = False

    def priors(self, lam: Any) -> Sequence[Prior]:
        """The priors, without any constraint."""
        raise NotImplementedError

    def check_observation(self, observation: Observation) -> None:
        super().check_observation(observation)
        if self.nonnegative:
            NonNegative().check(observation.b)

    def prepare(self, observation: Observation, value: Any) -> Splitting:
        floor = 0.0 if observation.floor is None and self.nonnegative else observation.floor
        constraints = [] if floor is None else [NonNegative(floor)]
        return Splitting(observation, [*self.priors(value), *constraints])

    def init(self, observation: Observation, value: Any) -> _Progress:
        admm: Splitting = observation.prepared
        return _Progress(admm.start(observation.x0), admm.usual_rho)

    def step(self, observation: Observation, state: _Progress, value: Any) -> _Progress:
        admm: Splitting = observation.prepared
        return _Progress(admm.step(state.variables), admm.data_rho)

    def result(self, observation: Observation, state: _Progress) -> Array:
        return observation.prepared.solution(state.variables)[0]

    def blurred(self, observation: Observation, state: _Progress) -> Array:
        """It is that of x before any constraint was enforced exactly."""
        return observation.prepared.solution(state.variables)[1]

    def residual_norm(self, observation: Observation, state: _Progress) -> Array:
        background = observation.b - observation.likelihood().signal(observation.b)
        return observation.residual_norm(self.blurred(observation, state) + background)

    def objective(self, observation: Observation, state: _Progress, value: Any) -> Array:
        """It leaves out a prior, such as a denoiser, that is known only by its proximal map."""
        x, blurred = observation.prepared.solution(state.variables)
        try:
            total = observation.likelihood().value(blurred, observation.b, observation.weights)
        except NotImplementedError:
            total = jnp.zeros((), x.real.dtype)
        space = Space.of_scene(x.shape, observation.A.boundary, observation.A.scene_axes)
        return sum((prior.cost(x, space) for prior in observation.prepared.priors), total)

    def distance(self, observation: Observation, after: _Progress, before: _Progress) -> Array:
        admm: Splitting = observation.prepared
        moved = admm.moved(after.variables, before.variables)
        return moved / jnp.maximum(admm.size, np.finfo(moved.dtype).tiny ** 0.5)

    def resume(self, observation: Observation, state: _Progress) -> _Progress:
        admm: Splitting = observation.prepared
        return _Progress(admm.adopt(*state), admm.data_rho)

    def warm_up_steps(self, value: Any, contrast: Any) -> Array:
        return jnp.where(jnp.mean(value) > _WEAK_PRIOR * contrast, _WARM_UP, _LONG_WARM_UP)

    def first_guess(self, observation: Observation) -> Any:
        noise, b = observation.likelihood(), observation.b
        slope = b.std() / jnp.maximum(noise.variance(b).mean(), np.finfo(b.dtype).tiny)
        return 5e-3 * self.lam_factor * slope * observation.A.gain()

    def longest_scene(self, length: int) -> int:
        return shared_size(length)

    def reach(self, value: float) -> Reach | None:
        return Reach(_REACH_FACTOR * value, 1, _REACH_MARGIN)


@dataclasses.dataclass(frozen=True)
class TotalVariation(Variational):
    """Penalise λ · Σ|∇x|."""

    name = "tv"

    def priors(self, lam: Any) -> Sequence[Prior]:
        return [TV(lam)]

    def arrays(self, ndim: int, steps: int | None = None) -> int:
        return 36


@dataclasses.dataclass(frozen=True)
class TVHessian(Variational):
    """Penalise λ · (Σ|∇x| + hessian_share · Σ|∇²x|).

    Attributes:
        hessian_share: More smooths shading, and less keeps edges sharper.
    """

    name = "tv-hessian"

    hessian_share: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        as_parameter(self.hessian_share, "hessian_share", "not negative", single=True)

    def priors(self, lam: Any) -> Sequence[Prior]:
        return [TV(lam), Hessian(self.hessian_share * lam)]

    def arrays(self, ndim: int, steps: int | None = None) -> int:
        return 26 + 10 * ndim


@dataclasses.dataclass(frozen=True)
class Colour(TVHessian):
    """`tv-hessian` on the colours of a picture together, which are the last batch axis, of 3.

    Attributes:
        chroma: The further weight on the differences between the colours.
    """

    name = "colour"
    joins_colour = True
    lam_factor = 1.5

    chroma: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        as_parameter(self.chroma, "chroma", "not negative", single=True)

    def priors(self, lam: Any) -> Sequence[Prior]:
        return [
            InColour(prior, self.chroma) for prior in (TV(lam), Hessian(self.hessian_share * lam))
        ]

    def couples_planes(self, A: LinearOperator, batch: Shape) -> bool:
        return batch[-1:] == (3,) and len(A.scene_axes) == len(A.input_shape)


@dataclasses.dataclass(frozen=True)
class GeneralisedVariation(Variational):
    """Penalise `priors.TGV(λ, ratio)`."""

    name = "tgv"
    lam_factor = 1.5

    ratio: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(ratio=TGV(0, self.ratio).ratio)

    def priors(self, lam: Any) -> Sequence[Prior]:
        return [TGV(lam, self.ratio)]

    def arrays(self, ndim: int, steps: int | None = None) -> int:
        return 30 + 20 * ndim


@dataclasses.dataclass(frozen=True)
class Framelets(Variational):
    """Penalise `priors.Framelet(λ, levels)`."""

    name = "framelet"

    levels: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        Framelet(0, self.levels)

    def priors(self, lam: Any) -> Sequence[Prior]:
        return [Framelet(lam, self.levels)]

    def arrays(self, ndim: int, steps: int | None = None) -> int:
        return 24 + 4 * self.levels * 3**ndim
