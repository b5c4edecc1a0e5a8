import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from reference import BOUNDARIES, check_gradient, close, dense, error, photograph
from scipy import optimize
from scipy.sparse import linalg

import jaxconv as jc

SHAPE = (6, 7)
SOLVERS = {
    "tikhonov": lambda A, b, **k: jc.tikhonov(A, b, 0.01, "gradient", **k),
    "cgls": lambda A, b, **k: jc.cgls(A, b, 12, **k),
    "gmres": lambda A, b, **k: jc.gmres(A, b, 3, **k),
    "reblurred": lambda A, b, **k: jc.gmres(A, b, 8, strategy="reblur", **k),
    "tv": lambda A, b, **k: jc.total_variation(A, b, 1e-3, **k),
    "rl": lambda A, b, **k: jc.richardson_lucy(A, b, 15, **k),
}


@pytest.mark.parametrize(
    "boundary, strategy, penalty, near",
    [
        *[(b, "transpose", "gradient", "auto") for b in BOUNDARIES],
        ("antireflective", "reblur", "identity", "symmetrised"),
        ("mirror", "reblur", "laplacian", "periodic"),
        ("unknown", "transpose", "laplacian", "kronecker"),
        ("zero", "transpose", "identity", "none"),
    ],
)
def test_krylov_tikhonov_matches_dense(x64, boundary, strategy, penalty, near, rng):
    h, b, w = rng.random((4, 3)), rng.normal(size=SHAPE), rng.random(SHAPE)
    h = h + 1j * rng.random(h.shape) if boundary == "mirror" else h
    A = jc.Convolution(h, SHAPE, boundary)
    found = jc.tikhonov(A, b, 0.2, penalty, strategy, weights=w, preconditioner=near)
    assert found.converged and found.iterations > 0
    close(found.x, reference.tikhonov(h, b, boundary, 0.2, penalty, strategy, w), 1e-9)


def test_too_few_steps_are_reported(rng):
    A, b = jc.Convolution(rng.random((3, 3)), SHAPE), rng.random(SHAPE)
    for found in [
        jc.tikhonov(A, b, 1e-3, iterations=2),
        jc.total_variation(A, b, 0.1, iterations=2),
        jc.cgls(A, b, 2, noise_std=1e-6),
        jc.gmres(A, b, 2),
        jc.richardson_lucy(A, b, 2),
    ]:
        assert not found.converged and found.iterations == 2


def test_iterates_match_scipy(x64, rng):
    h, b = rng.random((3, 4)) + 1j * rng.random((3, 4)), rng.normal(size=SHAPE)
    A, matrix = jc.Convolution(h, SHAPE, "mirror"), dense(h, SHAPE, "mirror")
    back = dense(np.flip(h), SHAPE, "mirror", (1, 1)).conj()
    for found, expected in [
        (jc.cgls(A, b, 5), linalg.lsqr(matrix, b.ravel() + 0j, iter_lim=5)[0]),
        (jc.gmres(A, b, 5), linalg.gmres(matrix, b.ravel(), restart=5, maxiter=1)[0]),
        (
            jc.gmres(A, b, 5, strategy="reblur"),
            back @ linalg.gmres(matrix @ back, b.ravel(), restart=5, maxiter=1)[0],
        ),
    ]:
        close(found.x.ravel(), expected, 1e-9)
        close(found.history["residual"][-1], np.linalg.norm(matrix @ expected - b.ravel()), 1e-9)


@pytest.mark.parametrize("solver", [jc.cgls, jc.gmres])
def test_discrepancy_stops_at_the_first_step_below_the_noise(solver):
    h = jc.psf.gaussian(1.5)
    _, b = photograph(h, (32, 32), 0.05)
    noise = 0.05 * np.linalg.norm(b)
    found = solver(jc.Convolution(h, b.shape), b, 40, noise_std=noise / 32)
    k, residuals = int(found.iterations), found.history["residual"]
    assert found.converged and residuals[k - 1] <= 1.01 * noise < residuals[k - 2]


@pytest.mark.parametrize("solver", [jc.cgls, jc.gmres])
def test_running_past_convergence_stays_finite(solver, rng):
    A, x = jc.Convolution("SHP", SHAPE), rng.random(SHAPE)
    found = solver(A, np.stack([A(x), 0 * x, 1e-25 * A(x)]), 300)
    assert found.converged
    close(np.asarray(found.x) * [[[1]], [[1]], [[1e25]]], [x, 0 * x, x], 1e-4)
    assert np.isfinite(solver(jc.Convolution("BOX", (6, 6), "periodic"), x[:, :6], 300).x).all()


def test_richardson_lucy_follows_its_formula(x64, rng):
    h, b, w = rng.random((3, 2)), rng.poisson(9, SHAPE), rng.random(SHAPE)
    matrix = dense(h, SHAPE, "unknown")
    x = np.ones(matrix.shape[1])
    for _ in range(4):
        x = x * (matrix.T @ ((w * b).ravel() / (matrix @ x + 2))) / (matrix.T @ w.ravel())
    A = jc.Convolution(h, SHAPE, "unknown")
    close(jc.richardson_lucy(A, b, 4, background=2, weights=w, x0=1).x.ravel(), x)


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize("backend", ["stencil", "fft"])
def test_richardson_lucy_on_one_bright_pixel(backend, accelerate):
    b = np.pad([[1000.0]], 16)
    A = jc.Convolution(jc.psf.gaussian(1.0), b.shape, backend=backend)
    x = jc.richardson_lucy(A, b, 200, accelerate=accelerate).x
    assert x.dtype == np.float32 and x.min() >= 0
    close(x.sum(), 1000.0, 1e-4)


def test_acceleration_saves_steps():
    h = jc.psf.gaussian(1.5)
    _, b = photograph(h, (32, 32), 0)
    A = jc.Convolution(h, b.shape, "unknown")
    fast, plain = jc.richardson_lucy(A, b, 30, accelerate=True), jc.richardson_lucy(A, b, 90)
    assert error(A(fast.x), b) < error(A(plain.x), b)


def test_richardson_lucy_refuses_negatives():
    for boundary, h, b, message in [
        ("antireflective", [1, 2, 1], [1, 1], "negative entries"),
        ("zero", [1, -2, 1], [1, 1], "PSF has negative"),
        ("zero", [1, 2, 1], [1, -1], "b has negative"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            jc.richardson_lucy(jc.Convolution(h, 2, boundary), b)


@pytest.mark.parametrize("name", ["tikhonov", "tv", "rl"])
@pytest.mark.parametrize("boundary", ["reflexive", "unknown"])
def test_a_constant_stays_constant(name, boundary, rng):
    h = rng.random((5, 4))
    A = jc.Convolution(h / h.sum(), (12, 12), boundary)
    close(A.crop(SOLVERS[name](A, np.full((12, 12), 7.0)).x), np.full((12, 12), 7.0), 1e-3)


@pytest.mark.parametrize("name", SOLVERS)
def test_one_nan_is_masked_and_spoils_nothing(name):
    h = jc.psf.gaussian(1.0)
    truth, b = photograph(h, (32, 32), 0.003)
    A, hole = jc.Convolution(h, b.shape), b.copy()
    hole[9, 20] = np.nan
    with pytest.warns(UserWarning, match="Masked 1 NaN"):
        x = SOLVERS[name](A, hole).x
    assert error(x, truth) < 1.1 * error(SOLVERS[name](A, b).x, truth)
    close(SOLVERS[name](A, np.nan_to_num(hole, nan=1e9), mask=np.isnan(hole)).x, x, 1e-6)


def roughness(x, wrap, smooth):
    """Total variation and its second-order partner, rounded off by `smooth`."""

    def step(a, axis, order=1):
        if wrap:
            return (jnp.roll(a, -1, axis) - a) + (order - 1) * (jnp.roll(a, 1, axis) - a)
        widths = [(order - 1, 1) if i == axis else (0, 0) for i in range(2)]
        return jnp.pad(jnp.diff(a, order, axis), widths)

    first = step(x, 0) ** 2 + step(x, 1) ** 2
    second = step(x, 0, 2) ** 2 + step(x, 1, 2) ** 2 + 2 * step(step(x, 0), 1) ** 2
    return jnp.sqrt(first + smooth).sum(), jnp.sqrt(second + smooth).sum()


@pytest.mark.parametrize(
    "boundary, hessian, nonnegative",
    [
        *[(b, None, False) for b in BOUNDARIES],
        ("unknown", 0.03, True),
        ("periodic", 0.03, True),
        ("symmetric", 0.03, False),
    ],
)
def test_total_variation_reaches_the_minimum(x64, boundary, hessian, nonnegative, rng):
    h, b = rng.random((3, 3)), rng.normal(1, 1, SHAPE)
    if boundary == "symmetric":
        h, boundary = reference.symmetric(h), "reflexive"
    A, matrix = jc.Convolution(h, SHAPE, boundary), dense(h, SHAPE, boundary)

    def objective(x, smooth):
        first, second = roughness(x.reshape(A.input_shape), boundary == "periodic", smooth)
        return ((matrix @ x - b.ravel()) ** 2).sum() / 2 + 0.1 * first + (hessian or 0) * second

    best, evaluate = np.zeros(matrix.shape[1]), jax.jit(jax.value_and_grad(objective))
    bounds = [(0 if nonnegative else None, None)] * len(best)
    for smooth in (1e-4, 1e-8):
        best = optimize.minimize(evaluate, best, (smooth,), jac=True, bounds=bounds, tol=1e-13).x
    found = jc.total_variation(
        A, b, 0.1, hessian=hessian, nonnegative=nonnegative, tol=1e-6, iterations=20000
    )
    assert found.converged and (found.x.min() >= 0 or not nonnegative)
    close(evaluate(found.x.ravel(), 0.0)[0], evaluate(best, 0.0)[0], 1e-4)


def test_plug_and_play_with_a_proximal_map_minimises_its_prior(x64, rng):
    h, b = rng.random((3, 3)) / 4, rng.normal(size=SHAPE)
    found = jc.plug_and_play(jc.Convolution(h, SHAPE, "zero"), b, lambda x: x / 2, 0.3, 400)
    assert found.converged
    close(found.x, reference.tikhonov(h, b, "zero", 0.3, "identity", "transpose"), 1e-6)


DIFFERENTIABLE = {
    "tikhonov": lambda A, b, lam: jc.tikhonov(A, b, lam, "gradient", x0=0.7),
    "tv": lambda A, b, lam: jc.total_variation(A, b, lam, x0=0.7, tol=1e-12, iterations=50000),
    "reblur": lambda A, b, lam: jc.tikhonov(A, b, lam, strategy="reblur", x0=b),
    "unrolled": lambda A, b, lam: jc.total_variation(A, b, lam, tol=0, iterations=7),
    "cgls": lambda A, b, lam: jc.cgls(A, b, 4, x0=lam),
    "gmres": lambda A, b, lam: jc.gmres(A, b, 4, x0=lam, strategy="reblur"),
    "rl": lambda A, b, lam: jc.richardson_lucy(A, b, 5, background=lam, accelerate=True),
    "pnp": lambda A, b, lam: jc.plug_and_play(A, b, lambda x: jnp.tanh(x) * lam, lam, 5),
}


@pytest.mark.parametrize(
    "name, boundary",
    [
        *[(name, boundary) for name in ("tikhonov", "tv") for boundary in BOUNDARIES],
        *[(name, "mirror") for name in list(DIFFERENTIABLE)[2:]],
    ],
)
def test_gradients_match_finite_differences(x64, name, boundary, rng):
    def loss(b, h, lam):
        A = jc.Convolution(h, b.shape, boundary)
        return (A.crop(DIFFERENTIABLE[name](A, b, lam).x) ** 3).sum()

    check_gradient(loss, [rng.random((4, 5)) + 0.1, rng.random((2, 3)) / 3, 0.02], rng)


def test_the_scalar_case():
    value, slope = jax.value_and_grad(lambda h: jc.tikhonov(jc.Convolution(h, 1), [1], 3).x[0])(
        jnp.ones(1)
    )
    close([value, slope[0]], [0.25, 0.125], 1e-6)


@pytest.mark.parametrize("solver", [jc.tikhonov, jc.total_variation])
def test_gradient_memory_does_not_grow_with_iterations(solver, rng):
    b, h = rng.random((32, 32)), rng.random((3, 3))

    def memory(count):
        def loss(h):
            return solver(jc.Convolution(h, b.shape, "unknown"), b, 0.1, iterations=count).x.sum()

        return jax.jit(jax.grad(loss)).lower(h).compile().memory_analysis().temp_size_in_bytes

    assert memory(5000) <= memory(50)
