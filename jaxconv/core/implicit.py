"""Fixed points that are differentiated at their limit, so memory does not grow with the steps.

At s = T(s, θ), a change of s solves (I − J) ds = ∂T/∂θ · dθ, for the Jacobian J of T. That solve
repeats the linearised map, with Anderson acceleration. The J of a proximal map depends on which
coefficients are zero, which settles later than x does: at a tolerance of 1e-4, a PSF's gradient
through total variation was off by up to 88%. So a derivative first takes more steps.
With several kinks for each sample, as in `Framelet`, yet more steps lower the error in λ, but
raise that in the data: the slope between two kinks is then not the slope across many.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.typing import ArrayLike

from jaxconv.core.arrays import divide, epsilon, inner, is_inexact, keep, root
from jaxconv.core.loops import Notify, closed, unit, while_loop
from jaxconv.core.sharding import varying_alike
from jaxconv.core.waits import renewed, waits_are_dear, while_in_blocks

_CHECK_EVERY = 10  # A convergence check costs a pass over the state.
# A solve that is still moving after so many steps is slow, and has far to go after a small one.
# From there its tolerance falls with the square of the count, down to what float32 can show.
# Without that, weak priors stopped 4 to 8% from their limit. A tight tolerance needs none of it.
_SLOW, _LOOSE, _FINEST = 700, 1e-4, 3e-6
# A derivative is taken at this share of the tolerance. It may spend as many steps again on that,
# or after a short solve this many.
_REFINED, _REFINING_STEPS = 0.1, 200
# The relative change between two checks at which a derivative has settled, over the tolerance. At
# 1e-4 it is then within 1 to 2% of its limit: `python -m experiments.gradients`.
_SETTLED = 30
# However tight the tolerance, a derivative that reaches its limit of steps with this change counts.
_ENOUGH, _LEAST_LIMIT = 3e-3, 5000


def default_tolerance(x: Array) -> float:
    return 1e-13 if epsilon(x) < 1e-10 else 1e-6


Step = Callable[[Any], Any]
Distance = Callable[[Any, Any], Array]
_Leaves = dict[int, Array]  # Some of a pytree's, by their places.


def repeat(step: Step, state: Any, count: Any) -> Any:
    """Take this many steps, which may be traced."""
    return lax.fori_loop(0, count, lambda _, state: step(state), varying_alike(state))


def length(tree: Any) -> Array:
    """The 2-norm over all the leaves."""
    return root(sum(inner(leaf, leaf).real for leaf in jax.tree.leaves(tree)))  # type: ignore[arg-type]


def _goal(tol: Array, taken: Array) -> Array:
    """The move that is small enough after so many steps."""
    slow = jnp.maximum(tol, _LOOSE) * (_SLOW / jnp.maximum(taken, 1).astype(tol.dtype)) ** 2
    return jnp.minimum(tol, jnp.maximum(slow, _FINEST))


def _iterate(
    step: Step, moved: Distance, state: Any, tol: Array, limit: Any, earlier: Any = 0
) -> tuple[Any, Array]:
    """Repeat until a step moves the state little enough. Also return whether one did.

    Only a step that is measured needs the state before it, so the others can work in place.
    """

    def stretch(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, count, move = carry
        until_check = jnp.minimum(_CHECK_EVERY - count % _CHECK_EVERY, limit - count)
        steps = 1 if waits_are_dear(state) else jnp.maximum(until_check - 1, 1)
        new = repeat(step, state, steps)
        return new, count + steps, renewed(until_check == 1, lambda: moved(new, state), move)

    def unfinished(carry: tuple[Any, Array, Array]) -> Array:
        return (carry[2] > _goal(tol, earlier + carry[1])) & (carry[1] < limit)

    start = state, jnp.zeros((), np.int32), jnp.full_like(tol, np.inf)
    state, count, move = while_in_blocks(unfinished, stretch, start)
    return state, move <= _goal(tol, earlier + count)


def _difference(a: Any, b: Any) -> Any:
    return jax.tree.map(jnp.subtract, a, b)


def _dot(a: Any, b: Any) -> Array:
    return sum(jax.tree.leaves(jax.tree.map(lambda a, b: inner(a, b).real, a, b)))  # type: ignore[return-value]


class _Pass(NamedTuple):
    """What the steps between two checks arrived at, and how far they moved."""

    end: Any
    move: Any


def _extrapolated(passes: tuple[_Pass, ...], earlier: Array) -> Any:
    """The mean of the ends whose mean move is least (Anderson, 1965). The latest pass is first.

    Only so many `earlier` passes count. More than two save few steps.
    """
    now, *before = passes
    first, second = (_difference(now.move, each.move) for each in before)
    a, d = (1 + 1e-5) * _dot(first, first), (1 + 1e-5) * _dot(second, second)
    b, p, q = _dot(first, second), _dot(first, now.move), _dot(second, now.move)
    slope = keep(earlier > 1, divide(b, a))
    far = keep(earlier > 1, divide(q - slope * p, d - slope * b))
    near = keep(earlier > 0, divide(p - far * b, a))
    return jax.tree.map(
        lambda x, y, z: x + near * (y - x) + far * (z - x), *(each.end for each in passes)
    )


def _inverse(jacobian: Step, y: Any, tol: Array, limit: int) -> Any:
    """Solve t = y + jacobian(t). It is NaN if t does not settle."""
    scale = unit(jnp.stack([jnp.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(y)]))
    y = jax.tree.map(lambda leaf: leaf / scale, y)
    goal = jnp.minimum(jnp.maximum(_SETTLED * tol, 100 * epsilon(scale)), 10 * _ENOUGH)

    def update(t: Any) -> Any:
        return jax.tree.map(jnp.add, y, jacobian(t))

    def advance(carry: tuple) -> tuple:
        t, before, count, _ = carry
        end = repeat(update, t, _CHECK_EVERY)
        now = _Pass(end, _difference(end, t))
        ahead = _extrapolated((now, *before), count)
        # A slow mode moves little in a pass, but the extrapolation shows how far it has to go.
        change = jnp.maximum(length(now.move), length(_difference(ahead, t)) / 2)
        # The last term makes an overflow NaN.
        return ahead, (now, before[0]), count + 1, divide(change, length(end)) + 0 * length(end)

    most = max(limit, _LEAST_LIMIT) // _CHECK_EVERY
    start = y, (_Pass(y, y),) * 2, jnp.zeros((), np.int32), jnp.full_like(scale, np.inf)
    t, *_, change = while_loop(lambda c: (c[3] > goal) & (c[2] < most), advance, start)
    scale = jnp.where(change <= jnp.maximum(goal, _ENOUGH), scale, scale * np.nan)
    return jax.tree.map(lambda leaf: leaf * scale.astype(leaf.dtype), t)


def _entangled(tree: Any) -> Any:
    """Make each leaf depend on all: JAX cannot transpose a solve that is given a constant one."""
    zero = sum(0 * leaf.ravel()[:1].real.sum() for leaf in jax.tree.leaves(tree))
    return jax.tree.map(lambda leaf: leaf + zero, tree)


class _Map(NamedTuple):
    """Its functions are pytrees, whose leaves are all the arrays that they read."""

    step: Step
    distance: Distance
    watch: Callable[[Any], Any]
    notify: Notify | None
    tol: Array
    steps: ArrayLike | None
    earlier: ArrayLike


def fixed_point(
    step: Step,
    distance: Distance,
    state: Any,
    tol: Array,
    limit: int,
    count: ArrayLike | None,
    watch: Callable[[Any], Any],
    notify: Notify | None = None,
    earlier: ArrayLike = 0,
) -> tuple[Any, Array, Array, Any]:
    """Iterate an averaged map until the `distance` of one step is at most `tol`.

    It takes at most `limit` steps, or `count`, which may be traced, after so many `earlier` ones.
    Returns the state, whether it converged, the steps taken, and what `watch` saw after each. Only
    the state has a derivative, which is NaN if its own solve does not converge.
    """
    state, zero = varying_alike((state, jnp.zeros((), np.int32)))
    functions = closed(step, state), closed(distance, state, state), closed(watch, state)
    return _limit(
        limit,
        _Map(*functions, notify and closed(notify, zero, state), jnp.asarray(tol), count, earlier),
        state,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _limit(limit: int, given: _Map, state: Any) -> tuple[Any, Array, Array, Any]:
    def watched(carry: tuple[Any, Array, Any]) -> tuple[Any, Array, Any]:
        state, count, history = given.step(carry[0]), *carry[1:]
        if given.notify:
            given.notify(count + 1, state)
        seen = jax.tree.map(lambda rows, row: rows.at[count].set(row), history, given.watch(state))
        return state, count + 1, seen

    shapes = jax.eval_shape(given.watch, state)
    empty = jax.tree.map(lambda row: jnp.zeros((limit, *row.shape), row.dtype), shapes)
    first, most = (
        (state, jnp.zeros((), np.int32), empty),
        limit if given.steps is None else given.steps,
    )
    (last, taken, history), converged = _iterate(
        watched, lambda a, b: given.distance(a[0], b[0]), first, given.tol, most, given.earlier
    )
    rows = jnp.minimum(np.arange(limit, dtype=np.int32), taken - 1)
    return last, converged, taken, jax.tree.map(lambda series: series[rows], history)


@functools.partial(_limit.defjvp, symbolic_zeros=True)
def _at_the_limit(limit: int, primals: tuple, tangents: tuple) -> tuple:
    found = state, _, taken, _ = _limit(limit, *primals)
    held, state = lax.stop_gradient((primals[0], state))
    more = jnp.maximum(taken, _REFINING_STEPS)
    state, _ = _iterate(held.step, held.distance, state, _REFINED * held.tol, more)
    arrays, changes = jax.tree.leaves(primals[0].step), jax.tree.leaves(tangents[0].step)
    moving = {i: t for i, t in enumerate(changes) if not isinstance(t, SymbolicZero)}

    def advance(step: Step, s: _Leaves) -> _Leaves:
        return _floats(step(_with_leaves(state, s)))

    def tangent_solve(matvec: Step, y: _Leaves) -> _Leaves:
        forward = jax.linearize(functools.partial(advance, held.step), _floats(state))[1]
        backward = jax.linear_transpose(forward, _floats(state))
        return lax.custom_linear_solve(
            matvec,
            _entangled(y),
            lambda _, y: _inverse(forward, y, held.tol, limit),
            lambda _, y: _inverse(lambda t: backward(t)[0], y, held.tol, limit),
        )

    def solution(moved: _Leaves) -> _Leaves:
        step = _with_leaves(primals[0].step, moved)
        return lax.custom_root(
            lambda s: _difference(s, advance(step, s)),
            _floats(state),
            lambda _, s: s,
            tangent_solve,
        )

    zeros = jax.tree.map(zero_from_primal, found)
    if not moving:
        return found, zeros
    change = jax.jvp(solution, ({i: arrays[i] for i in moving},), (moving,))[1]
    return found, (_with_leaves(zeros[0], change), *zeros[1:])


def _floats(tree: Any) -> _Leaves:
    """A state may also hold integers, which have no derivative."""
    return {i: leaf for i, leaf in enumerate(jax.tree.leaves(tree)) if is_inexact(leaf)}


def _with_leaves(tree: Any, new: _Leaves) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])
