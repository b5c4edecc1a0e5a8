"""The built-in priors' terms as plain data, which the native kernel can take over."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxconv.core.arrays import abs2, keep, root
from jaxconv.objectives.terms import Space, Term, Units

_STATIC = {"static": True}
# These set the speed of ADMM's convergence, not its limit.
THRESHOLD = 0.2  # What a shrinkage takes away in a step, in standard deviations of the data.
LEAST_RHO = 1e-6  # Keeps the x-step regular when a weight is zero.


def shrinking_rho(weight: Array, units: Units) -> Array:
    """ADMM's rho for a term that shrinks by this weight, which is in the solve's units."""
    return jnp.mean(weight) / (THRESHOLD * units.contrast) + LEAST_RHO


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Shrinkage:
    """The proximal map of weight · Σ |D|, where D is each sample's derivatives of one order.

    Attributes:
        order: 0 for x itself, 1 for its forward differences, and 2 for the second ones.
        chroma: If given, the norm runs over the colour planes of the first axis too, and
            chroma · weight · Σ |D − its mean over the planes| is added.
        floor: If given, the map is that of the constraint x ≥ floor instead.
        scales: A factor on the differences along each of the space's axes. 0 leaves one out.
    """

    space: Space = dataclasses.field(metadata=_STATIC)
    order: int = dataclasses.field(metadata=_STATIC)
    weight: Any = None
    chroma: Any = None
    floor: Any = None
    scales: tuple[float, ...] | None = dataclasses.field(default=None, metadata=_STATIC)

    def term(self, rho: Any) -> Term:
        return Term(rho, self, self.order, self.derivatives, self.adjoint, self.scales)

    @property
    def axes(self) -> dict[int, float]:
        """Those along which it takes differences, with their factors."""
        scales = self.scales or (1,) * len(self.space.axes)
        return {axis: scale for axis, scale in zip(self.space.axes, scales, strict=True) if scale}

    def _forward(self, x: Array, axis: int) -> Array:
        return self.axes[axis] * self.space.difference(x, axis)

    def _back(self, y: Array, axis: int) -> Array:
        return self.axes[axis] * self.space.difference_adjoint(y, axis)

    @property
    def directions(self) -> list[tuple[int, ...]]:
        """The axes of each distinct derivative."""
        return list(itertools.combinations_with_replacement(self.axes, self.order))

    def groups(self) -> list[tuple[list[tuple[int, ...]], float]]:
        """For the kernel: the directions that are shrunk together, and a factor on their weight."""
        return [(self.directions, 1)]

    def filter(self, direction: tuple[int, ...], axis: int) -> int:
        """For the kernel: the number of a direction's filter along an axis."""
        return direction.count(axis)

    @property
    def suits_kernel(self) -> bool:
        return not any(map(jnp.ndim, jax.tree.leaves(self))) and {*self.axes.values()} == {1}

    def reach(self, direction: tuple[int, ...]) -> list[tuple[int, int]]:
        """How far a derivative reads back and ahead on each axis. A second one is centred."""
        return [
            (direction.count(i) // 2, int(i in direction)) for i in range(len(self.space.shape))
        ]

    def derivatives(self, x: Array) -> list[Array]:
        if not self.order:
            return [x]
        slopes = {axis: self._forward(x, axis) for axis in self.axes}
        if self.order == 1:
            return list(slopes.values())
        # A mixed derivative stands twice in the Hessian, and once here, √2 times as large.
        return [
            self._back(slopes[i], i) if i == j else 2**0.5 * self._forward(slopes[i], j)
            for i, j in self.directions
        ]

    def adjoint(self, parts: list[Array]) -> Array:
        if not self.order:
            return parts[0]
        if self.order == 2:
            slopes: dict[int, list[Array]] = {axis: [] for axis in self.axes}
            for (i, j), part in zip(self.directions, parts, strict=True):
                slopes[i].append(self._forward(part, i) if i == j else 2**0.5 * self._back(part, j))
            parts = [_total(group) for group in slopes.values()]
        return _total(list(map(self._back, parts, self.axes)))

    def masks(self) -> list[Array]:
        """True where each derivative lies wholly in the scene."""
        return [self.space.inside(self.reach(direction)) for direction in self.directions]

    def within(self, x: Array) -> list[Array]:
        """The derivatives, with zeros where they reach outside the scene."""
        return list(map(keep, self.masks(), self.derivatives(x)))

    def cost(self, x: Array) -> Array:
        """The penalty at x."""
        parts = self.within(x)
        power = _total(list(map(abs2, parts)))
        if self.chroma is None:
            return (self.weight * root(power)).sum()
        tints = _total([abs2(part - _over_planes(part) / len(part)) for part in parts])
        sizes = root(_over_planes(power)) + self.chroma * root(_over_planes(tints))
        return (self.weight * sizes).sum() / (len(x) if jnp.ndim(self.weight) else 1)

    def __call__(self, parts: list[Array], rho: Array) -> list[Array]:
        """Derivatives that reach outside the scene are free, and are left alone."""
        masks = self.masks()
        inside = list(map(keep, masks, parts))
        if self.floor is not None:
            moved = [jnp.where(part > self.floor, part, self.floor) for part in inside]
        elif self.chroma is not None:
            moved = _shrink_colours(inside, self.weight / rho, self.chroma * self.weight / rho)
        else:
            moved = shrunk(inside, self.weight / rho)
        return list(map(jnp.where, masks, moved, parts))


def _total(arrays: list[Array]) -> Array:
    return sum(arrays[1:], arrays[0])


def shrunk(parts: list[Array], threshold: Array) -> list[Array]:
    """Shorten each sample's vector of these parts by the threshold, but not past zero."""
    share = _kept(_total(list(map(abs2, parts))), threshold)
    return [share * part for part in parts]


def _kept(squared: Array, threshold: Array) -> Array:
    """The share of a vector that is left when it is shortened by the threshold."""
    long = squared > threshold**2
    return keep(long, 1 - threshold * lax.rsqrt(jnp.where(long, squared, jnp.ones_like(squared))))


def _over_planes(a: Array) -> Array:
    """The sum over the first axis. Unlike a reduction, it fuses with the work around it."""
    return _total([a[i : i + 1] for i in range(len(a))])


def _shrink_colours(parts: list[Array], of_all: Array, of_chroma: Array) -> list[Array]:
    """One group lies within the other, so the proximal map shrinks the inner one first."""
    count = len(parts[0])
    greys = [_over_planes(part) / count for part in parts]
    tints = [part - grey for part, grey in zip(parts, greys, strict=True)]
    grey_power = count * _total(list(map(abs2, greys)))
    tint_power = _over_planes(_total(list(map(abs2, tints))))
    tint_share = _kept(tint_power, of_chroma)
    share = _kept(grey_power + tint_share**2 * tint_power, of_all)
    return [share * (grey + tint_share * tint) for grey, tint in zip(greys, tints, strict=True)]
