"""Hybrid Krylov methods: Tikhonov on the projected problem, with λ chosen anew at each step.

After k steps x = Vy, and y minimises ‖Hy − g‖² + λ‖y‖² for a matrix H of k + 1 rows and k columns.
With the noise's level λ meets the discrepancy principle. Without, it minimises the weighted GCV
function ‖Hy − g‖² / (k + 1 − ω Σφ)², where ω is the mean over the steps of the weights at which the
least singular value of H would be the best √λ. So the error levels off,
where that of the plain iteration rises again.

Source: `findomega` of HyBR (Chung, Nagy and O'Leary), for that choice of ω.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import EXACT, abs2, divide, epsilon, keep, norm
from jaxconv.core.solution import Solution
from jaxconv.core.waits import on_rows_in_use
from jaxconv.krylov.arnoldi import Arnoldi, arnoldi_start, orthogonalised
from jaxconv.methods.iterations.arnoldi import (
    arnoldi_system,
    capacity,
    extended,
    for_square,
    is_full,
)
from jaxconv.methods.iterations.least_squares import System, system_of
from jaxconv.methods.method import Method, Value, check_numbers
from jaxconv.methods.observation import Observation
from jaxconv.operators.base import LinearOperator

_STILL = 2e-3  # A step that changes x by less than this, relatively, is the last.
_EXPONENTS = np.arange(-9, 1.01, 0.125)  # Of the trial λ over the largest squared singular value.
_NEWTON_STEPS = 3


class _Fit(NamedTuple):
    """The projected problem's solution."""

    y: Array
    residual_norm: Array
    weights: Array  # The sum of the steps' ω.
    has_settled: Array


class _State(NamedTuple):
    space: Any
    fit: _Fit


class _Projected(NamedTuple):
    """H's singular values squared, and g in its left vectors. Unused modes have no energy."""

    powers: Array
    energies: Array
    outside: Array  # The squared norm of the rest of g.
    used: Array

    def residual(self, lam: Array) -> Array:
        return (self.energies * (lam / (self.powers + lam)) ** 2).sum() + self.outside

    def freedom(self, lam: Array) -> Array:
        return keep(self.used, self.powers / (self.powers + lam)).sum()


@dataclasses.dataclass(frozen=True)
class _Hybrid(Method):
    """The part that is the same for any Krylov space.

    Attributes:
        damping: A fixed λ, in the place of the one that is chosen at each step.
    """

    parameter = "iterations"
    stops_at_noise = False  # λ keeps the residual at the noise, while x goes on improving.
    knows_residual = True
    stores_steps = True

    damping: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_numbers(self, damping="not negative")

    def matrix_gain(self, system: System) -> Array:
        """What the system's units have divided the projected matrix by."""
        return system.gain

    def first_fit(self, observation: Observation) -> _Fit:
        r = observation.prepared.residual
        y, zero = jnp.zeros(capacity(observation), r.dtype), jnp.zeros((), r.real.dtype)
        return _Fit(y, norm(r), zero, jnp.zeros((), bool))

    def fitted(self, observation: Observation, last: _Fit, H: Array, g: Array, k: Array) -> _Fit:
        """H and g have room for every step, and are zero past the first k."""
        s, c, vh, outside, used = on_rows_in_use(functools.partial(_modes, H, g, k), k, H.shape[1])
        problem, rows = _Projected(s**2, abs2(c), outside, used), k.astype(s.dtype) + 1
        weights = last.weights + _best_weight(problem, rows)
        lam, reached = self._lam(observation, problem, rows, weights / jnp.maximum(rows - 1, 1))
        y = jnp.matmul(divide(s, s**2 + lam) * c, vh.conj(), precision=EXACT)
        still = norm(y - last.y) <= _STILL * norm(y)
        residual = norm(g - jnp.matmul(H, y, precision=EXACT))
        return _Fit(y, residual, weights, still & reached)

    def _lam(
        self, observation: Observation, problem: _Projected, rows: Array, weight: Array
    ) -> tuple[Any, Any]:
        """λ, and whether the space is large enough for its rule."""
        if self.damping is not None:
            gain = self.matrix_gain(observation.prepared)
            return self.damping / gain / gain, True
        largest = lax.stop_gradient(keep(problem.used, problem.powers).max()) + epsilon(rows)
        grid = jnp.asarray(_EXPONENTS.astype(rows.dtype))
        if observation.noise_std is None:
            # What a start explains counts as one more mode, or the rest would pass for noise. The
            # adaptive ω then chooses far too small a λ, and plain GCV does not.
            explained = observation.prepared.explained
            weight = jnp.where(explained > 0, jnp.ones_like(weight), weight)

            def score(t: Array) -> Array:
                lam = largest * 10**t
                free = rows - weight * problem.freedom(lam)
                misfit = problem.residual(lam) + (explained * lam / (largest + lam)) ** 2
                return jnp.log(misfit / free**2 + np.finfo(t.dtype).tiny)

            start = grid[jnp.argmin(lax.stop_gradient(jax.vmap(score)(grid)))]
            return largest * 10 ** _zero_near(jax.grad(score), start), True
        goal = (observation.noise_norm() / observation.prepared.scale) ** 2

        def excess(t: Array) -> Array:
            return problem.residual(largest * 10**t) - goal

        start = grid[jnp.argmin(jnp.abs(lax.stop_gradient(jax.vmap(excess)(grid))))]
        reached = problem.outside < goal
        return keep(reached, largest * 10 ** _zero_near(excess, start)), reached

    def is_finished(self, observation: Observation, state: _State) -> Array:
        full = is_full(observation, state.space)
        return full if observation.noise_std is None else full | state.fit.has_settled

    def postprocess(self, observation: Observation, state: _State, found: Solution) -> Solution:
        exact = is_full(observation, state.space) & (observation.noise_std is None)
        at_noise = observation.noise_std is not None and is_full(observation, state.space) & (
            self.residual_norm(observation, state) <= 1.01 * observation.noise_norm()
        )
        return dataclasses.replace(found, converged=state.fit.has_settled | exact | at_noise)

    def residual_norm(self, observation: Observation, state: _State) -> Array:
        return state.fit.residual_norm * observation.prepared.scale


def _modes(H: Array, g: Array, k: Array, count: int) -> tuple[Array, ...]:
    """The SVD of H's first `count` columns, with room for all.

    Returns the singular values, g in the left vectors, the right vectors, the squared norm of the
    rest of g, and which modes belong to the first k columns.
    """
    room, H, g = (0, H.shape[1] - count), H[: count + 1, :count], g[: count + 1]
    # Distinct values on the rest of the diagonal keep the SVD's derivative finite.
    top, unused = lax.stop_gradient(norm(H)) + epsilon(H), jnp.arange(count, dtype=np.int32) >= k
    filler = keep(unused, top * np.linspace(2, 3, count).astype(top.dtype))
    u, s, vh = jnp.linalg.svd(H + jnp.pad(jnp.diag(filler), [(1, 0), (0, 0)]), False)
    used = s < 1.5 * top
    c = keep(used, jnp.matmul(g, u.conj(), precision=EXACT))
    outside = norm(g - jnp.matmul(u, c, precision=EXACT)) ** 2
    s = jnp.pad(s, room, constant_values=3 * top)
    return s, jnp.pad(c, room), jnp.pad(vh, room), outside, jnp.pad(used, room)


def _zero_near(function: Callable[[Array], Array], start: Array) -> Array:
    """Newton's method on a rising function, within one cell of the grid of exponents."""
    spacing = float(_EXPONENTS[1] - _EXPONENTS[0])

    def newton(_: int, t: Array) -> Array:
        here, slope = jax.jvp(function, (t,), (jnp.ones_like(t),))
        return jnp.clip(t - divide(here, keep(slope > 0, slope)), start - spacing, start + spacing)

    return lax.fori_loop(0, _NEWTON_STEPS, newton, start)


def _best_weight(problem: _Projected, rows: Array) -> Array:
    """The ω, up to 1, at which weighted GCV is stationary at the least squared singular value."""
    lam = problem.powers.min()
    (residual, freedom), (rise, fall) = jax.jvp(
        lambda lam: (problem.residual(lam), problem.freedom(lam)), (lam,), (lam,)
    )
    return jnp.minimum(divide(rows * rise, rise * freedom - 2 * residual * fall), 1)


class _Bidiagonal(NamedTuple):
    """Golub-Kahan bidiagonalisation after `size` steps: AV = UB."""

    basis: Array  # V, a vector in each row.
    left: Array  # The last vector of U.
    matrix: Array  # B.
    size: Array
    exhausted: Array


@dataclasses.dataclass(frozen=True)
class HybridLSQR(_Hybrid):
    """Hybrid LSQR (O'Leary and Simmons, 1981; Chung, Nagy and O'Leary, 2008).

    It is Tikhonov on the Krylov space of AᴴWA and AᴴWb, from Golub-Kahan bidiagonalisation.
    Its vectors are kept orthogonal. It rests on the true adjoint, so it has no reblurring.
    """

    name = "hybrid_lsqr"

    def prepare(self, observation: Observation, value: Value) -> System:
        return system_of(observation, observation.start())

    def init(self, observation: Observation, value: Value) -> _State:
        r, count = observation.prepared.residual, capacity(observation)
        basis = jnp.zeros((count, np.prod(observation.A.input_shape)), r.dtype)
        matrix = jnp.zeros((count + 1, count), r.dtype)
        space = _Bidiagonal(
            basis, divide(r, norm(r)), matrix, jnp.zeros((), np.int32), norm(r) == 0
        )
        return _State(space, self.first_fit(observation))

    def step(self, observation: Observation, state: _State, value: Value) -> _State:
        system: System = observation.prepared
        basis, u, matrix, k, _ = state.space
        v = system.back(u).ravel()
        least = 8 * epsilon(v) * jnp.maximum(norm(v), norm(matrix))
        # Once the last vector is taken away, so little is left that one pass is enough.
        v -= matrix[k, jnp.maximum(k - 1, 0)] * basis[jnp.maximum(k - 1, 0)]
        v, _ = orthogonalised(v, basis, k, passes=1)
        alpha = keep(norm(v) > least, norm(v))
        v = divide(v, alpha)
        u = system.forward(v.reshape(observation.A.input_shape)) - alpha * u
        beta = keep(norm(u) > least, norm(u))
        matrix = matrix.at[k, k].set(alpha.astype(v.dtype)).at[k + 1, k].set(beta.astype(v.dtype))
        size = k + (alpha > 0)
        space = _Bidiagonal(basis.at[k].set(v), divide(u, beta), matrix, size, beta == 0)
        g = jnp.zeros(len(matrix), v.dtype).at[0].set(norm(system.residual).astype(v.dtype))
        return _State(space, self.fitted(observation, state.fit, matrix, g, size))

    def result(self, observation: Observation, state: _State) -> Array:
        z = jnp.matmul(state.fit.y, state.space.basis, precision=EXACT)
        return observation.prepared.scene(z.reshape(observation.A.input_shape))


@dataclasses.dataclass(frozen=True)
class HybridGMRES(_Hybrid):
    """Arnoldi-Tikhonov (Calvetti, Morigi, Reichel and Sgallari, 2000).

    It is Tikhonov on the span of b, Ab, A²b, ….
    With reblurring the space is that of AA′, and the penalty is on the z of x = A′z.
    """

    name = "hybrid_gmres"
    default_steps = 50

    strategy: str | None = None

    def resolve(self, A: LinearOperator) -> Self:
        return for_square(self, A)

    def prepare(self, observation: Observation, value: Value) -> System:
        return arnoldi_system(observation, self.strategy)

    def matrix_gain(self, system: System) -> Array:
        return system.gain**2 if self.strategy == "reblur" else system.operator_gain

    def init(self, observation: Observation, value: Value) -> _State:
        space = arnoldi_start(observation.prepared.residual, capacity(observation))
        return _State(space, self.first_fit(observation))

    def step(self, observation: Observation, state: _State, value: Value) -> _State:
        space: Arnoldi = extended(observation, state.space)
        # The rotations change no norm, so the triangle stands for the Hessenberg matrix.
        used = jnp.arange(len(space.triangle), dtype=np.int32) < space.size
        H = jnp.pad(keep(used[None], space.triangle), [(0, 1), (0, 0)])
        g = space.initial * space.rotation[:, 0]
        return _State(space, self.fitted(observation, state.fit, H, g, space.size))

    def result(self, observation: Observation, state: _State) -> Array:
        z = jnp.matmul(state.fit.y, state.space.basis[:-1], precision=EXACT)
        return observation.prepared.scene(observation.prepared.back(z))
