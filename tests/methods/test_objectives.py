"""Each convex objective's minimum, against a dense primal-dual solver and against SciPy."""

import itertools
import os

import jax
import numpy as np
import pytest
import pywt
from reference import check_gradient, close, dense, photograph
from scipy import ndimage, optimize

import jaxconv as jc

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(5)
H, SHAPE = np.array([[0.1, 0.15], [0.05, 0.7]]), (6, 8)
B, MAP = RNG.random(SHAPE), RNG.random(SHAPE) + 0.5
b, N = B.ravel(), B.size
TIGHT = {"tol": 1e-10, "iterations": 50_000}


def operator(boundary="zero"):
    return jc.Convolution(H, SHAPE, boundary), dense(H, SHAPE, boundary)


def matrix_of(function, shape=SHAPE):
    return np.stack([np.ravel(function(e.reshape(shape))) for e in np.eye(np.prod(shape))], 1)


def minimum(matrix, groups):
    """Of ½‖matrix · x − b‖² + Σ weight · |K x|, for groups (weight, [K of each component])."""
    K = np.vstack([part for _, parts in groups for part in parts])
    step = 1 / np.linalg.norm(K, 2)
    inverse = np.linalg.inv(np.eye(K.shape[1]) + step * matrix.T @ matrix)
    x, y = np.zeros(K.shape[1]), np.zeros(len(K))
    ends = np.cumsum([sum(map(len, parts)) for _, parts in groups])[:-1]
    for _ in range(8000):
        x, last = inverse @ (x - step * (K.T @ y - matrix.T @ b)), x
        y += step * K @ (2 * x - last)
        for (weight, parts), piece in zip(groups, np.split(y, ends), strict=True):
            piece = piece.reshape(len(parts), -1)
            piece /= np.maximum(np.linalg.norm(piece, axis=0) / weight, 1)
    return x


def differences(axis):
    return matrix_of(lambda x: np.diff(x, axis=axis, append=x.take([-1], axis)))


def test_total_variation_with_a_map_of_weights():
    A, matrix = operator()
    x = minimum(matrix, [(0.05 * MAP.ravel(), [differences(0), differences(1)])])
    close(jc.minimize(A, B, jc.priors.TV(0.05 * MAP), **TIGHT).x.ravel(), x, 1e-4)


@pytest.mark.filterwarnings("ignore:Level value")
def test_wavelets_by_admm_and_by_fista():
    def details(x):
        _, *levels = pywt.wavedec2(x, "db2", "periodization", 1)
        return np.concatenate([band.ravel() for level in levels for band in level])

    A, matrix = operator()
    x = minimum(matrix, [(0.05, [matrix_of(details)])])
    close(jc.minimize(A, B, jc.priors.Wavelet(0.05, "db2", 1), **TIGHT).x.ravel(), x, 1e-6)
    found = jc.iterate(jc.method("fista", wavelet="db2", levels=1, tol=1e-10), A, B, 0.05)
    close(found.x.ravel(), x, 1e-6)
    cost = np.linalg.norm(matrix @ x - b) ** 2 / 2 + 0.05 * np.abs(details(x.reshape(SHAPE))).sum()
    close(found.history["objective"][-1], cost, 1e-6)


def test_fistas_steps(rng):
    h, data = np.array([0.2, 0.5, 0.3]), rng.random(32)
    matrix, x, ahead, t = dense(h, (32,), "periodic"), np.zeros(32), np.zeros(32), 1
    for _ in range(5):
        descended = ahead - matrix.T @ (matrix @ ahead - data)
        coarse, *details = pywt.wavedec(descended, "db4", "periodization", 2)
        shrunk = [pywt.threshold(band, 0.02) for band in details]
        x, last = pywt.waverec([coarse, *shrunk], "db4", "periodization"), x
        t, before = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        ahead = x + (before - 1) / t * (x - last)
    A = jc.Convolution(h, 32, "periodic")
    close(jc.iterate(jc.method("fista", levels=2), A, data, 0.02, 5).x, x, 1e-10)


def test_wavelets_are_orthogonal_at_odd_sizes(rng):
    x, prior = rng.random((7, 5)), jc.priors.Wavelet(1, "sym4", 3)
    close(prior.shrink(x, (0, 1), 0.0), x, 1e-10)
    coarse = np.asarray(prior.shrink(x, (0, 1), 1e9))  # A projection.
    close(np.vdot(coarse, x - coarse), 0, 1e-10)
    close(prior.value(x + 100), prior.value(x), 1e-9)


def test_framelets():
    taps = np.array([[1, 2, 1], [2**0.5, 0, -(2**0.5)], [-1, 2, -1]]) / 4
    bands = [
        matrix_of(lambda x, f=f, g=g: ndimage.convolve(x, np.outer(f, g))[1:-1, 1:-1])
        for f, g in itertools.product(taps, taps)
    ]
    A, matrix = operator("reflexive")
    x = minimum(matrix, [(0.03, [band]) for band in bands[1:]])
    close(jc.iterate(jc.method("framelet", tol=1e-10), A, B, 0.03, 50_000).x.ravel(), x, 1e-4)


def test_total_generalised_variation():
    rows, columns = np.indices(SHAPE).reshape(2, -1)
    has_next, has_last = [rows < 5, columns < 7], [rows > 0, columns > 0]
    x, *v = np.split(np.eye(3 * N), 3)

    def back(i, j):
        return matrix_of(lambda a: a - np.roll(a, 1, j)) @ v[i]

    def only(mask, part):
        return mask[:, None] * part

    first = [only(has_next[i], differences(i) @ x - v[i]) for i in (0, 1)]
    second = [only(has_next[i] & has_last[i], back(i, i)) for i in (0, 1)]
    second += [only(np.all(has_next + has_last, 0), (back(0, 1) + back(1, 0)) / 2**0.5)]
    A, matrix = operator()
    expected = x @ minimum(matrix @ x, [(0.05, first), (0.04, second)])
    close(jc.minimize(A, B, jc.priors.TGV(0.05, 0.8), **TIGHT).x.ravel(), expected, 2e-4)


def test_a_box():
    A, matrix = operator()
    expected = optimize.lsq_linear(matrix, b, (0.2, 0.6 * MAP.ravel()), "bvls").x
    close(jc.minimize(A, B, jc.priors.Box(0.2, 0.6 * MAP), **TIGHT).x.ravel(), expected, 1e-6)


def least(function, start):
    return optimize.minimize(function, start, method="BFGS", options={"gtol": 1e-9}).x


def test_robust_losses(rng):
    h, frames = np.array([0.3, 0.7]), rng.random((3, 5))
    A = jc.stack([jc.Convolution(h, 5, "zero")] * 3)
    matrix = np.vstack([dense(h, (5,), "zero")] * 3)
    close(
        A(jc.minimize(A, frames, (), jc.noise.Laplace(), **TIGHT).x)[0], np.median(frames, 0), 1e-6
    )

    def huber(x):
        size = np.abs(matrix @ x - frames.ravel())
        return np.where(size < 0.2, size**2 / 2, 0.2 * (size - 0.1)).sum()

    found = jc.minimize(A, frames, (), jc.noise.Huber(0.2), **TIGHT).x
    close(huber(np.asarray(found)), huber(least(huber, np.zeros(5))), 1e-9)


def test_impulses_are_ignored(rng):
    h = np.asarray(jc.psf.gaussian(1.5))
    truth, clean = photograph(h, (48, 48), 0)
    data = np.where(rng.random(clean.shape) < 0.2, rng.integers(2, size=clean.shape), clean)
    A = jc.Convolution(h, data.shape, "unknown")
    x = A.crop(jc.iterate("tv", A, data, 0.02, noise=jc.noise.Laplace()).x)
    assert jc.metrics.psnr(x, truth) > jc.metrics.psnr(clean, truth) + 3


def test_lplq_falls_to_the_minimum():
    A, matrix = operator("antireflective")
    smoothing, slopes = (
        0.1 * (b.std() + 1e-3 * np.mean(b**2) ** 0.5),
        (differences(0), differences(1)),
    )

    def cost(x):
        fit = MAP.ravel() * ((matrix @ x - b) ** 2 + smoothing**2) ** 0.75 / 1.5
        return (
            fit.sum()
            + 0.05 * ((sum((D @ x) ** 2 for D in slopes) + smoothing**2) ** 0.6).sum() / 1.2
        )

    method = jc.method("lplq", p=1.5, q=1.2, smoothing=0.1)
    found = jc.iterate(method, A, B, 0.05, 150, weights=MAP, record=["objective"])
    close(found.x.ravel(), least(cost, b), 1e-4)
    close(found.history["objective"][-1], cost(np.asarray(found.x).ravel()), 1e-10)
    assert (np.diff(found.history["objective"]) < 1e-12).all()


@pytest.mark.parametrize("coupling_map", [None, MAP])
def test_half_quadratic_splitting_tells_its_denoiser_each_level(coupling_map):
    A, matrix = operator("periodic")
    levels, couplings, z = [0.4, 0.2, 0.1], [1.0, 2.0, 0.5], b / H.sum()
    for sigma, coupling in zip(levels, couplings, strict=True):
        mu = (
            coupling
            * (0.1 / sigma) ** 2
            * np.diag(np.ones(N) if coupling_map is None else MAP.ravel())
        )
        z = np.tanh(np.linalg.solve(matrix.T @ matrix + mu, matrix.T @ b + mu @ z)) / (1 + sigma)

    def denoiser(x, sigma):
        return x.__array_namespace__().tanh(x) / (1 + sigma)

    options = {"levels": levels, "coupling": couplings, "coupling_map": coupling_map}
    close(jc.iterate(jc.method("hqs", denoiser=denoiser, **options), A, B, 0.1).x.ravel(), z, 1e-3)


def test_tikhonov_with_a_penalty_of_ones_own():
    A, matrix = operator()
    taps = np.array([[1.0, -2], [0, 1]])
    L, K = jc.Convolution(taps, (5, 7), "unknown"), dense(taps, (5, 7), "unknown")
    expected = np.linalg.solve(matrix.T @ matrix + 0.3 * K.T @ K, matrix.T @ b)
    close(jc.tikhonov(A, B, 0.3, penalty=L).x.ravel(), expected, 1e-9)
    expected = np.linalg.solve(matrix.T @ matrix + np.diag(MAP.ravel()), matrix.T @ b)
    close(jc.tikhonov(A, B, MAP).x.ravel(), expected, 1e-9)


@pytest.mark.parametrize("name", ["fista", "tgv", "lplq"])
def test_gradients_at_the_limit(name, rng):
    def loss(h, data, lam):
        A = jc.Convolution(h, 8, "periodic")
        return (jc.iterate(jc.method(name, tol=1e-12), A, data, lam, 20_000).x ** 3).sum()

    check_gradient(loss, [np.array([0.1, 0.7, 0.2]), rng.random(8), 0.02], rng, 1e-4)


class Ridge(jc.priors.Prior):
    def __init__(self, lam):
        self.lam = lam

    def prox(self, v, step):
        return v / (1 + step * self.lam)


def test_a_weak_prior_of_ones_own_has_exact_gradients_at_the_default_tolerance():
    h = np.asarray(jc.psf.gaussian(1.5))
    truth, data = photograph(h, (24, 24), 0.01)
    A = jc.Convolution(h, data.shape)

    def slope(solve):
        return float(jax.grad(lambda lam: ((solve(lam).x - truth) ** 2).sum())(1e-4))

    exact = slope(lambda lam: jc.tikhonov(A, data, lam))
    assert slope(lambda lam: jc.minimize(A, data, Ridge(lam))) == pytest.approx(exact, rel=0.01)


@pytest.mark.skipif(
    "fusion_emitters=false" in os.environ.get("XLA_FLAGS", ""),
    reason="XLA's older code generator gives NaN at this scale. CI's optimised pass runs it.",
)
def test_poisson_noise_in_any_units():
    A, counts = jc.Convolution(np.float32([1, 2, 1]) / 4, 12), np.repeat([50, 600], 6)

    def solve(unit):
        priors, noise = jc.priors.TV(0.1 / unit), jc.noise.Poisson(gain=unit)
        return np.asarray(jc.minimize(A, np.float32(counts * unit), priors, noise).x, float) / unit

    close(solve(1e-24), solve(1.0), 1e-4)
