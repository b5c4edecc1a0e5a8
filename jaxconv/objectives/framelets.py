"""`Framelet`: sparsity in the undecimated frame of linear B-splines."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import Shape, abs2, as_count, as_float, as_parameter, keep, root
from jaxconv.core.errors import InputError
from jaxconv.objectives.priors import Prior
from jaxconv.objectives.roughness import threshold
from jaxconv.objectives.shrinkage import shrinking_rho, shrunk
from jaxconv.objectives.terms import Space, Term, Units

_SLOPE = 2**0.5 / 4


def _split(x: Array, gap: int, axis: int) -> list[Array]:
    """The filters [1, 2, 1] / 4, [1, 0, −1] · √2 / 4 and [−1, 2, −1] / 4, with taps `gap` apart."""
    before, after = jnp.roll(x, gap, axis), jnp.roll(x, -gap, axis)
    sides = (before + after) / 4
    return [x / 2 + sides, _SLOPE * (after - before), x / 2 - sides]


def _merge(low: Array, slope: Array, bend: Array, gap: int, axis: int) -> Array:
    sides = (low - bend) / 4
    ahead, behind = sides + _SLOPE * slope, sides - _SLOPE * slope
    return (low + bend) / 2 + jnp.roll(ahead, gap, axis) + jnp.roll(behind, -gap, axis)


def analyse(x: Array, axes: Shape, levels: int) -> list[list[Array]]:
    """Each level's detail bands, and then the coarse band. The frame is periodic and tight."""
    found = []
    for level in range(levels):
        bands = [x]
        for axis in axes:
            bands = [third for band in bands for third in _split(band, 2**level, axis)]
        x, *details = bands
        found.append(details)
    return [*found, [x]]


def synthesise(coefficients: list[list[Array]], axes: Shape) -> Array:
    """The transpose of `analyse`, which undoes it."""
    *details, (x,) = coefficients
    for level in reversed(range(len(details))):
        bands = [x, *details[level]]
        for axis in reversed(axes):
            thirds = zip(bands[::3], bands[1::3], bands[2::3], strict=True)
            bands = [_merge(*three, 2**level, axis) for three in thirds]
        (x,) = bands
    return x


def on_details(
    function: Callable[[Array, int], Array], coefficients: list[list[Array]]
) -> list[list[Array]]:
    """Apply a function of a band and its level to all but the coarse band."""
    *details, coarse = coefficients
    return [*([function(band, i) for band in bands] for i, bands in enumerate(details)), coarse]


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

    def __post_init__(self) -> None:
        if not as_count(self.levels, "levels"):
            raise InputError("levels must be at least 1.")
        vars(self).update(lam=as_parameter(self.lam, "lam", "not negative"))

    def _inside(self, space: Space, level: int) -> Array:
        reach = 2 ** (level + 1) - 1
        return space.inside([(reach * (i in space.axes),) * 2 for i in range(len(space.shape))])

    def _weights(self, space: Space, weight: Any, level: int) -> Array:
        weights = jnp.asarray(space.on_grid(weight, "lam")) / 2**level
        return keep(self._inside(space, level), weights)

    def transform(self, x: ArrayLike) -> Array:
        space = self.space((x := as_float(x, "x")).shape)
        bands = analyse(x, space.axes, self.levels)
        bands = on_details(lambda band, level: keep(self._inside(space, level), band), bands)
        return jnp.stack(jax.tree.leaves(bands[:-1]))

    def _thresholds(self, bands: Array, step: ArrayLike) -> Array:
        levels = enumerate(jnp.split(bands, self.levels))
        return jnp.concatenate([threshold(self.lam, step, each) / 2**i for i, each in levels])

    def value(self, x: ArrayLike) -> Array:
        bands = self.transform(x)
        return (self._thresholds(bands, 1.0) * root(abs2(bands))).sum()

    def prox(self, v: ArrayLike, step: ArrayLike) -> Array:
        v = as_float(v, "v")
        return shrunk([v], self._thresholds(v, step))[0]

    def terms(self, space: Space, units: Units) -> list[Term]:
        weight = self.lam * units.slope

        def prox(coefficients: list[list[Array]], rho: Array) -> list[list[Array]]:
            thresholds = [self._weights(space, weight / rho, i) for i in range(self.levels)]
            return on_details(lambda band, i: shrunk([band], thresholds[i])[0], coefficients)

        # A band holds far less than a difference does. Shrinking it by a fifth takes fewest steps.
        return [
            Term(
                5 * shrinking_rho(weight, units),
                prox,
                0,
                lambda x: analyse(x, space.axes, self.levels),
                lambda coefficients: synthesise(coefficients, space.axes),
            )
        ]
