"""`Wavelet`: sparsity in an orthogonal wavelet basis."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxconv.core.arrays import (
    Shape,
    abs2,
    as_count,
    as_float,
    as_parameter,
    check_map,
    part,
    real_dtype,
    root,
)
from jaxconv.core.errors import InputError
from jaxconv.objectives.priors import Prior
from jaxconv.objectives.shrinkage import shrinking_rho, shrunk
from jaxconv.objectives.terms import Space, Term, Units
from jaxconv.operators.convolution import Convolution

Corner = tuple[slice, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Wavelet(Prior):
    """lam · Σ |w|, over the detail coefficients w of an orthogonal wavelet transform.

    The transform is periodic, as PyWavelets' "periodization" is. Where a length is odd, its last
    sample joins the next level as it is, so the transform stays orthogonal at any size. So
    `prox` is exact on x itself, and K is the identity.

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
        bands, weights, coarse = self._level(x, weights, axes)
        deeper = self._shrink(bands[coarse], _corner(weights, coarse), axes, levels - 1)
        bands = shrunk([bands], weights)[0].at[coarse].set(deeper)
        for axis in axes:
            bands = _merge(bands, _filters(self.wavelet), axis)
        return bands

    def _level(self, x: Array, weights: Array, axes: Shape) -> tuple[Array, Array, Corner]:
        """One level's bands side by side, their weights, and where the coarse band lies.

        A coefficient's weight is the mean of the two samples that it stands for.
        """
        for axis in axes:
            x = _split(x, _filters(self.wavelet), axis)
            weights = _split(weights, [(0.5, 0.5)] * 2, axis) if np.ndim(weights) else weights
        lengths = ((n + 1) // 2 if i in axes else n for i, n in enumerate(x.shape))
        return x, weights, tuple(map(slice, lengths))

    def prox(self, v: ArrayLike, step: ArrayLike) -> Array:
        v = as_float(v, "v")
        return self.shrink(v, self.space(v.shape).axes, step)

    def value(self, x: ArrayLike) -> Array:
        space = self.space((x := as_float(x, "x")).shape)
        total, weights = jnp.zeros((), x.real.dtype), self._weights(x)
        for _ in range(self.levels):
            axes = tuple(axis for axis in space.axes if x.shape[axis] > 1)
            bands, weights, coarse = self._level(x, weights, axes)
            total += (weights * root(abs2(bands))).at[coarse].set(0).sum()
            x, weights = bands[coarse], _corner(weights, coarse)
        return total

    def terms(self, space: Space, units: Units) -> list[Term]:
        def prox(z: Array, rho: Array) -> Array:
            return space.within_scene(lambda x: self.shrink(x, space.axes, units.slope / rho), z)

        return [Term(shrinking_rho(self.lam * units.slope, units), prox)]


@functools.cache
def _filters(name: str) -> tuple[Sequence[float], Sequence[float]]:
    """The low-pass and the high-pass taps, in the order in which they meet the samples."""
    import pywt

    if name not in pywt.wavelist(kind="discrete") or not _is_orthogonal(pywt.Wavelet(name)):
        raise InputError(
            f"{name!r} is not an orthogonal wavelet of PyWavelets. Choose haar, db1 to db38, sym2 "
            "to sym20, or coif1 to coif17."
        )
    return pywt.Wavelet(name).rec_lo, pywt.Wavelet(name).rec_hi


def _is_orthogonal(wavelet: Any) -> bool:
    """PyWavelets also calls "dmey" so, whose truncated filter is off by 0.2%."""
    taps = np.array(wavelet.rec_lo)
    overlaps = np.correlate(taps, taps, "full")[len(taps) - 1 :: 2]
    return wavelet.orthogonal and np.allclose(overlaps, np.eye(len(overlaps))[0], 0, 1e-8)


def _corner(weights: Array, coarse: Corner) -> Array:
    return weights[coarse] if np.ndim(weights) else weights


def _correlation(taps: Sequence[float], x: Array, axis: int) -> Convolution:
    """y[i] = Σ taps[k] · x[i + k + 1 − len(taps) / 2], periodically, along an axis."""
    line = np.array(taps[::-1], real_dtype(x)).reshape(-1, *[1] * (x.ndim - axis - 1))
    return Convolution(line, x.shape, "periodic", backend="stencil", structure="general")


def _split(x: Array, filters: Sequence[Sequence[float]], axis: int) -> Array:
    """The low-pass half, any odd sample, and the high-pass half, in a row along the axis."""
    n = x.shape[axis] // 2 * 2
    even = part(x, 0, n, axis)
    low, high = (
        lax.slice_in_dim(_correlation(taps, even, axis).prepare(x.dtype)(even), 0, n, 2, axis)
        for taps in filters
    )
    return jnp.concatenate([low, part(x, n, x.shape[axis], axis), high], axis)


def _merge(bands: Array, filters: Sequence[Sequence[float]], axis: int) -> Array:
    """The transpose of `_split`, which is its inverse."""
    length, half = bands.shape[axis], bands.shape[axis] // 2
    shape = (*bands.shape[:axis], 2 * half, *bands.shape[axis + 1 :])

    def spread(band: Array, taps: Sequence[float]) -> Array:
        spaced = jnp.stack([band, jnp.zeros_like(band)], axis + 1).reshape(shape)
        return _correlation(taps, spaced, axis).flipped.prepare(band.dtype)(spaced)

    halves = part(bands, 0, half, axis), part(bands, length - half, length, axis)
    low, high = map(spread, halves, filters)
    return jnp.concatenate([low + high, part(bands, half, length - half, axis)], axis)
