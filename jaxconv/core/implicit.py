"""Solves that are differentiated at their solution, so memory does not grow with iterations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import epsilon, inner, is_inexact, root
from jaxconv.core.loops import Notify
from jaxconv.core.sharding import varying_alike
from jaxconv.core.waits import renewed, waits_are_dear, while_in_blocks

_CHECK_EVERY = 10  # A convergence check costs a pass over the state.


def default_tolerance(x: Array) -> float:
    return 1e-13 if epsilon(x) < 1e-10 else 1e-6


Step = Callable[[Any], Any]
Distance = Callable[[Any, Any], Array]


def repeat(step: Step, state: Any, count: Any) -> Any:
    """Take this many steps, which may be traced."""
    return lax.fori_loop(0, count, lambda _, state: step(state), varying_alike(state))


def length(tree: Any) -> Array:
    """The 2-norm over all the leaves."""
    return root(sum(inner(leaf, leaf).real for leaf in jax.tree.leaves(tree)))  # type: ignore[arg-type]


def _iterate(step: Step, moved: Distance, state: Any, goal: Array, limit: Any) -> tuple[Any, Array]:
    """Repeat until a step moves the state by at most `goal`. Also return (steps, last move).

    Only a step that is measured needs the state before it, so the others can work in place.
    """

    def stretch(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, count, move = carry
        until_check = jnp.minimum(_CHECK_EVERY - count % _CHECK_EVERY, limit - count)
        steps = 1 if waits_are_dear(state) else jnp.maximum(until_check - 1, 1)
        new = repeat(step, state, steps)
        return new, count + steps, renewed(until_check == 1, lambda: moved(new, state), move)

    start = state, jnp.zeros((), np.int32), jnp.full_like(goal, np.inf)
    state, count, move = while_in_blocks(lambda c: (c[2] > goal) & (c[1] < limit), stretch, start)
    return state, jnp.stack([count.astype(move.dtype), move])


def _difference(a: Any, b: Any) -> Any:
    return jax.tree.map(jnp.subtract, a, b)


def _entangled(tree: Any) -> Any:
    """Make each leaf depend on all: JAX cannot transpose a solve that is given a constant one."""
    zero = 0 * sum(leaf.ravel()[:1].real.sum() for leaf in jax.tree.leaves(tree))
    return jax.tree.map(lambda leaf: leaf + zero, tree)


def fixed_point(
    step: Step,
    distance: Distance,
    state: Any,
    tol: Array,
    limit: int,
    count: ArrayLike | None,
    watch: Callable[[Any], Any],
    notify: Notify | None = None,
) -> tuple[Any, Array, Array, Any]:
    """Iterate an averaged map until the `distance` of one step is at most `tol`.

    It takes at most `limit` steps, or `count`, which may be traced.
    Returns the state, whether it converged, the steps taken, and what `watch` saw after each. The
    derivative repeats the linearised map in the same way, and leaves out what was seen.
    """

    def watched(carry: tuple[Any, Array, Any]) -> tuple[Any, Array, Any]:
        state, count, history = step(carry[0]), *carry[1:]
        if notify:
            notify(count + 1, state)
        seen = jax.tree.map(lambda a, b: a.at[count].set(b.astype(a.dtype)), history, watch(state))
        return state, count + 1, seen

    def buffer_for(entry: Any) -> Array:  # `custom_root` passes out only floats.
        return jnp.zeros((limit, *entry.shape), entry.dtype if is_inexact(entry) else np.float32)

    def solve(_: Step, start: Any) -> tuple[Any, Any]:
        first = (
            start,
            jnp.zeros((), np.int32),
            jax.tree.map(buffer_for, jax.eval_shape(watch, start)),
        )
        most = limit if count is None else count
        (last, taken, history), report = _iterate(
            watched, lambda a, b: distance(a[0], b[0]), first, tol, most
        )
        rows = jnp.minimum(np.arange(limit, dtype=np.int32), taken - 1)
        return last, (report, jax.tree.map(lambda series: series[rows], history))

    def invert(linear: Step, y: Any) -> Any:
        def update(t: Any) -> Any:
            return jax.tree.map(lambda t, y, image: t + y - image, t, y, linear(t))

        goal = tol * length(y)
        return _iterate(update, lambda a, b: length(_difference(a, b)), y, goal, limit)[0]

    state, (report, history) = lax.custom_root(
        lambda s: _difference(s, step(s)),
        state,
        solve,
        lambda jacobian, y: lax.custom_linear_solve(jacobian, _entangled(y), invert, invert),
        has_aux=True,
    )
    return state, report[1] <= tol, report[0].astype(np.int32), history
