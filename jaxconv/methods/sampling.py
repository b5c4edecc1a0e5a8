"""Draws from the posterior of any priors and noise model, by kinetic Langevin dynamics.

A term that is not smooth is replaced by its Moreau envelope, whose gradient is
rho · Kᴴ(Kx − prox(Kx)), as in Durmus, Moulines and Pereyra (2018). For a denoiser that is Tweedie's
formula (Laumont and others, 2022). The mass matrix M = AᴴWA + Σ rho KᴴK bounds the curvature, so
one step size suits every problem, and a step is one solve of the normal equations. The integrator
is BAOAB (Leimkuhler and Matthews, 2013), which is exact for a Gaussian. In positions alone it is

    move⁺ = c · move + M⁻¹(−h² (1 + c) / 2 · gradient + σ h √(1 − c²) / 2 · (η + the last η))

where η has the covariance M. Nothing is rejected, so the envelopes leave a bias of a few percent.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    abs2,
    as_count,
    as_parameter,
    divide,
    is_traced,
    keep,
    like,
    norm,
    with_precision,
)
from jaxconv.core.errors import InputError
from jaxconv.core.implicit import length
from jaxconv.core.loops import unit
from jaxconv.core.snapshots import is_foreign
from jaxconv.core.solution import Solution, per_item
from jaxconv.methods.admm.variational import priors_now
from jaxconv.methods.inputs import observe
from jaxconv.methods.iterate import iterate
from jaxconv.methods.observation import Observation
from jaxconv.methods.posterior import as_key, penalty_noise, penalty_root, white_noise
from jaxconv.methods.table import as_priors
from jaxconv.objectives.noise import Gaussian, Noise
from jaxconv.objectives.priors import Prior
from jaxconv.objectives.roughness import Roughness
from jaxconv.objectives.terms import Units
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.solves.equations import NormalEquations, Penalty, as_solution

_STEP = 1.2  # h. It is stable below 2.
_MOMENTUM = 0.75  # c. It damps the slowest modes about critically.
# An envelope's rho over its term's own curvature, and a constraint's over that of all the rest.
# More lessens the bias, and slows the mixing by its root. 16 widens a Gaussian by 2%.
_STIFFNESS, _WALL = 16, 100
_TOLERANCE = 1e-4  # Of a step's solve.
_UNMIXED = 1.1  # The usual limit on R̂.
Prox = Callable[[Any, Array], Any]


class Mixing(NamedTuple):
    """How well a chain has mixed, for each sample of x.

    Attributes:
        effective_samples: How many independent draws would give as good a mean.
        r_hat: The spread of all the draws over that within each half of them. It nears 1.
    """

    effective_samples: Array
    r_hat: Array


def sample(
    A: LinearOperator,
    b: ArrayLike,
    priors: Prior | Sequence[Prior] = (),
    noise: Noise | None = None,
    *,
    noise_std: ArrayLike,
    samples: int = 100,
    key: Array | int = 0,
    thin: int = 10,
    burn_in: int = 200,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    diagnostics: bool = False,
) -> Array | tuple[Array, Mixing]:
    """Draw scenes from exp(−objective / noise_std²), for the objective of `minimize`.

    The draws come from one Langevin chain for each item. It warns if that has not mixed.

    Args:
        A: Any operator.
        b: The data. Leading axes are a batch.
        priors: As in `minimize`. A `Denoiser` should suit noise of the level noise_std / √rho.
        noise: As in `minimize`.
        noise_std: The noise's standard deviation at a weight of 1. With `Poisson` give 1.
        samples: The number of draws.
        key: A JAX random key, or a seed.
        thin: The steps from one draw to the next.
        burn_in: The steps before the first.
        mask: True at samples to ignore. NaN samples join it, with a warning.
        weights: The weight of each sample, such as inverse variances.
        x0: Where the chain starts. By default, at the result of `minimize`.
        diagnostics: Whether to return a `Mixing` too, with `effective_samples` and `r_hat`.

    Returns:
        The draws, along a new first axis.

    >>> A, prior = jc.Convolution([1.0], 1), jc.priors.L1(1)
    >>> draws, mixing = jc.sample(A, [9], prior, noise_std=1, samples=2000, diagnostics=True)
    >>> print(draws.mean().round(), draws.std().round(), mixing.r_hat.round(1))
    8.0 1.0 [1.]
    """
    for name, count in {"samples": samples, "thin": thin}.items():
        if not as_count(count, name):
            raise InputError(f"{name} must be at least 1.")
    counts, key = (int(samples), int(thin), as_count(burn_in, "burn_in")), as_key(key)
    sigma, data = (
        as_parameter(noise_std, "noise_std", "positive", single=True),
        observe(A, b, mask, weights),
    )
    given = as_priors(priors)
    if x0 is None:
        usable = None if data.weights is None else data.placed(data.weights)
        best = iterate(given, A, data.placed(data.b), noise=noise, weights=usable, record=())
        x0 = lax.stop_gradient(best.x)
    observation = data.observation(noise, None, x0)
    now = priors_now(given, observation)
    # A noise model of the user's is traced anew, for what it now closes over.
    run = _chains if is_foreign(type(observation.likelihood())) else _compiled_chains
    chains = run(observation, now, like(sigma, data.b), key, *counts)
    draws = data.finish(chains).x
    if not is_traced(draws):
        if not chains.converged:
            warnings.warn("The chain has diverged, or its solves did not converge.", stacklevel=2)
        elif samples >= 20 and (typical := np.median(_r_hat(draws))) > _UNMIXED:
            message = f"The chain has not mixed: R̂ is {typical:.2f}. Raise thin and burn_in."
            warnings.warn(message, stacklevel=2)
    return (draws, Mixing(_effective_samples(draws), _r_hat(draws))) if diagnostics else draws


def _chains(
    whole: Observation, priors: tuple[Prior, ...], sigma: Array, key: Array, *counts: int
) -> Solution:
    A, b = whole[:2]
    priors, noise = with_precision((priors, whole.likelihood()), b)
    noise = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, b.shape), noise)
    batch = b.shape[: b.ndim - len(A.shape)]

    def chain(b: Array, weights: Array | None, noise: Noise, x0: Array, key: Array) -> Solution:
        return _chain(Observation(A, b, weights, noise, sigma, x0=x0), priors, key, *counts)

    keys = jax.random.split(key, batch)
    found = per_item(chain, len(A.shape), b, whole.weights, noise, whole.x0, keys)
    return Solution(jnp.moveaxis(found.x, len(batch), 0), found.converged, found.iterations)


_compiled_chains = jax.jit(_chains, static_argnums=(4, 5, 6))


def _chain(
    observation: Observation,
    priors: Sequence[Prior],
    key: Array,
    samples: int,
    thin: int,
    burn_in: int,
) -> Solution:
    A, b, x0, sigma = observation.A, observation.b, observation.x0, observation.noise_std
    assert x0 is not None
    blur, (weights, target, excess) = A.prepare(b.dtype), _data_term(observation)
    probe = white_noise(jax.random.key(0), x0)
    trust = 1 if weights is None else weights
    curvature = lax.stop_gradient((trust * abs2(blur(probe))).sum() / abs2(probe).sum())
    masses = _masses(priors, x0, sigma, curvature / excess)
    penalties, roots = _penalties(A, priors, masses, x0)
    solve = A.normal_solver(NormalEquations(penalties, b.dtype, weights, _TOLERANCE))
    # A denoiser need not be a gradient, and momentum would amplify its curl.
    c = _MOMENTUM if all(prior.convex or prior.is_smooth for prior in priors) else 0.0
    push, shake = _STEP**2 * (1 + c) / 2, sigma * _STEP * (1 - c**2) ** 0.5 / 2
    shake *= 2**0.5 if jnp.iscomplexobj(b) else 1  # Each part has the variance of the whole.

    def noises(key: Array) -> tuple[Array, Array]:
        for_data, for_priors = jax.random.split(key)
        of_data = divide(white_noise(for_data, b), jnp.sqrt(jnp.asarray(trust, sigma.dtype)))
        return of_data, penalty_noise(roots, x0, for_priors)

    def step(state: tuple, key: Array) -> tuple[tuple, None]:
        x, move, last, sound = state
        new, blurred = noises(key), blur(x)
        slope = sum(_gradient(prior, rho, x) for prior, rho in zip(priors, masses, strict=True))
        fit = shake * (new[0] + last[0]) - push * (blurred - target(blurred))
        kick = as_solution(solve(fit, shake * (new[1] + last[1]) - push * slope, None))
        move = c * move + kick.x
        return (x + move, move, new, sound & kick.converged), None

    def draw(state: tuple, key: Array) -> tuple[tuple, Array]:
        state = lax.scan(step, state, jax.random.split(key, thin))[0]
        return state, functools.reduce(lambda x, prior: prior.finish(x), priors, state[0])

    # The burn-in is draws that are dropped, so that the steps are compiled once.
    dropped, (first, rest) = -(-burn_in // thin), jax.random.split(key)
    start = x0, jnp.zeros_like(x0), noises(first), jnp.ones((), bool)
    state, draws = lax.scan(draw, start, jax.random.split(rest, dropped + samples))
    return Solution(draws[dropped:], state[3], jnp.zeros((), np.int32))


def _data_term(observation: Observation) -> tuple[Array | None, Callable[[Array], Array], int]:
    """W and p, such that its gradient in Ax is W (Ax − p(Ax)), and W over its own curvature."""
    b, w, noise = observation.b, observation.weights, observation.likelihood()
    if type(noise) is Gaussian:  # Its loss is smooth, and bends by 1 at most.
        return (
            w,
            lambda v: b if noise.clip is None else 2 * noise.prox(v, b, jnp.ones_like(b.real)) - v,
            1,
        )
    w, variance = jnp.ones_like(b.real) if w is None else w, noise.variance(b)
    # A count of zero has no variance by its own account.
    variance = jnp.maximum(variance, 0.05 * variance.mean())
    variance = lax.stop_gradient(jnp.where(variance > 0, variance, 1))
    deviation = jnp.sqrt(variance / jnp.where(w > 0, w, 1))

    def whitened(v: Array, step: Array) -> Array:
        return noise.prox(v * deviation, b, step * variance) / deviation

    one, centre = jnp.ones_like(observation.noise_std), noise.signal(b) / deviation
    rho = _STIFFNESS * _own_curvature(whitened, centre, observation.noise_std, one)
    return rho * w / variance, lambda v: noise.prox(v, b, variance / rho), _STIFFNESS


def _own_curvature(prox: Prox, centre: Any, sigma: Array, typical: Array) -> Array:
    """The rho at which a proximal map takes away 40% of the noise that one step adds.

    What it takes whatever its step, as a constraint does, is not counted.
    """
    probe = white_noise(jax.random.key(1), centre)

    def halved(depth: Array, rho: Array) -> Array:
        def mapped(case: Array) -> Any:
            moved = jax.tree.map(lambda c, v: c + case[0] * size * v, centre, probe)
            return prox(moved, case[1] / rho)

        size, cases = sigma / jnp.sqrt(rho), [[1, 1], [-1, 1], [1, 1e-6], [-1, 1e-6]]
        ends = lax.map(mapped, np.array(cases, rho.dtype))
        taken = length(jax.tree.map(lambda u: (u[0] - u[1] - u[2] + u[3]) / (2 * size), ends))
        factor = 1e3 ** (0.5**depth).astype(rho.dtype)
        return jnp.where(taken > 0.4 * length(probe), rho * factor, rho / factor)

    return lax.stop_gradient(lax.fori_loop(0, 9, halved, typical))


def _masses(priors: Sequence[Prior], x: Array, sigma: Array, curvature: Array) -> list[Array]:
    """Each prior's rho, given the data term's mean curvature."""
    x, sigma, priors = lax.stop_gradient((x, sigma, priors))
    one, spread = jnp.ones_like(sigma), sigma / jnp.sqrt(curvature)

    def measured(prior: Prior) -> tuple[Array, Array, Array | bool]:
        """Its rho, its own curvature, and whether it forbids some x."""
        if prior.is_smooth:
            points = jnp.stack([x, x + spread * white_noise(jax.random.key(2), x)])
            most = lax.map(functools.partial(_greatest_curvature, prior), points).max()
            return most, most, False
        if (rho := prior.coupling(Units(one, one, one, spread))) is not None:
            return rho, rho, False
        # The probes lie around the least of the penalty, where it bends most.
        centre = prior.prox(prior.transform(jnp.zeros_like(x)), 1e6 / curvature)
        own = _own_curvature(prior.prox, centre, sigma, curvature)
        noise = white_noise(jax.random.key(2), centre)
        far = [
            jax.tree.map(lambda c, v, s=s: c + s * spread * v, centre, noise) for s in (1e3, -1e3)
        ]
        kept = [prior.prox(v, 1e-6 / (curvature + own)) for v in far]
        refused = length(jax.tree.map(lambda u, v: (u - v) / spread, kept, far))
        return _STIFFNESS * own, own, refused > length(noise)

    found = [measured(prior) for prior in priors]
    wall = _WALL * (curvature + sum(own for _, own, _ in found))
    return [jnp.maximum(rho, wall * forbids) for rho, _, forbids in found]


def _greatest_curvature(prior: Prior, x: Array) -> Array:
    hessian = jax.linearize(prior.gradient, x)[1]
    start = white_noise(jax.random.key(3), x)
    return norm(lax.fori_loop(0, 20, lambda _, v: hessian(divide(v, norm(v))), start))


def _gradient(prior: Prior, rho: Array, x: Array) -> Array:
    if prior.is_smooth:
        return prior.gradient(x)
    image = prior.transform(x)
    return rho * prior.adjoint(jax.tree.map(jnp.subtract, image, prior.prox(image, 1 / rho)), x)


def _penalties(
    A: LinearOperator, priors: Sequence[Prior], masses: Sequence[Array], x: Array
) -> tuple[tuple[Penalty, ...], Callable[[Array], Any]]:
    """The priors' part of M, and a K whose KᴴK it is. Powers of the Laplacian have fast solves."""
    by_power: dict[int, Array] = {}
    own = []
    for prior, rho in zip(priors, masses, strict=True):
        if prior.has_transform and not prior.has_own_terms and not prior.is_smooth:
            own.append((prior, rho))
            continue
        power, finest = (
            (prior.order, min(prior.spacing or [1])) if isinstance(prior, Roughness) else (0, 1)
        )
        by_power[power] = by_power.get(power, 0) + rho / finest ** (2 * power)
    named = [Penalty(rho, power) for power, rho in by_power.items()]
    if not priors:
        named = [Penalty(jnp.zeros((), x.real.dtype), 0)]

    def normal(prior: Prior, x: Array, weight: Array) -> Array:
        return weight * prior.adjoint(prior.transform(x), x)

    def root(x: Array) -> Any:
        images = [jax.tree.map(lambda a, r=rho: r**0.5 * a, p.transform(x)) for p, rho in own]
        return [penalty_root(A, term, x) for term in named], images

    others = [Penalty(rho, None, functools.partial(normal, prior)) for prior, rho in own]
    return (*named, *others), root


@jax.jit
def _r_hat(draws: Array) -> Array:
    """Gelman and Rubin's, of the chain's two halves."""
    half = len(draws) // 2
    first, second = draws[:half], draws[len(draws) - half :]
    within, between = (first.var(0) + second.var(0)) / 2, abs2(first.mean(0) - second.mean(0)) / 2
    return jnp.sqrt(1 + divide(between, within))


@jax.jit
def _effective_samples(draws: Array) -> Array:
    """Geyer's: the autocorrelations are summed in pairs, for as long as those are positive."""
    count, centred = len(draws), draws - draws.mean(0, keepdims=True)
    power = abs2(jnp.fft.fft(centred / unit(centred), 2 * count, 0))
    covariances = jnp.fft.ifft(power, axis=0).real[: count // 2 * 2]
    pairs = divide(covariances[::2] + covariances[1::2], covariances[:1])
    time = 2 * keep(jnp.cumsum(pairs <= 0, 0) == 0, pairs).sum(0) - 1
    return count / jnp.maximum(time, 1)
