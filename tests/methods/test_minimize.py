"""Noise models and priors against SciPy's optimisers, and users' own against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import check_gradient, close, dense
from scipy import optimize

import jaxconv as jc
from jaxconv.methods import loop
from jaxconv.noise import Gaussian, Poisson
from jaxconv.priors import L1, TV, Denoiser, NonNegative

pytestmark = pytest.mark.usefixtures("x64")
N = 12
H = np.array([0.2, 0.5, 0.3])
TIGHT = {"tol": 1e-10, "iterations": 100_000}


def operator(kind, h=H):
    """One that has a diagonal x-step or one that takes CG, and its matrix."""
    A = jc.Convolution(h, N, "unknown")
    if kind == "convolution":
        return A, dense(H, (N,), "unknown")
    return jc.Downsample(N, 1) @ A, dense(H, (N,), "unknown")


def least(objective, n, low=0):
    options = {"ftol": 1e-15, "gtol": 1e-10, "maxfun": 10**6}
    bounds = [(low, None)] * n
    return optimize.minimize(objective, np.full(n, 9.0), bounds=bounds, options=options)


@pytest.mark.parametrize("kind", ["convolution", "composition"])
def test_the_poisson_minimum_matches_lbfgsb(kind, rng):
    A, matrix = operator(kind)
    sky, w = rng.random((2, N)) + 0.5, rng.random(N) + 0.5
    b = np.minimum(2.0 * rng.poisson(10 * rng.random((2, N))) + rng.normal(size=(2, N)), 14)
    mask = np.arange(N) == 3
    noise = Poisson(sky, gain=2, read_noise=3, clip=14)
    found = jc.minimize(A, b, [L1(0.05), NonNegative()], noise, mask=mask, weights=w, **TIGHT)

    def data_term(x):
        mean = matrix @ x + sky[1]
        mean = np.where(b[1] >= 14, np.minimum(mean, 14), mean) + 4.5
        return (w * ~mask * (mean - (b[1] + 4.5) * np.log(mean))).sum() / 2

    x, best = np.asarray(found.x[1]), least(lambda x: data_term(x) + 0.05 * x.sum(), N + 2)
    assert found.converged and x.min() >= 0 and (b[1] == 14).any()
    close(data_term(x) + 0.05 * x.sum(), best.fun, 1e-8)
    close(Poisson(sky[1], 2, 3, 14).value(matrix @ x, b[1], w * ~mask), data_term(x))


def test_plain_poisson_and_clipped_least_squares_match_lbfgsb(rng):
    A, matrix = jc.Convolution(H, N, "periodic"), dense(H, (N,), "periodic")
    b = np.minimum(rng.poisson(9 * rng.random(N)), 6.0)

    def clipped(m):
        return ((np.where(b == 6, np.minimum(m, 6), m) - b) ** 2).sum() / 2

    for noise, loss in (Poisson(), lambda m: (m - b * np.log(m)).sum()), (Gaussian(6), clipped):
        x = np.maximum(jc.minimize(A, b, NonNegative(), noise, **TIGHT).x, 1e-12)
        best = least(lambda x, loss=loss: loss(matrix @ x), N, 1e-12)
        close(loss(matrix @ x), best.fun, 1e-7)


def test_total_variation_of_a_composition_equals_that_of_its_convolution(rng):
    b = rng.random(N)
    x, y = (
        jc.total_variation(operator(k)[0], b, 0.02, hessian=0.01, **TIGHT).x
        for k in ("convolution", "")
    )
    close(x, y, 1e-6)


class Ridge(jc.priors.Prior):
    """½ lam ‖x‖²."""

    def __init__(self, lam):
        self.lam = lam

    def prox(self, v, step):
        return v / (1 + step * self.lam)


class Bends(Ridge):
    """½ lam ‖second differences of x‖²."""

    def transform(self, x):
        return jnp.diff(x, 2)


@pytest.mark.parametrize("prior, K", [(Ridge, np.eye(N + 2)), (Bends, np.diff(np.eye(N + 2), 2).T)])
def test_a_prior_of_ones_own(prior, K, rng):
    (A, matrix), b = operator("convolution"), 100 * rng.normal(size=N)
    expected = np.linalg.solve(9 * matrix.T @ matrix + 0.4 * K.T @ K, 3 * matrix.T @ b)
    close(jc.minimize(3 * A, b, [prior(0.4)], **TIGHT).x, expected, 1e-7)


def test_gradients_through_a_composition_with_photon_noise(rng):
    def loss(h, b, lam, sky):
        priors = [TV(lam), Ridge(0.1), NonNegative()]
        found = jc.minimize(
            operator("", h)[0], b, priors, Poisson(sky), tol=1e-12, iterations=50_000
        )
        return (found.x**3).sum()

    check_gradient(loss, [H, 5 * rng.random(N) + 1, 0.02, 0.5], rng)


def test_a_denoiser_compiles_once_and_its_parameters_get_gradients(rng):
    def denoise(params, x):
        return params["share"] * jnp.tanh(x)

    def loss(share, b):
        prior = Denoiser(denoise, {"share": share}, rho=0.3)
        return (jc.minimize(operator("")[0], b, [prior], iterations=4).x ** 2).sum()

    b = rng.random(N)
    first, count = loss(0.5, b), loop._solve._cache_size()
    assert loss(0.9, b) > first and loop._solve._cache_size() == count
    check_gradient(loss, [0.5, b], rng)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda A, b: jc.minimize(A, b, [jnp.tanh]), "Denoiser"),
        (lambda A, b: jc.minimize(A, b, noise="poisson"), r"Poisson\(\)"),
        (lambda A, b: jc.minimize(A, -b, noise=Poisson()), "read_noise"),
        (lambda A, b: jc.minimize(A, b + 1j, noise=Poisson()), "real values"),
        (lambda A, b: jc.minimize(A, b, noise=Poisson(np.ones(3))), "background has shape"),
        (lambda A, b: jc.minimize(A, b, NonNegative(np.ones(3))), "floor has shape"),
        (lambda A, b: jc.minimize(A, b, Denoiser(lambda x: x[1:])), "keep the shape"),
        (lambda A, b: TV(-1), "not negative"),
        (lambda A, b: jc.minimize(A, b, TV([1, 2])), "one number"),
        (lambda A, b: Poisson(gain=0), "positive"),
        (lambda A, b: Gaussian(np.nan), "a number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jc.InputError, match=message):
        call(operator("convolution")[0], np.ones(N))


def test_a_solution_resumes_its_whole_state(rng):
    A, b = operator("convolution")[0], rng.random((2, N))

    def steps(count, start=None, prior=None):
        return jc.minimize(A, b, prior or TV(0.02), tol=0, iterations=count, x0=start)

    half = steps(5)
    close(steps(5, half).x, steps(10).x, 1e-12)
    close(steps(5, half, L1(0.1)).x, steps(5, half.x, L1(0.1)).x, 1e-12)  # Of other priors, only x.


def test_a_noise_model_is_read_anew():
    class Shifted(jc.noise.Noise):
        def prox(self, v, b, step):
            return v + step / (1 + step) * (b + shift - v)

    for shift in 1.5, 2.5:
        close(jc.minimize(jc.Convolution([1], 1), [1.0], noise=Shifted()).x, [1 + shift], 1e-2)
