"""Random numbers for a compiled function that draws very many small things."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri


class Dice:
    """Hands out the numbers of one draw in turn: each call of `jax.random` is slow to compile."""

    def __init__(self, key: Array, count: int) -> None:
        self._left = jax.random.uniform(key, (count,), minval=1e-7, maxval=1 - 1e-7)

    def uniform(self, low: float = 0, high: float = 1, shape: tuple[int, ...] = ()) -> Array:
        taken, self._left = jnp.split(self._left, [math.prod(shape)])
        return low + (high - low) * taken.reshape(shape)

    def log_uniform(self, low: float, high: float, shape: tuple[int, ...] = ()) -> Array:
        return low * (high / low) ** self.uniform(shape=shape)

    def normal(self, *shape: int) -> Array:
        return ndtri(self.uniform(shape=shape))

    def chance(self, probability: Array | float) -> Array:
        return self.uniform() < probability

    def below(self, count: Array | int) -> Array:
        return jnp.minimum((self.uniform() * count).astype(int), count - 1)
