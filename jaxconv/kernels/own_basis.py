"""The eigenvectors that a `Boundary` brings, checked against its rule.

A sinusoid that the rule continues is an eigenvector of each symmetric blur, and its eigenvalue is
the PSF's symbol at that frequency.
"""

import functools
import hashlib
from collections.abc import Callable

import numpy as np
from jax.typing import ArrayLike

from jaxconv.core.errors import InputError

Eigenvectors = Callable[[int], tuple[ArrayLike, ArrayLike]]
LONGEST_AXIS = 4096  # Inverting the matrix for a longer one takes longer than an iterative solve.
_SLACK = 1e-4  # Lets through a rule or a basis that was computed in single precision.


class OwnBasis(str):
    """A basis for one length. As a string it is a digest, so it can stand among bases' names."""

    vectors: np.ndarray  # T.
    frequencies: np.ndarray  # In radians per sample.
    weights: np.ndarray  # The rule: a row for each sample before, and then after, the n within.

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.vectors)

    @functools.cached_property
    def gram(self) -> tuple[np.ndarray, np.ndarray]:
        """P and M with TᵀT = I + PMPᵀ. P has no columns if T is orthogonal."""
        values, vectors = np.linalg.eigh(self.vectors.T @ self.vectors)
        kept = np.abs(values - 1) > 1e-6
        return vectors[:, kept], np.diag(values[kept] - 1)

    @functools.cached_property
    def condition(self) -> float:
        squares = 1 + np.r_[0, np.diag(self.gram[1])]
        return float(np.sqrt(squares.max() / max(squares.min(), np.finfo(float).tiny)))

    def terms(self, t: np.ndarray, n: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """As a built-in boundary's rule gives them."""
        rows = self.weights[np.where(t < 0, t, t - n) + len(self.weights) // 2]
        return [(0 * t + j, rows[:, j]) for j in np.flatnonzero(rows.any(0))]


def own_basis(basis: Eigenvectors, weights: np.ndarray) -> OwnBasis:
    """`weights` extends n samples equally far on both sides."""
    n, reach = weights.shape[1], len(weights) // 2
    vectors, frequencies = map(np.asarray, basis(n))
    if (vectors.shape, frequencies.shape) != ((n, n), (n,)) or np.iscomplexobj(vectors):
        raise InputError(f"basis({n}) must return a real {n}×{n} matrix, and {n} frequencies.")
    vectors, frequencies = vectors.astype(float), frequencies.astype(float)
    halos = weights @ vectors
    waves = np.concatenate([halos[:reach], vectors, halos[reach:]])
    misfit = np.abs(waves[:-2] + waves[2:] - 2 * np.cos(frequencies) * waves[1:-1]).max(0)
    if (wrong := ~(misfit < _SLACK * np.abs(waves).max(0))).any():
        raise InputError(
            f"Column {wrong.argmax()} of basis({n}) is not a sinusoid of its frequency that extend "
            "continues, so it is no eigenvector. Correct it, or leave out the basis."
        )
    if np.linalg.matrix_rank(vectors) < n:
        raise InputError(f"The columns of basis({n}) are not independent. Give {n} that are.")
    products = vectors.T @ vectors
    lengths = np.sqrt(np.diag(products))
    if np.allclose(products / np.outer(lengths, lengths), np.eye(n), atol=1e-6):
        vectors = vectors / lengths
    found = OwnBasis(hashlib.sha256(vectors.tobytes() + weights.tobytes()).hexdigest())
    found.vectors, found.frequencies, found.weights = vectors, frequencies, weights
    return found
