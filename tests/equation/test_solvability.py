import itertools
from fractions import Fraction

import flint
import numpy as np
import pytest
from reference import PAD, blur, close, dense, symmetric

import jaxconv as jc
from jaxconv.equation.cyclotomic import vanishes

FILTERS = {
    "BOX": np.ones((3, 3)),
    "GUS": np.outer([1, 2, 1], [1, 2, 1]),
    "EDA": np.outer([1, 0, -1], [1, 0, -1]),
    "EDB": np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]]),
    "EDC": 9 * np.pad([[1]], 1) - 1,
    "SHP": np.array([[0, -1, 0], [-1, 5, -1], [0, -1, 0]]),
    "EMB": np.array([[-2, -1, 0], [-1, 1, 1], [0, 1, 2]]),
}
FOUR = ["zero", "periodic", "reflexive", "antireflective"]


def shift(n, boundary, offset):
    return np.pad(np.eye(n, dtype=int), [(1, 1), (0, 0)], **PAD[boundary])[1 + offset :][:n]


def nullity(h, shape, boundary):
    if np.shape(h) == (3, 3) and isinstance(boundary, str):
        matrix = sum(
            int(h[i, j])
            * np.kron(shift(shape[0], boundary, 1 - i), shift(shape[1], boundary, 1 - j))
            for i, j in np.ndindex(3, 3)
        )
    else:
        matrix = dense(h, shape, boundary).round().astype(int)
    return len(matrix) - flint.fmpz_mat(matrix.tolist()).rank()


def check(h, shape, boundary, psf=None):
    found, expected = (
        jc.solvability(h if psf is None else psf, shape, boundary),
        nullity(h, shape, boundary),
    )
    assert (found.exact, found.unique, found.nullity) == (True, expected == 0, expected)
    if expected and np.prod(shape) < 40:
        assert found.null_image.max() == 1
        close(blur(found.null_image, h, boundary), np.zeros(shape), 1e-8)


@pytest.mark.parametrize("name", FILTERS)
def test_named_filters_match_exact_ranks(name):
    for boundary, m, n in itertools.product(FOUR, range(1, 13), range(1, 13)):
        check(FILTERS[name], (m, n), boundary, name)


def test_500_random_integer_filters(rng):
    for _ in range(500):
        h = rng.integers(-1, 2, (3, 3)) * rng.integers(1, 3, (3, 3))
        if h.any():
            check(h, tuple(rng.integers(1, 10, 2)), str(rng.choice(list(PAD))))


def test_structured_filters_of_other_sizes(rng):
    for trial in range(240):
        ndim = int(rng.choice([1, 2, 2, 2, 3]))
        h = rng.integers(-1, 2, rng.choice([1, 3, 5][: 5 - ndim], ndim))
        h = symmetric(h) if trial % 3 else h
        if trial % 5 == 0 and ndim == 2:
            h = np.outer(h[:, 0], rng.integers(-2, 3, 3))
        if h.any():
            names = [str(name) for name in rng.choice(list(PAD), ndim)]
            check(h, tuple(rng.integers(1, [0, 25, 9, 4][ndim], ndim)), names)


def test_sums_of_roots_of_unity(rng):
    for _ in range(2000):
        order = int(rng.choice([6, 12, 30, 36]))
        terms = [
            (int(e), int(rng.choice([-1, 1]))) for e in rng.integers(0, order, rng.integers(2, 7))
        ]
        total = sum(c * np.exp(2j * np.pi * e / order) for e, c in terms)
        assert vanishes(terms, order) == (abs(total) < 1e-9)


def test_huge_sizes_follow_the_table():
    table = {
        "BOX": lambda n: [n % 3 != 2, n % 3 != 0, n % 3 != 0, n % 3 != 1],
        "GUS": lambda n: [True, n % 2 == 1, True, True],
        "EDA": lambda n: [n % 2 == 0, False, False, False],
        "EDB": lambda n: [True, False, False, False],
        "EDC": lambda n: [True, False, False, False],
        "SHP": lambda n: [True] * 4,
        "EMB": lambda n: [True] * 4,
    }
    for (name, rule), n in itertools.product(table.items(), range(10**6, 10**6 + 3)):
        found = [jc.solvability(name, (n, n), boundary) for boundary in FOUR]
        assert [f.unique for f in found] == rule(n) and all(f.exact for f in found)


def test_modular_elimination_decides_medium_sizes():
    found = jc.solvability([[1, 2, -1], [3, 1, 0], [-2, 1, 1]], (40, 30), "zero")
    assert found.unique and found.exact and "prime" in found.reason
    # Point-antisymmetric, so skew-symmetric of odd order: singular, and it must not be missed.
    assert (
        jc.solvability([[1, 2, 3], [1, 0, -1], [-3, -2, -1]], (33, 31), "zero").verdict != "unique"
    )


def test_rationals_are_exact_and_other_floats_numerical(rng):
    third = Fraction(1, 3)
    assert jc.solvability([third, third, third], 5, "zero").nullity == 1
    assert jc.solvability([third, third + Fraction(1, 10**30), third], 5, "zero").unique
    assert jc.solvability(np.float32([0.1, 0.1, 0.1]), 5, "zero").nullity == 1
    h = rng.random((3, 3))
    found = jc.solvability(h, (5, 4), "mirror")
    assert found.unique and not found.exact
    blurred = jc.solvability(h - h.mean(), (5, 4), "periodic")
    with pytest.raises(jc.InputError, match="undecided"):
        _ = blurred.unique


@pytest.mark.parametrize(
    "name, shape, boundary, estimated",
    [
        ("GUS", (9, 8), "antireflective", False),
        ("EDB", (9, 8), "zero", False),
        ("EMB", (9, 8), "reflexive", False),
        ("EMB", (36, 35), "zero", True),
    ],
)
def test_condition_numbers(name, shape, boundary, estimated):
    found = jc.solvability(name, shape, boundary)
    assert found.condition_estimated == estimated
    expected = np.linalg.cond(dense(FILTERS[name], shape, boundary))
    assert found.condition == pytest.approx(expected, 0.1 if estimated else 1e-8)


def test_a_tiny_eigenvalue_is_not_a_zero():
    found = jc.solvability("GUS", (10**5, 10**5), "reflexive")
    assert found.unique and found.condition == pytest.approx((2e5 / np.pi) ** 4, 1e-3)
    assert jc.solvability("EDB", (9, 9), "periodic").nearest == []
    assert jc.solvability("BOX", (4, 4), "unknown").nullity == 20
