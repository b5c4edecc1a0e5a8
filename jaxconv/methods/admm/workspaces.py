"""The x-step of a splitting: diagonal where the operator has an embedding, else its own solve."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import abs2, divide, inner
from jaxconv.kernels.boundaries import Widths
from jaxconv.kernels.symbol import laplacian_symbol
from jaxconv.methods.admm.majoriser import Majoriser
from jaxconv.objectives.terms import Space, Term
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.interface import Embedding
from jaxconv.operators.solves.embedding import spread
from jaxconv.operators.solves.equations import NormalEquations, Penalty, as_solution
from jaxconv.transforms.filtering import prepare_mix

# (Σ rho Kᴴ target, the target of Ax, the last x) ↦ (x, Ax), all on the grid.
XStep = Callable[[Array, Array, Array], Sequence[Array]]
# Steps of CG in one x-step. It starts from the last x, so its error vanishes at the limit. Fewer
# steps make an iteration cheaper, and the iterations more.
_CG_STEPS = 4


class Workspace:
    """Where a solve keeps x and Ax, for any operator: on their shapes, with its solve between."""

    def __init__(self, A: LinearOperator, dtype: jnp.dtype) -> None:
        self.operator, self.dtype = A, dtype
        wraps = tuple(name == "periodic" for name in A.boundary)
        self.space = Space(tuple(A.input_shape), ((0, 0),) * len(wraps), A.scene_axes, wraps, wraps)
        self.frame: Widths = [(0, 0)] * len(A.shape)  # The grid's samples before and after b.
        self.blur = A.prepare(dtype)

    def first_guess(self, b: Array) -> Array:
        """The constant that explains b best."""
        ones = jnp.ones_like(b, shape=self.space.shape)
        flat = self.blur(ones)
        return ones * (inner(flat, b) / (inner(flat, flat) + 1e-3 * b.size))

    def constraints(self, rho: Array) -> list[Term]:
        """Terms that the grid needs, beside the priors'."""
        return []

    def equations(self, terms: Sequence[Term], rho: Array, unrolled: bool) -> NormalEquations:
        """Those of the x-step, over rho."""

        def penalty(term: Term) -> Penalty:
            def apply(x: Array, weight: Array) -> Array:
                return weight * term.adjoint(term.apply(x))

            order = None if term.scales else term.order
            return Penalty(term.rho / rho, order, None if order == 0 else apply)

        derivative = "unrolled" if unrolled else "implicit"
        return NormalEquations(
            tuple(map(penalty, terms)), self.dtype, limit=_CG_STEPS, inner=derivative
        )

    def x_step(self, terms: Sequence[Term], rho: Array, unrolled: bool) -> XStep:
        """Minimise rho ‖Ax − target‖² + Σ term.rho ‖Kx − its target‖²."""
        solver = self.operator.normal_solver(self.equations(terms, rho, unrolled))

        def solve(pull: Array, target: Array, x: Array) -> Sequence[Array]:
            x = as_solution(solver(target, pull / rho, x)).x
            return x, self.blur(x)

        return solve


class Diagonal(Workspace):
    """An operator's embedding, on which one transform diagonalises the x-step."""

    def __init__(self, A: LinearOperator, grid: Embedding, dtype: jnp.dtype) -> None:
        self.grid, self.frame, self.dtype = grid, grid.frame, dtype
        ndim = len(grid.basis.shape)
        planes = tuple(A.input_shape)[:-ndim]
        self.space = Space(
            (*planes, *grid.basis.shape),
            ((0, 0),) * len(planes) + tuple(grid.scene),
            A.scene_axes,
            (True,) * len(planes) + tuple(name == "periodic" for name in A.boundary[-ndim:]),
            (True,) * len(planes) + tuple(name == "fft" for name in grid.basis.names),
        )
        self.blur = lambda x: self._joined(prepare_mix(grid.basis, [None], grid.values)(x))

    def _frames(self, b: Array) -> Sequence[Array]:
        return jnp.unstack(b) if self.grid.is_stack else [b]

    def _joined(self, frames: Sequence[Array]) -> Array:
        return jnp.stack(frames) if self.grid.is_stack else frames[0]

    def first_guess(self, b: Array) -> Array:
        """The data over the PSF's sum, averaged over the frames."""
        guesses = list(map(jnp.multiply, self._frames(b), self.grid.guesses))
        return spread(sum(guesses[1:], guesses[0]) / len(guesses), self.frame)

    def constraints(self, rho: Array) -> list[Term]:
        project = self.grid.project
        return [] if project is None else [Term(rho, lambda z, _: project(z))]

    def gains(
        self, terms: Sequence[Term], rho: Array | float
    ) -> tuple[Callable[[Array, Array], list[Array]], list[Array], list[Array]]:
        """The inputs that the pull and the last x give, their gains, and those of the frames."""
        grids, dtype = self.grid.basis.grids(), jnp.finfo(self.dtype).dtype

        def eigenvalues(term: Term) -> Array:
            roughness = laplacian_symbol(grids, dtype)
            if term.scales:
                lines = [
                    s**2 * laplacian_symbol(grids, dtype, [i]) for i, s in enumerate(term.scales)
                ]
                roughness = functools.reduce(jnp.add, lines)
            return term.rho * lax.integer_pow(roughness, term.order or 0)

        others = [term for term in terms if term.order is None]
        bound = Majoriser(others, self.space, self.grid.basis, self.dtype) if others else None
        known = [eigenvalues(term) for term in terms if term.order is not None]
        penalty = sum([*known, bound.values] if bound else known)
        inverse = divide(1, rho * functools.reduce(jnp.add, map(abs2, self.grid.values)) + penalty)
        of_frames = [rho * values.conj() * inverse for values in self.grid.values]
        if bound is None:
            return lambda pull, _: [pull], [inverse], of_frames
        of_pull, of_x, *of_frames = bound.gains(inverse, of_frames)
        return lambda pull, x: [pull - bound.normal(x), x], [of_pull, of_x], of_frames

    def x_step(self, terms: Sequence[Term], rho: Array, unrolled: bool) -> XStep:
        inputs, of_inputs, of_frames = self.gains(terms, rho)
        mix = prepare_mix(self.grid.basis, [*of_inputs, *of_frames], [None, *self.grid.values])

        def solve(pull: Array, target: Array, x: Array) -> Sequence[Array]:
            x, *blurred = mix(*inputs(pull, x), *self._frames(target))
            return x, self._joined(blurred)

        return solve

    def exact_step(self, terms: Sequence[Term], b: Array) -> Callable[[Array, Array], Array]:
        """The x-step with ½ ‖Ax − b‖² itself, where b covers the grid: one filtering, not two."""
        inputs, of_inputs, of_frames = self.gains(terms, 1.0)
        (fixed,) = prepare_mix(self.grid.basis, of_frames, [None])(*self._frames(b))
        mix = prepare_mix(self.grid.basis, of_inputs, [None])
        return lambda pull, x: mix(*inputs(pull, x))[0] + fixed


def workspace(A: LinearOperator, dtype: jnp.dtype, diagonal: bool = True) -> Workspace:
    """The operator's fastest. `diagonal` says whether the x-step may be a filtering."""
    grid = A.embedding(dtype) if diagonal else None
    return Workspace(A, dtype) if grid is None else Diagonal(A, grid, dtype)
