"""The eigenvector bases: for each, its frequencies, its transforms and its true norm."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxconv.core.arrays import Shape, along, matmul, part
from jaxconv.kernels.backends import forward_fft, inverse_fft
from jaxconv.kernels.own_basis import OwnBasis
from jaxconv.kernels.symbol import Grid
from jaxconv.transforms.trigonometric import Axes, end_weights, transform


@dataclasses.dataclass(frozen=True)
class Basis:
    """The columns of T in A = T · diag(d) · T⁻¹, along one axis of length n."""

    grid: Callable[[int], Grid]
    analyze: Callable[[Array, Axes], Array]
    synthesize: Callable[[Array, Axes], Array]
    # Where T is not orthogonal: an O(n) map R with ‖Rc‖ = ‖Tc‖, and thin P, M with TᵀT = I + PMPᵀ.
    isometry: Callable[[Array, int], Array] | None = None
    gram: Callable[[int], tuple[np.ndarray, np.ndarray]] | None = None


def _ramps(n: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The two ramps without their end points, their sine transforms, and a whole ramp's norm."""
    j = np.arange(1, n - 1)
    sines = (2 * n - 2) ** -0.5 / np.tan(j * np.pi / (2 * n - 2))
    length = float(np.linalg.norm(np.linspace(0, 1, n)))
    return np.stack([j[::-1], j]) / (n - 1), np.stack([sines, sines * (-1) ** (j + 1)]), length


def _shear(x: Array, axis: int, lines: np.ndarray, scale: float) -> Array:
    """Add `lines`, weighted by the two end points, to the interior. Scale the end points."""
    n = x.shape[axis]
    weights = np.pad(lines, ((0, 0), (1, 1)))
    weights[0, 0] = weights[1, -1] = scale
    interior = along(np.pad(np.ones(n - 2), 1), axis, x)
    first, last = part(x, 0, 1, axis), part(x, n - 1, n, axis)
    return x * interior + first * along(weights[0], axis, x) + last * along(weights[1], axis, x)


def _antireflective(x: Array, axes: Axes, synthesize: bool) -> Array:
    """Analysis takes away the line through the end points, and sine-transforms the rest."""
    for axis in axes:
        n = x.shape[axis]
        if n < 3:
            continue
        lines, _, length = _ramps(n)
        if not synthesize:
            x = _shear(x, axis, -lines, length)
        interior = transform("dst1", part(x, 1, n - 1, axis), [axis], synthesize)
        x = jnp.concatenate([part(x, 0, 1, axis), interior, part(x, n - 1, n, axis)], axis)
        if synthesize:
            x = _shear(x, axis, lines / length, 1 / length)
    return x


def _ar_isometry(c: Array, axis: int) -> Array:
    _, sines, length = _ramps(c.shape[axis])
    return _shear(c, axis, sines / length, 1 / length)


def _ar_gram(n: int) -> tuple[np.ndarray, np.ndarray]:
    _, sines, length = _ramps(n)
    thin = np.zeros((n, 4))
    thin[0, 0] = thin[-1, 1] = 1
    thin[1:-1, 2:] = sines.T / length
    overlap = thin[:, 2] @ thin[:, 3]
    return thin, np.array([[0, overlap, 1, 0], [overlap, 0, 0, 1], [1, 0, 0, 0], [0, 1, 0, 0]])


def _mirror(x: Array, axes: Axes, synthesize: bool) -> Array:
    """The DCT-I, with end weights that make each basis vector a plain cosine."""
    for axis in axes:
        if x.shape[axis] > 1:
            weights = along(end_weights(x.shape[axis]), axis, x)
            x = transform("dct1", x if synthesize else x / weights, [axis], synthesize)
            x = x * weights if synthesize else x
    return x


def _mirror_gram(n: int) -> tuple[np.ndarray, np.ndarray]:
    first = (n - 1) ** -0.5 / end_weights(n)
    return np.stack([first, first * (-1) ** np.arange(n)], 1), np.eye(2)


def _mirror_isometry(c: Array, axis: int) -> Array:
    return jnp.concatenate([c, matmul(_mirror_gram(c.shape[axis])[0].T, c, axis)], axis)


def _fourier(x: Array, axes: Axes, synthesize: bool) -> Array:
    for start in range(0, len(axes), 3):  # XLA takes three axes at a time.
        apply = jnp.fft.ifftn if synthesize else jnp.fft.fftn
        x = apply(x, axes=axes[start : start + 3])
    scale = float(np.prod([x.shape[axis] for axis in axes])) ** 0.5
    return x * scale if synthesize else x / scale


def _basis(grid: Callable[[int], Grid], apply: Callable[..., Array], *norm: Callable) -> Basis:
    return Basis(grid, lambda x, a: apply(x, a, False), lambda c, a: apply(c, a, True), *norm)


BASES = {
    "fft": _basis(lambda n: Grid(n, np.arange(n)), _fourier),
    "dct2": _basis(lambda n: Grid(2 * n, np.arange(n)), functools.partial(transform, "dct2")),
    "dst1": _basis(
        lambda n: Grid(2 * n + 2, np.arange(n) + 1), functools.partial(transform, "dst1")
    ),
    "dct1": _basis(
        lambda n: Grid(max(2 * n - 2, 1), np.arange(n)), _mirror, _mirror_isometry, _mirror_gram
    ),
    "ar": _basis(
        lambda n: Grid(max(2 * n - 2, 1), np.arange(n) % max(n - 1, 1)),
        _antireflective,
        _ar_isometry,
        _ar_gram,
    ),
}


def basis_named(name: str) -> Basis:
    """One of `BASES`, or the one that a `Boundary` has brought."""
    if not isinstance(name, OwnBasis):
        return BASES[name]

    def apply(x: Array, axes: Axes, synthesize: bool) -> Array:
        matrix = name.vectors if synthesize else name.inverse
        return functools.reduce(lambda x, axis: matmul(matrix, x, axis), axes, x)

    norm = (lambda c, axis: apply(c, [axis], True), lambda n: name.gram)
    return _basis(lambda n: Grid(1, name.frequencies / (2 * np.pi)), apply, *norm)


def is_skewed(name: str, n: int) -> bool:
    """Whether the basis fails to be orthonormal at this length."""
    if isinstance(name, OwnBasis):
        return bool(name.gram[0].size)
    return name in BASES and BASES[name].gram is not None and n > (2 if name == "ar" else 1)


class Eigenbasis(NamedTuple):
    """One basis for each trailing axis of arrays that end in `shape`."""

    names: tuple[str, ...]
    shape: Shape
    # For real data, keep only the non-negative frequencies of the last periodic axis.
    half: bool

    @property
    def eigenbasis(self) -> "Eigenbasis":
        return self

    @property
    def is_built_in(self) -> bool:
        """Whether the native kernel knows all its transforms."""
        return not any(isinstance(name, OwnBasis) for name in self.names)

    def axes(self, name: str) -> list[int]:
        return [axis for axis, own in enumerate(self.names, -len(self.names)) if own == name]

    def grids(self) -> list[Grid]:
        grids = [basis_named(a).grid(n) for a, n in zip(self.names, self.shape, strict=True)]
        if self.half and "fft" in self.names:
            axis = self.axes("fft")[-1]
            grids[axis] = Grid(self.shape[axis], np.arange(self.shape[axis] // 2 + 1))
        return grids

    def analyze(self, x: Array) -> Array:
        for name in self._order():
            axes = self.axes(name)
            if name == "fft" and self.half:
                last = range(-len(axes), 0)
                x = jnp.moveaxis(forward_fft(jnp.moveaxis(x, axes, last), len(axes)), last, axes)
            else:
                x = basis_named(name).analyze(x, axes)
        return x

    def synthesize(self, c: Array) -> Array:
        for name in reversed(self._order()):
            axes = self.axes(name)
            if name == "fft" and self.half:
                last, sizes = range(-len(axes), 0), [self.shape[axis] for axis in axes]
                c = jnp.moveaxis(inverse_fft(jnp.moveaxis(c, axes, last), sizes, True), last, axes)
            else:
                c = basis_named(name).synthesize(c, axes)
        return c

    def _order(self) -> list[str]:
        """The bases, with the complex one last."""
        return sorted(set(self.names), key=lambda name: (name == "fft", name))
