"""A loop that may stop early and is differentiated through its steps."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.sharding import varying_alike

State = TypeVar("State")


def run_steps(
    step: Callable[[State], State],
    state: State,
    count: int,
    done: Callable[[State], Array] | None = None,
    watch: Callable[[State], Any] = lambda state: None,
    stop_at: Array | None = None,
) -> tuple[State, Array, Any]:
    """Take up to `count` steps. Return the state, the steps taken and the history of `watch`.

    Reverse mode stores one state per step, and recomputes the inside of each.
    """

    @jax.checkpoint
    def body(carry: tuple[State, Array], _: None) -> tuple[tuple[State, Array], Any]:
        def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
            return step(carry[0]), carry[1] + 1

        stops = [done(carry[0])] if done else []
        stops += [] if stop_at is None else [carry[1] >= stop_at]
        carry = (
            lax.cond(jnp.stack(stops).any(), lambda c: c, advance, carry)
            if stops
            else advance(carry)
        )
        return carry, watch(carry[0])

    (last, taken), seen = lax.scan(
        body, varying_alike((state, jnp.zeros((), np.int32))), length=count
    )
    history = jax.tree.map(lambda a, rest: jnp.concatenate([a[None], rest]), watch(state), seen)
    return last, taken, history


def while_loop(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, whose first state need not mind `shard_map`."""
    return lax.while_loop(unfinished, step, varying_alike(state))


def unit(x: Array) -> Array:
    """A scale to divide x by, so that its squares neither overflow nor underflow."""
    peak = lax.stop_gradient(jnp.abs(x).max())
    return jnp.where(peak > 0, peak, jnp.ones_like(peak))
