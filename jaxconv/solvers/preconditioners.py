"""Fast approximate inverses of the normal equations' matrix AᴴA + λP."""

import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import abs2, fast_size, matmul, pad
from jaxconv.core.errors import check_name
from jaxconv.core.linear import Linear
from jaxconv.kernels.boundaries import BOUNDARIES
from jaxconv.operators.convolution import Convolution, kernel, kernel_center, replace
from jaxconv.operators.structure import outer
from jaxconv.solvers.strategies import Plan
from jaxconv.transforms.kronecker import decompose, factor_matrices, nearest_kronecker
from jaxconv.transforms.spectrum import laplacian_values, spectrum

PRECONDITIONERS = ("auto", "periodic", "symmetrised", "kronecker", "none")
# The stand-in is wrong at the edges. Damping it, by this share of the PSF's squared 1-norm, keeps
# it from amplifying that error by 1/λ.
_DAMPING = 3e-3


def choose_preconditioner(A: Convolution, name: str) -> str:
    if check_name("preconditioner", name, PRECONDITIONERS) != "auto":
        return name
    return "symmetrised" if "symmetric" in A.structure else "periodic"


def _kronecker(A: Convolution, lam: Array, power: int, damping: Array) -> Linear:
    """Exact in the nearest Kronecker operator's singular vectors, with L's diagonal there."""
    vectors, values, roughness = [], [], jnp.zeros((1,) * A.ndim, lam.dtype)
    for axis, matrix in enumerate(factor_matrices(nearest_kronecker(A).operator)):
        factor = decompose(pad(matrix, [(0, matrix.shape[1] - matrix.shape[0]), (0, 0)]))
        vectors.append(factor.v)
        values.append(factor.s**2)
        line = abs2(jnp.diff(factor.v, axis=0)).sum(0)
        roughness += line.reshape([-1 if i == axis else 1 for i in range(A.ndim)])
    diagonal = outer(values) + lam * roughness**power + damping

    def apply(r: Array) -> Array:
        for axis, v in enumerate(vectors):
            r = matmul(v.conj().T, r, axis)
        r = r / diagonal
        for axis, v in enumerate(vectors):
            r = matmul(v, r, axis)
        return r

    return apply


def preconditioner(A: Convolution, lam: Array, how: Plan, name: str, real: bool) -> Linear:
    if name == "none":
        return lambda r: r
    A, lam = lax.stop_gradient((A, lam))
    damping = _DAMPING * jnp.abs(A.psf).sum() ** 2
    if name == "kronecker":
        return _kronecker(A, lam, how.power, damping)
    shape, h = A.input_shape, kernel(A)
    near = replace(A, h, center=kernel_center(A), psf_shape=h.shape, structure=())
    if name == "periodic":
        sizes = zip(shape, A.boundary, strict=True)
        grid = tuple(n if boundary == "periodic" else fast_size(n) for n, boundary in sizes)
        near = replace(near, shape=grid, boundary=("periodic",) * A.ndim)
    else:

        def nearest(boundary: str) -> str:
            skewed = how.strategy == "reblur" and not BOUNDARIES[boundary].orthogonal
            return boundary if skewed or boundary == "periodic" else "reflexive"

        boundaries = tuple(map(nearest, A.boundary))
        near = replace(near, shape=shape, boundary=boundaries, structure=("symmetric",))
    S = spectrum(near, half=real)
    inverse = 1 / (abs2(S.values) + lam * laplacian_values(S) ** how.power + damping)
    room = [m - n for m, n in zip(near.shape, shape, strict=True)]

    def apply(r: Array) -> Array:
        z = S.synthesize(inverse * S.analyze(pad(r, [(0, extra) for extra in room])))
        return pad(z, [(0, -extra) for extra in room])

    return apply
