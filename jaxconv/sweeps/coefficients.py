"""Error norms of many filters on many noisy images, with no inverse transform.

The error of gain g on noise n is T(bias + g·n), and TᵀT is the identity plus low rank along each
axis. So its squared norm is a bias term, plus sums that are matrix products between the gains and
the noises. Splitting off the bias keeps float32 from cancelling.
"""

import itertools

import jax
import jax.numpy as jnp
from jax import Array

from jaxconv.operators.arrays import EXACT, abs2, matmul
from jaxconv.transforms.spectrum import Spectrum, gram_terms, squared_norm


def _products(gains: Array, noises: Array) -> Array:
    flat = gains.reshape(len(gains), -1), noises.reshape(len(noises), -1).T
    return jnp.matmul(*flat, precision=EXACT).real


class Noises:
    """The coefficients of a stack of noises, laid out once for all blocks of gains."""

    def __init__(self, S: Spectrum, values: Array) -> None:
        self._S, self._values, self._power = S, values, abs2(values)
        self._terms = gram_terms(S)
        self._lines = {axis: self._to_lines(values, axis) for axis in self._terms}

    @staticmethod
    def _to_lines(stack: Array, axis: int) -> Array:
        """As (other axes, stack, this axis)."""
        return jnp.moveaxis(stack, (0, axis), (-2, -1))

    def squared_norms(self, gains: Array, biases: Array) -> Array:
        """‖T(biases[i] + gains[i] · noises[j])‖², for every i and j."""
        pulled = biases
        for axis, (thin, middle) in self._terms.items():
            pulled = pulled + matmul(thin, matmul(middle, matmul(thin.T, pulled, axis), axis), axis)
        total = jax.vmap(lambda bias: squared_norm(self._S, bias))(biases)[:, None]
        total += 2 * _products(pulled.conj() * gains, self._values) + _products(
            abs2(gains), self._power
        )
        for axis, (thin, _) in self._terms.items():
            thinned = jnp.einsum(
                "...gi,ia,...ni->...gan",
                self._to_lines(gains, axis),
                thin.astype(gains.dtype),
                self._lines[axis],
                precision=EXACT,
                optimize=[(0, 1), (0, 1)],
            )
            thinned = jnp.moveaxis(thinned, (-3, -1, -2), (0, 1, axis))
            later = [other for other in self._terms if other > axis]
            for count in range(len(later) + 1):
                for others in itertools.combinations(later, count):
                    total += self._low_rank(thinned, axis, others)
        return total

    def _low_rank(self, thinned: Array, axis: int, others: tuple[int, ...]) -> Array:
        for other in others:
            thinned = matmul(self._terms[other][0].T, thinned, other)
        mixed = thinned
        for each in (axis, *others):
            mixed = matmul(self._terms[each][1], mixed, each)
        return (thinned.conj() * mixed).real.sum(tuple(range(2, thinned.ndim)))
