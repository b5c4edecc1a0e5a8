"""Tikhonov under the unknown boundary, by solving for the margin alone (Reeves, 2005).

On a periodic grid the normal equations' matrix C is diagonal. Ours is C − VVᵀ, where Vᵀ reads
what the grid has too much of: the blurred samples that were never recorded, and the differences
across the scene's edges. So x = C⁻¹(rhs + V u), where (I − Vᵀ C⁻¹ V) u = Vᵀ C⁻¹ rhs.

u lives on one strip for each axis. Solving each strip exactly misses only their coupling in the
corners, and preconditions CG so well that its steps do not depend on the picture's size.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape, abs2, fast_size, norm, pad
from jaxconv.kernels.symbol import laplacian_symbol, symbol
from jaxconv.krylov.conjugate import Attempt, conjugate_gradients
from jaxconv.krylov.solve import InnerSolve
from jaxconv.operators.blur import Blur, halo, kernel, kernel_center
from jaxconv.operators.solves.circulant import periodic_basis
from jaxconv.operators.solves.equations import FEWEST_SAMPLES
from jaxconv.operators.solves.strips import Margin, Strip
from jaxconv.transforms.bases import Eigenbasis
from jaxconv.transforms.filtering import prepare_mix

# A step of CG on the scene costs about as much for each sample as this many times w³ does for each
# frequency of a strip of width w, and the margin saves about 50 + 1.5 w such steps
# (`python -m experiments.preconditioners`).
_STEP_COST = 40
_OVERHEAD = 1e7  # Of those steps, however small the scene, in the same units.
_MOST_MEMORY = 10  # For the strips' matrices, in copies of a large scene,
_SMALL = 2**21  # which has at least this many samples.
# In units of rounding. Below this the margin's system is lost in it, so the solve takes this λ,
# and CG on the scene makes up the difference.
_LEAST_LAMBDA = 100
_MOST_STEPS = 60  # Of CG, before the true residual is looked at. About 15 are usual.


def _grid_length(n: int, reach: int, power: int) -> int:
    """Under the gradient penalty any padding needs a row of data of its own, to fix its level."""
    return fast_size(n + reach + 1) if power and fast_size(n) > n else fast_size(n)


def margin_of(A: Blur, power: int, shape: Shape | None = None) -> Margin:
    """The scene and the data both start the grid, which by default has a fast size."""
    axes = zip(A.input_shape, A.boundary, halo(A), strict=True)
    shape = shape or tuple(
        n if a == "periodic" else _grid_length(n, sum(w), power) for n, a, w in axes
    )
    strips = []
    for axis, (name, size, n) in enumerate(zip(A.boundary, shape, A.shape, strict=True)):
        if name == "unknown":
            # Rows that read none of the scene can stay as they are.
            reach = sum(halo(A)[axis])
            runs = [(n, size)] if size <= n + 2 * reach else [(n, n + reach), (size - reach, size)]
            links = sorted({n + reach - 1, size - 1}) if power else []
            strips.append(Strip(axis, tuple(runs), tuple(links)))
    return Margin(shape, strips)


def why_no_margin(A: Blur, power: int, dtype: np.dtype) -> str | None:
    if not set(A.boundary) <= {"unknown", "periodic"} or "unknown" not in A.boundary:
        return "needs an unknown boundary, and no other than the periodic one beside it"
    if any(a == "unknown" and not any(w) for a, w in zip(A.boundary, halo(A), strict=True)):
        return "needs a PSF that blurs along each unknown axis"
    if power > 1 or np.dtype(dtype).kind == "c":
        return "takes real data, and the identity or the gradient penalty"
    return None


def margin_is_cheap(A: Blur, power: int) -> bool:
    return math.prod(A.shape) >= FEWEST_SAMPLES and strips_are_cheap(margin_of(A, power))


def strips_are_cheap(margin: Margin) -> bool:
    """Whether inverting them costs less than it saves, and their matrices fit."""
    size = math.prod(margin.shape)
    counts = [(s.width, size / margin.shape[s.axis] / 2) for s in margin.strips]
    work, memory = (sum(w**exponent * count for w, count in counts) for exponent in (3, 2))
    saved = (50 + 1.5 * max(s.width for s in margin.strips)) * _STEP_COST * size + _OVERHEAD
    return work < saved and 2 * memory < _MOST_MEMORY * max(size, _SMALL)


def grid_response(A: Blur, basis: Eigenbasis, dtype: np.dtype) -> Array:
    """The eigenvalues of the blur on a grid that the scene and the data both start."""
    axes = zip(A.boundary, kernel_center(A), halo(A), strict=True)
    center = [c if name == "periodic" else sum(widths) for name, c, widths in axes]
    return symbol(kernel(A).astype(dtype), center, basis.grids())


def impulse_responses(
    basis: Eigenbasis, response: Array, inverse: Array, lam: Array, power: int
) -> list[Array]:
    """Those of I − Vᵀ C⁻¹ V, as `strips.assemble` takes them. `inverse` is the symbol of C⁻¹."""
    gains = [lam * laplacian_symbol(basis.grids(), lam.dtype) ** power * inverse]
    if power:
        gains += [-jnp.sqrt(lam) * response.conj() * inverse, -lam * inverse]
    impulse = pad(jnp.ones((1,) * len(basis.shape), lam.dtype), [(0, n - 1) for n in basis.shape])
    return prepare_mix(basis, [None], gains)(impulse)


def margin_inverse(A: Blur, lam: Array, power: int, dtype: np.dtype) -> InnerSolve:
    """(AᵀA + λ L^power)⁻¹, up to a factor. One use is enough unless rounding gets in the way."""
    margin, rounding = margin_of(A, power), float(np.finfo(dtype).eps)
    basis, gain = periodic_basis(margin.shape, dtype), A.gain().astype(dtype)
    response = grid_response(A, basis, dtype) / gain
    lam = jnp.maximum(lam / gain**2, _LEAST_LAMBDA * rounding).astype(dtype)
    penalty, slope = lam * laplacian_symbol(basis.grids(), dtype) ** power, jnp.sqrt(lam)
    inverse = 1 / jnp.maximum(abs2(response) + penalty, rounding**2)
    # V is the transposed blur of the data, plus the links' transposed differences of the scene.
    into, out = [response.conj(), None], [response * inverse, inverse]
    first, last = prepare_mix(basis, [None], out[: 1 + power]), prepare_mix(basis, into, [inverse])
    middle = (
        prepare_mix(basis, into, out) if power else prepare_mix(basis, [penalty * inverse], [None])
    )

    def system(u: Array) -> Array:
        data = margin.place(u)
        if not power:  # With no links the whole of it is one filter.
            return margin.read(*middle(data))
        blurred, scene = middle(data, margin.add_links(jnp.zeros_like(data), slope * u))
        return margin.read(data - blurred, scene, -slope, u)

    # The system's rounding, which the strips must not amplify. With links it passes through C⁻¹.
    loading = 8 * rounding * jnp.maximum(lam ** (-power / 2), 1)
    responses = impulse_responses(basis, response, inverse, lam, power)
    precondition = margin.preconditioner(responses, loading)
    room = [size - n for size, n in zip(margin.shape, A.input_shape, strict=True)]

    def solve(residual: Array, goal: Array, limit: Array) -> Attempt:
        rhs = pad(residual, [(0, n) for n in room])
        blurred, *scene = first(rhs)
        right = margin.read(blurred, scene[0] if power else None, slope)
        # The scene's residual is V times the margin's.
        goal = jnp.maximum(goal / jnp.sqrt(1 + 4 * power * lam), 4 * rounding * norm(right))
        found = conjugate_gradients(
            system, precondition, right, goal, jnp.minimum(limit, _MOST_STEPS)
        )
        [x] = last(margin.place(found.x), margin.add_links(rhs, slope * found.x))
        return found._replace(x=pad(x, [(0, -n) for n in room]))

    return InnerSolve(solve)
