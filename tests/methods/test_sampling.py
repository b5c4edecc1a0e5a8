"""`sample` against dense Gaussians, quadrature, and scenes that are drawn from the prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import dense

import jaxconv as jc

H, N, SIGMA, LAM = np.float32([0.25, 0.45, 0.3]), 24, 0.1, 0.05


class Ridge(jc.priors.Prior):
    def prox(self, v, step):
        return v / (1 + step * LAM)


class Slopes(Ridge):
    def transform(self, x):
        return jnp.diff(x)


class Smooth(jc.priors.Prior):
    def value(self, x):
        return LAM * (jnp.diff(x) ** 2).sum() / 2


@pytest.mark.parametrize(
    "prior, order",
    [
        (Ridge(), 0),
        (Slopes(), 1),
        (Smooth(), 1),
        (jc.priors.Denoiser(lambda x: (1 - LAM) * x, rho=1), 0),
    ],
)
def test_a_gaussian_prior_gives_the_dense_mean_and_spread(prior, order, rng):
    A, b, w = jc.Convolution(H, N, "unknown"), rng.random(N, "f") + 1, rng.uniform(0.5, 2, N)
    matrix, K = dense(H, (N,), "unknown"), np.diff(np.eye(N + 2), order, 0)
    covariance = np.linalg.inv(matrix.T * w @ matrix + LAM * K.T @ K)
    draws = jc.sample(A, b, prior, noise_std=SIGMA, samples=2000, weights=w)
    spread = SIGMA * np.sqrt(np.diag(covariance))
    assert np.abs((draws.mean(0) - covariance @ matrix.T @ (w * b)) / spread).max() < 0.3
    assert np.abs(draws.std(0) / spread - 1).max() < 0.12


def test_total_variations_intervals_cover_scenes_from_that_prior(rng):
    scenes = np.float32(rng.laplace(0, SIGMA**2 / LAM, (30, N)).cumsum(1))
    A = jc.Convolution(H, N, "zero")
    b = A(scenes) + np.float32(rng.normal(0, SIGMA, scenes.shape))
    draws = jc.sample(A, b, jc.priors.TV(LAM), noise_std=SIGMA, samples=300)
    low, high = np.quantile(draws, [0.05, 0.95], 0)
    assert 0.86 < np.mean((low < scenes) & (scenes < high)) < 0.94


def test_photon_counts_with_a_constraint_give_gamma_distributions():
    counts, A = np.float32([1, 5, 30]), jc.Convolution([1.0], 3)
    noise, prior = jc.noise.Poisson(), jc.priors.NonNegative()
    draws = jc.sample(A, counts, prior, noise, noise_std=1, samples=4000, thin=20)
    assert draws.min() >= 0
    np.testing.assert_allclose([draws.mean(0), draws.var(0)], [counts + 1] * 2, rtol=0.2)


def test_a_chain_that_has_not_mixed_says_so():
    A, b = jc.Convolution(H, N), np.ones(N, "f")
    options = {"noise_std": SIGMA, "samples": 40, "mask": np.arange(N) > 3, "diagnostics": True}
    with pytest.warns(UserWarning, match="not mixed"):
        _, stuck = jc.sample(A, b, jc.priors.TV(LAM), thin=1, **options)
    _, mixed = jc.sample(A, b, jc.priors.TV(LAM), thin=300, **options)
    assert np.median(stuck.effective_samples) < 8 < 15 < np.median(mixed.effective_samples)


def test_it_traces_and_has_gradients():
    def mean(b, key):
        A = jc.Convolution([1.0], 4)
        return jc.sample(A, b, Smooth(), noise_std=SIGMA, samples=2, burn_in=100, key=key).mean()

    keys = jax.random.split(jax.random.key(0))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(jnp.ones((2, 4)), keys)
    assert values[0] != values[1]
    np.testing.assert_allclose(slopes, 0.25, rtol=0.01)


@pytest.mark.parametrize("wrong", [{"samples": 0}, {"noise_std": 0}, {"thin": 0}, {"burn_in": -1}])
def test_bad_arguments_are_refused_by_name(wrong):
    with pytest.raises(jc.InputError, match=next(iter(wrong))):
        jc.sample(jc.Convolution([1.0], 2), [1, 2], Ridge(), **{"noise_std": 1} | wrong)
