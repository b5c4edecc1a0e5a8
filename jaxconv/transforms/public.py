"""The transforms as users call them: checked, compiled, and scaled as in `scipy.fft`."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxconv.core.arrays import Shape, along, as_float, as_integers, half_dtype
from jaxconv.core.errors import InputError, check_name
from jaxconv.transforms.bases import BASES
from jaxconv.transforms.trigonometric import dct2_scale, end_weights, transform

Axis = int | Sequence[int] | None


def _checked(x: ArrayLike, axis: Axis) -> tuple[Array, Shape]:
    x = as_float(x)
    axes = tuple(range(x.ndim)) if axis is None else as_integers(axis, "axis")
    if x.size == 0 or len({a % x.ndim for a in axes if -x.ndim <= a < x.ndim}) != len(axes):
        raise InputError(f"Cannot transform axis {axis} of shape {x.shape}. Name each axis once.")
    return x, tuple(a % x.ndim for a in axes)


def as_given(result: Array, given: ArrayLike) -> Array:
    """A real result goes back to half precision if its argument came in that."""
    half = half_dtype(given)
    return result if half is None or jnp.iscomplexobj(result) else result.astype(half)


def _scales(kind: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Weights before and after the orthonormal transform that give the unnormalised one."""
    if kind == "dct1":
        return 1 / end_weights(n), np.sqrt(2 * n - 2) * end_weights(n)
    return np.ones(n), 2 / dct2_scale(n) if kind == "dct2" else np.full(n, np.sqrt(2 * n + 2))


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _scaled(x: Array, kind: str, axes: Shape, ortho: bool, inverse: bool) -> Array:
    def weigh(x: Array, side: int) -> Array:
        for axis in axes:
            n = x.shape[axis]
            if not ortho:
                weights = _scales("dct2" if kind == "dst2" else kind, n)[side]
                weights = weights[::-1] if kind == "dst2" else weights
                x = x * along(1 / weights if inverse else weights, axis, x)
            if kind == "dst2" and side == 0:
                x = x * along((-1.0) ** np.arange(n), axis, x)
        return x

    x = weigh(x, inverse)
    if kind != "dst2":
        x = transform(kind, x, axes, inverse)
    elif inverse:
        x = transform("dct2", jnp.flip(x, axes), axes, True)
    else:  # The DST-II is the reversed DCT-II of the signal with alternating signs.
        x = jnp.flip(transform("dct2", x, axes), axes)
    return weigh(x, not inverse)


def _call(name: str, x: ArrayLike, type: int, axis: Axis, norm: str | None, inverse: bool) -> Array:
    data, axes = _checked(x, axis)
    kind = name + check_name("type", str(type), ("1", "2"))
    ortho = check_name("norm", norm or "backward", ("backward", "ortho")) == "ortho"
    if kind == "dct1" and any(data.shape[a] < 2 for a in axes):
        raise InputError("The DCT-I needs two samples or more along each axis. Use type=2.")
    return as_given(_scaled(data, kind, axes, ortho, inverse), x)


def dct(x: ArrayLike, type: int = 2, axis: Axis = -1, norm: str | None = None) -> Array:
    """The cosine transform of type 1 or 2. Type 2 is y[k] = 2 Σ x[j] cos(πk(2j + 1)/2n).

    It equals `scipy.fft.dct`.

    Args:
        x: The samples.
        type: 1 or 2.
        axis: One axis, several, or None for all.
        norm: "ortho" makes the transform orthonormal.

    >>> print(jc.transforms.dct(np.ones(4), norm="ortho")[0])
    2.0
    """
    return _call("dct", x, type, axis, norm, False)


def idct(x: ArrayLike, type: int = 2, axis: Axis = -1, norm: str | None = None) -> Array:
    """The inverse of `dct`: idct(dct(x)) = x.

    Args:
        x: The coefficients.
        type: 1 or 2.
        axis: One axis, several, or None for all.
        norm: "ortho" makes the transform orthonormal.

    >>> print(jc.transforms.idct([2, 0, 0, 0], norm="ortho"))
    [1. 1. 1. 1.]
    """
    return _call("dct", x, type, axis, norm, True)


def dst(x: ArrayLike, type: int = 2, axis: Axis = -1, norm: str | None = None) -> Array:
    """The sine transform of type 1 or 2. Type 1 is y[k] = 2 Σ x[j] sin(π(k + 1)(j + 1)/(n + 1)).

    It equals `scipy.fft.dst`.

    Args:
        x: The samples.
        type: 1 or 2.
        axis: One axis, several, or None for all.
        norm: "ortho" makes the transform orthonormal.

    >>> print(jc.transforms.dst([0, 1, 0], type=1)[0].round(4))
    2.0
    """
    return _call("dst", x, type, axis, norm, False)


def idst(x: ArrayLike, type: int = 2, axis: Axis = -1, norm: str | None = None) -> Array:
    """The inverse of `dst`: idst(dst(x)) = x.

    Args:
        x: The coefficients.
        type: 1 or 2.
        axis: One axis, several, or None for all.
        norm: "ortho" makes the transform orthonormal.

    >>> print(jc.transforms.idst([2, 0, -2], type=1)[1].round(4))
    1.0
    """
    return _call("dst", x, type, axis, norm, True)


_synthesize = jax.jit(BASES["ar"].synthesize, static_argnums=1)
_analyze = jax.jit(BASES["ar"].analyze, static_argnums=1)


def antireflective(c: ArrayLike, axis: Axis = None) -> Array:
    """The anti-reflective transform x = T c, from coefficients to samples.

    The first and last columns of T are ramps of unit length. The others are the DST-I of size
    n − 2, with zeros at the ends. T is not orthogonal. See Aricò, Donatelli, Nagy and
    Serra-Capizzano, "The anti-reflective transform and regularization by filtering", (4.3).

    Args:
        c: The coefficients.
        axis: One axis, several, or None for all.

    >>> ramp = jc.transforms.antireflective([1, 0, 0])
    >>> print(ramp / ramp[0])
    [1.  0.5 0. ]
    """
    return as_given(_synthesize(*_checked(c, axis)), c)


def iantireflective(x: ArrayLike, axis: Axis = None) -> Array:
    """The inverse of `antireflective`: c = T⁻¹ x, from samples to coefficients.

    Args:
        x: The samples.
        axis: One axis, several, or None for all.

    >>> print(jc.transforms.iantireflective([1, 2, 3])[1])
    0.0
    """
    return as_given(_analyze(*_checked(x, axis)), x)
