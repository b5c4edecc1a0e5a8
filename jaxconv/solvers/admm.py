"""ADMM for ½‖√W (Ax − b)‖² + Σ f(Kx), with one diagonal solve per step."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxconv.core.arrays import abs2, divide, keep, pad
from jaxconv.core.implicit import distance, fixed_point
from jaxconv.core.loops import run_steps, unit
from jaxconv.operators.convolution import Convolution
from jaxconv.solvers.embedding import Embedding, constrained_axes, project, spread
from jaxconv.transforms.spectrum import laplacian_values, spectrum

State = list[Any]
LEAST_DATA_RHO = 0.03


def _same(x: Any) -> Any:
    return x


class Term(NamedTuple):
    """One f(Kx), where KᵀK = L^order. `prox` is the proximal map of f / rho."""

    rho: Array
    prox: Callable[[Any], Any]
    order: int = 0
    apply: Callable[[Array], Any] = _same
    adjoint: Callable[[Any], Array] = _same


class Splitting(NamedTuple):
    """The iteration in Douglas-Rachford form, which keeps one variable per term."""

    start: Callable[[Array], State]
    step: Callable[[State], State]
    solution: Callable[[State], Array]
    adopt: Callable[[State, Array], State]  # Converts a state made with another `fit_rho`.


def mean_weight(w: Array | None, b: Array) -> Array:
    if w is None:
        return jnp.ones((), b.real.dtype)
    return unit(divide(w.sum(), (w > 0).sum(dtype=w.dtype)))


def first_guess(A: Convolution, grid: Embedding, b: Array, w: Array | None) -> Array:
    """The data over the PSF's sum, with masked samples set to the mean of the others."""
    if w is not None:
        b = jnp.where(w > 0, b, divide((w * b).sum(), w.sum()))
    total = A.psf.sum()
    return spread(b * divide(1, keep(jnp.abs(total) > jnp.abs(A.psf).sum() / 4, total)), grid.frame)


def split(
    A: Convolution,
    grid: Embedding,
    b: Array,
    w: Array | None,
    terms: Sequence[Term],
    relaxation: float,
    data_rho: Array,
    fit_rho: Array | None = None,
) -> Splitting:
    """`data_rho` is the penalty parameter of the boundary, and by default of the data too."""
    S = spectrum(grid.operator, half=not jnp.iscomplexobj(b))
    terms = list(terms)
    if not grid.is_trivial and constrained_axes(A):
        rho = data_rho * jnp.abs(A.psf).sum() ** 2
        terms.append(Term(rho, lambda z: project(A, z)))
    # With nothing to mask, the diagonal solve takes the data term exactly.
    exact = grid.is_trivial and w is None
    rho = jnp.ones_like(data_rho) if exact else data_rho if fit_rho is None else fit_rho
    diagonal = rho * abs2(S.values) + sum(t.rho * laplacian_values(S) ** t.order for t in terms)
    inverse = divide(1, diagonal)
    gain = rho * S.values.conj() * inverse
    if exact:
        fixed = gain * S.analyze(b)
    else:
        weight = jnp.ones_like(b.real) if w is None else w
        trust, data = pad(weight / (weight + rho), grid.frame), pad(b, grid.frame)

    def solve(state: State) -> tuple[Array, State]:
        """The coefficients of x, and each term's proximal point."""
        near = [term.prox(s) for term, s in zip(terms, state, strict=False)]
        pulls = [
            term.rho * term.adjoint(jax.tree.map(lambda u, s: 2 * u - s, u, s))
            for term, u, s in zip(terms, near, state, strict=False)
        ]
        c = inverse * S.analyze(sum(pulls[1:], pulls[0]))
        if exact:
            return c + fixed, near
        fit = state[-1] + trust * (data - state[-1])
        return c + gain * S.analyze(2 * fit - state[-1]), [*near, fit]

    def images(x: Array, c: Array) -> State:
        return [term.apply(x) for term in terms] + ([] if exact else [S.synthesize(S.values * c)])

    def step(state: State) -> State:
        c, near = solve(state)
        moved = images(S.synthesize(c), c)
        return jax.tree.map(lambda s, k, u: s + relaxation * (k - u), state, moved, near)

    def adopt(state: State, before: Array) -> State:
        if exact:
            return state
        fit = state[-1] + pad(weight / (weight + before), grid.frame) * (data - state[-1])
        return [*state[:-1], fit + (state[-1] - fit) * (before / rho)]

    return Splitting(
        lambda x: images(x, S.analyze(x)), step, lambda s: S.synthesize(solve(s)[0]), adopt
    )


class Options(NamedTuple):
    iterations: int
    unrolled: bool
    nonnegative: bool


def run(
    method: Splitting, x: Array, size: Array, tol: Array, options: Options
) -> tuple[Array, Array, Array]:
    state = method.start(x)
    if options.unrolled:
        state, taken, _ = run_steps(method.step, state, options.iterations)
        met = distance(method.step(state), state) <= tol * size
    else:
        state, met, taken = fixed_point(method.step, state, tol, size, options.iterations)
    return method.solution(state), met, taken


def data_penalty(total: Array, least: Array | float = LEAST_DATA_RHO) -> Array:
    """The data term's penalty parameter, given the sum of the priors'."""
    return jnp.minimum(total + least, jnp.ones_like(total))
