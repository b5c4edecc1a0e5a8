"""`posterior` against dense covariances, within the error of sampling."""

import jax
import numpy as np
import pytest

import jaxconv as jc

DRAWS, LAM, SIGMA = 6000, 0.05, 0.3


def dense_laplacian(shape, boundary):
    total = 0
    for axis, n in enumerate(shape):
        line = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
        if boundary == "periodic":
            line[0, -1] = line[-1, 0] = -1
        elif boundary != "zero":
            line[0, 0] = line[-1, -1] = 1
        total = total + (np.kron(line, np.eye(shape[1])), np.kron(np.eye(shape[0]), line))[axis]
    return total


@pytest.mark.parametrize(
    "boundary, penalty, weighted",
    [
        ("periodic", "gradient", False),
        ("reflexive", "laplacian", False),
        ("zero", "gradient", False),
        ("antireflective", "identity", False),
        ("unknown", "gradient", True),
    ],
)
def test_draws_have_the_dense_mean_and_covariance(boundary, penalty, weighted, rng):
    psf = rng.random((3, 2)) if weighted else np.outer([1, 2, 1], [1, 4, 1])
    A, b = jc.Convolution(psf / psf.sum(), (4, 5), boundary), rng.random((4, 5), "f")
    w = rng.uniform(0.2, 3, b.shape) * (b > 0.2) if weighted else np.ones(b.shape)
    options = {"penalty": penalty, "weights": w if weighted else None, "key": jax.random.key(1)}
    draws = jc.posterior(A, b, LAM, noise_std=SIGMA, samples=DRAWS, **options)
    assert draws.shape == (DRAWS, *A.input_shape)
    matrix, L = np.asarray(A.to_dense(), float), dense_laplacian(A.input_shape, boundary)
    P = np.linalg.matrix_power(L, ["identity", "gradient", "laplacian"].index(penalty))
    precision = matrix.T * w.ravel() @ matrix + LAM * P
    mean = np.linalg.solve(precision, matrix.T @ (w * b).ravel())
    white = (np.array(draws).reshape(DRAWS, -1) - mean) @ np.linalg.cholesky(precision) / SIGMA
    limit = 5 / DRAWS**0.5
    assert np.abs(white.mean(0)).max() < limit
    assert np.abs(np.cov(white.T) - np.eye(len(mean))).max() < limit


def test_a_batch_gets_draws_of_its_own_and_a_seed_repeats_them():
    A, b = jc.Convolution([0.25, 0.5, 0.25], 6), np.ones((2, 6), "f")
    first, again, other = (jc.posterior(A, b, 1, noise_std=1, samples=3, key=k) for k in (4, 4, 5))
    assert first.shape == (3, 2, 6) and (first == again).all()
    assert (first != other).all() and (first[:, 0] != first[:, 1]).all()


@pytest.mark.parametrize("wrong", [{"samples": 0}, {"noise_std": -1}, {"penalty": "tv"}])
def test_bad_arguments_are_refused_by_name(wrong):
    with pytest.raises(jc.InputError, match=next(iter(wrong))):
        jc.posterior(jc.Convolution([1.0], 2), [1, 2], 1, **{"noise_std": 1} | wrong)


@pytest.mark.parametrize("penalty", ["gradient", "own"])
def test_any_penalty_of_tikhonovs_with_a_map_of_weights(penalty, rng, monkeypatch):
    monkeypatch.setattr("jaxconv.methods.posterior._AT_ONCE", 7000)  # So that it takes six rounds.
    A, b = jc.Convolution([0.2, 0.5, 0.3], 6), rng.random(6, "f")
    L = jc.Convolution([1.0, -1], 5, "unknown")
    lam = rng.uniform(0.02, 0.4, 6)
    given = (lam, penalty) if penalty == "gradient" else (lam[:5], L)
    draws = jc.posterior(A, b, given[0], noise_std=SIGMA, samples=DRAWS + 1, penalty=given[1])
    matrix, K = np.asarray(A.to_dense(), float), np.diff(np.eye(6), axis=0)
    precision = matrix.T @ matrix + K.T * lam[:5] @ K
    white = (np.array(draws) - np.linalg.solve(precision, matrix.T @ b)) @ np.linalg.cholesky(
        precision
    )
    assert len(np.unique(draws, axis=0)) == DRAWS + 1
    assert np.abs(white.T @ white / (DRAWS * SIGMA**2) - np.eye(6)).max() < 5 / DRAWS**0.5
