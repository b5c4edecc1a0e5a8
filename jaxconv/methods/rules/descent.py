"""The least value of a costly score of one number, with a gradient."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import divide, keep
from jaxconv.core.loops import while_loop

Operands = TypeVar("Operands")
_MOST_STRIDES = 24  # To either side of the start.


def descend(
    score: Callable[[Operands, Array], Array],
    operands: Operands,
    start: Array,
    stride: Array | float,
    limits: tuple[int, int],
) -> Array:
    """Walk downhill in equal strides, and fit a parabola to the best place and its neighbours.

    `score(operands, place)` must close over no traced array. A derivative takes those three
    scores again.
    """
    strides = np.arange(-_MOST_STRIDES, _MOST_STRIDES + 1).astype(start.dtype)
    places = lax.stop_gradient(jnp.clip(start, *limits) + stride * strides)
    inside = (places >= limits[0]) & (places <= limits[1])

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        scores, following, _ = state
        found = score(lax.stop_gradient(operands), places[following])
        scores = scores.at[following].set(jnp.where(jnp.isnan(found), np.inf, found))
        best = jnp.nanargmin(jnp.where(inside, scores, np.nan)).astype(np.int32)
        best = jnp.clip(best, 1, len(strides) - 2)
        before, after = jnp.isnan(scores[best - 1]), jnp.isnan(scores[best + 1])
        return scores, jnp.where(after, best + 1, jnp.where(before, best - 1, -1)), best

    middle = jnp.asarray(_MOST_STRIDES, np.int32)
    first: tuple[Array, ...] = jnp.full_like(places, np.nan), middle, middle
    scores, _, best = while_loop(lambda state: state[1] >= 0, attempt, first)
    places, scores = (lax.dynamic_slice_in_dim(a, best - 1, 3) for a in (places, scores))

    @jax.custom_jvp
    def known(operands: Operands, places: Array, scores: Array) -> Array:
        return scores

    @known.defjvp
    def known_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        def again(operands: Operands) -> Array:
            return lax.map(lambda place: score(operands, place), primals[1])

        return jax.jvp(again, primals[:1], tangents[:1])

    before, here, after = known(operands, places, scores)
    bend = before - 2 * here + after
    shift = jnp.nan_to_num(divide(before - after, keep(bend > 0, 2 * bend)))
    return places[1] + stride * jnp.clip(shift, -1, 1)
