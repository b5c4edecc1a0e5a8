"""Exact arguments for or against unique solvability, from the cheapest to the dearest.

zeros of the symbol at roots of unity   whatever a transform diagonalises, in 1-D and 2-D
factors, a closed form for 3 taps,      filters with that structure, at any size
  dominance, triangularity, reduction
elimination over the rationals          any filter, up to 900 unknowns
elimination modulo a prime              any filter, up to about 128×128 for 3×3. It can only
                                        prove uniqueness
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxconv.equation import elimination
from jaxconv.equation.cyclotomic import zero_eigenvalues
from jaxconv.equation.problem import Problem
from jaxconv.kernels.boundaries import rule_of

# How many times a 3-tap axis must be differenced for its boundary to become the zero one.
DIFFERENCES = {"reflexive": 1, "replicate": 1, "antireflective": 2}


class Proof(NamedTuple):
    """A nullity of None means that it is positive, and not known."""

    nullity: int | None
    reason: str
    frequencies: tuple[Fraction, ...] | None = None


def _spectrum(problem: Problem) -> Proof | None:
    bases = problem.bases()
    if bases is None or len(bases) > 2:
        return None
    count, where = zero_eigenvalues(problem.taps, problem.shape, bases)
    reason = "a fast transform diagonalises the operator, and the filter's symbol is zero at "
    if where is None:
        return Proof(0, reason + "none of its frequencies")
    example = ", ".join(str(min(f, 1 - f)) for f in where)
    return Proof(
        count, reason + f"{count} of its frequencies, such as ({example}) cycles per sample", where
    )


def _product(problem: Problem) -> Proof | None:
    proofs = [prove(line) for line in problem.lines() or []]
    if not proofs:
        return None
    singular = [axis for axis, proof in enumerate(proofs) if proof and proof.nullity != 0]
    if not singular:
        return None if None in proofs else Proof(0, "the filter is separable into regular factors")
    known = [proof.nullity for proof in proofs if proof and proof.nullity is not None]
    nullity = None
    if len(known) == len(proofs):
        nullity = problem.size - math.prod(n - k for n, k in zip(problem.shape, known, strict=True))
    return Proof(
        nullity, f"the filter is separable, and its factor on axis {singular[0]} is singular"
    )


def definiteness(taps: np.ndarray) -> float:
    """By how much the centre outweighs the rest of the filter's Hermitian part."""
    even = np.abs(taps + np.flip(taps).conj())
    return 2 * even.flat[even.size // 2] - even.sum()


def _dominance(problem: Problem) -> Proof | None:
    taps = problem.taps
    names = {name for name, k in zip(problem.boundary, taps.shape, strict=True) if k > 1}
    middle, margin = abs(taps.flat[taps.size // 2]), definiteness(taps)
    if (
        middle
        and names <= {"zero", "periodic"}
        and (margin > 0 or (margin == 0 and names == {"zero"}))
    ):
        return Proof(0, "the operator's symmetric part is definite")
    if all(rule_of(name).positive for name in names) and 2 * middle > np.abs(taps).sum():
        return Proof(0, "the centre tap outweighs all the others together")
    for h in (taps.ravel(), taps.T.ravel()):
        if names == {"zero"} and not (h[: h.size // 2].any() and h[h.size // 2 + 1 :].any()):
            return Proof(
                0 if middle else None,
                f"the matrix is triangular, "
                f"with {'no' if middle else 'only'} zeros on its diagonal",
            )
    return None


def _tridiagonal(problem: Problem) -> Proof | None:
    if problem.taps.shape != (3,) or problem.boundary != ("zero",):
        return None
    (before, middle, after), (n,) = problem.taps, problem.shape
    if before * after == 0:
        return Proof(int(middle == 0), "the matrix is triangular")
    # By Niven's theorem, 4cos²(kπ/(n + 1)) is rational only where it is 0, 1, 2, 3 or 4.
    period = {0: 2, 1: 3, 2: 4, 3: 6}.get(Fraction(middle**2, before * after))  # type: ignore[call-overload]
    singular = period is not None and (n + 1) % period == 0
    return Proof(
        int(singular),
        f"{'one' if singular else 'none'} of the eigenvalues α + 2√(βγ) cos(kπ/(n + 1)) is zero",
    )


def _reduction(problem: Problem) -> Proof | None:
    for axis, name in enumerate(problem.boundary):
        if name not in DIFFERENCES or problem.taps.shape[axis] != 3:
            continue

        def block(taps: np.ndarray, n: int, axis: int = axis) -> Proof | None:
            shape = (*problem.shape[:axis], n, *problem.shape[axis + 1 :])
            boundary = (*problem.boundary[:axis], "zero", *problem.boundary[axis + 1 :])
            return prove(Problem(taps, shape, boundary), _STRUCTURAL)

        n = problem.shape[axis] - DIFFERENCES[name]
        blocks = [block(problem.taps.sum(axis, keepdims=True), 1)]
        blocks += [block(problem.taps, n)] if n > 0 else []
        reason = "on differences the operator is block triangular, with zero-boundary blocks, and "
        if any(proof and proof.nullity != 0 for proof in blocks):
            return Proof(None, reason + "one of them is singular")
        return None if None in blocks else Proof(0, reason + "each of them is regular")
    return None


def _trivial(problem: Problem) -> Proof | None:
    return None if problem.taps.any() else Proof(problem.size, "the operator is zero")


def _small(problem: Problem) -> Proof | None:
    if problem.size > elimination.MAX_RATIONAL:
        return None
    if problem.size > 200 and (proof := _modular(problem)):
        return proof
    nullity = elimination.rational_nullity(problem)
    return Proof(
        nullity, f"exact elimination gives rank {problem.size - nullity} of {problem.size}"
    )


def _modular(problem: Problem) -> Proof | None:
    regular = elimination.is_regular_modulo_prime(problem)
    return Proof(0, "the determinant is not zero modulo a prime") if regular else None


Argument = Callable[[Problem], Proof | None]
_STRUCTURAL = (_trivial, _spectrum, _tridiagonal, _product, _dominance, _reduction)
QUICK = (*_STRUCTURAL, _small)


def prove(problem: Problem, arguments: tuple[Argument, ...] = (*QUICK, _modular)) -> Proof | None:
    """The first proof that gives the nullity, else the first that gives the verdict."""
    if not problem.exact:
        return None
    partial = None
    for argument in arguments:
        proof = None if partial and argument is _modular else argument(problem)
        if proof and proof.nullity is not None:
            return proof
        partial = partial or proof
    return partial
