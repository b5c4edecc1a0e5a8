import jax
import numpy as np
import pytest
import reference
from reference import BOUNDARIES, check_gradient, close, dense, error, photograph, symmetric

import jaxconv as jc

pytestmark = pytest.mark.usefixtures("x64")
SHAPE = (6, 7)


@pytest.mark.parametrize("penalty", ["identity", "gradient", "laplacian"])
@pytest.mark.parametrize(
    "boundary, strategy",
    [
        ("periodic", "transpose"),
        ("reflexive", "transpose"),
        ("zero", "transpose"),
        ("mirror", "reblur"),
        ("antireflective", "reblur"),
        (("periodic", "antireflective"), "reblur"),
    ],
)
def test_direct_solves_match_dense(boundary, strategy, penalty, rng):
    h, b = rng.random((3, 3)), rng.normal(size=SHAPE)
    h = h + 1j * h.T if penalty == "gradient" else h
    h = h if boundary == "periodic" else symmetric(h)
    found = jc.tikhonov(jc.Convolution(h, SHAPE, boundary), b, 0.3, penalty)
    assert found.route == "eigen" and found.converged
    close(found.x, reference.tikhonov(h, b, boundary, 0.3, penalty, strategy), 1e-10)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_svd_solves_match_dense(boundary, rng):
    h, b = np.outer(rng.random(4), rng.random(3) + 1j), rng.normal(size=SHAPE)
    A = jc.Convolution(h, SHAPE, boundary)
    expected = reference.tikhonov(h, b, boundary, 0.01, "identity", "transpose")
    close(jc.tikhonov(A, b, 0.01, basis="svd").x, expected, 1e-10)
    matrix = dense(h, SHAPE, boundary)
    inverse = np.linalg.pinv(matrix, 0.3 / np.linalg.norm(matrix, 2))
    close(jc.tsvd(A, b, 0.3, "svd").x.ravel(), inverse @ b.ravel(), 1e-10)


@pytest.mark.parametrize("shape", [(9,), (5, 6), (4, 3, 5)])
def test_homogeneous_returns_ramps_and_filters_the_rest(shape, rng):
    h, b = symmetric(rng.random((3,) * len(shape))), rng.normal(size=shape)
    A = jc.Convolution(h, shape, "antireflective")
    ramp = np.prod([rng.normal() + line for line in np.indices(shape)], 0)
    close(jc.tikhonov(A, A(ramp), 1e6, strategy="homogeneous").x, ramp, 1e-11)
    b[np.ix_(*[[0, -1]] * len(shape))] = 0
    expected = reference.tikhonov(h, b, "antireflective", 2.0, "identity", "reblur") + ramp
    close(jc.tikhonov(A, b + A(ramp), 2.0, strategy="homogeneous").x, expected, 1e-10)


def test_truncation_and_user_filters_match_an_eigendecomposition(rng):
    h, b = np.array([1.0, 3, 4, 3, 1]), rng.normal(size=9)
    A = jc.Convolution(h, 9, "mirror")
    d, t = np.linalg.eig(dense(h, (9,), "mirror"))
    close(jc.tsvd(A, b, 1.0).x, t @ ((abs(d) >= 1) * np.linalg.solve(t, b) / d), 1e-10)
    close(jc.spectral_filter(A, b, lambda d: d**2).x, t @ (d * np.linalg.solve(t, b)), 1e-10)


def test_zero_eigenvalues_give_the_pseudo_inverse(rng):
    b, A = rng.normal(size=SHAPE), jc.Convolution("BOX", SHAPE, "periodic")
    expected = np.linalg.pinv(dense(A.psf, SHAPE, "periodic"), 1e-10) @ b.ravel()
    for found in jc.tikhonov(A, b, 0), jc.tsvd(A, b, 0), jc.spectral_filter(A, b, lambda d: 1):
        close(found.x.ravel(), expected, 1e-10)


@pytest.mark.parametrize("h", [np.ones((3, 3)), np.pad([[1.0]], 1)], ids=["box", "delta"])
@pytest.mark.parametrize(
    "boundary, structure, basis",
    [
        ("periodic", "separable", "svd"),
        ("zero", "separable", "svd"),
        ("unknown", "separable", "svd"),
        ("antireflective", "symmetric", "eigen"),
    ],
)
def test_gradients_at_repeated_values(h, boundary, structure, basis, rng):
    def loss(b, h, lam):
        A = jc.Convolution(h, b.shape, boundary, structure=structure)
        smooth = jc.spectral_filter(A, b, lambda d: d**2 / (d**2 + lam), basis)
        solutions = jc.tikhonov(A, b, lam, basis=basis), jc.tsvd(A, b, 0.47, basis), smooth
        return sum((s.x**3).sum() for s in solutions)

    check_gradient(loss, [rng.normal(size=(6, 5)), h, 0.3], rng)


@pytest.mark.parametrize("boundary", ["reflexive", "antireflective", "mirror", "zero"])
def test_rules_optimise_their_dense_definitions(boundary):
    h = np.asarray(jc.psf.gaussian(1.5, ndim=1))
    _, b = photograph(h, (80,), 0.05)
    A, matrix, sigma = jc.Convolution(h, 80, boundary), dense(h, (80,), boundary), 0.03

    def terms(lam):
        inverse = np.linalg.solve(matrix @ matrix + lam * np.eye(80), matrix)
        return np.sum((matrix @ inverse @ b - b) ** 2), np.trace(matrix @ inverse)

    grid = np.logspace(-9, 1, 200)
    for rule, score in [
        ("gcv", lambda r, t: r / (80 - t) ** 2),
        ("upre", lambda r, t: r + 2 * sigma**2 * t),
    ]:
        lam = float(jc.choose_lambda(A, b, rule, noise_std=sigma))
        assert score(*terms(lam)) <= min(score(*terms(v)) for v in grid) * 1.0001
    lam = jax.jit(lambda b: jc.choose_lambda(A, b, "discrepancy", noise_std=sigma))(b)
    close(terms(float(lam))[0] / (80 * sigma**2), 1.0, 1e-4)


@pytest.mark.parametrize("rule", ["gcv", "discrepancy", "upre", "lcurve"])
@pytest.mark.parametrize("boundary", ["antireflective", "unknown"])
def test_rules_come_near_the_oracle(rule, boundary):
    h = jc.psf.disk(2.0)
    truth, b = photograph(h, (40, 40), 0.03)
    A = jc.Convolution(h, b.shape, boundary)

    def score(lam):
        return error(A.crop(jc.tikhonov(A, b, lam, "gradient").x), truth)

    lam = jc.choose_lambda(A, b, rule, noise_std=0.03 * np.mean(b**2) ** 0.5, penalty="gradient")
    assert score(lam) < 1.3 * min(map(score, np.logspace(-4, 0, 13)))


def test_the_chosen_lambda_is_differentiable(rng):
    h = np.asarray(jc.psf.gaussian(1.5, ndim=1))

    def choose(b, h):
        A = jc.Convolution(h, 60, structure="symmetric")
        return jc.choose_lambda(A, b, "gcv", penalty="gradient")

    check_gradient(choose, [photograph(h, (60,), 0.05)[1], h], rng, tol=1e-4)


def test_so_is_the_default_one(rng):
    h = np.asarray(jc.psf.gaussian(1.5, ndim=1))
    A, b = jc.Convolution(h, 60), photograph(h, (60,), 0.05)[1]
    # Smaller differences would show the rounding of the pilot's Krylov solve.
    check_gradient(lambda b: jc.choose_lambda(A, b, penalty="gradient"), [b], rng, 1e-2, 1e-3)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda A, b: jc.tikhonov(A, b, -1), "not negative"),
        (lambda A, b: jc.tikhonov(A, b, np.nan), "finite"),
        (lambda A, b: jc.tikhonov(A, b[1:], 1), "shape"),
        (lambda A, b: jc.tikhonov(A, b, 1, "tv"), "Unknown penalty"),
        (lambda A, b: jc.tikhonov(A, b, 1, "gradient", basis="svd"), "identity penalty"),
        (lambda A, b: jc.tikhonov(A, b, 1, strategy="homogeneous"), "sum is not 0"),
        (lambda A, b: jc.tsvd(A, b, 1, "eigen", strategy="transpose"), "not orthogonal"),
        (lambda A, b: jc.tsvd(A, b * np.nan, 1), "NaN"),
        (lambda A, b: jc.tikhonov(A, b * np.nan, 1), "Every sample"),
        (lambda A, b: jc.choose_lambda(A, b, "upre"), "noise_std"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jc.InputError, match=message):
        call(jc.Convolution([-1, 2, -1], 5, "antireflective"), np.ones(5))


@pytest.mark.parametrize("boundary", ["periodic", "antireflective"])
@pytest.mark.parametrize("where", [(0, 0), (3, 2)])
def test_traced_nan_is_reported(boundary, where):
    b = np.ones(SHAPE)
    b[where] = np.nan
    assert not jax.jit(jc.tikhonov)(jc.Convolution("GUS", SHAPE, boundary), b, 0.1).converged
