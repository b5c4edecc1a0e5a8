"""Condition numbers and null images, in float64 on the host."""

import functools
import math
from fractions import Fraction
from typing import Any

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.equation.problem import Problem
from jaxconv.transforms.bases import BASES, is_skewed

_MAX_DENSE = 1200
MAX_SPARSE = 70_000
_MAX_IMAGE = 2**28
_MAX_GRID = 2**22


def _magnitudes(taps: np.ndarray, turns: list[np.ndarray]) -> np.ndarray:
    for line in turns:
        offsets = np.arange(taps.shape[0]) - taps.shape[0] // 2
        taps = np.tensordot(taps, np.exp(-2j * np.pi * np.outer(offsets, line)), (0, 0))
    return np.abs(taps)


def _symbol_ratio(problem: Problem, bases: list[str]) -> tuple[float, bool]:
    """max |ĥ| / min |ĥ| over the bases' frequencies, and whether only some were looked at."""
    grids = [BASES[name].grid(n) for name, n in zip(bases, problem.shape, strict=True)]
    lines = [grid.indices / grid.period for grid in grids]
    if problem.size <= _MAX_GRID:
        values = _magnitudes(problem.floats, lines)
        return float(values.max() / max(values.min(), 1e-300)), False
    side, top = round(_MAX_GRID ** (1 / len(lines)) / 4), 0.0
    while True:  # Zoom in on the smallest value.
        picks = [np.linspace(0, len(line) - 1, min(side, len(line))).astype(int) for line in lines]
        values = _magnitudes(
            problem.floats, [line[i] for line, i in zip(lines, picks, strict=True)]
        )
        top = max(top, values.max())
        if all(len(line) <= side for line in lines):
            return float(top / max(values.min(), 1e-300)), True
        least = map(int, np.unravel_index(values.argmin(), values.shape))
        lines = [
            line[i[max(k - 1, 0)] : i[min(k + 1, len(i) - 1)] + 1]
            for line, i, k in zip(lines, picks, least, strict=True)
        ]


def _least_singular_pair(problem: Problem) -> tuple[float, np.ndarray]:
    """By inverse iteration on a slightly shifted augmented matrix, which is never singular."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    matrix, n = problem.matrix(problem.floats), problem.size
    shift = 1e-13 * sparse.eye_array(n)
    factor = splu(sparse.block_array([[matrix, shift], [-shift, matrix.conj().T]], format="csc"))
    x: Any = np.random.default_rng(0).normal(size=n)
    for _ in range(12):
        x = factor.solve(np.concatenate([np.zeros(n), x]))[:n]
        x /= np.linalg.norm(x)
    return float(np.linalg.norm(matrix @ x)), x.reshape(problem.shape)


def condition_number(problem: Problem) -> tuple[float, bool, bool]:
    """The 2-norm condition number, whether it is an estimate, and whether it can be trusted.

    One that cannot be trusted comes from the symbol alone, and ignores the boundary.
    """
    if lines := problem.lines():
        values, estimated, trusted = zip(*map(condition_number, lines), strict=True)
        return math.prod(values), any(estimated), all(trusted)
    bases = problem.bases()
    if bases and not any(map(is_skewed, bases, problem.shape)):
        value, sampled = _symbol_ratio(problem, bases)
        return value, sampled or value > 1e14, not sampled
    if problem.size <= _MAX_DENSE:
        s = np.linalg.svd(problem.matrix(problem.floats).toarray(), compute_uv=False)
        value = float(s[0] / max(s[-1], 1e-300))
        return value, value > 1e14, True
    if is_sparse_enough(problem):
        top = _magnitudes(problem.floats, [np.linspace(0, 1, 33)] * len(problem.shape)).max()
        return float(top / max(_least_singular_pair(problem)[0], 1e-300)), True, True
    value, sampled = _symbol_ratio(problem, bases or ["fft"] * len(problem.shape))
    return value, True, bool(bases) and not sampled


def is_sparse_enough(problem: Problem) -> bool:
    fill = int(np.count_nonzero(problem.taps)) * (8 if len(problem.shape) > 2 else 1)
    return problem.size * max(fill, 9) <= 9 * MAX_SPARSE


def _mode(basis: str, n: int, turns: Fraction) -> np.ndarray:
    j, omega = np.arange(n), 2 * np.pi * float(turns)
    if basis == "fft" or (turns == 0 or (n == 1 and basis != "dst1")):
        return np.exp(1j * omega * j)
    if basis in ("dct1", "dct2"):
        return np.cos(omega * (j + 0.5 * (basis == "dct2")))
    return np.sin(omega * (j + (basis == "dst1")))


def null_image(problem: Problem, frequencies: tuple[Fraction, ...] | None) -> np.ndarray:
    """An X with F * X = 0 and a peak of 1, for a problem known to be singular."""
    bases, lines = problem.bases(), problem.lines()
    if problem.size > _MAX_IMAGE or not (frequencies or lines or is_sparse_enough(problem)):
        raise InputError(f"A null image of shape {problem.shape} is too large. Try a smaller size.")
    if bases and frequencies:
        modes = map(_mode, bases, problem.shape, frequencies)
        image = functools.reduce(np.multiply.outer, modes).real
    elif lines:
        image = functools.reduce(np.multiply.outer, [_least_singular_pair(x)[1] for x in lines])
    else:
        image = _least_singular_pair(problem)[1]
    return image / image.flat[np.abs(image).argmax()]
