"""`solve`: the convolution equation, by the cheapest exact route."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import check_finite, epsilon, half_dtype, is_traced, norm
from jaxconv.core.errors import InputError
from jaxconv.core.loops import unit, while_loop
from jaxconv.core.sharding import compiled_over_batch
from jaxconv.core.solution import Solution
from jaxconv.equation.minimum_norm import minimum_norm
from jaxconv.equation.problem import Problem
from jaxconv.equation.proofs import QUICK, Proof, prove
from jaxconv.equation.routes import apply_inverse, choose_route, regular_values
from jaxconv.equation.sylvester import concrete_kernel
from jaxconv.equation.verdicts import from_proof
from jaxconv.krylov.conjugate import Linear
from jaxconv.operators.base import LinearOperator, conform, promote
from jaxconv.operators.blur import Blur, kernel_center, refuse_unknown, require_convolution
from jaxconv.operators.layout import AlongAxes
from jaxconv.operators.spectrum import spectrum

_MAX_REFINEMENTS = 8
_MAX_PROOF_TAPS = 441


def solve(A: LinearOperator, b: ArrayLike, *, least_squares: bool = False) -> Solution:
    """Solve A(x) = b exactly, with no regularisation.

    An equation that is proved singular raises `InputError`. Otherwise `converged` is false if
    the residual is large or the operator is singular to working precision, with a warning outside
    `jit`. Gradients are implicit.

    Args:
        A: A `Convolution` with a known boundary.
        b: The right-hand side. Leading axes are a batch.
        least_squares: Return the x of least norm among those that minimise ‖Ax − b‖.
            `consistent` then says whether that minimum is zero.

    Returns:
        A `Solution`, whose `iterations` counts the passes of iterative refinement.

    >>> A = jc.Convolution("EMB", (2, 2), "reflexive")
    >>> print(jc.solve(A, A([[1, 2], [3, 5]])).x.round())
    [[1. 2.]
     [3. 5.]]
    """
    half = half_dtype(b)
    if isinstance(A, AlongAxes):
        found = solve(A.operator, A.to_end(conform(b, A.shape, "b")), least_squares=least_squares)
        x = A.from_end(found.x)
    else:
        found = _solve_last_axes(require_convolution(A, "solve"), b, least_squares)
        x = found.x
    return dataclasses.replace(
        found, method="solve", x=x if half is None or jnp.iscomplexobj(x) else x.astype(half)
    )


def _solve_last_axes(A: Blur, b: ArrayLike, least_squares: bool) -> Solution:
    refuse_unknown(A, "solve")
    b = conform(b, A.shape, "b")
    check_finite(b, "b", "The exact equation needs every sample. Use tikhonov, which masks them.")
    proof = None if least_squares else _refuse_singular(A)
    with jax.ensure_compile_time_eval():
        A, b = promote(A, b)
    if least_squares:
        found = minimum_norm(A, b, None)
    else:
        route, forms = choose_route(A)
        doubt = proof is None or route not in ("krylov", "reduction")
        found = _solve(A, b, forms, route=route, doubt=doubt)
    if not is_traced(found.converged) and not found.converged:
        remedies = ["float64"] * (epsilon(b) > 1e-10) + ["least_squares=True"] * (not least_squares)
        warnings.warn(
            f"The equation is singular or too ill-conditioned for {b.dtype}, so x is not reliable. "
            f"Use {' or '.join([*remedies, 'tikhonov'])}.",
            stacklevel=3,
        )
    return found


def _refuse_singular(A: Blur) -> Proof | None:
    if is_traced(A.psf) or A.psf.size > _MAX_PROOF_TAPS:
        return None
    h, center = np.asarray(A.psf), A.center
    projected = concrete_kernel(A)
    if (
        projected.shape != h.shape
        or np.abs(projected - h).max() > 16 * epsilon(h) * np.abs(h).max()
    ):
        h, center = projected, kernel_center(A)
    problem = Problem.of(h, center, A.shape, A.boundary)
    proof = prove(problem, QUICK)
    if proof and proof.nullity != 0:
        sizes = ", ".join("x".join(map(str, s)) for s in from_proof(problem, proof).nearest)
        raise InputError(
            f"The equation is singular: {proof.reason}. Ask for the least-squares solution "
            f"(least_squares=True), or change the {f'size (to {sizes})' if sizes else 'boundary'}."
        )
    return proof


def _refine(apply: Linear, inverse: Linear, b: Array) -> tuple[Array, Array]:
    """Add the inverse of the residual for as long as that shrinks it. Also return the passes."""
    scale = unit(b)
    b = b / scale

    def improve(state: tuple) -> tuple:
        x, r, _, passes = state
        x = x + inverse(r)
        return x, b - apply(x), norm(r), passes + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        _, r, before, passes = state
        useful = (norm(r) < before / 2) & (norm(r) > 16 * epsilon(b) * norm(b))
        return (passes == 0) | (useful & (passes < _MAX_REFINEMENTS))

    start = jnp.zeros_like(b), b, norm(b), jnp.zeros((), np.float32)
    x, *_, passes = while_loop(unfinished, improve, start)
    return x * scale, passes


@compiled_over_batch("route", "doubt")
def _solve(A: Blur, b: Array, forms: Any, route: str, doubt: bool) -> Solution:
    fixed = lax.stop_gradient(A)
    inverse = functools.partial(apply_inverse, route, forms, fixed)
    shape, items = b.shape, b.reshape(-1, *A.shape)
    probed = doubt and route != "transform"
    if probed:  # A singular equation has no solution for a random right-hand side.
        probe = jax.random.normal(jax.random.key(0), (1, *A.shape), b.real.dtype)
        items = jnp.concatenate([items, probe.astype(b.dtype)])
    scales = jax.vmap(unit)(items).reshape(-1, *[1] * A.ndim)
    items = items / scales

    def backward(_: Linear, y: Array) -> tuple[Array, Array]:
        return _refine(fixed.T, transpose, y)

    def transpose(y: Array) -> Array:
        return jax.vjp(inverse, jnp.zeros_like(y))[1](y)[0]

    x, passes = lax.custom_linear_solve(
        A, items, lambda _, y: _refine(fixed, inverse, y), backward, has_aux=True
    )
    norms, eps, gain = jax.vmap(norm), epsilon(b), jnp.abs(A.psf).sum()
    residual, size = norms(items - A(x)), gain * norms(x)
    met = residual <= jnp.minimum(100 * eps * (size + norms(items)), 10 * eps**0.5 * norms(items))
    regular = jnp.ones((), bool)
    if probed:
        regular = (residual[-1] * scales.ravel()[-1] < eps**0.25) & (size[-1] * eps < 0.01)
        x, met, scales = x[:-1], met[:-1], scales[:-1]
    elif route == "transform":
        regular = regular_values(A, spectrum(fixed, half=not jnp.iscomplexobj(b)).values).all()
    x = (x * scales).reshape(shape)
    converged, passes = met.all() & regular, passes.astype(np.int32)
    return Solution(x, converged, passes, consistent=met.all(), route=route)
