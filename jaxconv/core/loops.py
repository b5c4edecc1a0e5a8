"""Loops that may stop early."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxconv.core.arrays import is_traced, norm
from jaxconv.core.sharding import varying_alike
from jaxconv.core.waits import while_in_blocks

State = TypeVar("State")
Notify = Callable[[Array, Any], None]  # Of the count and the state. A count of 0 is no step.


class _Loop(NamedTuple):
    """Its functions are pytrees, whose leaves are all the arrays that they read."""

    step: Callable[[Any], Any]
    done: Callable[[Any], Array | None]
    watch: Callable[[Any], Any]
    notify: Notify | None
    steps: ArrayLike | None

    def goes_on(self, state: Any, taken: Array) -> Any:
        """None if nothing but the limit stops it."""
        stops = [self.done(state), None if self.steps is None else taken >= self.steps]
        tests = [stop for stop in stops if stop is not None]
        return ~functools.reduce(jnp.logical_or, tests) if tests else None


def run_steps(
    step: Callable[[State], State],
    state: State,
    limit: int,
    count: ArrayLike | None,
    done: Callable[[State], Array | None],
    watch: Callable[[State], Any],
    notify: Notify | None = None,
) -> tuple[State, Array, Any]:
    """Take up to `limit` steps, or `count`, which may be traced. `done` is None if it cannot tell.

    Returns the state, the steps taken, and what `watch` saw after each. Steps that are not taken
    cost nothing, but in a derivative. Reverse mode stores one state for each step of the limit.
    """
    state, zero = varying_alike((state, jnp.zeros((), np.int32)))
    functions = closed(step, state), closed(done, state), closed(watch, state)
    loop = _Loop(*functions, notify and closed(notify, zero, state), count)
    may_stop = limit and jax.eval_shape(loop.goes_on, state, zero) is not None
    return (_while_steps if may_stop else _scan_steps)(limit, loop, state, zero)


def closed(function: Callable[..., Any], *examples: Any) -> Partial:
    """The function as a pytree, so that a rule for derivatives sees what it closes over."""
    if isinstance(function, Partial):  # It was built of such functions.
        return function
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, tree = traced.jaxpr, jax.tree.structure(shapes)

    def call(constants: list[Array], *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(tree, results)

    return Partial(call, list(traced.consts))


def _scan_steps(limit: int, loop: _Loop, state: State, zero: Array) -> tuple[State, Array, Any]:
    @jax.checkpoint
    def attempt(state: State, taken: Array) -> tuple[State, Array, Any]:
        if (goes_on := loop.goes_on(state, taken)) is None:
            state, taken = loop.step(state), taken + 1
        else:
            state, taken = lax.cond(goes_on, loop.step, lambda s: s, state), taken + goes_on
        return state, taken, loop.watch(state)

    def body(carry: tuple[State, Array], _: None) -> tuple[tuple[State, Array], Any]:
        state, taken, seen = attempt(*carry)
        if loop.notify:
            loop.notify(taken * (taken > carry[1]), state)
        return (state, taken), seen

    (state, taken), history = lax.scan(body, (state, zero), length=limit)
    return state, taken, history


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _while_steps(limit: int, loop: _Loop, state: State, zero: Array) -> tuple[State, Array, Any]:
    """`_scan_steps` as a loop that ends early. JAX cannot reverse one, so derivatives scan."""

    def unfinished(carry: tuple[State, Array, Any]) -> Array:
        return (carry[1] < limit) & loop.goes_on(*carry[:2])

    def body(carry: tuple[State, Array, Any]) -> tuple[State, Array, Any]:
        state, taken, history = loop.step(carry[0]), *carry[1:]
        if loop.notify:  # Under `vmap`, an item that has stopped comes here too.
            loop.notify((taken + 1) * unfinished(carry), state)
        history = jax.tree.map(
            lambda rows, row: rows.at[taken].set(row), history, loop.watch(state)
        )
        return state, taken + 1, history

    def filled(rows: Array, last: Array) -> Array:
        steps = np.arange(limit, dtype=np.int32).reshape(-1, *[1] * last.ndim)
        return jnp.where(steps < taken, rows, last[None])

    shapes = jax.eval_shape(loop.watch, state)
    empty = jax.tree.map(lambda row: jnp.zeros((limit, *row.shape), row.dtype), shapes)
    state, taken, history = while_in_blocks(unfinished, body, (state, zero, empty))
    return state, taken, jax.tree.map(filled, history, loop.watch(state))


@functools.partial(_while_steps.defjvp, symbolic_zeros=True)
def _through_the_scan(limit: int, primals: tuple, tangents: tuple) -> tuple:
    (leaves, tree), moves = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = {i: t for i, t in enumerate(moves) if not isinstance(t, SymbolicZero)}

    def scan(moved: dict[int, Array]) -> tuple:
        given = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        return _scan_steps(limit, *jax.tree.unflatten(tree, given))

    return jax.jvp(scan, ({i: leaves[i] for i in moving},), (moving,))


def fetched(number: Any) -> Any:
    """A small result on the host, unless it is traced. Arithmetic on it then compiles nothing."""
    return number if is_traced(number) else np.asarray(number)[()]


def loop_anywhere(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """A loop in Python while its condition is concrete, and on the device once that is traced."""
    while not is_traced(go_on := unfinished(state)):
        if not go_on:
            return state
        state = step(state)
    return while_loop(unfinished, step, state)


def while_loop(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, whose first state need not mind `shard_map`."""
    return lax.while_loop(unfinished, step, varying_alike(state))


def unit(x: Array) -> Array:
    """A scale to divide x by, so that its squares neither overflow nor underflow."""
    peak = lax.stop_gradient(jnp.abs(x).max(initial=0))
    return jnp.where(peak > 0, peak, jnp.ones_like(peak))


def safe_norm(x: Array) -> Array:
    """The 2-norm of an array whose squares may overflow or underflow."""
    return unit(x) * norm(x / unit(x))
