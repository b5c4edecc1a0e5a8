"""ADMM for a data term plus Σ f(Kx), in Douglas-Rachford form: one variable for each term."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import divide, epsilon, norm, pad
from jaxconv.core.errors import InputError
from jaxconv.core.implicit import length
from jaxconv.core.loops import unit
from jaxconv.kernels.boundaries import trim
from jaxconv.methods.admm.relaxation import relax, relax_least_squares, relax_priors, variable
from jaxconv.methods.admm.smooth import Smooth
from jaxconv.methods.admm.workspaces import Diagonal, workspace
from jaxconv.methods.observation import Observation
from jaxconv.objectives.noise import Gaussian, Huber, Laplace, Noise
from jaxconv.objectives.priors import Prior
from jaxconv.objectives.terms import Term, Units
from jaxconv.operators.solves.embedding import spread

# These set the speed of convergence, not its limit. Each rho is relative to the data term's
# curvature. They were tuned on total variation, with `python -m experiments.tv_speed`.
_RELAXATION = 1.8
_USUAL_DATA_RHO = 0.03  # What the data's rho exceeds the priors' by.
_EARLY_DATA_RHO = 0.002  # Settles the scene beyond the frame sooner, and the rest later.
_LONE_RHO = 0.03  # For a constraint with no other prior to follow.


class State(NamedTuple):
    """The last x and Ax on the grid, and the rest of each variable: see `relaxation.py`."""

    x: Array
    priors: list[Any]
    blurred: Array | None  # These two are None where the x-step takes the data term exactly.
    data: Array | None
    # With a smooth prior, the move that the x-step has left undone. At a kink it does not vanish.
    undone: Array | None = None


def weighted_mean(values: Array, weights: Array | None) -> Array:
    return values.mean() if weights is None else divide((weights * values).sum(), weights.sum())


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, jnp.ones_like(size))


def typical_curvature(noise: Noise, b: Array, weights: Array | None) -> Array:
    """The data term's second derivative at a usable sample, on average."""
    variance = _or_one(weighted_mean(noise.variance(b), weights))
    if weights is None:
        return 1 / variance
    return _or_one(divide(weights.sum(), (weights > 0).sum(dtype=weights.dtype))) / variance


class Splitting:
    """An objective scaled to unit size and laid out on its grid, with the iteration on it."""

    def __init__(
        self, observation: Observation, priors: Sequence[Prior], factor: Any = 1.0
    ) -> None:
        """`factor` multiplies all the priors."""
        self.factor = factor
        noise, self.pedestal, self.data_pedestal = observation.likelihood(), 0, 0
        of_residual = noise.is_least_squares or type(noise) in (Laplace, Huber)
        if of_residual and all(prior.ignores_pedestal for prior in priors):
            self.pedestal, self.data_pedestal, observation = observation.without_pedestal()
        A, b, weights = observation[:3]
        self.priors = [prior.matching(A) for prior in priors]
        unrolled, contrast = bool(observation.unrolled), observation.contrast
        self.data_unit, b, noise = noise.rescaled(b)
        signal = noise.signal(b)
        if weights is not None:
            signal = jnp.where(weights > 0, signal, weighted_mean(signal, weights))
        self.scale = unit(signal)
        self.signal = signal / self.scale
        # What a step's move is judged against. A constant has a little of it too.
        spread_out = norm(self.signal - weighted_mean(self.signal, weights))
        size = spread_out + 1e-3 * norm(self.signal)
        self.size = lax.stop_gradient(size)
        gain, curvature = _or_one(A.gain().astype(size.dtype)), typical_curvature(noise, b, weights)
        if not unrolled:  # They change the path, and not its limit.
            gain, curvature = lax.stop_gradient((gain, curvature))
        if contrast is None:
            contrast = size / b.size**0.5
        else:
            contrast = contrast / (self.scale * self.data_unit)
        self.units = Units(
            self.data_unit * self.scale / gain,
            factor * self.data_unit / (self.scale * curvature * gain),
            factor * self.data_unit**2 / (curvature * gain**2),
            contrast + 5 * epsilon(b),
        )

        smooth = [prior for prior in self.priors if prior.is_smooth]
        self.workspace = workspace(A.scaled(1 / gain), b.dtype, diagonal=not smooth)
        self.smooth = None
        if smooth:
            self.smooth = Smooth(smooth, self.units, self.workspace.first_guess(self.signal))
        self.terms, total = self._coupled_terms()
        self.prior_rho = total
        self.data_rho = self.usual_rho = jnp.minimum(total + _USUAL_DATA_RHO, 1)
        self.terms += self.workspace.constraints(self.usual_rho)
        if self.smooth:  # The x-step then has the objective's own curvature, and so its minimum.
            self.data_rho = self.usual_rho = jnp.ones_like(total)
        elif observation.warming_up is not None:
            early_rho = jnp.minimum(total + _EARLY_DATA_RHO, 1)
            self.data_rho = jnp.where(observation.warming_up, early_rho, self.usual_rho)
        self.relaxation = _RELAXATION if all(prior.convex for prior in self.priors) else 1.0

        frame = self.workspace.frame
        covered = weights is None and not any(map(any, frame))
        self.exact_step = None
        if isinstance(self.workspace, Diagonal) and covered and noise.is_least_squares:
            self.exact_step = self.workspace.exact_step(self.terms, self.signal)
            return
        self.x_step = (
            self.smooth.x_step(self.workspace, self.terms, unrolled)
            if self.smooth
            else self.workspace.x_step(self.terms, self.data_rho, unrolled)
        )
        # The data term on the grid. Its weight is zero beyond the frame.
        self.b = pad(b, frame)
        self.weights = pad(jnp.ones_like(b.real) if weights is None else weights, frame) / curvature
        self.noise = jax.tree.map(lambda a: spread(a, frame) if a.ndim else a, noise)
        self.relax_data = self._data_relaxation()

    def _data_relaxation(self) -> Callable[[Array, Array], Sequence[Array]]:
        """(the rest, Ax) ↦ the new rest and the target of Ax. Least squares has a kernel."""
        if type(self.noise) is not Gaussian:
            fit = functools.partial(self.fit, rho=self.data_rho)
            return lambda rest, blurred: relax(
                variable(rest, blurred, self.relaxation), fit, self.relaxation
            )
        b, trust, clip = self.b, self.weights / (self.weights + self.data_rho), self.noise.clip
        if clip is not None:
            b, trust = jnp.where(b >= clip, clip, b), jnp.where(b >= clip, -trust, trust)
        level = b / self.scale
        return lambda rest, blurred: relax_least_squares(
            self.relaxation, rest, blurred, level, trust
        )

    def _coupled_terms(self) -> tuple[list[Term], Array]:
        """The priors' terms, each with a rho, and the sum of those that had their own."""
        terms = [
            term for prior in self.priors for term in prior.terms(self.workspace.space, self.units)
        ]
        own = [term.rho for term in terms if term.rho is not None]
        own += [self.smooth.curvature] if self.smooth else []
        total = functools.reduce(jnp.add, own or [jnp.full_like(self.size, _LONE_RHO)])
        # With no prior, a term that only holds x near its last value keeps the x-step regular.
        terms = terms or [Term(None, lambda z, _: z)]
        return [term._replace(rho=total) if term.rho is None else term for term in terms], total

    def start(self, x0: Array | None = None) -> State:
        grid = self.workspace
        if x0 is None:
            x = grid.first_guess(self.signal)
        else:
            x = spread((x0 - self.pedestal) / self.units.x, grid.space.scene)
        # Each variable starts at Kx, with no multiplier.
        blurred = None if self.exact_step else grid.blur(x)
        images = [term.apply(x) for term in self.terms], blurred
        priors, data = jax.tree.map(lambda image: (1 - self.relaxation) * image, images)
        return State(x, priors, blurred, data, jnp.zeros_like(self.size) if self.smooth else None)

    def fit(self, z: Array, rho: Array) -> Array:
        """The proximal map of the data term over rho."""
        moved = self.noise.prox(z * self.scale, self.b, self.weights / rho)
        if jnp.shape(moved) != z.shape:
            raise InputError(
                f"The prox of {type(self.noise).__name__} must return a value for each sample, of "
                f"the shape {z.shape}, not {jnp.shape(moved)}."
            )
        return jnp.where(self.weights > 0, (moved / self.scale).astype(z.dtype), z)

    def step(self, state: State) -> State:
        priors, pull = relax_priors(self.terms, state.priors, state.x, self.relaxation)
        if self.exact_step:
            return State(self.exact_step(pull, state.x), priors, None, None)
        assert state.data is not None and state.blurred is not None
        data, target = self.relax_data(state.data, state.blurred)
        x, blurred, *undone = self.x_step(pull, target, state.x)
        return State(x, priors, blurred, data, *undone)

    def moved(self, after: State, before: State) -> Array:
        """How far the variables have moved."""
        x, priors, blurred, data, _ = jax.tree.map(jnp.subtract, after, before)
        images = [term.apply(x) for term in self.terms], blurred
        return length((variable((priors, data), images, self.relaxation), after.undone))

    def adopt(self, state: State, data_rho: Array, growth: Array | int = 1) -> State:
        """Go on from a state with another rho for the data. Its multiplier may also grow."""
        if state.data is None:
            return state
        fitted = variable(state.data, state.blurred, self.relaxation)
        multiplier = fitted - self.fit(fitted, data_rho)
        return state._replace(
            data=state.data + multiplier * (growth * data_rho / self.data_rho - 1)
        )

    def solution(self, state: State) -> tuple[Array, Array]:
        """x and Ax, in the user's units."""
        blurred = self.workspace.blur(state.x) if state.blurred is None else state.blurred
        x = trim(state.x, self.workspace.space.scene) * self.units.x + self.pedestal
        for prior in self.priors:
            x = prior.finish(x)
        blurred = trim(blurred, self.workspace.frame) * (self.scale * self.data_unit)
        return x, blurred + self.data_pedestal
