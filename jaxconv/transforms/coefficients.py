"""The coefficients of real data in an eigenbasis, by the native kernel where it applies."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import along
from jaxconv.kernels.native import routines
from jaxconv.kernels.native.axes import Axis, whole_axis
from jaxconv.kernels.primitive import Arrays, Operation, Optionals
from jaxconv.transforms.bases import Eigenbasis
from jaxconv.transforms.trigonometric import end_weights


def native_axes(basis: Eigenbasis) -> tuple[list[Axis], int]:
    """The kernel halves the spectrum along its last axis. Also return the one that goes there."""
    axes = [whole_axis(n, name) for n, name in zip(basis.shape, basis.names, strict=True)]
    last = (basis.axes("fft") or [-1])[-1]
    axes.append(axes.pop(last))
    return axes, last


def analyze(basis: Eigenbasis, x: Array) -> Array:
    """T⁻¹ x."""
    if jnp.iscomplexobj(x) or not basis.is_built_in or ("fft" in basis.names and not basis.half):
        return basis.analyze(x)
    return _coefficients((basis, False), x)[0]


def synthesis_transposed(basis: Eigenbasis, y: Array) -> Array:
    """Tᵀ y for real y: the c′ with Σ y · synthesize(c) = Re Σ c′ · c."""
    return _coefficients((basis, True), y)[0]


def _scales(name: str, n: int, dual: bool) -> np.ndarray:
    """What turns the coefficients of bases.h into those of `BASES`, or of an unscaled FFT."""
    k = np.arange(n)
    if name == "dct2":
        return np.where(2 * k % n == 0, 1, 0.5**0.5) / n**0.5
    if name == "dst1":
        return np.full(n, (2 * n + 2) ** -0.5)
    if name == "dct1":
        return (2 * n - 2) ** -0.5 / end_weights(n)
    ramp = np.linalg.norm(np.linspace(0, 1, n))
    return np.where(k % (n - 1) == 0, 1 / ramp if dual else ramp, (2 * n - 2) ** -0.5)


class _Coefficients(Operation):
    """Linear in its one operand. The static part is the basis, and whether it is Tᵀ."""

    def define(self, static: tuple[Eigenbasis, bool], *arrays: Array) -> Arrays:
        (basis, dual), [x] = static, arrays
        if not dual:
            return [basis.analyze(x)]
        [result] = self.results(static, x)
        example = jnp.zeros_like(x, result.dtype, result.shape)
        return jax.linear_transpose(basis.synthesize, example)(x)

    def native(self, static: tuple[Eigenbasis, bool], *arrays: Array) -> Arrays | None:
        (basis, dual), [x] = static, arrays
        if not routines.can_transform(x.shape[1:], len(basis.shape)):
            return None
        axes, last = native_axes(basis)
        c = routines.analyze(jnp.moveaxis(x, last, -1), axes, dual)
        for index, axis in enumerate(axes, -len(axes)):
            if axis.basis == "fft" and dual:  # Half of a spectrum stands for its mirror image too.
                is_twice = (index == -1) & (2 * np.arange(c.shape[index]) % axis.inputs != 0)
                c = c * along((1 + is_twice) / axis.inputs, index, c).astype(c.dtype)
            elif axis.basis not in ("fft", "none"):
                c = c * along(_scales(axis.basis, axis.inputs, dual), index, c).astype(c.dtype)
        return [jnp.moveaxis(c.conj() if dual else c, -1, last)]

    def results(self, static: tuple[Eigenbasis, bool], *arrays: Any) -> Sequence[Any]:
        (basis, _), [x] = static, arrays
        shape = (*x.shape[: -len(basis.shape)], *(len(grid.indices) for grid in basis.grids()))
        dtype = np.result_type(x.dtype, np.complex64) if "fft" in basis.names else x.dtype
        return [jax.ShapeDtypeStruct(shape, dtype)]

    def tangents(self, static: Any, arrays: Arrays, changes: Optionals) -> Optionals:
        return self(static, *jax.tree.leaves(changes))


_coefficients = _Coefficients("coefficients")
