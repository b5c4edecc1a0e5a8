"""`log_evidence`, and the rules that use its determinant, against dense Gaussians."""

import jax
import numpy as np
import pytest
import reference
from reference import check_gradient, close, photograph
from scipy import optimize, stats

import jaxconv as jc

SHAKE = np.asarray(jc.psf.shake(7), float)


def dense_evidence(h, b, boundary, lam, penalty, sigma, w=None):
    """A wide Gaussian stands in for the flat prior, less the log of its own density."""
    M = reference.dense(h, b.shape, boundary)
    shape = jc.Convolution(h, b.shape, boundary).input_shape
    values, vectors = np.linalg.eigh(
        reference.penalty_matrix(shape, boundary, penalty, "transpose")
    )
    is_flat, wide = values < 1e-10, 1e8 * sigma**2
    variances = np.where(is_flat, wide, sigma**2 / (lam * np.where(is_flat, 1, values)))
    w = np.ones(b.size) if w is None else w.ravel()
    seen = (M @ vectors)[w > 0]
    factor = np.linalg.cholesky((seen * variances) @ seen.T + np.diag(sigma**2 / w[w > 0]))
    gaussian = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(factor))
    return gaussian.logpdf(b.ravel()[w > 0]) + is_flat.sum() * np.log(2 * np.pi * wide) / 2


@pytest.mark.parametrize(
    "h, shape, boundary, penalty",
    [
        (SHAKE, (8, 9), "periodic", "laplacian"),
        (reference.symmetric(SHAKE), (8, 9), "reflexive", "gradient"),
        (np.outer([1, 2, 4], [3, 1]), (8, 9), "unknown", "identity"),
        (SHAKE, (8, 9), "zero", "gradient"),
        (SHAKE[2:5], (8, 9), "unknown", "gradient"),
        (SHAKE, (8, 10), ("periodic", "unknown"), "identity"),
        (SHAKE.sum(0), (30,), "unknown", "gradient"),
    ],
)
def test_it_is_the_density_of_a_dense_gaussian(h, shape, boundary, penalty, rng, x64):
    b = rng.random((2, *shape))
    found = jc.log_evidence(jc.Convolution(h, shape, boundary), b, 0.2, penalty, [0.3, 0.5])
    pairs = zip(b, (0.3, 0.5), strict=True)
    close(found, [dense_evidence(h, each, boundary, 0.2, penalty, s) for each, s in pairs], 1e-6)


def test_weights_and_the_likeliest_noise(rng, x64):
    b, w = rng.random((7, 6)), rng.uniform(0.5, 2, (7, 6)) * (rng.random((7, 6)) > 0.2)
    found = jc.log_evidence(jc.Convolution(SHAKE, b.shape), b, 0.2, weights=w)
    best = optimize.minimize_scalar(
        lambda s: -dense_evidence(SHAKE, b, "reflexive", 0.2, "identity", s, w), bounds=(0.01, 2)
    )
    close(found, -best.fun, 1e-6)


def test_the_strips_are_good_to_a_nat_and_have_gradients(rng, x64):
    h = np.asarray(jc.psf.shake(11), float)
    b = photograph(h, (36, 40), 0.01)[1]

    def evidence(h, lam, sigma):
        return jc.log_evidence(jc.Convolution(h, b.shape, "unknown"), b, lam, "gradient", sigma)

    assert (
        abs(evidence(h, 0.01, 0.01) - dense_evidence(h, b, "unknown", 0.01, "gradient", 0.01)) < 1
    )
    check_gradient(evidence, [h, 0.01, 0.01], rng, 1e-4, 1e-7)


def test_an_estimate_says_so_and_is_near(x64):
    b = photograph(SHAKE, (46, 48), 0.01)[1]
    A = jc.Convolution(SHAKE, b.shape, "periodic")
    exact, estimate = (
        jax.value_and_grad(lambda t, w=w: jc.log_evidence(A, b, 0.01 * t, "gradient", weights=w))
        for w in (None, 1)
    )
    with pytest.warns(UserWarning, match="stochastic estimate"):
        found = estimate(1.0)
    np.testing.assert_allclose(found, exact(1.0), atol=10)


def test_the_rule_maximises_it():
    h = jc.psf.disk(2)
    b = np.float32(photograph(h, (24, 24), 0.02)[1])
    A = jc.Convolution(h, b.shape)
    lam = jc.choose_lambda(A, b, jc.rules.Evidence(), penalty="gradient")
    before, here, after = (jc.log_evidence(A, b, lam * f, "gradient") for f in (0.9, 1, 1.1))
    assert here > max(before, after)


def test_gcv_under_the_unknown_boundary_is_the_dense_one_and_has_gradients(rng, x64):
    h = SHAKE[1:6, 2:5] + 0.01
    b = photograph(h, (18, 16), 0.03)[1]
    M = reference.dense(h, b.shape, "unknown")
    P = reference.penalty_matrix((22, 18), "unknown", "gradient", "transpose")

    def score(exponent):
        left = np.eye(b.size) - M @ np.linalg.solve(M.T @ M + 10**exponent * P, M.T)
        return np.sum((left @ b.ravel()) ** 2) / np.trace(left) ** 2

    def chosen(h, b):
        return jc.choose_lambda(jc.Convolution(h, b.shape, "unknown"), b, "gcv", penalty="gradient")

    best = optimize.minimize_scalar(score, bounds=(-5, 1)).x
    assert abs(np.log10(chosen(h, b)) - best) < 0.03
    check_gradient(chosen, [h, b], rng, 0.1, 1e-3)
