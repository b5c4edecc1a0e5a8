"""`Wavelet`: sparsity in an orthogonal wavelet basis."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    Shape,
    as_count,
    as_float,
    as_parameter,
    check_map,
    magnitude,
    matmul,
)
from jaxconv.core.errors import InputError
from jaxconv.kernels.halves import Filters, merged, split
from jaxconv.objectives.priors import Prior
from jaxconv.objectives.shrinkage import shrinking_rho, shrunk
from jaxconv.objectives.terms import Space, Term, Units


@dataclasses.dataclass(frozen=True, eq=False)
class Wavelet(Prior):
    """lam · Σ |w|, over the detail coefficients w of an orthogonal wavelet transform.

    The transform is periodic, as PyWavelets' "periodization" is. Where a length is odd, its last
    sample joins the coarse band, which is then turned slightly so that a constant stays one. So the
    transform is orthogonal at any size, `prox` is exact on x itself, and K is the identity.

    Args:
        lam: The weight: one number, or one for each sample of x.
        wavelet: An orthogonal wavelet of PyWavelets, such as "haar", "db4" or "sym8".
        levels: How many times the scene is halved.

    >>> prior = jc.priors.Wavelet(2**0.5, "haar")
    >>> print(jc.minimize(jc.Convolution([1], 2), [0, 6], prior).x.round(2))
    [1. 5.]
    """

    lam: Any
    wavelet: str = "db4"
    levels: int = 4
    ignores_pedestal = True

    def __post_init__(self) -> None:
        _filters(self.wavelet)
        if not as_count(self.levels, "levels"):
            raise InputError("levels must be at least 1.")
        vars(self).update(lam=as_parameter(self.lam, "lam", "not negative"))

    def shrink(self, x: Array, axes: Shape, factor: Any) -> Array:
        """The proximal map of `factor` times the prior."""
        return self._shrink(x, self._weights(x) * factor, axes, self.levels)

    def _weights(self, x: Array) -> Array:
        if not np.ndim(self.lam):
            return self.lam
        check_map(self.lam, "lam", x.shape)
        return jnp.broadcast_to(self.lam, x.shape)

    def _shrink(self, x: Array, weights: Array, axes: Shape, levels: int) -> Array:
        axes = tuple(axis for axis in axes if x.shape[axis] > 1)
        if not levels or not axes:
            return x
        (coarse, *details), (deeper, *weights_of_details) = self._level(x, weights, axes)
        coarse = self._shrink(_levelled(coarse, x.shape, axes), deeper, axes, levels - 1)
        bands = [_levelled(coarse, x.shape, axes, back=True)]
        bands += [shrunk([band], w)[0] for band, w in zip(details, weights_of_details, strict=True)]
        for axis in reversed(axes):
            pairs = zip(bands[::2], bands[1::2], strict=True)
            bands = [merged(*pair, _filters(self.wavelet), axis) for pair in pairs]
        return bands[0]

    def _level(self, x: Array, weights: Array, axes: Shape) -> tuple[list[Array], list[Array]]:
        """One level's bands, of which the coarse one is first, and their weights.

        A coefficient's weight is the mean of the two samples that it stands for.
        """

        def bands(x: Array, filters: Filters) -> list[Array]:
            found = [x]
            for axis in axes:
                found = [half for band in found for half in split(band, filters, axis)]
            return found

        each = bands(weights, ((0.5, 0.5),) * 2) if np.ndim(weights) else [weights] * 2 ** len(axes)
        return bands(x, _filters(self.wavelet)), each

    def prox(self, v: ArrayLike, step: ArrayLike) -> Array:
        v = as_float(v, "v")
        return self.shrink(v, self.space(v.shape).axes, step)

    def value(self, x: ArrayLike) -> Array:
        space = self.space((x := as_float(x, "x")).shape)
        total, weights = jnp.zeros((), x.real.dtype), self._weights(x)
        for _ in range(self.levels):
            axes = tuple(axis for axis in space.axes if x.shape[axis] > 1)
            (coarse, *details), (weights, *others) = self._level(x, weights, axes)
            x = _levelled(coarse, x.shape, axes)
            total += sum((w * magnitude(c)).sum() for c, w in zip(details, others, strict=True))
        return total

    def terms(self, space: Space, units: Units) -> list[Term]:
        def prox(z: Array, rho: Array) -> Array:
            return space.within_scene(lambda x: self.shrink(x, space.axes, units.slope / rho), z)

        return [Term(shrinking_rho(self.lam * units.slope, units), prox)]


def _levelled(coarse: Array, shape: Shape, axes: Shape, back: bool = False) -> Array:
    """The coarse band of an array of this shape, under the least rotation that levels a constant's.

    An odd length's last sample stands for one sample, and the others for two. Without this a
    pedestal would pass for an edge at the next level.
    """
    for axis in (axis for axis in axes if shape[axis] % 2):
        uneven = np.sqrt(np.r_[np.full(shape[axis] // 2, 2), 1] / shape[axis])
        even = np.full(len(uneven), len(uneven) ** -0.5)
        start, end = (even, uneven) if back else (uneven, even)
        middle = (start + end) / np.sqrt(1 + start @ end)
        parts = matmul(np.stack([start, middle]), coarse, axis)
        coarse += matmul(np.stack([2 * end, -middle], 1), parts, axis)
    return coarse


@functools.cache
def _filters(name: str) -> Filters:
    """The low-pass and the high-pass taps, in the order in which they meet the samples."""
    import pywt

    if name not in pywt.wavelist(kind="discrete") or not _is_orthogonal(pywt.Wavelet(name)):
        raise InputError(
            f"{name!r} is not an orthogonal wavelet of PyWavelets. Choose haar, db1 to db38, sym2 "
            "to sym20, or coif1 to coif17."
        )
    return tuple(pywt.Wavelet(name).rec_lo), tuple(pywt.Wavelet(name).rec_hi)


def _is_orthogonal(wavelet: Any) -> bool:
    """PyWavelets also calls "dmey" so, whose truncated filter is off by 0.2%."""
    taps = np.array(wavelet.rec_lo)
    overlaps = np.correlate(taps, taps, "full")[len(taps) - 1 :: 2]
    return wavelet.orthogonal and np.allclose(overlaps, np.eye(len(overlaps))[0], 0, 1e-8)
