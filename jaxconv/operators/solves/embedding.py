"""A grid on which one orthogonal transform diagonalises the blur, whatever its boundary.

A periodic operator, or a reflexive one with a symmetric PSF, is its own grid. Any other sits in a
larger periodic grid of fast size (Almeida and Figueiredo, 2013). The data then covers only a
frame, and a known boundary becomes a linear constraint on the samples around that frame.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxconv.core.arrays import Shape, along, divide, fast_size, keep, matmul, part
from jaxconv.kernels.boundaries import Widths, extend, fold, rule_of
from jaxconv.operators.blur import Blur, halo, has_custom_boundary, kernel, margins, replace
from jaxconv.operators.interface import Embedding
from jaxconv.operators.spectrum import spectrum, why_no_eigenbasis


def embed(A: Blur, dtype: np.dtype, sizes: Shape | None) -> Embedding | None:
    """None under a user's boundary. `sizes` gives the grid, in the place of the least one."""
    if has_custom_boundary(A):
        return None
    grid, frame = A, [(0, 0)] * A.ndim
    scene, project = frame, None
    if sizes or not set(A.boundary) <= {"periodic", "reflexive"} or why_no_eigenbasis(A):
        axes = zip(A.boundary, halo(A), strict=True)
        reach = [(0, 0) if name == "periodic" else widths for name, widths in axes]
        least = zip(A.boundary, A.shape, reach, strict=True)
        shape = sizes or tuple(n if a == "periodic" else fast_size(n + sum(w)) for a, n, w in least)
        frame = [(w[0], m - n - w[0]) for m, n, w in zip(shape, A.shape, reach, strict=True)]
        scene = [(a - c, b - d) for (a, b), (c, d) in zip(frame, margins(A), strict=True)]
        grid = replace(A, shape=shape, boundary=("periodic",) * A.ndim)
        bound = [
            (axis, A.boundary[axis], A.shape[axis], reach[axis])
            for axis in range(-A.ndim, 0)
            if A.boundary[axis] != "unknown" and any(reach[axis])
        ]
        project = _Projection(tuple(bound)) if bound else None
    S = spectrum(grid, half=np.dtype(dtype).kind != "c")
    guess = divide(1, flat_gain(A))
    return Embedding(S.eigenbasis, (S.values,), (guess,), False, frame, scene, project)


def flat_gain(A: Blur) -> Array:
    """The sum of the kernel, or 0 if it nearly cancels."""
    h, lift = kernel(A), lax.stop_gradient(2 * A.gain())
    # A pedestal multiplies the sum's rounding. Taps rounded to one coarse step add up exactly.
    coarse = lax.optimization_barrier(lax.stop_gradient(h) + lift) - lift
    total = coarse.sum() + (h - coarse).sum()
    return keep(jnp.abs(total) > A.gain() / 4, total)


def flat_response(A: Blur) -> Array | None:
    """What a scene of ones blurs to, unless the boundary may change that near the edges."""
    return None if "zero" in A.boundary or has_custom_boundary(A) else flat_gain(A)


def _average(x: Array, name: str, widths: tuple[int, int], axis: int) -> Array:
    """Apply (EᵀE)⁻¹ along an axis, where E is the extension. It differs from I near the ends."""
    n = x.shape[axis]
    outside = np.r_[-widths[0] : 0, n : n + widths[1]]
    terms = rule_of(name).rule(outside, n)
    if len(terms) <= 1:
        copies = sum((np.bincount(index, minlength=n) for index, _ in terms), np.ones(n))
        return x / along(copies, axis, x)
    touched = np.unique([index for index, _ in terms]).astype(np.int32)
    rows = np.zeros((len(outside), len(touched)))
    for index, weight in terms:
        np.add.at(rows, (np.arange(len(outside)), np.searchsorted(touched, index)), weight)
    inverse = np.linalg.inv(np.eye(len(touched)) + rows.T @ rows)
    where = (slice(None),) * (axis % x.ndim) + (touched,)
    return x.at[where].set(matmul(inverse, x[where], axis))


@dataclasses.dataclass(frozen=True)
class _Projection:
    """To the nearest array on the grid that obeys the boundary."""

    axes: tuple[tuple[int, str, int, tuple[int, int]], ...]  # Axis, boundary, length and halo.

    def __call__(self, z: Array) -> Array:
        for axis, name, n, width in self.axes:
            names, widths = [name] * -axis, [width] + [(0, 0)] * (-axis - 1)
            used = n + sum(width)
            x = _average(fold(part(z, 0, used, axis), names, widths), name, width, axis)
            rest = part(z, used, z.shape[axis], axis)
            z = jnp.concatenate([extend(x, names, widths), rest], axis)
        return z


def spread(x: Array, widths: Widths) -> Array:
    """Continue x over the grid, as a first guess."""
    return extend(x, ["replicate"] * x.ndim, widths)
