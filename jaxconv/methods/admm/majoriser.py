"""A diagonal x-step for priors with a K of the user's, whose KᴴK no transform diagonalises.

A filter C stands in for Σ rho KᴴK. The x-step then moves x by share · M⁻¹ times its residual, where
the diagonal matrix M has C in the place of that sum. With M / share above the true matrix, this is
proximal ADMM (Fang, He, Liu and Yuan, 2015), which has the same limit. For a K that is made of
convolutions the share is about 1, so it takes about as many steps.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import divide
from jaxconv.core.sharding import varying_alike
from jaxconv.kernels.symbol import symbol
from jaxconv.krylov.conjugate import Linear
from jaxconv.krylov.power import top_eigenvalue
from jaxconv.objectives.terms import Space, Term
from jaxconv.transforms.bases import Eigenbasis
from jaxconv.transforms.filtering import prepare_filter

_REACH = 8  # How far from an impulse the response is read.
# The least of C, over its greatest. Less is nearer a convolution, and further from any other K.
_FLOOR = 0.01
_MARGIN = 1.1  # On the estimate of the norm, each of whose steps costs half of one of ADMM's.


class Majoriser:
    """C, for the terms that have no `order`. It sets the speed, and so takes no gradient."""

    def __init__(
        self, terms: Sequence[Term], space: Space, basis: Eigenbasis, dtype: np.dtype
    ) -> None:
        self._terms, self._basis = terms, basis
        self._noise = jax.random.normal(jax.random.key(0), space.shape, dtype)
        middle = tuple((first + stop) // 2 for first, stop in space.spans())
        planes = len(middle) - len(basis.shape)
        response = self.normal(jnp.zeros(space.shape, dtype).at[middle].set(1))[middle[:planes]]
        near = response[tuple(slice(max(i - _REACH, 0), i + _REACH + 1) for i in middle[planes:])]
        centre = [min(i, _REACH) for i in middle[planes:]]
        values = jnp.abs(symbol(near, centre, basis.grids(), even="fft" not in basis.names))
        # K may be weaker in the middle than elsewhere, so the impulse gives only the shape.
        shape = jnp.where(
            values.any(), divide(values, values.max()) + _FLOOR, jnp.ones_like(values)
        )
        self.values = lax.stop_gradient(shape * jnp.maximum(self._norm(self.normal), values.max()))

    def normal(self, x: Array) -> Array:
        """Σ rho KᴴK x."""
        parts = [term.rho * term.adjoint(term.apply(x)) for term in self._terms]
        return sum(parts[1:], parts[0])

    def _norm(self, matrix: Linear) -> Array:
        start = varying_alike(self._noise, [term.rho for term in self._terms])
        return top_eigenvalue(matrix, start)

    def gains(self, inverse: Array, others: Sequence[Array]) -> list[Array]:
        """From M⁻¹ and the data's gains, those of the pull less `normal(x)`, x and the data."""
        solve, stand_in = (
            prepare_filter(self._basis, gain) for gain in (inverse, inverse * self.values)
        )
        largest = self._norm(lambda v: v + solve(self.normal(v)) - stand_in(v))
        share = lax.stop_gradient(1 / (_MARGIN * jnp.maximum(largest, 1)))
        return [
            share * inverse,
            1 - share * (1 - inverse * self.values),
            *(share * g for g in others),
        ]
