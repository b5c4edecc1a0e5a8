"""The one loop, which runs any method's steps on the device until its `Stop`.

A solve is one compiled program. To show its progress, or to end once the picture has settled, `run`
calls that program again and again for a chunk of steps. The state stays on the device, and between
chunks only a few numbers are read. Under `jit` the chunks are a loop on the device too.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    abs2,
    divide,
    is_traced,
    real_dtype,
    with_precision,
)
from jaxconv.core.errors import InputError
from jaxconv.core.implicit import fixed_point
from jaxconv.core.loops import closed, fetched, loop_anywhere, run_steps
from jaxconv.core.sharding import over_batch, varying_alike
from jaxconv.core.snapshots import is_foreign, replay, snapshot
from jaxconv.core.solution import Checkpoint, History, Solution, checkpoint_of, per_item
from jaxconv.methods.function import asked_for
from jaxconv.methods.method import Method, State, Value
from jaxconv.methods.observation import Observation
from jaxconv.methods.schedule import TOLERANCE, Stop, Watch
from jaxconv.operators.base import LinearOperator

Report = Callable[[float], None]  # Takes the share of the work that is done.
# A method with no test of its own has converged if as many steps again, each as long as its next
# one, would move it by less than this. So a slow method does not pass for a finished one.
_REMAINING = 1e-3
_TOLD = ("noise_std", "noise")  # What a method's own `solve` is given, if it has such arguments.
# Steps in a chunk. Each look at x costs about two steps. Counted steps are cheaper than ADMM's,
# and are looked at only to show the progress.
_CHUNK, _COUNTED_CHUNK = 20, 32


def run(
    method: Method,
    observation: Observation,
    value: Value,
    stop: Stop,
    watch: Watch = Watch(),  # noqa: B008
    *,
    start: Checkpoint | None = None,
    report: Report | None = None,
) -> Solution:
    """Run a resolved method on each item of a batch.

    With `watch.checkpoint` the steps go in chunks, and no history is kept. They then go on from
    `start`, which is used up, and `report` hears of their progress.
    """
    if solve := method.traits.solve:
        return _by_own_solve(solve, method.name, observation, value, stop, watch)
    if watch.checkpoint and is_resumable(method):
        return _in_chunks(method, observation, value, stop, start, report)
    arguments = *_arguments(method, observation, value, stop, watch), None
    if _is_users(method, observation):
        return replay(snapshot(_solve_batch, *arguments), *arguments)
    return _solve(*arguments)


def is_resumable(method: Method) -> bool:
    """Whether it can end early and go on. A direct method cannot, nor one with a fixed schedule."""
    traits = method.traits
    return not traits.solve and (method.parameter == "iterations" or traits.has_limit)


def _arguments(
    method: Method, observation: Observation, value: Value, stop: Stop, watch: Watch
) -> tuple[LinearOperator, Observation, tuple]:
    """The operator, the arrays that have batch axes, and all that the items share."""
    if method.parameter == "iterations" and method.traits.stops_at_noise and not stop.at_noise:
        observation = observation._replace(noise_std=None)
    stop = dataclasses.replace(stop, at_noise=stop.at_noise and observation.noise_std is not None)
    each = {name: getattr(observation, name) for name in ("b", "weights", "x0", "pilot", "earlier")}
    for name in ("noise", "noise_std"):
        each[name] = jax.tree.map(lambda a: a if np.ndim(a) else None, getattr(observation, name))
    items = Observation(None, **each)  # type: ignore[arg-type]
    whole = observation._replace(A=None)  # type: ignore[arg-type]
    rest = jax.tree.map(lambda a, b: b if a is None else None, items, whole, is_leaf=_is_none)
    # Python's floats get the precision of b, so that no float64 enters a graph of float32.
    cast, shared = real_dtype(observation.b).type, (method, rest, value, stop, watch)
    shared = jax.tree.map(lambda leaf: cast(leaf) if isinstance(leaf, float) else leaf, shared)
    return observation.A, items, shared


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _solve_batch(
    A: LinearOperator, items: Observation, shared: tuple, start: Checkpoint | None
) -> Solution:
    return over_batch(_solve_items, A, items, (with_precision(shared, items.b), start))


_solve = jax.jit(_solve_batch, donate_argnames="start")


def _is_users(method: Method, observation: Observation) -> bool:
    """A user's method or noise model is traced anew for each solve, for what it now closes over."""
    parts = [part for part in (method, *vars(method).values()) if isinstance(part, Method)]
    return any(is_foreign(type(part)) for part in (*parts, observation.likelihood()))


def _solve_items(A: LinearOperator, items: Observation, shared: tuple) -> Solution:
    (method, _, value, stop, watch), start = shared
    traits, rank = method.traits, len(A.shape)
    if items.b.ndim > rank and (not traits.is_direct or watch != Watch()):
        return per_item(lambda _, item: _solve_items(A, item, shared), rank, items.b, items)
    observation = _prepared(A, items, shared[0], start.taken if start else 0)

    def tell(taken: Array, state: State) -> None:
        x = jax.lax.stop_gradient(_scene(method, observation, state))
        jax.debug.callback(watch.callback, taken, x)

    first, notify = _first_state(method, observation, value, start), watch.callback and tell
    first = varying_alike(first)
    # The step is traced here, once, whichever loop then takes it.
    step = Partial(
        _at_value, closed(functools.partial(method.step, observation), first, value), value
    )
    entry = functools.partial(_entry, method, observation, value, watch)
    done = functools.partial(_is_done, method, observation, stop)
    converged: Any
    if traits.is_direct:
        state, taken, converged = step(first), jnp.ones((), np.int32), True
        series = jax.tree.map(lambda a: a[None], entry(state))
        if notify:
            notify(taken, state)
    elif stop.tol is not None:
        distance = functools.partial(method.distance, observation)
        earlier = start.taken if start else np.int32(0)
        state, converged, taken, series = fixed_point(
            step, distance, first, stop.tol, stop.limit, stop.count, entry, notify, earlier
        )
    else:
        state, taken, series = run_steps(step, first, stop.limit, stop.count, done, entry, notify)
        converged = method.is_finished(observation, state)
        if converged is None:
            converged = start is None and _has_come_to_rest(method, observation, step, state, taken)
    x = _scene(method, observation, state)
    found = Solution(x, jnp.asarray(converged), taken, history=History(series) if series else None)
    found = method.postprocess(observation, state, found)
    converged = found.converged
    if stop.at_noise:
        goal = observation.noise_norm()
        converged = jnp.where(goal > 0, method.residual_norm(observation, state) <= goal, converged)
    if not traits.is_direct:
        converged &= jnp.isfinite(observation.b).all() & jnp.isfinite(found.x).all()
    checkpoint = Checkpoint(state, taken) if watch.keeps_state else None
    if watch.checkpoint:
        checkpoint = Checkpoint(None, taken, A.crop(x), method.predicted(observation, state))
    if start is not None:
        ended = converged if stop.tol is not None else done(state)
        checkpoint = checkpoint._replace(  # type: ignore[union-attr]
            state=state,
            taken=start.taken + taken,
            ended=jnp.zeros((), bool) if ended is None else ended,
            change=None if stop.settled is None else _change(method, observation, x, first),
        )
    return dataclasses.replace(
        found, converged=converged, method=method.name, checkpoint=checkpoint
    )


def _at_value(step: Callable[[State, Value], State], value: Value, state: State) -> State:
    return step(state, value)


def _prepared(A: LinearOperator, items: Observation, shared: tuple, taken: Any) -> Observation:
    """The observation as the steps take it, after so many earlier ones."""
    method, rest, value, stop, watch = shared
    observation = jax.tree.map(lambda a, b: b if a is None else a, items, rest, is_leaf=_is_none)
    unrolled = stop.tol is None and not watch.checkpoint
    observation = observation._replace(A=A, most_steps=stop.limit, unrolled=unrolled)
    if stop.warms_up and (warm_up_steps := method.traits.warm_up_steps):
        early = taken < warm_up_steps(value, _contrast(observation))
        observation = observation._replace(warming_up=early)
    return observation._replace(prepared=method.prepare(observation, value))


def _first_state(
    method: Method, observation: Observation, value: Value, start: Checkpoint | None
) -> State:
    """A `blank` checkpoint is filled in here, so that one program serves every chunk."""
    if start is None:
        return method.init(observation, value)
    state = jax.lax.cond(
        start.taken == 0,
        lambda: varying_alike(method.init(observation, value), start),
        lambda: start.state,
    )
    return method.resume(observation, state)


def _scene(method: Method, observation: Observation, state: State) -> Array:
    x, wanted = method.result(observation, state), tuple(observation.A.input_shape)
    if not hasattr(x, "shape") or x.shape[x.ndim - len(wanted) :] != wanted:
        raise InputError(
            f"The result of {method.name} must be an array of shape {wanted}, not "
            f"{getattr(x, 'shape', type(x).__name__)}. Define result(observation, state)."
        )
    return x


def _entry(
    method: Method, observation: Observation, value: Value, watch: Watch, state: State
) -> dict[str, Array]:
    """What is recorded of one state."""
    entry = {}
    if "objective" in watch.standard:
        entry["objective"] = method.objective(observation, state, value)
    if "residual" in watch.standard:
        entry["residual"] = method.residual_norm(observation, state)
    if watch.record:
        x = _scene(method, observation, state)
        entry |= {name: jnp.asarray(function(x)) for name, function in watch.record.items()}
    return entry


def _is_done(method: Method, observation: Observation, stop: Stop, state: State) -> Array | None:
    """Whether the method, or the discrepancy principle, has ended the steps."""
    finished = method.is_finished(observation, state)
    if not stop.at_noise:
        return finished
    reached = method.residual_norm(observation, state) <= observation.noise_norm()
    return reached if finished is None else reached | finished


def _has_come_to_rest(
    method: Method, observation: Observation, step: Callable, state: State, taken: Array
) -> Array | bool:
    """One more step tells, for a method that cannot. A fixed schedule has only to be completed."""
    traits = method.traits
    if traits.has_fixed_steps:
        return taken == traits.default_steps
    state = jax.lax.stop_gradient(state)
    move = method.distance(observation, step(state), state)
    if traits.converges or traits.tol is not None:
        return move <= (TOLERANCE if traits.tol is None else traits.tol)
    return jnp.maximum(taken, 1) * move <= _REMAINING


def _contrast(observation: Observation) -> Array:
    return observation.spread() if observation.contrast is None else observation.contrast


def _change(method: Method, observation: Observation, x: Array, first: State) -> Array:
    """How far a chunk has moved x within the frame, over its standard deviation.

    Where there is no measurement x settles slowly, and matters little. A warm-up never settles.
    """
    A, b, contrast = observation.A, observation.b, _contrast(observation)
    x, before = (divide(A.crop(a), contrast) for a in (x, method.result(observation, first)))
    watched = jnp.ones(x.shape, bool)
    if x.shape == b.shape:
        watched &= True if observation.weights is None else observation.weights > 0
        watched &= True if observation.clip() is None else b < observation.clip()
        watched |= ~watched.any()
    change = jnp.sqrt(jnp.mean(abs2(x - before), where=watched)) / (x.std(where=watched) + 1e-3)
    early = observation.warming_up
    return change if early is None else jnp.where(early, np.inf, change)


def _chunk_arguments(
    method: Method, observation: Observation, value: Value, stop: Stop, count: ArrayLike
) -> tuple[LinearOperator, Observation, tuple]:
    """Only a method that needs to know the limit is told, so that others share one program."""
    limit = stop.limit if method.traits.stores_steps else _COUNTED_CHUNK
    chunk = dataclasses.replace(stop, limit=limit, count=count)
    return _arguments(method, observation, value, chunk, Watch(checkpoint=True))


@jax.jit
def _initial(A: LinearOperator, items: Observation, shared: tuple) -> State:
    method, _, value, *_ = shared = with_precision(shared, items.b)
    return method.init(_prepared(A, items, shared, 0), value)


def blank(method: Method, observation: Observation, value: Value, stop: Stop) -> Checkpoint:
    """Room for the state before any step, which a loop on the device must carry from its start."""
    shapes = _initial.eval_shape(*_chunk_arguments(method, observation, value, stop, np.int32(0)))
    state = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
    return jax.device_put(Checkpoint(state, np.int32(0)), may_alias=False)  # type: ignore[arg-type]


def _in_chunks(
    method: Method,
    observation: Observation,
    value: Value,
    stop: Stop,
    start: Checkpoint | None,
    report: Report | None,
) -> Solution:
    size = _COUNTED_CHUNK if method.parameter == "iterations" else _CHUNK
    most = fetched(stop.limit if stop.count is None else stop.count).astype(np.int32)
    value = most if method.parameter == "iterations" and value is not None else value
    changes: list[float] = []
    start = (start or blank(method, observation, value, stop)).to_resume()
    solve: Callable[..., Solution] = _solve
    if _is_users(method, observation):
        examples = *_chunk_arguments(method, observation, value, stop, most), start
        solve = functools.partial(replay, snapshot(_solve_batch, *examples))

    def advance(checkpoint: Checkpoint, taken: Any) -> Solution:
        count = (most - taken).clip(None, size).astype(np.int32)
        arguments = _chunk_arguments(method, observation, value, stop, count)
        found = solve(*arguments, checkpoint.to_resume())
        if report and not is_traced(found.x):
            jax.block_until_ready(found.x)  # Unlike a plain read, this wait can be interrupted.
            changes.append(float(checkpoint_of(found).change or 0))
            share = (taken + int(found.iterations)) / max(most, 1)
            report(max(share, _fallen(changes, stop.settled or 0)))
        return dataclasses.replace(found, iterations=taken + fetched(found.iterations))

    def has_settled(found: Solution) -> Any:
        """The first chunk only shows how far off the start was."""
        if stop.settled is None:
            return np.False_
        return (fetched(checkpoint_of(found).change) <= stop.settled) & (found.iterations > size)

    def unfinished(found: Solution) -> Any:
        goes_on = (found.iterations < most) & ~fetched(checkpoint_of(found).ended)
        return goes_on if stop.count is not None else goes_on & ~has_settled(found)

    first = advance(start, np.int32(0))
    last = loop_anywhere(unfinished, lambda f: advance(checkpoint_of(f), f.iterations), first)
    return dataclasses.replace(last, converged=fetched(last.converged) | has_settled(last))


def _fallen(changes: list[float], goal: float) -> float:
    """The share of its way to the goal that the change has fallen, on a log scale."""
    changes = [change for change in changes[1:] if change < np.inf]
    if not changes or not 0 < goal < changes[-1] < changes[0]:
        return 0.0
    return math.log(changes[0] / changes[-1]) / math.log(changes[0] / goal)


def _by_own_solve(
    solve: Callable[..., Solution],
    name: str,
    observation: Observation,
    value: Value,
    stop: Stop,
    watch: Watch,
) -> Solution:
    """A method with its own `solve` is one step."""
    A, b, weights = observation[:3]
    known = {key: getattr(observation, key) for key in asked_for(solve, 3, _TOLD)}
    given = {k: v for k, v in (known | {"x0": observation.x0}).items() if v is not None}
    found = solve(A, b, value, weights=weights, steps=stop.limit or None, **given)
    x = jnp.asarray(found.x)

    def entry(b: Array, weights: Array | None, x: Array) -> Solution:
        series = _entry(Method(), Observation(A, b, weights), value, watch, x)
        history = History({key: a[None] for key, a in series.items()})
        return Solution(x, jnp.ones((), bool), jnp.ones((), int), history=history)

    if watch.callback:
        jax.debug.callback(watch.callback, 1, jax.lax.stop_gradient(x))
    recorded = watch.standard or watch.record
    return dataclasses.replace(
        found,
        converged=found.converged & jnp.isfinite(x).all(),
        method=name,
        history=per_item(entry, len(A.shape), b, weights, x).history if recorded else None,
        checkpoint=Checkpoint(None, found.iterations, A.crop(x), A(x))
        if watch.checkpoint
        else None,
    )
