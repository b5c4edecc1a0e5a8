"""Priors that keep x within bounds."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    as_float,
    as_parameter,
    check_real,
    is_traced,
    keep,
    lift,
)
from jaxconv.core.errors import InputError
from jaxconv.objectives.priors import Prior
from jaxconv.objectives.shrinkage import Shrinkage
from jaxconv.objectives.terms import Space, Term, Units


class _Constraint(Prior):
    """A penalty that is zero in a set and infinite outside it. `finish` projects on that set."""

    def value(self, x: ArrayLike) -> Array:
        x = as_float(x, "x")
        return keep((self.prox(x, 0.0) != x).any(), jnp.full((), np.inf, x.dtype))

    def prox(self, v: ArrayLike, step: ArrayLike) -> Array:
        self.check(v := as_float(v, "v"))
        return self.finish(v)

    def cost(self, x: Array) -> float:
        return 0.0


@dataclasses.dataclass(frozen=True, eq=False)
class NonNegative(_Constraint):
    """The constraint x ≥ floor.

    Args:
        floor: One number, or one for each sample of a scene. −∞ lifts the constraint.

    >>> print(jc.minimize(jc.Convolution([1], 2), [3, -5], [jc.priors.NonNegative()]).x.round(2))
    [3. 0.]
    """

    floor: Any = 0.0

    def __post_init__(self) -> None:
        vars(self).update(floor=as_parameter(self.floor, "floor", "a number", finite=False))

    def check(self, b: Array) -> None:
        check_real(b, "Non-negativity")

    def finish(self, x: Array) -> Array:
        floor = lift(jnp.asarray(self.floor, x.dtype), x)
        return jnp.where(x < floor, floor, x)

    def level(self, space: Space, units: Units) -> Array:
        """The floor on the grid."""
        return _level(self.floor, "floor", space, units)

    def terms(self, space: Space, units: Units) -> list[Term]:
        return [Shrinkage(space, 0, floor=self.level(space, units)).term(None)]


@dataclasses.dataclass(frozen=True, eq=False)
class Box(_Constraint):
    """The constraint lower ≤ x ≤ upper.

    Args:
        lower: One number, or one for each sample of a scene. −∞ lifts that side.
        upper: The same.

    >>> print(jc.minimize(jc.Convolution([1], 3), [3, 0.5, -5], jc.priors.Box(0, 1)).x.round(2))
    [1.  0.5 0. ]
    """

    lower: Any = 0.0
    upper: Any = 1.0

    def __post_init__(self) -> None:
        ends = {
            name: as_parameter(end, name, "a number", finite=False)
            for name, end in vars(self).items()
        }
        if not any(map(is_traced, ends.values())) and np.any(np.greater(*ends.values())):
            raise InputError("The box is empty, as lower is above upper. Swap them.")
        vars(self).update(ends)

    def check(self, b: Array) -> None:
        check_real(b, "A box")

    def finish(self, x: Array) -> Array:
        return _between(
            x, *(lift(jnp.asarray(end, x.dtype), x) for end in (self.lower, self.upper))
        )

    def terms(self, space: Space, units: Units) -> list[Term]:
        ends = [_level(getattr(self, name), name, space, units) for name in ("lower", "upper")]
        return [Term(None, lambda z, _: jnp.where(space.inside(), _between(z, *ends), z))]


def _between(x: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def _level(bound: Array, name: str, space: Space, units: Units) -> Array:
    """A bound on the grid."""
    bound = jnp.asarray(bound, units.x.dtype)
    unbounded = jnp.isinf(bound)  # Kept out of the division, for its gradient's sake.
    return space.on_grid(jnp.where(unbounded, bound, keep(~unbounded, bound) / units.x), name)
