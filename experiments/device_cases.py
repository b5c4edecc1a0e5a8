"""Every operator, direct solve and method as a function of a PSF and data, to check a device with.

The methods come from their table, so a new one is checked without an edit here. From a side of 192
on, each case takes the route that it would take for a large picture.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import skimage.data
from jax import Array

import jaxconv as jc
from jaxconv.core.host import convolved
from jaxconv.kernels.boundaries import BOUNDARIES
from jaxconv.methods.table import METHODS

Function = Callable[[Array, Array], Array]
VALUES = {"lam": 0.01, "threshold": 0.2, "iterations": 4}
STEPS = 4
SHAKE = "shake:size=17,seed=2"
USUAL_METHODS = ("richardson_lucy", "tv-hessian", "learned")  # Also checked as `deblur` runs them.


class Case(NamedTuple):
    function: Function
    psf: np.ndarray
    b: np.ndarray

    def with_gradients(self, psf: Array, b: Array) -> tuple[Array, tuple[Array, Array]]:
        """The result, and the gradients of half its square in the PSF and the data."""
        x, pullback = jax.vjp(self.function, psf, b)
        return x, pullback(x)


def there_and_back(make: Callable[..., jc.LinearOperator]) -> Function:
    def function(psf: Array, b: Array) -> Array:
        A = make(psf, b.shape)
        return A(A.T(b[tuple(map(slice, A.shape))]))

    return function


def operators() -> dict[str, Function]:
    blur = jc.Convolution
    makers = {name: functools.partial(blur, boundary=name) for name in BOUNDARIES}
    makers |= {
        "by FFT": functools.partial(blur, boundary="unknown", backend="fft"),
        "by a stencil": functools.partial(blur, backend="stencil"),
        "separable": functools.partial(blur, structure="separable"),
        "downsampled": lambda h, shape: jc.Downsample(shape, 2) @ blur(h, shape),
        "varying": lambda h, shape: jc.VaryingConvolution(jnp.stack([h, h.T])[None], shape),
    }
    return {f"operator, {name}": there_and_back(make) for name, make in makers.items()}


def tikhonov(boundary: str, structure: str, psf: Array, b: Array, **options: str) -> Array:
    A = jc.Convolution(psf, b.shape, boundary, structure=structure)
    return jc.tikhonov(A, b, VALUES["lam"], tol=1e-6, **options).x


def direct_solves() -> dict[str, Function]:
    routes = {
        "FFT": ("periodic", "general"),
        "DCT-II": ("reflexive", "symmetric"),
        "DCT-I": ("mirror", "symmetric"),
        "anti-reflective": ("antireflective", "symmetric"),
        "Kronecker SVD": ("zero", "separable"),
    }
    return {f"solve, {name}": functools.partial(tikhonov, *how) for name, how in routes.items()}


def iterative_solves() -> dict[str, Function]:
    unknown = functools.partial(tikhonov, "unknown", "general")
    return {
        "solve, CG": functools.partial(unknown, preconditioner="periodic"),
        "solve, margin": unknown,
        "solve, margin, gradient penalty": functools.partial(unknown, penalty="gradient"),
        "solve, edges": functools.partial(tikhonov, "reflexive", "general"),
        "solve, edges, anti-reflective": functools.partial(tikhonov, "antireflective", "general"),
    }


def by_method(method: jc.Method, boundary: str, structure: str, psf: Array, b: Array) -> Array:
    if "denoiser" in method.options():
        method = dataclasses.replace(
            method, denoiser=lambda x, sigma: jc.convolve(x, np.ones((3, 3)) / 9)
        )
    if method.traits.joins_colour:
        b = jnp.stack([b, b**2, b.T])
    A = jc.Convolution(psf, b.shape[-2:], boundary, structure=structure)
    steps = None if method.traits.is_direct or method.traits.has_fixed_steps else STEPS
    return jc.iterate(method, A, b, VALUES.get(method.parameter), steps, record=()).x


def to_a_tolerance(psf: Array, b: Array) -> Array:
    A = jc.Convolution(psf, b.shape, "reflexive", structure="symmetric")
    return jc.iterate("tv", A, b, VALUES["lam"], record=()).x


def is_picked(name: str, only: Sequence[str]) -> bool:
    return not only or any(text in name for text in only)


def methods(names: Iterable[str], boundary: str, structure: str) -> dict[str, Function]:
    return {
        f"method, {name}, {boundary}": functools.partial(
            by_method, METHODS[name], boundary, structure
        )
        for name in names
    }


def picture(size: int) -> np.ndarray:
    scene = skimage.data.camera()[100:, 180:] / 255 + 0.05
    return np.pad(scene, (0, size), "symmetric")[:size, :size]


def cases(size: int, only: tuple[str, ...] = ()) -> dict[str, Case]:
    """The cases on `size`² samples. `only` keeps those whose names hold one of its texts."""
    rng = np.random.default_rng(0)

    def random_psf(*shape: int) -> np.ndarray:
        return rng.random(shape) * 2 / np.prod(shape)

    spot, shake = np.asarray(jc.psf.gaussian(0.8)), np.asarray(jc.psf.named(SHAKE))
    spot = spot * rng.uniform(0.8, 1.2, spot.shape)
    b = convolved(picture(size), spot, "symmetric") + rng.normal(0, 0.01, (size, size))
    blur = there_and_back(jc.Convolution)
    looped = there_and_back(functools.partial(jc.Convolution, backend="stencil"))
    groups = [
        (operators() | direct_solves(), spot, b),
        ({"operator, a wide PSF": blur}, random_psf(45, 45), b),
        ({"operator, a looped stencil": looped}, random_psf(17, 17), b),
        ({"operator, a long signal": blur}, random_psf(201), b.ravel()),
        ({"operator, a volume": blur}, random_psf(7, 5, 5), b.reshape(4, size // 4, size)),
        (iterative_solves(), shake, b),
        (methods(METHODS, "reflexive", "symmetric"), spot, b),
        ({"method, tv, to a tolerance": to_a_tolerance}, spot, b),
        (methods(USUAL_METHODS, "unknown", "general"), shake, b),
    ]
    return {
        name: Case(function, np.float32(psf), np.float32(data))
        for functions, psf, data in groups
        for name, function in functions.items()
        if is_picked(name, only)
    }
