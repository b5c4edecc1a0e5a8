"""A filter on a grid, held on the host in exact arithmetic where its entries allow."""

import dataclasses
import functools
import math
from fractions import Fraction
from numbers import Rational
from typing import Any

import numpy as np

from jaxconv.core.arrays import Shape
from jaxconv.kernels.boundaries import line_entries, rule_of
from jaxconv.operators.structure import centering
from jaxconv.transforms.bases import BASES


def integer_multiple(values: np.ndarray) -> np.ndarray | None:
    """The filter scaled to Python integers, or None if its entries are not rational.

    Floats count as rational if they are whole, or in simple ratios to within their rounding.
    """
    entries = values.ravel().tolist()
    if all(isinstance(v, Rational) or (isinstance(v, float) and v.is_integer()) for v in entries):
        ratios = [Fraction(v) for v in entries]
    elif any(isinstance(v, complex) for v in entries):
        return None
    else:
        eps = float(np.finfo(values.dtype if values.dtype.kind == "f" else float).eps)
        peak = Fraction(max(map(abs, entries)))
        exact = [Fraction(v) / peak for v in entries]
        ratios = [v.limit_denominator(10**4 if eps < 1e-10 else 128) for v in exact]
        if any(abs(a - b) > 2 * eps * abs(b) for a, b in zip(ratios, exact, strict=True)):
            return None
    scale = math.lcm(*(ratio.denominator for ratio in ratios))
    return np.array([int(ratio * scale) for ratio in ratios], object).reshape(values.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """`taps` has odd lengths and its centre in the middle. If `exact`, it holds Python integers."""

    taps: np.ndarray
    shape: Shape
    boundary: tuple[str, ...]

    @classmethod
    def of(cls, h: np.ndarray, center: Shape, shape: Shape, boundary: tuple[str, ...]) -> "Problem":
        exact = integer_multiple(h)
        h = h.astype(complex if np.iscomplexobj(h) else float) if exact is None else exact
        widths = centering(h.shape, center)
        taps = np.zeros([n + sum(w) for n, w in zip(h.shape, widths, strict=True)], h.dtype)
        taps[tuple(slice(w[0], w[0] + n) for n, w in zip(h.shape, widths, strict=True))] = h
        for axis in range(taps.ndim):
            while taps.shape[axis] > 1 and not taps.take([0, -1], axis).any():
                taps = np.delete(taps, [0, -1], axis)
        return cls(taps, shape, boundary)

    @property
    def exact(self) -> bool:
        return self.taps.dtype == object

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def floats(self) -> np.ndarray:
        scaled = self.taps / max(np.abs(self.taps).max(), 1e-300)
        return scaled.astype(float) if self.exact else scaled

    def bases(self) -> list[str] | None:
        """The name of each axis's eigenbasis, if every axis has one."""
        names = []
        for axis, (name, k) in enumerate(zip(self.boundary, self.taps.shape, strict=True)):
            rule = rule_of("periodic" if k == 1 else name)
            even = self._equal(self.taps, np.flip(self.taps, axis))
            if (
                rule.basis not in BASES
                or k > (rule.max_taps or k)
                or not (even or rule.basis == "fft")
            ):
                return None
            names.append(str(rule.basis))
        return names

    def lines(self) -> list["Problem"] | None:
        """The 1-D factors, if the filter has several axes and is separable."""
        h = self.taps if self.exact else self.floats
        peak = np.unravel_index(np.abs(h).argmax(), h.shape)
        lines = [h[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(h.ndim)]
        product = functools.reduce(np.multiply.outer, lines)
        if h.ndim == 1 or not self._equal(product, h * h[peak] ** (h.ndim - 1)):
            return None
        axes = zip(lines, self.shape, self.boundary, strict=True)
        return [Problem(line, (n,), (name,)) for line, n, name in axes]

    def _equal(self, a: np.ndarray, b: np.ndarray) -> bool:
        return bool(np.abs(a - b).max() <= (0 if self.exact else 1e-15 * np.abs(a).max()))

    def shifts(self) -> list[tuple[Shape, Any]]:
        """For each tap that is not zero, its index and the sparse integer matrix that it scales."""
        from scipy import sparse

        def line(axis: int, tap: int) -> Any:
            n = self.shape[axis]
            i, j, weights = line_entries(self.boundary[axis], n, self.taps.shape[axis] // 2 - tap)
            return sparse.coo_array((weights, (i, j)), shape=(n, n))

        product = functools.partial(sparse.kron, format="coo")
        return [
            (index, functools.reduce(product, [line(*pair) for pair in enumerate(index)]))
            for index in np.ndindex(self.taps.shape)
            if self.taps[index] != 0
        ]

    def matrix(self, taps: np.ndarray) -> Any:
        """The sparse matrix, with these values in the place of the taps."""
        terms = [shift.astype(taps.dtype) * taps[index] for index, shift in self.shifts()]
        return sum(terms[1:], terms[0]).tocsr()
