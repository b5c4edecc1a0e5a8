"""A preconditioner for any operator: the normal equations as if they commuted with shifts.

A grid of PSFs gets their mean power. A solve by each local PSF would take 1.3 to 1.5 times fewer
steps, but each step would cost twice as much.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import Shape, fast_size, pad
from jaxconv.kernels.symbol import laplacian_symbol, symbol
from jaxconv.operators.interface import LinearMap, Map
from jaxconv.operators.solves.equations import Penalty
from jaxconv.transforms.bases import Eigenbasis
from jaxconv.transforms.filtering import prepare_filter

# A stand-in is wrong at the edges. Damping it, by this share of the operator's squared gain,
# keeps it from amplifying that error by 1/λ.
DAMPING = 3e-3
_LEVELS = 3  # Of a map of λ. Each costs a filtering, and serves about two decades well.
_PROBE = 8  # How far from an impulse a penalty's response is read.


def periodic_basis(sizes: Sequence[int], dtype: np.dtype) -> Eigenbasis:
    return Eigenbasis(("fft",) * len(sizes), tuple(sizes), np.dtype(dtype).kind != "c")


def padded_filter(basis: Eigenbasis, gain: Array) -> Map:
    """The filter of arrays that may be smaller than the basis's grid, with zeros after them."""
    apply = prepare_filter(basis, gain)

    def filtered(x: Array) -> Array:
        room = [size - n for size, n in zip(basis.shape, x.shape[-len(basis.shape) :], strict=True)]
        return pad(apply(pad(x, [(0, n) for n in room])), [(0, -n) for n in room])

    return filtered


def penalty_symbol(A: LinearMap, term: Penalty, basis: Eigenbasis, dtype: np.dtype) -> Array:
    """Roughly the eigenvalues of a term at weight 1. An impulse finds those of a user's own."""
    precision = np.finfo(dtype).dtype
    if term.power is not None or term.apply is None:
        return laplacian_symbol(basis.grids(), precision, A.scene_axes) ** (term.power or 0)
    middle = tuple(n // 2 for n in A.input_shape)
    impulse = jnp.zeros(A.input_shape, dtype).at[middle].set(1)
    near = tuple(slice(max(i - _PROBE, 0), i + _PROBE + 1) for i in middle)
    response = lax.stop_gradient(term.apply(impulse, jnp.ones((), precision)))[near]
    return jnp.abs(symbol(response, [min(i, _PROBE) for i in middle], basis.grids()))


def typical(weight: Array) -> Array:
    """The geometric mean of a map, whose zeros count as small."""
    return jnp.exp(_logarithm(weight).mean()) if jnp.ndim(weight) else weight


def _logarithm(weight: Array) -> Array:
    return jnp.log(jnp.maximum(weight, 1e-6 * weight.max() + np.finfo(weight.dtype).tiny))


def _levels(weight: Array, shape: Shape) -> list[tuple[Array, Array | None]]:
    """A few values that span a map over x, each with the root of its share of each sample."""
    lengths = zip(jnp.shape(weight)[::-1], shape[::-1], strict=False)
    if not 0 < jnp.ndim(weight) <= len(shape) or any(m not in (1, n) for m, n in lengths):
        return [(typical(weight), None)]
    height = _logarithm(jnp.broadcast_to(weight, shape))
    low, step = height.min(), jnp.ptp(height) / (_LEVELS - 1) + 1e-3
    shares = [jnp.maximum(1 - jnp.abs((height - low) / step - i), 0) for i in range(_LEVELS)]
    return [(jnp.exp(low + i * step), jnp.sqrt(share)) for i, share in enumerate(shares)]


def circulant_inverse(A: LinearMap, penalties: Sequence[Penalty], dtype: np.dtype) -> Map:
    """Roughly (AᴴA + R)⁻¹. If the first weight is a map, a blend of a few of its levels."""
    A, (first, *others) = lax.stop_gradient((A, [term.weight for term in penalties]))
    shape = tuple(A.input_shape)
    axes = zip(shape, A.boundary, strict=True)
    basis = periodic_basis([n if name == "periodic" else fast_size(n) for n, name in axes], dtype)
    symbols = [penalty_symbol(A, term, basis, dtype) for term in penalties]
    fixed = A.power_spectrum(basis.grids()) + DAMPING * A.gain() ** 2
    fixed += sum(typical(w) * values for w, values in zip(others, symbols[1:], strict=True))

    def at_level(weight: Array, share: Array | None) -> Map:
        diagonal = fixed + weight * symbols[0]
        gain = 1 / jnp.where(diagonal > 0, diagonal, 1)
        apply = padded_filter(basis, gain.astype(np.finfo(dtype).dtype))
        return apply if share is None else lambda r: share * apply(share * r)

    parts = [at_level(*level) for level in _levels(first, shape)]
    return lambda r: functools.reduce(jnp.add, [apply(r) for apply in parts])
