"""The normal equations (AᴴWA + R) x = AᴴWb + pull, as an operator is asked to solve them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape, lift, part
from jaxconv.core.solution import Solution, direct
from jaxconv.kernels.application import Pass, prepare_kernel
from jaxconv.kernels.boundaries import BOUNDARIES, extend, rule_of
from jaxconv.kernels.native.routines import MAX_RANK
from jaxconv.krylov.solve import MOST_STEPS
from jaxconv.operators.interface import LinearMap, Map

# (b, pull or None, a start or None) ↦ x. The arrays may have batch axes.
Solver = Callable[[Array, Array | None, Array | None], Solution | Array]
# With fewer samples every solve is brief, and the margin and the edges only take longer to compile.
FEWEST_SAMPLES = 128


class Plan(NamedTuple):
    """Which equations a solve means, and its route to them."""

    strategy: str
    power: int
    route: str  # "eigen", "svd" or "krylov"


class Penalty(NamedTuple):
    """One term of R: Kᴴ · weight · K, where the weight is a number or a map."""

    weight: Array
    power: int | None  # KᴴK is the Laplacian to this power. None if it is nothing like one.
    # (x, weight) ↦ the term applied to x. None is that power of the operator's own Laplacian.
    apply: Callable[[Array, Array], Array] | None = None

    @property
    def is_plain(self) -> bool:
        """Whether it is a multiple of a power of the operator's own Laplacian."""
        return self.apply is None and not jnp.ndim(self.weight)


def operator_penalty(L: LinearMap, weight: Array, dtype: np.dtype) -> Penalty:
    """weight · ‖Lx‖²."""
    forward, adjoint = L.prepare(dtype), L.prepare_adjoint(dtype)
    return Penalty(weight, None, lambda x, weight: adjoint(_weighted(weight, forward(x))))


class NormalEquations(NamedTuple):
    """What `LinearOperator.normal_solver` is given."""

    penalties: tuple[Penalty, ...]  # R is their sum.
    dtype: np.dtype  # Of b and x.
    weights: Array | None = None  # The diagonal of W, in the shape of b. None if W = I.
    tol: Array | float = 1e-6  # The tolerance of an iteration, as `refine` takes it,
    limit: int = MOST_STEPS  # and the most steps that it takes.
    strategy: str = "transpose"
    route: str = "auto"
    preconditioner: str = "auto"
    # A splitting solves again and again from its last x, so `limit` steps are enough. It is
    # differentiated "implicit"ly or "unrolled".
    inner: str | None = None

    @property
    def is_plain(self) -> bool:
        """Whether R is one λ times a named penalty, and the solve is not part of a splitting."""
        return len(self.penalties) == 1 and self.penalties[0].is_plain and not self.inner

    @property
    def ridge(self) -> Array | None:
        """λ, if the matrix is AᴴA + λI."""
        is_ridge = all(term.is_plain and term.power == 0 for term in self.penalties)
        if not is_ridge or self.weights is not None or self.strategy != "transpose":
            return None
        return sum((term.weight for term in self.penalties[1:]), self.penalties[0].weight)

    def penalise(self, A: LinearMap, x: Array) -> Array:
        """R x."""
        terms = [
            term.apply(x, term.weight) if term.apply else _roughness(A, x, term, self.strategy)
            for term in self.penalties
        ]
        return sum(terms[1:], terms[0])

    def right_side(self, A: LinearMap, b: Array, pull: Array | None) -> Array:
        """AᴴWb + pull."""
        return right_side(A.prepare_adjoint(self.dtype), b, self.weights, pull)

    def divided(self, divisor: Array) -> "NormalEquations":
        """With R over a number."""
        terms = tuple(term._replace(weight=term.weight / divisor) for term in self.penalties)
        return self._replace(penalties=terms)


def right_side(back: Map, b: Array, weights: Array | None, pull: Array | None) -> Array:
    total = back(b if weights is None else weights * b)
    return total if pull is None else total + pull


def as_solution(found: Solution | Array) -> Solution:
    """A solver that returns only x has solved directly."""
    return found if isinstance(found, Solution) else direct(found, "direct")


def _weighted(weight: Array, x: Array) -> Array:
    return lift(jnp.asarray(weight), x) * x


def _roughness(A: LinearMap, x: Array, term: Penalty, strategy: str) -> Array:
    if term.power == 0:
        return _weighted(term.weight, x)
    if term.power == 1:
        return laplacian(A, x, strategy, term.weight)
    return laplacian(A, _weighted(term.weight, laplacian(A, x, strategy)), strategy)


def laplacian_boundary(name: str, strategy: str) -> str:
    """A's own boundary, or the reflexive one if L has no other or the strategy needs L = Lᵀ."""
    rule = rule_of(name)
    is_usable = rule.has_laplacian and (rule.orthogonal or strategy != "transpose")
    return name if is_usable else "reflexive"


def laplacian(A: LinearMap, x: Array, strategy: str, weight: Array | None = None) -> Array:
    """L x. A map of weights applies to the differences between each sample and the next."""
    is_map = weight is not None and jnp.ndim(weight) > 0
    names = tuple(laplacian_boundary(name, strategy) for name in A.boundary)
    if not is_map and len(names) <= MAX_RANK and all(name in BOUNDARIES for name in names):
        return _as_stencil(x, names, A.scene_axes, 1 if weight is None else weight)
    total = jnp.zeros_like(x)
    for index in A.scene_axes:
        name, axis = names[index], index - len(names)
        n, later = x.shape[axis], [(0, 0)] * (-axis - 1)
        slopes = jnp.diff(extend(x, (name,) * -axis, [(1, 1), *later]), axis=axis)
        if is_map:
            edge = "periodic" if name == "periodic" else "replicate"
            whole = jnp.broadcast_to(weight, A.input_shape)  # type: ignore[arg-type]
            slopes = _weighted(extend(whole, (edge,) * -axis, [(1, 0), *later]), slopes)
        total += part(slopes, 0, n, axis) - part(slopes, 1, n + 1, axis)
    return total if is_map or weight is None else weight * total


def _as_stencil(x: Array, boundary: tuple[str, ...], axes: Shape, weight: Array | int) -> Array:
    """weight · L x in one pass over x, where the differences take three."""
    reach = [int(axis in axes) for axis in range(len(boundary))]
    distance = sum(np.ix_(*(np.abs(np.arange(-n, n + 1)) for n in reach)))
    taps = np.select([distance == 0, distance == 1], [2 * len(axes), -1]).astype(x.dtype)
    settings = Pass(boundary, tuple((n, n) for n in reach), by_fft=False, transposed=False)
    return prepare_kernel((weight * jnp.asarray(taps)).astype(x.dtype), x.shape, settings)(x)
