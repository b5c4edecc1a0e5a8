"""`Framelet`: sparsity in the undecimated frame of linear B-splines."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    as_count,
    as_float,
    as_parameter,
    keep,
    like,
    magnitude,
    part,
)
from jaxconv.core.errors import InputError
from jaxconv.kernels.boundaries import extend
from jaxconv.kernels.rows import dot
from jaxconv.objectives.priors import Prior
from jaxconv.objectives.roughness import threshold
from jaxconv.objectives.shrinkage import Shrinkage, shrinking_rho, shrunk
from jaxconv.objectives.terms import Space, Term, Units

_SLOPE = 2**0.5 / 4
_FIRST_FILTER = 3  # Of the framelets, as in shrinkage.cc.


def _split(x: Array, gap: int, axis: int) -> list[Array]:
    """The filters [1, 2, 1] / 4, [1, 0, −1] · √2 / 4 and [−1, 2, −1] / 4, with taps `gap` apart.

    They are taken where they fit, so the axis gets shorter.
    """
    before, here, after = (part(x, i * gap, x.shape[axis] - (2 - i) * gap, axis) for i in range(3))
    sides = (before + after) / 4
    return [here / 2 + sides, _SLOPE * (after - before), here / 2 - sides]


def _merge(low: Array, slope: Array, bend: Array, gap: int, axis: int) -> Array:
    sides = (low - bend) / 4
    ahead, behind = sides + _SLOPE * slope, sides - _SLOPE * slope
    return (low + bend) / 2 + jnp.roll(ahead, gap, axis) + jnp.roll(behind, -gap, axis)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FrameletBands(Shrinkage):
    """The frame, which is periodic and tight, and the shrinkage of each detail band on its own.

    `order` counts the levels. A direction is a level, and then the filter along each axis. The
    coarse band comes last.
    """

    def term(self, rho: Any) -> Term:
        return Term(rho, self, 0, self.derivatives, self.adjoint)

    @property
    def directions(self) -> list[tuple[int, ...]]:
        coarse, *details = itertools.product(range(3), repeat=len(self.axes))
        return [*((i, *band) for i in range(self.order) for band in details), (0, *coarse)]

    def groups(self) -> list[tuple[list[tuple[int, ...]], float]]:
        return [([band], any(band[1:]) / 2 ** band[0]) for band in self.directions]

    def filter(self, direction: tuple[int, ...], axis: int) -> int:
        return _FIRST_FILTER + direction[1 + self.space.axes.index(axis)]

    @property
    def suits_kernel(self) -> bool:
        return super().suits_kernel and self.order == 1

    def reach(self, direction: tuple[int, ...]) -> list[tuple[int, int]]:
        far = 2 ** (direction[0] + 1) - 1
        return [(far * (i in self.axes),) * 2 for i in range(len(self.space.shape))]

    def derivatives(self, x: Array) -> list[Array]:
        found = []
        for gap in (2**level for level in range(self.order)):
            widths = [(gap * (i in self.axes),) * 2 for i in range(x.ndim)]
            bands = [extend(x, ["periodic"] * x.ndim, widths)]
            for axis in self.axes:
                bands = [third for band in bands for third in _split(band, gap, axis)]
            x, *details = bands
            found += details
        return [*found, x]

    def adjoint(self, parts: list[Array]) -> Array:
        x, count = parts[-1], 3 ** len(self.axes) - 1
        for level in reversed(range(self.order)):
            bands = [x, *parts[level * count : (level + 1) * count]]
            for axis in reversed(self.axes):
                thirds = zip(bands[::3], bands[1::3], bands[2::3], strict=True)
                bands = [_merge(*three, 2**level, axis) for three in thirds]
            (x,) = bands
        return x

    def weights(self) -> list[Array]:
        """Those of each band. A coefficient that reaches outside the scene has none."""
        pairs = zip(self.masks(), self.groups(), strict=True)
        return [keep(mask, jnp.asarray(share * self.weight)) for mask, (_, share) in pairs]

    def __call__(self, parts: list[Array], rho: Array) -> list[Array]:
        pairs = zip(parts[:-1], self.weights(), strict=False)
        return [*(shrunk([band], weight / rho)[0] for band, weight in pairs), parts[-1]]


@dataclasses.dataclass(frozen=True, eq=False)
class Framelet(Prior):
    """lam · Σ |w|, over the detail coefficients w of the undecimated linear B-spline framelets.

    Along each axis the filters are [1, 2, 1] / 4, [1, 0, −1] · √2 / 4 and [−1, 2, −1] / 4, so a
    picture has eight detail bands on each level. They wrap around along a periodic axis. Otherwise
    a coefficient counts only where its filter lies wholly inside x. Kx has the detail bands on a
    new first axis, finest first. Source: Jian-Feng Cai's `GenerateFrameletFilter`.

    Args:
        lam: The weight: one number, or one for each sample of x.
        levels: How many. Each has its taps twice as far apart, and half the weight of the last.

    >>> print(jc.minimize(jc.Convolution([1], 3), [1, 5, 3], jc.priors.Framelet(9)).x.round(2))
    [3. 3. 3.]
    """

    lam: Any
    levels: int = 1
    ignores_pedestal = True

    def __post_init__(self) -> None:
        if not as_count(self.levels, "levels"):
            raise InputError("levels must be at least 1.")
        vars(self).update(lam=as_parameter(self.lam, "lam", "not negative"))

    def transform(self, x: ArrayLike) -> Array:
        x = as_float(x, "x")
        return jnp.stack(FrameletBands(self.space(x.shape), self.levels).within(x)[:-1])

    def _thresholds(self, bands: Array, step: ArrayLike) -> Array:
        levels = enumerate(jnp.split(bands, self.levels))
        return jnp.concatenate([threshold(self.lam, step, each) / 2**i for i, each in levels])

    def value(self, x: ArrayLike) -> Array:
        space = self.space((x := as_float(x, "x")).shape)
        bands = FrameletBands(space, self.levels, like(space.on_grid(self.lam, "lam"), x))
        sizes, count = list(map(magnitude, bands.derivatives(x))), 3 ** len(space.axes) - 1
        levels = [
            dot(jnp.broadcast_to(w, x.shape), functools.reduce(jnp.add, sizes[i : i + count]))
            for i, w in list(enumerate(bands.weights()))[:-1:count]
        ]
        return functools.reduce(jnp.add, levels)

    def prox(self, v: ArrayLike, step: ArrayLike) -> Array:
        v = as_float(v, "v")
        return shrunk([v], self._thresholds(v, step))[0]

    def terms(self, space: Space, units: Units) -> list[Term]:
        weight = self.lam * units.slope
        bands = FrameletBands(space, self.levels, space.on_grid(weight, "lam"))
        # A band holds far less than a difference does. Shrinking it by a fifth takes fewest steps.
        return [bands.term(5 * shrinking_rho(weight, units))]
