"""Classical rules for Tikhonov's λ, on true residual norms."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import abs2, along, divide, epsilon, inner, keep, lift, real_dtype
from jaxconv.core.loops import unit
from jaxconv.core.sharding import compiled_over_batch
from jaxconv.methods.observation import Observation
from jaxconv.methods.rules.descent import descend
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.blur import replace
from jaxconv.operators.convolution import Convolution
from jaxconv.operators.solves.determinant import has_strips, residual_freedom
from jaxconv.operators.solves.equations import NormalEquations, Penalty, as_solution, laplacian
from jaxconv.operators.solves.strategies import Plan, penalty_values
from jaxconv.operators.spectrum import spectrum, squared_norm

# λ ↦ per sample: ‖Ax − b‖², the penalty ⟨x, Px⟩, and the trace of I − (the map from b to Ax).
Curve = Callable[[Array], Array]
_LEAST_ITERATIVE = -7  # log₁₀ of the least λ, over the squared gain, that a Krylov solve is given.
_STRIDE = 0.25  # Decades between the trials of the strips. Less takes more, for a finer λ.
_TRIAL = 1e-5, 300  # Their tolerance and most steps. Only the residual's norm is wanted of them.


def best_lambda(observation: Observation, rule: str, chosen: Plan) -> Array:
    """One λ for a whole batch with no weights, by "gcv", "discrepancy", "upre" or "lcurve"."""
    A, b, sigma = observation.A, observation.b, observation.pooled_noise()
    sigma = np.zeros((), real_dtype(b)) if sigma is None else sigma
    return _choose(A, b, sigma, rule=rule, chosen=chosen)


def spectral_curve(A: Convolution, b: Array, chosen: Plan) -> Curve:
    S = spectrum(A, chosen.route)
    c, power, weights = S.analyze(b), abs2(S.values), penalty_values(S, chosen)

    def curve(lam: Array) -> Array:
        bottom = power + lam * weights
        # 1 − φ, without the cancellation.
        lost = jnp.where(bottom > 0, divide(lam * weights, bottom), jnp.ones_like(bottom))
        gain = divide(S.values.conj() * jnp.sqrt(weights), bottom)
        norms = [squared_norm(S, lift(factor, c) * c) / b.size for factor in (lost, gain)]
        return jnp.stack([*norms, lost.mean()])

    return curve


def _krylov_curve(A: LinearOperator, b: Array, chosen: Plan) -> Curve:
    probe = jax.random.rademacher(jax.random.key(0), b.shape, np.int32).astype(b.dtype)

    def curve(lam: Array) -> Array:
        both, tol = jnp.stack([b, probe]), jnp.full_like(lam, max(1e-8, 10 * epsilon(b)))
        penalties = (Penalty(lam, chosen.power),)
        equations = NormalEquations(penalties, b.dtype, None, tol, 300, chosen.strategy, "krylov")
        x = as_solution(A.normal_solver(equations)(both, None, None)).x
        r = both - A(x)
        rough = laplacian(A, x[0], chosen.strategy) if chosen.power else x[0]
        size = inner(x[0] if chosen.power == 1 else rough, rough)
        return jnp.abs(jnp.stack([inner(r[0], r[0]), size, inner(probe, r[1])])) / b.size

    return curve


def _risk(rule: str, residual: Array, freedom: Array, variance: Array) -> Array:
    tiny = np.finfo(residual.dtype).tiny
    if rule == "gcv":
        return jnp.log(residual + tiny) - 2 * jnp.log(freedom + tiny)
    return residual - 2 * variance * freedom


def _score(rule: str, points: Array, variance: Array) -> Array:
    """For each inner row of evenly spaced points: the value to minimise, or to bring to zero."""
    residual, size, freedom = points.T
    tiny = np.finfo(points.dtype).tiny
    if rule in ("gcv", "upre"):
        return _risk(rule, residual, freedom, variance)[1:-1]
    if rule == "discrepancy":
        return (jnp.log(residual + tiny) - jnp.log(variance + tiny))[1:-1]
    curve = jnp.log(jnp.stack([residual, size]) + tiny)
    velocity, turn = (curve[:, 2:] - curve[:, :-2]) / 2, jnp.diff(curve, 2)
    # Where the curve stands still its curvature is rounding, or a corner too small to see.
    speed = (velocity**2).sum(0) + 1e-4
    return (velocity[1] * turn[0] - velocity[0] * turn[1]) / speed**1.5


@compiled_over_batch("rule", "chosen", apart=False)
def _choose(A: Any, b: Array, sigma: Array, rule: str, chosen: Plan) -> Array:
    scale, iterative = unit(b), chosen.route == "krylov"
    b, variance = b / scale, (sigma / scale) ** 2
    reference = lax.stop_gradient(A.gain().astype(sigma.dtype) ** 2)
    high = 2 + 2 * chosen.power
    if iterative and rule in ("gcv", "upre") and has_strips(A, chosen.power, b.dtype):
        exponent = _by_strips(A, b, variance, reference, rule, chosen, high)
    else:
        curve = (_krylov_curve if iterative else spectral_curve)(A, b, chosen)
        low = _LEAST_ITERATIVE if iterative else -14 if epsilon(b) < 1e-10 else -10
        exponent = _search(curve, rule, variance, reference, (low, high), rough=iterative)
    return reference * jnp.exp(exponent * math.log(10))


def _by_strips(
    A: Convolution, b: Array, variance: Array, reference: Array, rule: str, chosen: Plan, high: int
) -> Array:
    """Under the unknown boundary: one solve for each λ, and the trace from the determinant.

    The search starts where it would end for periodic data: b faded out towards its edges.
    """
    faded = b - b.mean(range(-A.ndim, 0), keepdims=True) if chosen.power else b
    for axis, name in enumerate(A.boundary, -A.ndim):
        window = np.hanning(b.shape[axis] + 2)[1:-1] if name == "unknown" else np.ones(1)
        faded *= along(window / np.sqrt(np.mean(window**2)), axis, b)
    periodic, limits = replace(A, boundary=("periodic",) * A.ndim), (_LEAST_ITERATIVE, high)
    curve = spectral_curve(periodic, faded, chosen._replace(route="eigen"))
    start = _search(curve, rule, variance, reference, limits, rough=True)

    def score(operands: tuple, exponent: Array) -> Array:
        A, b, variance, reference = operands
        lam = reference * jnp.exp(exponent * math.log(10))
        equations = NormalEquations((Penalty(lam, chosen.power),), b.dtype, None, *_TRIAL)
        x = as_solution(A.normal_solver(equations)(b, None, None)).x
        freedom = residual_freedom(A, lam, chosen.power) / math.prod(A.shape)
        return _risk(rule, abs2(b - A.prepare(b.dtype)(x)).mean(), freedom, variance)

    return descend(score, (A, b, variance, reference), start, _STRIDE, limits)


def _search(
    curve: Curve, rule: str, variance: Array, reference: Array, limits: tuple[int, int], rough: bool
) -> Array:
    """log₁₀(λ / reference), from a grid between the limits and then Newton's method."""

    def scores(exponents: Array) -> Array:
        points = lax.map(lambda t: curve(reference * jnp.exp(t * math.log(10))), exponents)
        return _score(rule, points, variance)

    (low, high), spacing = limits, 0.5 if rough else 0.25
    grid = jnp.asarray(np.arange(low - spacing, high + 1.5 * spacing, spacing), variance.dtype)
    coarse = lax.stop_gradient(scores(grid))
    start = grid[1 + jnp.argmin(jnp.abs(coarse) if rule == "discrepancy" else coarse)]
    h = spacing / 2.5
    offsets = jnp.asarray(h * np.arange(-2, 3), variance.dtype)

    def newton(t: Array, _: None) -> tuple[Array, None]:
        before, here, after = scores(t + offsets)
        slope, bend = (after - before) / (2 * h), (after - 2 * here + before) / h**2
        top, bottom = (here, slope) if rule == "discrepancy" else (slope, bend)
        t = t - divide(top, keep(bottom > 0, bottom))
        return jnp.clip(t, start - spacing, start + spacing), None

    return lax.scan(newton, start, length=1 if rough else 3)[0]
