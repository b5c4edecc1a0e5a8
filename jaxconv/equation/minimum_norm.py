"""The minimum-norm least-squares solution of a singular equation."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import EXACT, divide, epsilon, keep, norm
from jaxconv.core.implicit import default_tolerance
from jaxconv.core.sharding import compiled_over_batch
from jaxconv.core.solution import Solution, direct, per_item
from jaxconv.equation.routes import MAX_STEPS
from jaxconv.krylov.conjugate import Linear
from jaxconv.krylov.solve import solve_linear, transposed
from jaxconv.operators.blur import Blur
from jaxconv.operators.spectrum import (
    apply_gain,
    gram_terms,
    spectrum,
    why_no_eigenbasis,
    why_no_svd,
)

_MAX_DENSE = 2048


def _normal_solve(matvec: Linear, rhs: Array) -> Solution:
    tol = default_tolerance(rhs)
    return solve_linear(matvec, rhs, lambda r: r, tol=tol, limit=MAX_STEPS)


def _off_span(columns: Linear, rows: Linear, x: Array) -> Array:
    """x less its orthogonal projection on the range of `columns`, whose adjoint is `rows`."""
    return x - columns(_normal_solve(lambda c: rows(columns(c)), rows(x)).x)


def _adjoint(function: Linear) -> Linear:
    return lambda y: transposed(function)(y.conj()).conj()


def _by_spectrum(A: Blur, b: Array, basis: str) -> Array:
    S = spectrum(A, basis)
    slack = 8 if basis == "eigen" else 8 * max(A.shape) ** 0.5
    floor = lax.stop_gradient(slack * epsilon(b) * jnp.abs(A.psf).sum())

    def gain(d: Array) -> Array:
        return divide(1, keep(jnp.abs(d) > floor, d))

    if not gram_terms(S):
        return apply_gain(S, gain, b)
    # The eigenvectors are not orthogonal, so dropping modes is not enough. Project b on the range,
    # and the solution off the null space.
    null, b = jnp.abs(S.values) <= floor, b.astype(S.analyze(b).dtype)
    b = _off_span(
        lambda c: _adjoint(S.analyze)(keep(null, c)), lambda r: keep(null, S.analyze(r)), b
    )
    x = apply_gain(S, gain, b)
    return _off_span(
        lambda c: S.synthesize(keep(null, c)), lambda r: keep(null, _adjoint(S.synthesize)(r)), x
    )


@compiled_over_batch()
def minimum_norm(A: Blur, b: Array, _: None) -> Solution:
    basis = "eigen" if why_no_eigenbasis(A) is None else None if why_no_svd(A, 2048) else "svd"

    def solve(b: Array) -> Solution:
        if basis:
            x = _by_spectrum(A, b, basis)
            found = direct(x if jnp.iscomplexobj(b) else x.real, basis)
        elif math.prod(A.shape) <= _MAX_DENSE:
            inverse = jnp.linalg.pinv(A.to_dense(), rtol=16 * epsilon(b))
            found = direct(
                jnp.matmul(inverse, b.ravel(), precision=EXACT).reshape(b.shape), "dense"
            )
        else:  # From a zero start, conjugate gradients never enter the null space.
            found = _normal_solve(lambda x: A.H(A(x)), A.H(b))
        size = norm(b) + jnp.abs(A.psf).sum() * norm(found.x)
        consistent = norm(b - A(found.x)) <= (1e-11 if epsilon(b) < 1e-10 else 2e-5) * size
        return dataclasses.replace(found, consistent=consistent)

    return per_item(solve, A.ndim, b)
