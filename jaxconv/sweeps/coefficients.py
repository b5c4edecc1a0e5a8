"""Error norms of many filters on many noisy images, with no inverse transform.

The error of gain g on noise s·n is T(bias + s·g·n), and TᵀT is the identity plus low rank along
each axis. So its squared norm is a quadratic in s, whose coefficients are matrix products between
the gains and the noises. Splitting off the bias keeps the terms from cancelling.

This runs in NumPy, a few lines at a time. The gains then never leave the cache, which is several
times faster than XLA's whole arrays, and there is nothing to compile.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

_CHUNK = 2**16  # Gains computed at once: few enough for the cache, enough to hide Python's cost.

# Lines of each field, as (lines, 1, samples) ↦ the gains and the biases, as (lines, rows, samples).
Filters = Callable[..., tuple[np.ndarray, np.ndarray]]


def _signed_squares(thin: np.ndarray, mixing: np.ndarray, dtype: Any) -> tuple[Any, Any]:
    """Q and signs with P M Pᵀ = Q diag(signs) Qᵀ."""
    values, vectors = np.linalg.eigh(mixing)
    return (thin @ vectors * np.sqrt(np.abs(values))).astype(dtype), np.sign(values).astype(dtype)


def _power(x: np.ndarray) -> np.ndarray:
    return x.real**2 + x.imag**2 if np.iscomplexobj(x) else x * x


class Norms:
    """A stack of noises in one basis, laid out once for all blocks of filters.

    Args:
        fields: Arrays of the coefficients' shape, from which the filters are computed.
        noises: The noises' coefficients, stacked.
        gram: For each (negative) axis whose T is not orthogonal, P and M with TᵀT = I + PMPᵀ.
    """

    def __init__(
        self,
        fields: Sequence[np.ndarray],
        noises: np.ndarray,
        gram: dict[int, tuple[np.ndarray, np.ndarray]],
    ) -> None:
        self._shape, self._count = noises.shape[1:], len(noises)
        self._terms = {a: _signed_squares(*gram[a], noises.real.dtype) for a in sorted(gram)}
        self._lines = {
            axis: [self._as_lines(stack, axis) for stack in (noises, *(f[None] for f in fields))]
            for axis in self._terms or [-1]
        }

    @staticmethod
    def _as_lines(stack: np.ndarray, axis: int) -> np.ndarray:
        """As (lines along the axis, the stack, samples)."""
        moved = np.ascontiguousarray(np.moveaxis(stack, (0, axis), (-2, -1)))
        return moved.reshape(-1, *moved.shape[-2:])

    def quadratics(self, filters: Filters, rows: int) -> np.ndarray:
        """c with ‖T(bias[i] + s · gain[i] · noise[j])‖² = Σ_k c[k, i, j] · sᵏ."""
        total = np.zeros((3, rows, self._count))
        for number, (axis, arrays) in enumerate(self._lines.items()):
            step, projections = max(1, _CHUNK // (rows * self._shape[axis])), []
            for start in range(0, len(arrays[0]), step):
                noises, *fields = (array[start : start + step] for array in arrays)
                gains, biases = filters(*fields)
                if number == 0:
                    self._add_identity(total, gains, biases, noises)
                if self._terms:
                    projections.append(self._project(gains, biases, noises, axis))
            if self._terms:
                self._add_low_rank(total, np.concatenate(projections), axis)
        return total

    @staticmethod
    def _add_identity(total: np.ndarray, gains: Any, biases: Any, noises: Any) -> None:
        total[0] += np.vecdot(biases, biases).real.sum(0)[:, None]
        total[1] += 2 * ((biases.conj() * gains) @ noises.mT).real.sum(0)
        total[2] += (_power(gains) @ _power(noises).mT).sum(0)

    def _project(self, gains: Any, biases: Any, noises: Any, axis: int) -> np.ndarray:
        """Qᵀ along the axis, as (lines, rows, the bias and then each noise, Q's columns)."""
        thin = self._terms[axis][0]
        weighted = (noises[:, :, None] * thin.T.copy()).reshape(len(noises), -1, len(thin))
        both = np.concatenate([biases @ thin, gains @ weighted.mT], -1)
        return both.reshape(*gains.shape[:2], 1 + self._count, -1)

    def _add_low_rank(self, total: np.ndarray, projected: np.ndarray, axis: int) -> None:
        """The terms of TᵀT that are low-rank along this axis, and along any of the later ones."""
        axes = [other for other in range(-len(self._shape), 0) if other != axis]
        projected = projected.reshape(*(self._shape[other] for other in axes), *projected.shape[1:])
        later = [other for other in self._terms if other > axis]
        for count in range(len(later) + 1):
            for others in itertools.combinations(later, count):
                thinned, signs = projected, self._terms[axis][1][None]
                for other in reversed(axes):
                    if other in others:
                        thin, line_signs = self._terms[other]
                        position = axes.index(other)
                        thinned = np.moveaxis(
                            np.tensordot(thin.T, thinned, (1, position)), 0, position
                        )
                    else:
                        line_signs = np.ones(self._shape[other], signs.dtype)
                    signs = np.kron(line_signs[:, None], signs)
                # As (rows, the bias and then each noise, everything that is summed over).
                thinned = np.moveaxis(thinned.reshape(-1, *thinned.shape[-3:]), 0, -2)
                thinned = thinned.reshape(*thinned.shape[:2], -1)
                signed = thinned * signs.ravel()
                own = np.vecdot(signed, thinned).real
                total[0] += own[:, :1]
                total[1] += 2 * np.vecdot(signed[:, :1], thinned[:, 1:]).real
                total[2] += own[:, 1:]
