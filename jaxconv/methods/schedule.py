"""What a run of the loop is told: when to `Stop`, and what to `Watch` on the way."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import MAX_COUNT, MAX_RECORDED, as_count, is_traced
from jaxconv.core.errors import InputError
from jaxconv.methods.method import Method, Value

STANDARD = ("objective", "residual")  # What every method can record.
TOLERANCE = 1e-4  # The `distance` of a step at the limit, unless the method has a `tol`.
# The change of x in one chunk, over its standard deviation, at which a restoration is as good as
# its limit, and at which a rule's trial can be scored. experiments/quality.py set both.
SETTLED, ROUGHLY_SETTLED = 3e-3, 1e-2


def _static(default: Any) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stop:
    """When the steps end: at the first of these that is set, or when the method is finished.

    Attributes:
        limit: The most steps. It sizes the history and a Krylov space, so a new one recompiles.
        count: A number of steps, which may be traced.
        tol: The `distance` of one step at the limit. Gradients are then taken there.
        at_noise: Whether to stop once the residual has fallen to `Observation.noise_std`.
        settled: The change of x in one chunk, over its standard deviation, at which to stop.
        warms_up: Whether to start with the steps that `Traits.warm_up_steps` asks for.
    """

    limit: int = _static(0)
    count: ArrayLike | None = None
    tol: ArrayLike | None = None
    at_noise: bool = _static(False)
    settled: float | None = None
    warms_up: bool = _static(False)

    @classmethod
    def of(cls, method: Method, value: Value, steps: int | None = None) -> Self:
        """What `iterate` means by this value and these steps."""
        traits, counted = method.traits, method.parameter == "iterations"
        if traits.solve:
            return cls(steps or 0)
        count, tol = value if counted else None, None
        if traits.has_limit and (steps is None or traits.tol is not None):
            tol = TOLERANCE if traits.tol is None else traits.tol
        if steps is None and count is not None:
            steps, count = _whole(count), None
        if steps is None or traits.has_fixed_steps:
            steps = min(steps or traits.default_steps, traits.default_steps)
        limit = as_count(steps, "iterations", MAX_RECORDED if counted else MAX_COUNT)
        return cls(limit, count, tol, counted and traits.stops_at_noise)

    @classmethod
    def early(
        cls, method: Method, value: Value, steps: int | None = None, settled: float = SETTLED
    ) -> Self:
        """The same, but a method that converges ends as soon as its picture has settled."""
        stop = cls.of(method, value, steps)
        if not method.traits.has_limit:
            return stop
        return cls(stop.limit, steps, settled=settled, warms_up=True)


def _whole(count: Any) -> Any:
    if is_traced(count):
        raise InputError("A traced count of steps needs steps=, the most that it can be.")
    whole = not np.ndim(count) and np.asarray(count).dtype.kind in "fiu" and count % 1 == 0
    return int(count) if whole else count


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Watch:
    """What a solve tells beside x. As `jax.tree_util.Partial`s the functions may hold arrays.

    Attributes:
        standard: Those of `STANDARD` to record.
        record: Functions of x to record, by name.
        callback: Called on the host with the count of steps and x.
        checkpoint: Whether to fill in `Solution.checkpoint`. It is for one item, and no batch.
        keeps_state: Whether to put only the last state there, for a batch too.
    """

    standard: tuple[str, ...] = _static(())
    record: Mapping[str, Callable[[Array], Any]] | None = None
    callback: Callable[[Array, Array], None] | None = None
    checkpoint: bool = _static(False)
    keeps_state: bool = _static(False)
