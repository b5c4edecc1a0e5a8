"""Priors on the size of x, of its slopes and of its bends."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import as_float, as_parameter, check_map, is_traced, like
from jaxconv.core.errors import InputError
from jaxconv.objectives.priors import Prior
from jaxconv.objectives.shrinkage import Shrinkage, shrinking_rho, shrunk
from jaxconv.objectives.terms import Space, Term, Units


class Spacing(tuple[float, ...]):
    """The distance between samples along each axis. Unlike a plain tuple, it has no leaves."""


def as_spacing(given: Sequence[float] | None) -> Spacing | None:
    if given is None:
        return None
    if any(map(is_traced, jax.tree.leaves(given))):
        raise InputError("spacing cannot be traced. Give it as plain numbers.")
    if np.ndim(as_parameter(given, "spacing", "positive")) != 1:
        raise InputError("spacing takes one number for each axis, such as (2.0, 1.0, 1.0).")
    return Spacing(map(float, given))


def threshold(lam: Any, step: ArrayLike, part: Array) -> Array:
    """lam · step, for one part of Kx. `lam` may be a map over it."""
    check_map(jnp.asarray(lam), "lam", part.shape)
    return jnp.broadcast_to(like(lam * step, part), part.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Shrinking(Prior):
    """lam · Σ |D|, the 2-norm of each sample's derivatives of one order."""

    order: ClassVar[int]
    lam: Any

    def __post_init__(self) -> None:
        vars(self).update(lam=as_parameter(self.lam, "lam", "not negative"))

    def _groups(self, space: Space) -> list[tuple[float, tuple[float, ...] | None]]:
        """For each norm in the sum: a factor on lam, and its `Shrinkage.scales`, of 1 at most."""
        return [(1, None)]

    def _shrinkages(self, space: Space, weight: Any) -> list[tuple[Shrinkage, Any]]:
        """Each with its weight as it is on the scene."""
        weights = [(factor * weight, scales) for factor, scales in self._groups(space)]
        return [
            (Shrinkage(space, self.order, space.on_grid(w, "lam"), scales=scales), w)
            for w, scales in weights
        ]

    def value(self, x: ArrayLike) -> Array:
        x = as_float(x, "x")
        return sum(each.cost(x) for each, _ in self._shrinkages(self.space(x.shape), self.lam))  # type: ignore[return-value]

    def terms(self, space: Space, units: Units) -> list[Term]:
        pairs = self._shrinkages(space, self.lam * units.slope)
        return [each.term(shrinking_rho(weight, units)) for each, weight in pairs]


class L1(Shrinking):
    """lam · Σ |x|, for a scene that is mostly zero, such as stars on a subtracted sky.

    Args:
        lam: The weight: one number, or one for each sample of x.

    >>> print(jc.minimize(jc.Convolution([1], 2), [3, -5], [jc.priors.L1(1)]).x.round(2))
    [ 2. -4.]
    """

    order = 0

    def prox(self, v: ArrayLike, step: ArrayLike) -> Array:
        v = as_float(v, "v")
        return shrunk([v], threshold(self.lam, step, v))[0]


@dataclasses.dataclass(frozen=True, eq=False)
class Roughness(Shrinking):
    """Kx has the derivatives on a new first axis, with zeros where they would leave the scene."""

    spacing: Sequence[float] | None = dataclasses.field(default=None, kw_only=True)
    ignores_pedestal = True

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(spacing=as_spacing(self.spacing))

    def _rates(self, space: Space) -> tuple[float, ...]:
        """The samples in a unit of length, along each axis."""
        spacing = (1.0,) * len(space.axes) if self.spacing is None else self.spacing
        if len(spacing) != len(space.axes):
            raise InputError(
                f"spacing has {len(spacing)} entries, but x has {len(space.axes)} blurred axes. "
                "Give one for each."
            )
        return tuple(1 / distance for distance in spacing)

    def _groups(self, space: Space) -> list[tuple[float, tuple[float, ...] | None]]:
        rates = self._rates(space)
        scales = tuple(rate / max(rates) for rate in rates) if len(set(rates)) > 1 else None
        return [(max(rates) ** self.order, scales)]

    def transform(self, x: ArrayLike) -> Array:
        space = self.space((x := as_float(x, "x")).shape)
        return jnp.stack(Shrinkage(space, self.order, scales=self._rates(space)).within(x))

    def prox(self, v: ArrayLike, step: ArrayLike) -> Array:
        parts = list(as_float(v, "v"))
        return jnp.stack(shrunk(parts, threshold(self.lam, step, parts[0])))


@dataclasses.dataclass(frozen=True, eq=False)
class TV(Roughness):
    """Total variation (Rudin, Osher and Fatemi, 1992): lam · Σ |∇x|, by forward differences.

    They wrap around along a periodic axis, and otherwise stay inside x. Kx has them on a new first
    axis.

    Args:
        lam: The weight: one number, or one for each sample of x.
        isotropic: Whether |∇x| is the 2-norm. Else it is the 1-norm, which favours edges along the
            axes.
        spacing: The distance between samples along each axis, which differences are divided by.

    >>> print(jc.minimize(jc.Convolution([1], 4), [0, 0, 4, 4], [jc.priors.TV(1)]).x.round(2))
    [0.5 0.5 3.5 3.5]
    """

    order = 1

    isotropic: bool = True

    def _groups(self, space: Space) -> list[tuple[float, tuple[float, ...] | None]]:
        if self.isotropic:
            return super()._groups(space)
        rates = self._rates(space)
        return list(zip(rates, map(tuple, np.eye(len(rates)).tolist()), strict=True))

    def prox(self, v: ArrayLike, step: ArrayLike) -> Array:
        return super().prox(v, step) if self.isotropic else L1(self.lam).prox(v, step)


class Hessian(Roughness):
    """lam · Σ |∇²x|, the Frobenius norm of the second differences. It leaves ramps alone.

    Beside total variation it removes staircases. Kx has each mixed difference once, times √2.

    Args:
        lam: The weight: one number, or one for each sample of x.
        spacing: The distance between samples along each axis, which differences are divided by.

    >>> print(jc.minimize(jc.Convolution([1], 3), [1, 5, 3], [jc.priors.Hessian(9)]).x.round(2))
    [2. 3. 4.]
    """

    order = 2
