"""What a solver returns."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@jax.tree_util.register_pytree_node_class
class History(Mapping[str, Array]):
    """Series by name, each with an entry for every step.

    Those in `later` are worked out by `compute` when one is first read. They are no part of the
    pytree.
    """

    def __init__(
        self,
        series: Mapping[str, Array],
        later: Sequence[str] = (),
        compute: Callable[[], Mapping[str, Array]] = dict,
    ) -> None:
        self._series, self._later, self._compute = dict(series), later, functools.cache(compute)

    def __getitem__(self, name: str) -> Array:
        return self._compute()[name] if name in self._later else self._series[name]

    def __contains__(self, name: object) -> bool:
        return name in self._series or name in self._later

    def __iter__(self) -> Iterator[str]:
        return iter([*self._series, *self._later])

    def __len__(self) -> int:
        return len(self._series) + len(self._later)

    def __repr__(self) -> str:
        return f"History({', '.join(self)})"

    def tree_flatten(self) -> tuple[tuple[dict[str, Array]], None]:
        return (self._series,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Any]) -> "History":
        return cls(*children)


class Checkpoint(NamedTuple):
    """Where a solve stands: what it needs to go on, and what shows whether it should."""

    state: Any  # The method's own.
    taken: Array  # The steps so far.
    seen: Array | None = None  # The part of x that the data shows.
    predicted: Array | None = None  # The data that x explains.
    ended: Array | None = None  # Whether the method or its stop has ended the steps.
    change: Array | None = None  # Of x in the last chunk of steps, over its standard deviation.

    def to_resume(self) -> "Checkpoint":
        return Checkpoint(self.state, self.taken)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """A solver's result: an immutable pytree.

    Attributes:
        x: The solution, of shape `A.input_shape` after any batch axes.
        converged: Whether x is finite, and has reached what its solve aims at, in the whole batch:
            a limit, the noise's level, or the step that a rule chose. Merely to have taken a count
            of steps is not that. If not, raise `iterations`, regularise more, or look for NaN.
        iterations: The steps taken, at most over the batch. A direct solve takes 0.
        consistent: For `solve`, whether b lies in the range of A.
        method: The name of the method.
        route: How a linear system was solved, such as "eigen", "svd" or "krylov".
        history: Series by name, with an entry after each step, on the axis after any batch axes.
            After a stop the last entry repeats.
        value: The value of the parameter, if a rule or the method chose it.
        checkpoint: The state from which a solve goes on, if this solution is its `x0`.

    >>> s = jc.tikhonov(jc.Convolution([1], (1,)), [1], 3)
    >>> print(s.x, s.converged, s.iterations, s.method, s.route)
    [0.25] True 0 tikhonov eigen
    """

    x: Array
    converged: Array
    iterations: Array
    _: dataclasses.KW_ONLY
    consistent: Array | None = None
    method: str = dataclasses.field(default="", metadata={"static": True})
    route: str = dataclasses.field(default="", metadata={"static": True})
    history: Mapping[str, Array] | None = None
    value: Array | None = None
    checkpoint: Checkpoint | None = dataclasses.field(default=None, repr=False)


def checkpoint_of(found: Solution) -> Checkpoint:
    assert found.checkpoint is not None, "The loop was not asked for one."
    return found.checkpoint


def direct(x: Array, route: str, ndim: int = 0) -> Solution:
    """The result of a direct solve.

    A transform spreads any NaN over the last `ndim` axes, so one line of them is enough to check.
    """
    line = x[(..., *[n // 2 for n in x.shape[x.ndim - ndim : -1]], slice(None))] if ndim else x
    return Solution(x, jnp.isfinite(line).all(), jnp.zeros((), np.int32), route=route)


def per_item(solve: Callable[..., Solution], ndim: int, b: Array, *others: Any) -> Solution:
    """Solve for each item of the batch on its own. `others` are batched like b, or None."""
    batch = b.shape[: b.ndim - ndim]
    items = jax.tree.map(
        lambda a: a.reshape(math.prod(batch), *a.shape[len(batch) :]), (b, *others)
    )
    if math.prod(batch) == 1:
        found = jax.tree.map(lambda a: a[None], solve(*jax.tree.map(lambda a: a[0], items)))
    else:
        found = jax.vmap(solve)(*items)
    found = jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), found)
    return dataclasses.replace(
        found,
        converged=found.converged.all() & jnp.isfinite(found.x).all(),
        iterations=found.iterations.max(initial=0).astype(np.int32),
        consistent=None if found.consistent is None else found.consistent.all(),
    )
