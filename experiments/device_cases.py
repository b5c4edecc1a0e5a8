"""Every operator, direct solve and method as a function of a PSF and data, to check a device with.

The methods come from their table, so a new one is checked without an edit here.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxconv as jc
from jaxconv.kernels.boundaries import BOUNDARIES
from jaxconv.methods.table import METHODS

Function = Callable[[Array, Array], Array]
VALUES = {"lam": 0.01, "threshold": 0.2, "iterations": 4}
STEPS = 4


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
        "separable": functools.partial(blur, structure="separable"),
        "downsampled": lambda h, shape: jc.Downsample(shape, 2) @ blur(h, shape),
        "varying": lambda h, shape: jc.VaryingConvolution(jnp.stack([h, h.T])[None], shape),
    }
    return {f"operator, {name}": there_and_back(make) for name, make in makers.items()}


def tikhonov(boundary: str, structure: str, psf: Array, b: Array) -> Array:
    A = jc.Convolution(psf, b.shape, boundary, structure=structure)
    return jc.tikhonov(A, b, VALUES["lam"], tol=1e-6).x


def solves() -> dict[str, Function]:
    routes = {
        "FFT": ("periodic", "general"),
        "DCT-II": ("reflexive", "symmetric"),
        "DCT-I": ("mirror", "symmetric"),
        "anti-reflective": ("antireflective", "symmetric"),
        "Kronecker SVD": ("zero", "separable"),
        "CG": ("unknown", "general"),
    }
    return {f"solve, {name}": functools.partial(tikhonov, *how) for name, how in routes.items()}


def by_method(method: jc.Method, psf: Array, b: Array) -> Array:
    if "denoiser" in method.options():
        method = method.configured(denoiser=lambda x, sigma: jc.convolve(x, np.ones((3, 3)) / 9))
    if method.joins_colour:
        b = jnp.stack([b, b**2, b.T])
    A = jc.Convolution(psf, b.shape[-2:], "reflexive", structure="symmetric")
    steps = None if method.is_direct or method.has_fixed_steps else STEPS
    return jc.iterate(method, A, b, VALUES.get(method.parameter), steps).x


def is_picked(name: str, only: Sequence[str]) -> bool:
    return not only or any(text in name for text in only)


def cases(size: int, only: tuple[str, ...] = ()) -> dict[str, Case]:
    """The cases on a square picture. `only` keeps those whose names hold one of its texts."""
    methods = {f"method, {name}": functools.partial(by_method, m) for name, m in METHODS.items()}
    psf = np.asarray(jc.psf.gaussian(0.8), np.float32)
    psf = psf * np.random.default_rng(0).uniform(0.8, 1.2, psf.shape).astype(np.float32)
    scene = jc.files.read("sample:camera").data[100:, 180:] / 255
    scene = np.pad(scene, (0, size), "symmetric")[: size + len(psf) - 1, : size + len(psf) - 1]
    b = np.float32(jc.make_problem(scene + 0.05, psf, noise=0.01).observed)
    return {
        name: Case(function, psf, b)
        for name, function in (operators() | solves() | methods).items()
        if is_picked(name, only)
    }
