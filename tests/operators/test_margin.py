"""The margin solve and the edge preconditioner, against dense matrices and by their steps."""

import jax
import numpy as np
import pytest
import reference
from reference import check_gradient, close, photograph

import jaxconv as jc


def dense_solution(h, b, boundary, lam, penalty, center):
    M = reference.dense(h, b.shape, boundary, center)
    shape = jc.Convolution(h, b.shape, boundary).input_shape
    P = reference.penalty_matrix(shape, boundary, penalty, "transpose")
    return np.linalg.solve(M.T @ M + lam * P, M.T @ b.ravel()).reshape(shape)


@pytest.mark.parametrize(
    "name, shape, taps, center, boundary, penalty",
    [
        ("margin", (9, 11), (4, 3), (0, 2), "unknown", "gradient"),
        ("margin", (5, 4), (7, 8), None, "unknown", "identity"),
        ("margin", (40, 6), (2, 2), None, "unknown", "gradient"),
        ("margin", (7, 10), (3, 4), None, ("periodic", "unknown"), "gradient"),
        ("margin", (4, 5, 6), (3, 2, 3), None, "unknown", "gradient"),
        ("margin", (29,), (6,), (1,), "unknown", "gradient"),
        ("edges", (13, 11), (4, 3), (0, 2), "antireflective", "gradient"),
        ("edges", (5, 6), (7, 8), None, ("reflexive", "zero"), "identity"),
        ("edges", (9, 11), (3, 4), None, ("unknown", "mirror"), "laplacian"),
        ("edges", (7, 14), (3, 4), None, ("periodic", "replicate"), "gradient"),
        ("edges", (29,), (6,), None, "antireflective", "gradient"),
    ],
)
def test_solves_match_dense_ones(name, shape, taps, center, boundary, penalty, rng, x64):
    h, b = rng.random(taps), rng.random(shape)
    A = jc.Convolution(h, shape, boundary, center, structure="general")
    found = jc.tikhonov(A, b, 0.02, penalty, preconditioner=name)
    assert found.converged
    close(found.x, dense_solution(h, b, boundary, 0.02, penalty, center), 1e-9)
    if len(shape) == 1 and name == "margin":
        assert found.iterations <= 5  # Its one strip is the whole margin.


def test_the_margin_solve_has_exact_gradients_and_takes_a_batch(rng, x64):
    def loss(h, b, lam):
        A = jc.Convolution(h, b.shape[1:], "unknown")
        return (jc.tikhonov(A, b, lam, "gradient", preconditioner="margin").x ** 3).sum()

    check_gradient(loss, [rng.random((3, 2)), rng.random((2, 6, 7)), 0.1], rng)


@pytest.mark.parametrize("boundary, most", [("unknown", 25), ("antireflective", 60)])
def test_few_steps_at_any_size_in_single_precision(boundary, most):
    h = np.float32(jc.psf.motion(9, 30))
    for shape in (190, 200), (500, 430):
        b = np.float32(photograph(h, shape, 0.01)[1])
        A = jc.Convolution(h, shape, boundary)
        found = jc.tikhonov(A, b, 1e-3)
        assert found.converged and found.iterations <= most
        with jax.enable_x64():
            x, b = np.float64(found.x), np.float64(b)
            residual = A.T(A(x) - b) + 1e-3 * x
            assert np.linalg.norm(residual) < 3e-6 * np.linalg.norm(A.T(b))


def test_a_preconditioner_that_cannot_serve_is_refused():
    with pytest.raises(jc.InputError, match="needs an unknown boundary"):
        jc.tikhonov(
            jc.Convolution([[1, 2], [3, 5]], (6, 6)), np.ones((6, 6)), 1, preconditioner="margin"
        )


def test_a_smooth_psf_and_a_small_lambda_survive_single_precision(rng):
    """Its strips are nearly singular, and rounding where they cross would grow."""
    h = np.float32(jc.psf.gaussian(2.0) * rng.uniform(1, 1.01, jc.psf.gaussian(2.0).shape))
    b = np.float32(photograph(h, (90, 100), 0.01)[1])
    A = jc.Convolution(h, b.shape, "unknown")
    found = jc.tikhonov(A, b, 1e-4, "gradient", preconditioner="margin")
    assert found.converged and found.iterations <= 50  # About 20 of them check the error of x.


@pytest.mark.parametrize(
    "boundary", ["antireflective", ("mirror", "replicate"), ("zero", "periodic")]
)
def test_reblurring_with_a_lopsided_psf_matches_a_dense_solve(boundary, rng, x64):
    h, b = rng.random((4, 3)) ** 4, rng.random((17, 16))
    found = jc.tikhonov(jc.Convolution(h, b.shape, boundary), b, 0.05, "gradient", "reblur")
    assert found.converged and found.iterations <= 60
    close(found.x, reference.tikhonov(h, b, boundary, 0.05, "gradient", "reblur"), 1e-9)


def test_reblurring_a_large_picture_takes_few_steps_and_has_exact_gradients(rng, x64):
    h = np.asarray(jc.psf.motion(5, 30), float)
    b = photograph(h, (66, 70), 0.01)[1]

    def solve(h, b, lam):
        return jc.tikhonov(jc.Convolution(h, b.shape, "antireflective"), b, lam, strategy="reblur")

    found = solve(h, b, 0.003)
    assert found.converged and found.iterations <= 90  # To 13 digits.
    back = reference.blur(
        b - reference.blur(np.asarray(found.x), h, "antireflective"), np.flip(h), "antireflective"
    )
    close(back, 0.003 * found.x, 1e-11)
    check_gradient(lambda *given: (solve(*given).x ** 3).sum(), [h, b, 0.003], rng)


def test_frames_and_a_coarser_sensor_match_dense_solves_in_fewer_steps(rng, x64):
    h, shape = rng.random((2, 5, 4)) ** 4, (18, 16)
    b, w = rng.random((2, 9, 8)), rng.uniform(0.5, 2, (2, 9, 8))

    def solve(h, b, lam, preconditioner="auto"):
        sensors = [jc.Downsample(shape, 2, offset) for offset in (0, 1)]
        A = jc.stack(
            D @ jc.Convolution(k, shape, "unknown") for D, k in zip(sensors, h, strict=True)
        )
        return jc.tikhonov(A, b, lam, "gradient", weights=w, preconditioner=preconditioner)

    blurs = [reference.dense(k, shape, "unknown").reshape(*shape, -1) for k in h]
    M = np.concatenate([blur[i::2, i::2].reshape(72, -1) for i, blur in enumerate(blurs)])
    P = reference.penalty_matrix((22, 19), "unknown", "gradient", "transpose")
    found, back = solve(h, b, 0.3), M.T * w.ravel()
    assert found.converged and found.iterations < solve(h, b, 0.3, "periodic").iterations
    close(found.x.ravel(), np.linalg.solve(back @ M + 0.3 * P, back @ b.ravel()), 1e-9)
    check_gradient(lambda *given: (solve(*given).x ** 3).sum(), [h, b, 0.3], rng)


def test_uneven_weights_and_holes_cost_few_more_steps():
    h = np.float32(jc.psf.shake(9))
    b = np.float32(photograph(h, (120, 130), 0.01)[1])
    A, hole = jc.Convolution(h, b.shape, "unknown"), np.ones_like(b)
    hole[40:70, 30:90] = 0
    photons = 1 / (b.clip(0) + 0.02)
    for weights, most in (photons / photons.mean(), 30), (hole, 90):
        found = jc.tikhonov(A, b, 0.01, "gradient", weights=weights)
        assert found.converged and found.iterations <= most


def test_reblurring_says_so_where_its_equations_have_no_useful_solution():
    """With this shake A′A has eigenvalues below −λ, and the exact x is far outside the data."""
    h = np.float32(jc.psf.shake(15, 1))
    b = np.float32(photograph(h, (48, 48), 0.01)[1])
    exact = reference.tikhonov(
        np.float64(h), np.float64(b), "reflexive", 1e-3, "identity", "reblur"
    )
    assert np.ptp(exact) > 5 * np.ptp(b)
    found = jc.tikhonov(jc.Convolution(h, b.shape, "reflexive"), b, 1e-3, strategy="reblur")
    assert not found.converged or np.linalg.norm(found.x - exact) < 0.01 * np.linalg.norm(exact)
