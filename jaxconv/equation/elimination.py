"""The exact rank of an integer filter's matrix, for sizes at which elimination is affordable."""

import flint
import numpy as np

from jaxconv.equation.problem import Problem

_PRIME = 2**31 - 1  # Products of two residues fit in an int64.
MAX_RATIONAL = 900  # Unknowns, for elimination over the rationals.
_MAX_MODULAR = 2**16  # Unknowns, and band operations, for elimination modulo the prime.
_MAX_WORK = 3e8


def rational_nullity(problem: Problem) -> int:
    matrix = np.zeros((problem.size, problem.size), object)
    for index, shift in problem.shifts():
        np.add.at(matrix, (shift.row, shift.col), shift.data.astype(object) * problem.taps[index])
    return problem.size - flint.fmpz_mat(matrix.tolist()).rank()


def is_regular_modulo_prime(problem: Problem) -> bool:
    """True proves that the determinant is not zero. False proves nothing."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n = problem.size
    if n > _MAX_MODULAR or n * np.count_nonzero(problem.taps) > 2**24:
        return False
    matrix = problem.matrix((problem.taps % _PRIME).astype(np.int64))
    orders = [np.arange(n), np.arange(n).reshape(problem.shape).T.ravel()]
    orders.append(reverse_cuthill_mckee(matrix, symmetric_mode=False))
    band, entries = min(
        (
            (int(np.abs(m.row - m.col).max(initial=0)), m)
            for m in (matrix[o][:, o].tocoo() for o in orders)
        ),
        key=lambda pair: pair[0],
    )
    if n * band**2 > _MAX_WORK:
        return False
    rows = np.zeros((n + band + 1, 2 * band + 1), np.int64)
    rows[entries.row, entries.col - np.maximum(entries.row - band, 0)] = entries.data % _PRIME
    window = rows[: band + 1].copy()
    for column in range(n):
        pivot = int(window[:, 0].argmax())
        if window[pivot, 0] == 0:
            return False
        scaled = window[pivot, 1:] * pow(int(window[pivot, 0]), -1, _PRIME) % _PRIME
        window[:, :-1] = (window[:, 1:] - window[:, :1] * scaled) % _PRIME
        window[:, -1] = 0
        window[pivot] = rows[column + band + 1]
    return True
