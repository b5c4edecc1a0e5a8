"""A preconditioner for uneven weights and for holes, from one for the mean weight.

Where the weights are heavy, the data term is stiffer and the penalty is not. A scale on each side
shares that mismatch out between the low frequencies and the high ones. In a hole only the penalty
is left, so its own inverse is added there.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import divide, fast_size, keep
from jaxconv.kernels.symbol import laplacian_symbol
from jaxconv.operators.interface import LinearMap, Map
from jaxconv.operators.solves.circulant import padded_filter, periodic_basis
from jaxconv.operators.solves.equations import NormalEquations

# The scale is this power of the local weight plus a floor. It halves the steps for photon noise.
_POWER, _FLOOR = -1 / 3, 0.1
# A hole begins where the local weight is below this multiple of √λ, or this share of the mean.
_RIM, _WIDEST_RIM = 1.5, 0.3
# What is added to the Laplacian there, and to the penalty over the squared gain. Less serves the
# middle of a large hole better, and its rim worse.
_SHIFT, _DAMPING = 0.1, 1e-6


def weighted_inverse(
    A: LinearMap, equations: NormalEquations, back: Map, weights: Array, inverse: Map
) -> Map:
    """`inverse` is roughly (AᴴA + R)⁻¹, and the weights have a mean of 1."""
    (term,), dtype = equations.penalties, equations.dtype
    both = jnp.stack([weights, jnp.ones_like(weights)]).astype(dtype)
    seen, reached = lax.stop_gradient(jnp.abs(jax.vmap(back)(both)))
    weight, gain = lax.stop_gradient((term.weight, A.gain().astype(seen.dtype)))
    lam, power = divide(weight, gain**2), term.power or 0

    def local_weight(floor: Array | float) -> Array:
        """It tends to 1 at a sample that next to no data reaches."""
        return divide(seen + floor * reached.max(), reached + floor * reached.max())

    scale = (local_weight(0.05) + _FLOOR) ** _POWER
    rim = jnp.minimum(_RIM * jnp.sqrt(lam), _WIDEST_RIM)
    depth = 1 - divide(local_weight(1e-3 * rim), rim)
    hole = divide(jnp.sqrt(keep(depth > 0, depth)), gain)
    basis = periodic_basis([fast_size(n) for n in A.input_shape], dtype)
    roughness = laplacian_symbol(basis.grids(), seen.dtype, A.scene_axes)
    alone = padded_filter(basis, 1 / (lam * (roughness + _SHIFT) ** power + _DAMPING))
    return lambda r: scale * inverse(scale * r) + hole * alone(hole * r)
