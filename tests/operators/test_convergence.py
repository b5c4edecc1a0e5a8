"""`converged` means that x is right, and a gradient is right or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

import jaxconv as jc
from jaxconv.krylov.refinement import System
from jaxconv.krylov.solve import solve_accurately

H = np.float32(jc.psf.motion(5, 30))
B = reference.photograph(H, (18, 17), 0.01)[1]


def outcome(boundary, b, lam, **options):
    """Whether it converged, and its error over the dense solution less its mean."""
    b = np.float32(b)
    found = jc.tikhonov(jc.Convolution(H, b.shape, boundary), b, lam, "gradient", **options)
    exact = reference.tikhonov(np.float64(H), np.float64(b), boundary, lam, "gradient", "transpose")
    return found.converged, np.linalg.norm(found.x - exact) / np.linalg.norm(exact - exact.mean())


@pytest.mark.parametrize("boundary", ["unknown", "reflexive"])
def test_neither_a_pedestal_nor_a_small_lambda_nor_the_units_fool_a_solve(boundary):
    for b, lam in (B + 3000, 1e-3), (B, 1e-7), (1e-20 * B, 1e-3), (1e20 * (B + 100), 1e-5):
        converged, error = outcome(boundary, b, lam)
        assert converged and error < 0.01


@pytest.mark.parametrize("boundary", ["periodic", "reflexive", "antireflective"])
@pytest.mark.parametrize("penalty", ["identity", "gradient"])
def test_a_pedestal_does_not_reach_a_direct_solve(boundary, penalty):
    h = np.float32(jc.psf.gaussian(1.2))
    b = np.float32(reference.photograph(h, (18, 17), 3e-4)[1] + [[[8000]], [[-500]]])
    found = jc.tikhonov(jc.Convolution(h, (18, 17), boundary), b, 1e-7, penalty)
    assert found.route == "eigen"
    for x, each in zip(found.x, np.float64(b), strict=True):
        exact = reference.tikhonov(np.float64(h), each, boundary, 1e-7, penalty, "reblur")
        # The pedestal itself is over the PSF's sum, which single precision rounds.
        assert np.std(x - exact) < 0.01 * exact.std() and abs(x.mean() / exact.mean() - 1) < 2e-6


def test_a_small_residual_is_not_enough():
    outcomes = [
        outcome("unknown", B, 1e-7, preconditioner="periodic", iterations=most)
        for most in (150, 300)
    ]
    assert all(error < 0.01 for converged, error in outcomes if converged)
    assert any(error > 0.01 for _, error in outcomes)


def test_flat_data_converges_to_a_flat_scene():
    for level in 0, 7.3:
        found = jc.tikhonov(jc.Convolution(H, B.shape), np.full_like(B, level), 1e-3, "gradient")
        assert found.converged
        reference.close(found.x, np.full_like(B, level), 1e-5)


def test_a_derivative_ignores_the_limit_of_its_solve_and_is_nan_if_it_fails():
    def slope(diagonal):
        def total(rhs):
            system = System(rhs, lambda x: rhs - diagonal * x, jnp.float32(0.5))
            options = {"tol": 1e-6, "limit": 2}
            return solve_accurately(system, lambda x: diagonal * x, lambda r: r, **options).x.sum()

        return jax.grad(total)(jnp.ones(20))

    reference.close(slope(jnp.arange(1.0, 21)), 1 / np.arange(1, 21), 1e-5)
    assert np.isnan(slope(jnp.arange(20.0))).all()


@pytest.mark.parametrize("name", ["tv-hessian", "framelet", "tgv", "lplq", "fista"])
def test_a_pedestal_changes_neither_a_minimum_nor_its_verdict(name):
    A, high = jc.Convolution(H, B.shape, "unknown"), np.float32(B + 2000)
    mask = np.zeros(B.shape, bool)
    mask[3, 4] = True
    plain, raised = (jc.iterate(name, A, b, 0.003, mask=mask) for b in (high - 2000, high))
    assert plain.converged and raised.converged
    assert np.linalg.norm(raised.x - 2000 - plain.x) < 0.01 * np.linalg.norm(plain.x - B.mean())
