"""The methods that minimise a data term plus priors, by ADMM."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.methods.admm.splitting import Splitting, State
from jaxconv.methods.method import Method, Value, check_numbers
from jaxconv.methods.observation import Observation
from jaxconv.objectives.colour import InColour
from jaxconv.objectives.constraints import NonNegative
from jaxconv.objectives.framelets import Framelet
from jaxconv.objectives.generalised_variation import TGV
from jaxconv.objectives.priors import Prior
from jaxconv.objectives.roughness import TV, Hessian, as_spacing

# Only the prior holds the scene beyond the frame in place. Below this λ over the contrast, that
# takes the longer warm-up.
_WEAK_PRIOR, _WARM_UP, _LONG_WARM_UP = 1.5e-4, 60, 160
_DENOISER_STEPS = 30  # The default count, where there is no limit to stop at.


class _Progress(NamedTuple):
    variables: State
    data_rho: Array  # That they were made with.
    prior_rho: dict[str, Array]  # The same for the priors, under their names.


def _progress(admm: Splitting, variables: State, data_rho: Array) -> _Progress:
    names = " + ".join(type(prior).__name__ for prior in admm.priors)
    return _Progress(variables, data_rho, {names: admm.prior_rho})


def _layout(state: _Progress | None) -> tuple:
    return jax.tree.structure(state), [(a.shape, a.dtype) for a in jax.tree.leaves(state)]


@dataclasses.dataclass(frozen=True)
class Variational(Method):
    """Minimise Σ w · noise.loss(Ax, b) + Σ priors(λ), under any noise model, by ADMM.

    That is the alternating direction method of multipliers (Boyd and others, 2011). The frame is a
    mask on a larger grid, as in Almeida and Figueiredo (2013).

    Attributes:
        tol: Stop when a step moves the state by less than this, relative to the data's spread. It
            is 1e-4 by default. Gradients are taken at the limit, so their memory does not grow with
            the steps. With 0 every step is taken, and gradients go through the steps.
        nonnegative: Whether to add x ≥ 0.
    """

    converges = True
    default_steps = 1000
    likelihood = "any"
    resumes = True
    takes_floor = True
    takes_weight_map = True
    lam_factor: ClassVar[float] = 1.0  # What its best λ is to that of total variation.

    tol: float | None = dataclasses.field(default=None, kw_only=True)
    nonnegative: bool = False

    def __post_init__(self) -> None:
        check_numbers(self, tol="not negative")

    def priors(self, lam: Value) -> Sequence[Prior]:
        """The priors, without any constraint."""
        raise NotImplementedError

    def prepare(self, observation: Observation, value: Value) -> Splitting:
        if self.nonnegative:
            NonNegative().check(observation.b)
        floor = 0.0 if observation.floor is None and self.nonnegative else observation.floor
        constraints = [] if floor is None else [NonNegative(floor)]
        return Splitting(observation, [*self.priors(value), *constraints])

    def init(self, observation: Observation, value: Value) -> _Progress:
        admm: Splitting = observation.prepared
        first = _progress(admm, admm.start(observation.x0), admm.usual_rho)
        if _layout(earlier := observation.earlier) != _layout(first):
            return first
        # The priors' multipliers grow with their rho, and the data's must balance them.
        growth = admm.prior_rho / sum(earlier.prior_rho.values())
        return first._replace(variables=admm.adopt(earlier.variables, earlier.data_rho, growth))

    def step(self, observation: Observation, state: _Progress, value: Value) -> _Progress:
        admm: Splitting = observation.prepared
        return _progress(admm, admm.step(state.variables), admm.data_rho)

    def result(self, observation: Observation, state: _Progress) -> Array:
        return observation.prepared.solution(state.variables)[0]

    def predicted(self, observation: Observation, state: _Progress) -> Array:
        """It is that of x before any constraint was enforced exactly."""
        return observation.prepared.solution(state.variables)[1]

    def objective(self, observation: Observation, state: _Progress, value: Value) -> Array:
        """It leaves out a prior, such as a denoiser, that is known only by its proximal map."""
        admm: Splitting = observation.prepared
        x, blurred = admm.solution(state.variables)
        noise, total = observation.likelihood(), jnp.zeros((), x.real.dtype)
        if noise.has_value:
            total = noise.value(blurred, observation.b, observation.weights)
        return total + admm.factor * sum(prior.cost(x) for prior in admm.priors)

    def distance(self, observation: Observation, after: _Progress, before: _Progress) -> Array:
        admm: Splitting = observation.prepared
        moved = admm.moved(after.variables, before.variables)
        return moved / jnp.maximum(admm.size, np.finfo(moved.dtype).tiny ** 0.5)

    def resume(self, observation: Observation, state: _Progress) -> _Progress:
        admm: Splitting = observation.prepared
        return _progress(admm, admm.adopt(state.variables, state.data_rho), admm.data_rho)

    def warm_up_steps(self, value: Value, contrast: Array) -> Array:
        return jnp.where(jnp.mean(value) > _WEAK_PRIOR * contrast, _WARM_UP, _LONG_WARM_UP)

    def first_guess(self, observation: Observation) -> Array:
        noise, b = observation.likelihood(), observation.b
        slope = observation.spread() / jnp.maximum(noise.variance(b).mean(), np.finfo(b.dtype).tiny)
        return 5e-3 * self.lam_factor * slope * observation.A.gain()


@dataclasses.dataclass(frozen=True)
class TotalVariation(Variational):
    """Total variation (Rudin, Osher and Fatemi, 1992): penalise λ · Σ|∇x|.

    Attributes:
        hessian: The weight of a further penalty Σ|∇²x|, which removes staircases.
        isotropic: Whether |∇x| is the 2-norm, and not the 1-norm.
        spacing: The distance between samples along each axis, which differences are divided by.
    """

    name = "tv"

    hessian: float | None = None
    isotropic: bool = True
    spacing: Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_numbers(self, hessian="not negative")
        vars(self).update(spacing=as_spacing(self.spacing))

    def priors(self, lam: Value) -> Sequence[Prior]:
        bends = [] if self.hessian is None else [Hessian(self.hessian, spacing=self.spacing)]
        return [TV(lam, self.isotropic, spacing=self.spacing), *bends]


@dataclasses.dataclass(frozen=True)
class TVHessian(Variational):
    """First- and second-order total variation (Papafitsoros and Schönlieb, 2014).

    It penalises λ · (Σ|∇x| + hessian_share · Σ|∇²x|).

    Attributes:
        hessian_share: More smooths shading, and less keeps edges sharper.
        spacing: The distance between samples along each axis, which differences are divided by.
    """

    name = "tv-hessian"

    hessian_share: float = 0.5
    spacing: Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_numbers(self, hessian_share="not negative")
        vars(self).update(spacing=as_spacing(self.spacing))

    def priors(self, lam: Value) -> Sequence[Prior]:
        bends = Hessian(self.hessian_share * lam, spacing=self.spacing)
        return [TV(lam, spacing=self.spacing), bends]


@dataclasses.dataclass(frozen=True)
class Colour(Variational):
    """`tv-hessian` on the colours of a picture together, which are the last batch axis, of 3.

    Attributes:
        hessian_share: More smooths shading, and less keeps edges sharper.
        chroma: The further weight on the differences between the colours.
    """

    name = "colour"
    joins_colour = True
    lam_factor = 1.5

    hessian_share: float = 0.5
    chroma: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_numbers(self, hessian_share="not negative", chroma="not negative")

    def priors(self, lam: Value) -> Sequence[Prior]:
        return [
            InColour(prior, self.chroma) for prior in (TV(lam), Hessian(self.hessian_share * lam))
        ]


@dataclasses.dataclass(frozen=True)
class GeneralisedVariation(Variational):
    """Total generalised variation (Bredies, Kunisch and Pock, 2010): `priors.TGV(λ, ratio)`."""

    name = "tgv"
    lam_factor = 1.5

    ratio: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(ratio=TGV(0, self.ratio).ratio)

    def priors(self, lam: Value) -> Sequence[Prior]:
        return [TGV(lam, self.ratio)]


@dataclasses.dataclass(frozen=True)
class Framelets(Variational):
    """Framelet analysis (Cai, Osher and Shen, 2010): `priors.Framelet(λ, levels)`."""

    name = "framelet"

    levels: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        Framelet(0, self.levels)

    def priors(self, lam: Value) -> Sequence[Prior]:
        return [Framelet(lam, self.levels)]


@dataclasses.dataclass(frozen=True)
class GivenPriors(Variational):
    """The method of `minimize`. Its λ is a factor on all the priors, which is 1 by default."""

    name = "admm"
    needs_value = False
    takes_weight_map = False

    given: tuple[Prior, ...] = ()

    @property
    def converges(self) -> bool:  # type: ignore[override]
        return all(prior.convex or prior.is_smooth for prior in self.given)

    @property
    def default_steps(self) -> int:  # type: ignore[override]
        return Variational.default_steps if self.converges else _DENOISER_STEPS

    def as_of_now(self, observation: Observation) -> Self:
        return dataclasses.replace(self, given=priors_now(self.given, observation))

    def prepare(self, observation: Observation, value: Value) -> Splitting:
        return Splitting(observation, self.given, 1.0 if value is None else value)

    def first_guess(self, observation: Observation) -> Array:
        return jnp.ones((), observation.b.real.dtype)


def priors_now(priors: Sequence[Prior], observation: Observation) -> tuple[Prior, ...]:
    """The priors, checked, and out of reach of later changes to the user's objects."""
    scene = jax.ShapeDtypeStruct(tuple(observation.A.input_shape), observation.b.dtype)
    for prior in priors:
        prior.check(observation.b)
    return tuple(prior.matching(observation.A).as_of_now(scene) for prior in priors)
