"""The ways to apply A⁻¹, and the choice between them. Each is linear in b, and takes a batch.

transform  a fast transform diagonalises A
separable  one banded solve for each axis
reduction  a large 3×3 problem, reflexive or anti-reflective, whose zero-boundary part is
           definite. It needs float64
schur      a filter of rank 2, up to 640×640. Its QZ step is SciPy's, and needs a concrete PSF
banded     any filter, while block elimination stores under 2²⁶ numbers: 280×280 for 3×3
krylov     a definite operator, or one that nothing else fits
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import (
    abs2,
    along,
    divide,
    epsilon,
    fast_size,
    is_traced,
    keep,
    pad,
    pad_axis,
)
from jaxconv.core.implicit import default_tolerance
from jaxconv.equation.banded import best_axis, solve_banded
from jaxconv.equation.proofs import DIFFERENCES, definiteness
from jaxconv.equation.schur import pencils, solve_schur
from jaxconv.equation.sylvester import concrete_kernel, shortest_terms
from jaxconv.krylov.solve import solve_linear
from jaxconv.operators.blur import Blur, factors, halo, kernel, kernel_center, kernel_shape, replace
from jaxconv.operators.kronecker import line_operator
from jaxconv.operators.spectrum import apply_gain, spectrum, why_no_eigenbasis
from jaxconv.operators.structure import centering

_SMALL_BAND = 2**21  # Stored numbers up to which elimination beats setting up anything cleverer,
_MAX_BAND = 2**26  # and up to which it fits in memory.
_MAX_SCHUR = 640
MAX_STEPS = 5000


def choose_route(A: Blur) -> tuple[str, Any]:
    """The route's name, and whatever it needs from the host."""
    if why_no_eigenbasis(A) is None:
        return "transform", None
    if "separable" in A.structure or A.ndim == 1:
        return "separable", None
    _, storage = best_axis(A)
    if storage > _SMALL_BAND and not is_traced(A.psf):
        h = concrete_kernel(A)
        if definiteness(np.pad(h, centering(h.shape, kernel_center(A)))) > 0:
            names = {name for name, k in zip(A.boundary, h.shape, strict=True) if k > 1}
            if names <= {"zero", "periodic"}:
                return "krylov", None
            if names <= {"zero", "periodic", *DIFFERENCES} and max(map(max, halo(A))) == 1:
                # Summing the differences back loses too many digits in float32.
                return "reduction" if epsilon(A.psf) < 1e-10 else "krylov", None
        if A.ndim == 2 and max(A.shape) <= _MAX_SCHUR:
            _, terms = shortest_terms(h, kernel_center(A))
            if len(terms) == 2:
                return "schur", pencils(A, terms)
    return "banded" if storage <= _MAX_BAND else "krylov", None


def regular_values(A: Blur, values: Array) -> Array:
    """True where an eigenvalue stands clear of rounding."""
    return jnp.abs(values) > 2 * epsilon(values) * jnp.abs(A.psf).sum()


def _transform(A: Blur, b: Array) -> Array:
    S = spectrum(A, half=not jnp.iscomplexobj(b))
    return apply_gain(S, lambda d: divide(1, keep(regular_values(A, d), d)), b)


def _separable(A: Blur, b: Array) -> Array:
    for axis, taps in enumerate(factors(A)):
        line = line_operator(A, taps, axis)
        route = solve_banded if best_axis(line)[1] <= _MAX_BAND else _krylov
        route = _transform if why_no_eigenbasis(line) is None else route
        b = jnp.moveaxis(route(line, jnp.moveaxis(b, axis - A.ndim, -1)), -1, axis - A.ndim)
    return b


def _krylov(A: Blur, b: Array) -> Array:
    """Conjugate gradients on the normal equations, preconditioned by the periodic operator."""
    grid = tuple(
        n if a == "periodic" else fast_size(n) for n, a in zip(A.shape, A.boundary, strict=True)
    )
    S = spectrum(
        replace(A, shape=grid, boundary=("periodic",) * A.ndim), half=not jnp.iscomplexobj(b)
    )
    room = [m - n for m, n in zip(grid, A.shape, strict=True)]
    damping = 1e-3 * jnp.abs(A.psf).sum() ** 2

    def precondition(r: Array) -> Array:
        z = apply_gain(S, lambda d: 1 / (abs2(d) + damping), pad(r, [(0, k) for k in room]))
        return pad(z, [(0, -k) for k in room])

    def normal(x: Array) -> Array:
        return A.H(A(x))

    tol = 10 * default_tolerance(b)
    return solve_linear(normal, A.H(b), precondition, tol=tol, limit=MAX_STEPS).x


def _reduction(A: Blur, b: Array) -> Array:
    """Solve for differences under the zero boundary, sum them, then mend the constant or line."""
    axes = [
        i for i, name in enumerate(A.boundary) if name in DIFFERENCES and kernel_shape(A)[i] > 1
    ]
    if not axes:
        thin = sum(k > 1 for k in kernel_shape(A)) <= 1
        return _separable(A, b) if thin else _krylov(A, b)
    i, h = axes[0], kernel(A)
    axis, n, order = i - A.ndim, A.shape[i], DIFFERENCES[A.boundary[i]]

    def block(taps: Array, length: int) -> Blur:
        def changed(values: tuple, value: object) -> tuple:
            return (*values[:i], value, *values[i + 1 :])

        center = changed(kernel_center(A), kernel_center(A)[i] if taps.shape[i] > 1 else 0)
        fields = {"shape": changed(A.shape, length), "boundary": changed(A.boundary, "zero")}
        return replace(A, taps, **fields, center=center, psf_shape=taps.shape, structure=())

    x = jnp.zeros_like(b)
    if n > order:
        x = _reduction(block(h, n - order), jnp.diff(b, order, axis))
        for _ in range(order):
            x = pad_axis(jnp.cumsum(x, axis), 1, 0, axis)
    for degree in reversed(range(min(order, n))):
        line = (np.arange(n) - (n - 1) / 2) ** degree
        share = ((b - A(x)) * along(line / (line @ line), axis, b)).sum(axis, keepdims=True)
        x += _reduction(block(h.sum(i, keepdims=True), 1), share) * along(line, axis, b)
    return x


def apply_inverse(route: str, forms: Any, A: Blur, b: Array) -> Array:
    if route == "schur":
        return solve_schur(forms, b)
    routes = {
        "transform": _transform,
        "separable": _separable,
        "banded": solve_banded,
        "reduction": _reduction,
        "krylov": _krylov,
    }
    if route in ("reduction", "krylov") and math.prod(b.shape[: -A.ndim]) > 1:
        items = b.reshape(-1, *A.shape)  # Each item has its own stopping rule.
        return lax.map(jax.tree_util.Partial(routes[route], A), items).reshape(b.shape)
    return routes[route](A, b)
