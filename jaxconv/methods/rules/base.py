"""`Rule`: a way to choose a method's parameter from the data, and the search that rules share."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import is_traced, real_dtype
from jaxconv.core.errors import InputError
from jaxconv.core.loops import fetched, loop_anywhere
from jaxconv.core.solution import Checkpoint, checkpoint_of
from jaxconv.methods.loop import Report, blank, is_resumable, run
from jaxconv.methods.method import Method, Value
from jaxconv.methods.observation import Observation
from jaxconv.methods.schedule import ROUGHLY_SETTLED, Stop, Watch

STRIDE = 0.35  # Decades between trial values. The error of x is flat over about that much.
MOST_TRIALS = 24
_LOOK = Watch(checkpoint=True)
Checkpoints = list[Checkpoint | None]


class Choice(NamedTuple):
    """What a rule returns.

    Attributes:
        value: The value of the parameter. For a count of steps, None leaves the stop to the loop.
        noise_std: The noise's standard deviation, if the rule has measured it.

    >>> jc.rules.Choice(0.01).value
    0.01
    """

    value: Value
    noise_std: Array | float | None = None


class Rule:
    """A way to choose the parameter of a method. Give it to `iterate` in the place of the value.

    To make your own, subclass it and write `choose`.

    >>> class Tenth(jc.rules.Rule):
    ...     def choose(self, method, observations, start, report):
    ...         return jc.rules.Choice(observations[0].b.max() / 10)
    >>> print(jc.iterate("tikhonov", jc.Convolution([1], 1), [10], Tenth()).x)
    [5.]
    """

    name: ClassVar[str] = "rule"
    needs_noise_std: ClassVar[bool] = False

    def suits(self, method: Method) -> bool:
        """Whether it can choose this method's parameter."""
        return bool(method.parameter) and self.name not in method.traits.refused_rules

    def choose(
        self, method: Method, observations: Sequence[Observation], start: Value, report: Report
    ) -> Choice:
        """One value for all the observations. `start` is a rough guess of it.

        `report` takes the share of the work that is done.
        """
        raise NotImplementedError(f"{type(self).__name__} must define choose.")

    def choice_for(
        self, method: Method, observation: Observation, report: Report = lambda share: None
    ) -> Choice:
        """Its choice for a resolved method and a whole batch. No gradient goes through it."""
        self.check(method, observation)
        if any(map(is_traced, jax.tree.leaves((method, observation)))):
            method, observation = jax.lax.stop_gradient((method, observation))
        if not (items := items_of(observation)):
            raise InputError(f"The {self.name} rule has no data to choose by: the batch is empty.")
        value, noise_std = self.choose(method, items, first_guess(method, items[0]), report)
        is_count = method.parameter == "iterations" and value is not None
        return Choice(whole_steps(value) if is_count else value, noise_std)

    def check(self, method: Method, observation: Observation) -> None:
        """Refuse a method that it does not suit, or the lack of a noise level that it needs."""
        if not self.suits(method):
            raise InputError(f"The {self.name} rule does not apply to {method.name}.")
        if self.needs_noise_std and observation.noise_std is None:
            raise InputError(f"The {self.name} rule needs noise_std=. If it is not known, use gcv.")


def items_of(observation: Observation) -> list[Observation]:
    """Each item of a batch on its own."""
    batch = observation.b.shape[: -len(observation.A.shape)]
    names = "b", "weights", "x0", "noise", "noise_std", "pilot"
    parts = {name: getattr(observation, name) for name in names}

    def item(index: tuple[int, ...]) -> Observation:
        return observation._replace(**jax.tree.map(lambda a: a[index] if np.ndim(a) else a, parts))

    return [item(index) for index in np.ndindex(batch)] if batch else [observation]


def first_guess(method: Method, observation: Observation) -> Value:
    """The value at which a search starts."""
    if own := method.traits.first_guess:
        return own(observation)
    return {"iterations": 16.0, "threshold": 0.03}.get(method.parameter, 1e-3)


def take_steps(
    method: Method, observation: Observation, count: ArrayLike, start: Checkpoint | None = None
) -> Checkpoint:
    """Take so many steps, or so many more, whatever the residual. All counts share one program."""
    stop = Stop(method.traits.default_steps, count) if is_resumable(method) else Stop()
    return checkpoint_of(run(method, observation, count, stop, _LOOK, start=start))


def whole_steps(count: Any) -> Any:
    return jnp.ceil(count).astype(np.int32) if is_traced(count) else int(np.ceil(count))


def try_value(
    method: Method, observations: Sequence[Observation], value: Value, checkpoints: Checkpoints
) -> tuple[list[Array], Checkpoints]:
    """Ax for each observation. A method that converges goes on from its last trial."""

    def trial(observation: Observation, start: Checkpoint | None) -> tuple:
        if method.parameter == "iterations":
            return take_steps(method, observation, whole_steps(value)).predicted, None
        stop = Stop.early(method, value, settled=ROUGHLY_SETTLED)
        last = checkpoint_of(run(method, observation, value, stop, _LOOK, start=start))
        return last.predicted, last.to_resume() if is_resumable(method) else None

    pairs = list(zip(observations, checkpoints, strict=True))
    if not is_traced(value):
        found = [trial(*pair) for pair in pairs]
    else:  # One copy of the solve is compiled, and not one for each.
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *pairs)
        every = jax.lax.map(lambda pair: trial(*pair), stacked)
        found = [jax.tree.map(lambda a, i=i: a[i], every) for i in range(len(pairs))]
    return [blurred for blurred, _ in found], [checkpoint for _, checkpoint in found]


class _Walk(NamedTuple):
    scores: Array  # At each stride from the start, and NaN where there is none yet.
    notes: Array  # What else the score found there.
    next: Array  # The place to try next. It is negative once there is none.
    value: Array  # The value there, or at the end the best one.


def library_for(*arrays: Any) -> Any:
    """NumPy for concrete arrays, so that a little arithmetic on them compiles nothing."""
    return jnp if any(map(is_traced, jax.tree.leaves(arrays))) else np


@np.errstate(invalid="ignore", over="ignore")
def _walked(walk: _Walk, score: Any, note: Any, values: Any) -> _Walk:
    """Enter a score. Next comes a neighbour of the best, or the vertex of their parabola."""
    xp, score, note = library_for(walk, score), fetched(score), fetched(note)
    is_next = np.arange(len(values), dtype=np.int32) == walk.next
    scores = xp.where(is_next, xp.where(xp.isnan(score), np.inf, score), walk.scores)
    best = xp.clip(xp.nanargmin(scores), 1, len(scores) - 2)
    before, here, after = (scores[best + offset] for offset in (-1, 0, 1))
    following = xp.where(xp.isnan(before), best - 1, xp.where(xp.isnan(after), best + 1, -1))
    following = xp.where((~xp.isnan(scores)).sum() < len(scores) // 2, following, -1)
    shift = xp.nan_to_num((before - after) / (2 * (before - 2 * here + after) + 1e-12))
    values = xp.asarray(values)
    vertex = values[best] * (values[1] / values[0]) ** xp.clip(shift, -1, 1)
    value = xp.where(following < 0, vertex, values[following])
    notes = xp.where(is_next, note, walk.notes)
    return _Walk(scores, notes, following.astype(np.int32), value.astype(values.dtype))


def search(
    method: Method,
    observations: Sequence[Observation],
    score: Callable[[list[Array]], tuple[Array, Array]],
    start: Value,
    report: Report,
    trials: int = MOST_TRIALS,
    stride: float = STRIDE,
) -> tuple[Any, Any]:
    """The value of least score: walk downhill in equal ratios, and fit a parabola.

    `score` takes Ax for each observation, and returns the score and a note. The best trial's note
    is returned too.
    """
    if trials < 1:
        raise InputError(f"trials must be at least 1, not {trials}.")
    dtype = real_dtype(observations[0].b)
    values = (fetched(start) * 10 ** (stride * np.arange(-trials, trials + 1, dtype=dtype))).astype(
        dtype
    )
    if method.parameter == "iterations":
        values = values.clip(None, method.traits.default_steps)
    unknown = np.full(len(values), np.nan, dtype)
    walk = _Walk(unknown, unknown, np.int32(trials + 1), values[trials + 1])  # type: ignore[arg-type]
    checkpoints: Checkpoints = [None] * len(observations)
    if any(map(is_traced, jax.tree.leaves((observations, start, jax.device_put(0))))):
        walk = jax.tree.map(jnp.asarray, walk)
        if method.traits.has_limit:
            stop = Stop.early(method, walk.value, settled=ROUGHLY_SETTLED)
            checkpoints = [blank(method, each, walk.value, stop) for each in observations]
    tried = 0

    def attempt(carry: tuple[_Walk, Checkpoints]) -> tuple[_Walk, Checkpoints]:
        nonlocal tried
        blurred, checkpoints = try_value(method, observations, fetched(carry[0].value), carry[1])
        tried += 1
        report(tried / (tried + 2))
        return _walked(carry[0], *score(blurred), values), checkpoints

    walk, _ = loop_anywhere(lambda carry: fetched(carry[0].next) >= 0, attempt, (walk, checkpoints))
    return fetched(walk.value), walk.notes[library_for(walk).nanargmin(walk.scores)]
