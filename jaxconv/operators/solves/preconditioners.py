"""Preconditioners for a convolution: exact inverses of AᴴA + λP for a simpler one."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import abs2, matmul, pad
from jaxconv.core.errors import InputError, check_name
from jaxconv.kernels.boundaries import rule_of
from jaxconv.krylov.conjugate import Linear
from jaxconv.krylov.solve import InnerSolve
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.blur import Blur, kernel, kernel_center, replace, require_convolution
from jaxconv.operators.kronecker import decompose, factor_matrices, nearest_kronecker
from jaxconv.operators.solves.circulant import DAMPING, typical
from jaxconv.operators.solves.edges import edge_inverse, edges_are_cheap, why_no_edges
from jaxconv.operators.solves.equations import NormalEquations, Plan
from jaxconv.operators.solves.margin import margin_inverse, margin_is_cheap, why_no_margin
from jaxconv.operators.spectrum import laplacian_values, spectrum
from jaxconv.operators.structure import outer
from jaxconv.transforms.filtering import prepare_filter

PRECONDITIONERS = ("auto", "margin", "edges", "periodic", "symmetrised", "kronecker", "none")


def choose_preconditioner(A: LinearOperator, name: str) -> str:
    if check_name("preconditioner", name, PRECONDITIONERS) not in ("auto", "periodic", "none"):
        require_convolution(A, f"The {name} preconditioner")
    return name


def resolve_preconditioner(A: Blur, equations: NormalEquations) -> str:
    """The best for these equations in the place of "auto". Refuse one that cannot serve them."""
    is_plain, power, dtype = equations.is_plain, equations.penalties[0].power or 0, equations.dtype
    reasons = {"margin": why_no_margin(A, power, dtype), "edges": why_no_edges(A, dtype)}
    if equations.weights is not None:
        reasons["margin"] = "takes no mask or weights"
    if not is_plain:
        reasons = dict.fromkeys(reasons, "needs one λ and a named penalty")
    if (name := equations.preconditioner) != "auto":
        if reasons.get(name):
            raise InputError(f"The {name} preconditioner {reasons[name]}. Use 'auto'.")
        return name
    is_symmetric = is_plain and "symmetric" in A.structure
    if is_symmetric and all(_nearest(name, equations.strategy) == name for name in A.boundary):
        return "symmetrised"  # It is exact, but for any weights.
    if not reasons["margin"] and margin_is_cheap(A, power):
        return "margin"
    if not reasons["edges"] and edges_are_cheap(A):
        return "edges"
    return "symmetrised" if is_symmetric else "periodic"


def _nearest(boundary: str, strategy: str) -> str:
    """The nearest boundary that has a transform for this strategy."""
    skewed = strategy == "reblur" and not rule_of(boundary).orthogonal
    return boundary if skewed or boundary == "periodic" else "reflexive"


def _kronecker(A: Blur, lam: Array, power: int) -> Linear:
    """Exact in the nearest Kronecker operator's singular vectors, with L's diagonal there."""
    vectors, values, roughness = [], [], jnp.zeros((1,) * A.ndim, lam.dtype)
    for axis, matrix in enumerate(factor_matrices(nearest_kronecker(A).operator)):
        factor = decompose(pad(matrix, [(0, matrix.shape[1] - matrix.shape[0]), (0, 0)]))
        vectors.append(factor.v)
        values.append(factor.s**2)
        line = abs2(jnp.diff(factor.v, axis=0)).sum(0)
        roughness += line.reshape([-1 if i == axis else 1 for i in range(A.ndim)])
    diagonal = outer(values) + lam * roughness**power + DAMPING * A.gain() ** 2

    def apply(r: Array) -> Array:
        for axis, v in enumerate(vectors):
            r = matmul(v.conj().T, r, axis)
        r = r / diagonal
        for axis, v in enumerate(vectors):
            r = matmul(v, r, axis)
        return r

    return apply


def _symmetrised(A: Blur, lam: Array, chosen: Plan, real: bool) -> Linear:
    """Exact for the symmetrised PSF, under the nearest boundary that has a transform."""
    h = kernel(A)
    stand_in = replace(
        A,
        h,
        center=kernel_center(A),
        psf_shape=h.shape,
        shape=A.input_shape,
        boundary=tuple(_nearest(name, chosen.strategy) for name in A.boundary),
        structure=("symmetric",),
    )
    S = spectrum(stand_in, half=real)
    penalty = lam * laplacian_values(S) ** chosen.power
    return prepare_filter(S, 1 / (abs2(S.values) + penalty + DAMPING * A.gain() ** 2))


def preconditioner(A: Blur, equations: NormalEquations) -> Linear | InnerSolve:
    """The one that the equations name. Only the periodic one follows a map, or a user's penalty."""
    name, term = equations.preconditioner, equations.penalties[0]
    if name == "periodic":
        return A.approximate_inverse(equations)
    A, lam = lax.stop_gradient((A, typical(term.weight)))
    chosen = Plan(equations.strategy, term.power or 0, "krylov")
    if name == "margin":
        return margin_inverse(A, lam, chosen.power, equations.dtype)
    if name == "edges":
        return edge_inverse([A], lam, chosen, equations.dtype)
    if name == "kronecker":
        return _kronecker(A, lam, chosen.power)
    return _symmetrised(A, lam, chosen, np.dtype(equations.dtype).kind != "c")
