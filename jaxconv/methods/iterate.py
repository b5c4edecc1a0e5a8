"""`iterate`: the one way from a user's call to the loop."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxconv.core.arrays import MAX_RECORDED, as_count, as_parameter, is_traced
from jaxconv.core.errors import InputError, check_name
from jaxconv.core.snapshots import Snapshot, is_foreign, snapshot
from jaxconv.core.solution import History, Solution
from jaxconv.methods.admm.variational import GivenPriors
from jaxconv.methods.inputs import observe, observe_all
from jaxconv.methods.loop import run
from jaxconv.methods.method import Method, State, Value, check_observation
from jaxconv.methods.observation import Observation
from jaxconv.methods.pilot import has_pilot, with_pilot
from jaxconv.methods.rules.base import Rule
from jaxconv.methods.rules.classical import GCV
from jaxconv.methods.rules.nearest import UntilNearest
from jaxconv.methods.rules.table import as_rule
from jaxconv.methods.schedule import STANDARD, Stop, Watch
from jaxconv.methods.table import AnyMethod, as_method
from jaxconv.objectives.noise import Noise
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.interface import operators_now
from jaxconv.operators.planes import Planes

Record = Mapping[str, Callable[[Array], ArrayLike]] | Sequence[str]
ValueOrRule = ArrayLike | str | Rule | None


class Shared(TypedDict, total=False):
    """The arguments of `iterate` that every solver's function passes on."""

    noise_std: ArrayLike | None
    mask: ArrayLike | None
    weights: ArrayLike | None
    x0: ArrayLike | Solution | None
    record: Record | None
    callback: Callable[..., None] | None


def passed_on(shared: Shared) -> Shared:
    """Unless it is asked to, a solver's function records only what is free, under `jit` too."""
    return {"record": (), **shared}


def iterate(
    method: AnyMethod,
    A: LinearOperator,
    b: ArrayLike,
    value: ValueOrRule = None,
    steps: int | None = None,
    *,
    noise: Noise | None = None,
    noise_std: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    x0: ArrayLike | Solution | None = None,
    record: Record | None = None,
    callback: Callable[..., None] | None = None,
) -> Solution:
    """Run a method's steps on the device, under `jit`, `vmap` and `grad`.

    Args:
        method: A name such as "cgls", a `Method`, a function `(A, b, lam)`, or a list of priors.
        A: Any operator that the method takes.
        b: The data. Leading axes are a batch, whose items are solved apart.
        value: The method's parameter: λ, a threshold or a count of steps. Or a rule that chooses
            it: "pilot", "gcv", "discrepancy", "upre", "lcurve", "held_out", "twin", "evidence" or
            a `rules.Rule`. With no count and no `noise_std`, each item stops at the step that the
            noise and the boundary's error allow. If none is better than the data, that is returned.
        steps: The steps to take, which gradients then go through. By default a method with a λ goes
            on to its tolerance, and is differentiated there. Beside a count, which may then be
            traced, or beside the method's option `tol`, it is the most steps to take.
        noise: One of `jaxconv.noise`, for a method that can use it. By default least squares.
        noise_std: The noise's standard deviation, or one for each item. A method that counts its
            steps stops once its residual has fallen to that, and `converged` says whether it did.
        mask: True at samples to ignore. NaN samples join it, with a warning.
        weights: The weight of each sample, such as inverse variances.
        x0: Where to start: a scene, or an earlier `Solution`. ADMM takes up all its state.
        record: JAX functions of one item's x, by name. Each is evaluated after every step. Or a
            list of those of "objective" and "residual" to work out in the same run.
        callback: Called on the host after every step, with x, or with the count and x if it takes
            two arguments.

    Returns:
        A `Solution`. Its `history` has the series of `record`, and also "objective" and
        "residual", ‖√W (Ax − b)‖. Where those two are not free, they are worked out by a second run
        when they are first read, so name them in `record` to be sure of them outside a `jit`.

    >>> A, truth = jc.Convolution([0.25, 0.5, 0.25], 4), np.float32([0, 4, 4, 0])
    >>> error = lambda x: abs(x - truth).max()
    >>> found = jc.iterate("cgls", A, A(truth), 2, record={"error": error})
    >>> print(found.history["error"].round(1), found.history["residual"].round(1))
    [1.6 0. ] [1.5 0. ]
    """
    chosen = as_method(method)
    needs_all = mask is None and weights is None and not chosen.traits.takes_weights
    data = observe_all(A, b) if needs_all else observe(A, b, mask, weights)
    observation = data.observation(noise, noise_std, x0)
    chosen = operators_now(chosen.resolve(observation.A), observation.b.dtype)
    check_observation(chosen, observation)
    if isinstance(chosen, GivenPriors):
        chosen = chosen.as_of_now(observation)
    observation, counted = _colours_joined(chosen, observation), chosen.parameter == "iterations"
    if value is None:
        chosen, value = _by_default(chosen, observation, steps)
    if _needs_pilot(chosen, observation):
        observation = with_pilot(observation)
    by_rule, most = isinstance(value, str | Rule | type), steps
    if by_rule:
        value = as_rule(value).choice_for(chosen, observation).value  # type: ignore[arg-type]
        if counted and not chosen.traits.solve:  # Any count that it chooses has the same program.
            most = steps or chosen.traits.default_steps
    value = _checked(chosen, value)
    stop = Stop.of(chosen, value, most)
    by_count = counted and value is not None
    stop = dataclasses.replace(stop, at_noise=False) if by_rule and by_count else stop
    watch, later = _watch(chosen, observation, value, stop, record, callback)
    if watch.standard or watch.record:
        as_count(stop.limit, "iterations", MAX_RECORDED)
    if chosen.traits.resumes:
        observation = observation._replace(earlier=_last_state(x0, observation))
        watch = dataclasses.replace(watch, keeps_state=True)
    found = run(chosen, observation, value, stop, watch)
    if callback and not is_traced(found.x):
        jax.effects_barrier()

    # Where nobody gave a number of steps, the history ends with the last that was taken.
    taken = found.iterations if steps is None and (by_rule or not by_count) else None
    series = functools.partial(_series, taken, observation)
    wide = jax.enable_x64.value

    def second_run() -> Mapping[str, Array]:
        with jax.enable_x64(wide):
            return series(run(chosen, observation, value, stop, Watch(later)))

    found = dataclasses.replace(found, history=History(series(found), later, second_run))
    if by_rule and by_count:
        stopped = (value < chosen.traits.default_steps) & (value <= (most or value))
        converged = (found.converged | stopped) & jnp.isfinite(found.x).all()
        found = dataclasses.replace(found, converged=converged)
    if counted and (by_rule or value is None):
        found = dataclasses.replace(found, value=found.iterations)
    elif by_rule:
        found = dataclasses.replace(found, value=jnp.asarray(value))
    return data.finish(found)


def _by_default(
    method: Method, observation: Observation, steps: int | None
) -> tuple[Method, Rule | None]:
    """With no count and no noise level: what stops steps that would go on to amplify the noise."""
    traits = method.traits
    is_told = steps is not None or observation.noise_std is not None
    stops_itself = traits.stops_itself or traits.solve or is_foreign(type(method).is_finished)
    if method.parameter != "iterations" or is_told or stops_itself:
        return method, None
    return (UntilNearest(method), None) if has_pilot(observation.A) else (method, GCV())


def _needs_pilot(method: Method, observation: Observation) -> bool:
    is_told = observation.noise_std is not None or observation.noise is not None
    wants = isinstance(method, UntilNearest) or (method.traits.takes_pilot and not is_told)
    return wants and has_pilot(observation.A)


def _last_state(start: ArrayLike | Solution | None, observation: Observation) -> State:
    """That of an earlier solution, if it has kept one for each item of this batch."""
    if not isinstance(start, Solution) or start.checkpoint is None:
        return None
    batch = observation.b.shape[: -len(observation.A.shape)]
    return start.checkpoint.state if start.checkpoint.taken.shape == batch else None


def _checked(method: Method, value: Value) -> Value:
    """A number that is not negative, or for a method that takes one, a map of them over x."""
    name, traits = method.parameter, method.traits
    if value is None and (name == "iterations" or not traits.needs_value):
        return None
    if value is None:
        raise InputError(f"{method.name} needs a value for {name}, or a rule for it.")
    if name == "iterations" and isinstance(value, int):
        return as_count(value, name, MAX_RECORDED)
    number = as_parameter(value, name, "not negative", single=not traits.takes_weight_map)
    return value if name == "iterations" else number


def _colours_joined(method: Method, observation: Observation) -> Observation:
    """With the three planes of a picture as one item, for a method that restores them together."""
    A, b = observation.A, observation.b
    has_planes = b.shape[: -len(A.shape)][-1:] == (3,) and len(A.scene_axes) == len(A.input_shape)
    if has_planes and method.traits.joins_colour:
        return observation._replace(A=Planes(A, 3), noise_std=observation.pooled_noise(-1))
    return observation


def _watch(
    method: Method,
    observation: Observation,
    value: Value,
    stop: Stop,
    record: Record | None,
    callback: Callable[..., None] | None,
) -> tuple[Watch, tuple[str, ...]]:
    """What to record in this run, and the standard series that are left to a second one."""
    functions, named = _functions(record, observation), _named(record)
    wanted = [name for name in STANDARD if name not in functions]
    at_once = method.traits.knows_residual
    # Under `jit`, a series that is not used is dropped, but not from a loop that may end early.
    if not at_once and (record is None or functions) and stop.count is None:
        at_once = any(map(is_traced, jax.tree.leaves((observation, value, jax.device_put(0)))))
    now = tuple(name for name in wanted if at_once or name in named)
    watch = Watch(now, functions or None, Partial(_Caller(callback)) if callback else None)
    return watch, tuple(name for name in wanted if name not in now)


def _series(taken: Array | None, observation: Observation, found: Solution) -> Mapping[str, Array]:
    history, axis = found.history or {}, observation.b.ndim - len(observation.A.shape)
    if not history or taken is None or is_traced(taken):
        return history
    rows = (slice(None),) * axis + (slice(max(int(taken), 1)),)
    return {name: entries[rows] for name, entries in history.items()}


def _functions(record: Record | None, observation: Observation) -> dict[str, Snapshot]:
    if not isinstance(record, Mapping):
        return {}
    scene = jax.ShapeDtypeStruct(tuple(observation.A.input_shape), observation.b.dtype)
    for name, function in record.items():
        if not callable(function):
            raise InputError(f"record[{name!r}] must be a function of x, not {function!r}.")
    return {name: snapshot(f, scene) for name, f in record.items()}


def _named(record: Record | None) -> list[str]:
    if record is None or isinstance(record, Mapping):
        return []
    if callable(record):
        raise InputError("record takes functions by name, as in record={'error': function}.")
    names = [record] if isinstance(record, str) else record
    return [check_name("series", name, STANDARD) for name in names]


@dataclasses.dataclass(frozen=True)
class _Caller:
    """A user's callback as the loop calls it. Equal ones share their compiled code."""

    callback: Callable[..., None]

    def __call__(self, count: Any, x: Any) -> None:
        if not count:  # Under `vmap`, an item that has stopped.
            return
        parameters = inspect.signature(self.callback).parameters.values()
        required = [p for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
        self.callback(*((int(count), x) if len(required) == 2 else (x,)))
