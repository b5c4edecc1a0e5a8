"""Loops and branches that spare an accelerator most of its waits for the host.

A GPU reports to the host at each branch, and at each test of a loop whose length is not known
beforehand. On small arrays that takes longer than some needless arithmetic. So there the work is
done in any case, and its result is dropped if it was not wanted, just as under `jax.vmap`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxconv.core.devices import current_device
from jaxconv.core.sharding import varying_alike

State = TypeVar("State")

# Steps between two tests. More save few further waits, and waste more steps after the last one.
_BLOCK = 4
# An estimate: at 3 TB/s, reading and writing this many bytes takes 20 µs, or about one wait.
_SMALL_BYTES = 2**25
_FIRST_ROWS = 12  # Each further size is three times the last, and one more branch to compile.


def is_on_gpu() -> bool:
    return current_device().platform == "gpu"


def waits_are_dear(state: Any) -> bool:
    """Whether a wait for the host costs more than a pass over this state."""
    types = map(jax.typeof, jax.tree.leaves(state))
    return is_on_gpu() and sum(each.size * each.dtype.itemsize for each in types) <= _SMALL_BYTES


def _selected(condition: Array, new: State, old: State) -> State:
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), new, old)


def renewed(condition: Array, renew: Callable[[], State], old: State) -> State:
    """`renew()` if the condition holds, and else `old`.

    A GPU calls it in any case, at any size: a branch would copy `old`, as well as wait.
    """
    if is_on_gpu():
        return _selected(condition, renew(), old)
    return lax.cond(condition, renew, lambda: old)


def on_rows_in_use(function: Callable[[int], State], used: Array, capacity: int) -> State:
    """`function(n)` for a static n that is at least `used`, and not far above it.

    So a store with room for many rows costs what those in use cost. A GPU takes all of them.
    """
    sizes = [n for i in range(8) if 3 * (n := _FIRST_ROWS * 3**i) <= 2 * capacity]
    if is_on_gpu() or not sizes:
        return function(capacity)
    branches = [functools.partial(function, n) for n in (*sizes, capacity)]
    return lax.switch((used > np.array(sizes, np.int32)).sum(dtype=np.int32), branches)


def while_in_blocks(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, for many cheap steps. A few more may be taken, and are then undone."""

    def attempt(_: Array, state: State) -> State:
        return _selected(unfinished(state), step(state), state)

    def block(state: State) -> State:
        return lax.fori_loop(0, _BLOCK, attempt, state)

    return lax.while_loop(
        unfinished, block if waits_are_dear(state) else step, varying_alike(state)
    )
