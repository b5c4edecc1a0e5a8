"""Error norms of many filters on many noisy images, with no inverse transform.

The error of gain g on noise n is T(bias + g·n), and TᵀT is the identity plus low rank along each
axis. So its squared norm is a bias term, plus sums that are matrix products between the gains and
the noises. Splitting off the bias keeps float32 from cancelling.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import EXACT, abs2, lift, like, matmul
from jaxconv.transforms.spectrum import Spectrum, gram_terms


def _products(gains: Array, noises: Array) -> Array:
    flat = gains.reshape(len(gains), -1), noises.reshape(-1, noises.shape[-1])
    return jnp.matmul(*flat, precision=EXACT).real


class Noises:
    """The coefficients of a stack of noises, laid out once for all blocks of gains.

    The stack's axis goes last: XLA's matrix products are several times faster that way.
    """

    def __init__(self, S: Spectrum, values: Array) -> None:
        self._values = jnp.moveaxis(values, 0, -1)
        self._power, self._terms = abs2(self._values), gram_terms(S)
        # Per axis: noise · P, as (other axes, this axis, P's column × noise). P's leading columns
        # may pick single samples, which needs no product.
        self._picked, self._weighted = {}, {}
        for axis, (thin, _) in self._terms.items():
            units = list(itertools.takewhile(lambda c: np.abs(c).sum() == c.max() == 1, thin.T))
            self._picked[axis] = np.array([column.argmax() for column in units], np.int32)
            lines = jnp.moveaxis(self._values, axis - 1, -2)[..., None, :]
            weighted = lines * lift(like(thin[:, len(units) :, None], lines), lines)
            self._weighted[axis] = weighted.reshape(*weighted.shape[:-2], -1)

    def squared_norms(self, gains: Array, biases: Array) -> Array:
        """‖T(biases[i] + gains[i] · noises[j])‖², for every i and j."""
        total = abs2(biases).reshape(len(biases), -1).sum(1)[:, None]
        total += 2 * _products(biases.conj() * gains, self._values)
        total += _products(abs2(gains), self._power)
        for axis, (thin, _) in self._terms.items():
            lines = jnp.moveaxis(gains, (0, axis), (-2, -1))
            thinned = jnp.matmul(lines, self._weighted[axis], precision=EXACT)
            thinned = thinned.reshape(*lines.shape[:-1], -1, self._values.shape[-1])
            picked = self._picked[axis]
            noise = jnp.moveaxis(jnp.take(self._values, picked, axis - 1), axis - 1, -2)
            ends = lines[..., picked, None] * noise[..., None, :, :]
            thinned = jnp.concatenate([ends, thinned], -2)
            thinned = jnp.moveaxis(thinned, (-3, -1, -2), (0, 1, axis))
            thinned += matmul(thin.T, biases, axis)[:, None]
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
