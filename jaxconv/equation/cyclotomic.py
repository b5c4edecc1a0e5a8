"""Count, exactly, the zero eigenvalues of an integer filter that a transform diagonalises.

They are the zeros of its symbol P(z, w) at pairs of roots of unity. Galois conjugation permutes
them, so one z of each order is enough. For that z, the roots w are sought in a finite field,
which can only add false ones, and each is then checked in the integers. The work grows with the
number of divisors of the sizes, not with the sizes.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction

import flint
import numpy as np

# Each basis of length n takes the roots of unity of order dividing a·n + b. It takes 1 and −1 this
# many times, and the others this many times each: a real basis has one vector per conjugate pair.
_HALF = Fraction(1, 2)
_SAMPLING: dict[str, tuple[int, int, tuple[Fraction | int, ...]]] = {
    "fft": (1, 0, (1, 1, 1)),
    "dct2": (2, 0, (1, 0, _HALF)),
    "dct1": (2, -2, (1, 1, _HALF)),
    "dst1": (2, 2, (0, 0, _HALF)),
    "ar": (2, -2, (2, 0, _HALF)),
}


def _primes(n: int) -> list[int]:
    return [int(p) for p, _ in flint.fmpz(n).factor()]


def _divisors(n: int) -> list[int]:
    found = [1]
    for p, power in flint.fmpz(n).factor():
        found = [d * int(p) ** k for d in found for k in range(power + 1)]
    return sorted(found)


def vanishes(terms: Sequence[tuple[int, int]], order: int) -> bool:
    """Whether Σ c · ζ^e is zero, over the terms (e, c), for a primitive root ζ of this order."""
    if order == 1:
        return sum(c for _, c in terms) == 0
    p = _primes(order)[0]
    rest = order // p
    groups = defaultdict(list)
    for e, c in terms:
        groups[e % p].append((e // p if rest % p == 0 else e, c))
    # Over the smaller field the powers ζ^0..ζ^(p−1) are independent if p² divides the order.
    # Otherwise their only relation is that the p-th roots of unity sum to zero.
    shared = [(e, -c) for e, c in groups.pop(0)] if rest % p and len(groups) == p else []
    return all(vanishes(group + shared, rest) for group in groups.values())


def _field(order: int, floor: int) -> tuple[int, int]:
    """A prime above `floor`, and an element of exactly this order modulo it."""
    p = (floor // order + 1) * order + 1
    while not flint.fmpz(p).is_prime():
        p += order
    candidates = (pow(a, (p - 1) // order, p) for a in range(2, p))
    return p, next(g for g in candidates if all(pow(g, order // q, p) != 1 for q in _primes(order)))


def _logarithm(value: int, base: int, order: int, p: int) -> int:
    """The k with base^k = value, by baby and giant steps."""
    stride = math.isqrt(order) + 1
    babies, power = {}, 1
    for k in range(stride):
        babies[power], power = k, power * base % p
    giant, k = pow(power, -1, p), 0
    while value not in babies:
        value, k = value * giant % p, k + stride
    return (k + babies[value]) % order


def zero_eigenvalues(
    taps: np.ndarray, shape: Sequence[int], bases: Sequence[str]
) -> tuple[int, tuple[Fraction, ...] | None]:
    """Their number, and the frequencies of one of them in turns per sample. 1-D or 2-D only."""
    if taps.ndim == 1:
        count, where = zero_eigenvalues(taps[None], (1, *shape), ("fft", *bases))
        return count, where and where[1:]
    bases = [
        name if n > 1 or name == "dst1" else "fft" for name, n in zip(bases, shape, strict=True)
    ]
    (rows, row_weights), (columns, column_weights) = (
        (_SAMPLING[name][0] * n + _SAMPLING[name][1], _SAMPLING[name][2])
        for name, n in zip(bases, shape, strict=True)
    )
    order = math.lcm(rows, columns)
    p, generator = _field(order, 2**40)
    total, witness = Fraction(0), None
    found: Fraction | int
    for d in _divisors(rows):
        weight, z = row_weights[min(d, 3) - 1], order // d
        if not weight:
            continue
        by_power = [[(i * z % order, c) for i, c in enumerate(line) if c] for line in taps.T]
        if all(vanishes(line, order) for line in by_power):
            found, roots = shape[1], [0 if column_weights[0] else 1]
        else:
            while not any(
                line := [sum(c * pow(generator, e, p) for e, c in t) % p for t in by_power]
            ):
                p, generator = _field(order, p)
            w = order // columns
            residues = [int(root) for root, _ in flint.fmpz_mod_poly_ctx(p)(line).roots()]
            roots = [
                _logarithm(root, pow(generator, w, p), columns, p)
                for root in residues
                if pow(root, columns, p) == 1
            ]
            weights = {
                k: column_weights[min(columns // math.gcd(k, columns), 3) - 1] for k in roots
            }
            roots = [
                k
                for k in roots
                if weights[k]
                and vanishes(
                    [(e + j * k * w, c) for j, t in enumerate(by_power) for e, c in t], order
                )
            ]
            found = sum(weights[k] for k in roots)
        if roots:
            total += weight * int(flint.fmpz(d).euler_phi()) * found
            witness = witness or (-Fraction(1, d) % 1, -Fraction(roots[0], columns) % 1)
    return int(total), witness
