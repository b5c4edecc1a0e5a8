"""A PSF for each channel or item, and a centre between samples."""

import jax
import numpy as np
import pytest
from reference import blur, check_gradient, close, dense

import jaxconv as jc

pytestmark = pytest.mark.usefixtures("x64")


def test_each_item_and_each_channel_has_its_own_psf(rng):
    x, psfs = rng.random((2, 3, 6, 7)), rng.random((2, 3, 2, 3))
    expected = np.array([[blur(x[i, j], psfs[i, j], "unknown") for j in range(3)] for i in (0, 1)])
    close(jc.convolve(x, psfs, "unknown", axes=(2, 3)), expected)
    close(jc.convolve(x, psfs[0], "unknown", axes=(2, 3))[0], expected[0])
    close(jc.convolve(x, psfs[:, :1], "unknown", axes=(2, 3))[:, 0], expected[:, 0])
    x, psfs, expected = (np.moveaxis(a, 1, -1) for a in (x, psfs, expected))
    A = jc.Convolution(psfs, expected.shape, "unknown", axes=(1, 2))
    close(A(x), expected)
    close(np.vdot(A.T(expected), x), np.vdot(expected, expected))
    with pytest.raises(jc.InputError, match="line its shape"):
        jc.Convolution(np.ones((3, 5, 5)), (8, 8, 3), axes=(0, 1))


@pytest.mark.parametrize("boundary", ["reflexive", "antireflective"])
def test_each_channel_is_solved_directly_as_it_would_be_alone(boundary, rng):
    psfs, b = np.stack([jc.psf.disk(radius, 3) for radius in (0.8, 1.2)]), rng.random((2, 5, 6))
    found = jc.tikhonov(jc.Convolution(psfs, b.shape, boundary, axes=(1, 2)), b, 0.1, "gradient")
    assert found.iterations == 0 and found.converged
    for x, h, data in zip(found.x, psfs, b, strict=True):
        close(x, jc.tikhonov(jc.Convolution(h, data.shape, boundary), data, 0.1, "gradient").x)


def test_lopsided_psfs_with_weights_priors_and_gradients(rng):
    psfs, (b, weights) = rng.random((2, 3)), rng.random((2, 2, 6))

    def operator(psfs):
        return jc.Convolution(psfs, b.shape, axes=1)

    M = dense(psfs[1], (6,), "reflexive")
    expected = np.linalg.solve(M.T * weights[1] @ M + 0.1 * np.eye(6), M.T @ (weights * b)[1])
    close(jc.tikhonov(operator(psfs), b, 0.1, weights=weights).x[1], expected, 1e-8)
    together, alone = (
        jc.total_variation(A, data, 0.05, tol=1e-9, iterations=5000).x
        for A, data in ((operator(psfs), b), (jc.Convolution(psfs[1], 6), b[1]))
    )
    close(together[1], alone, 1e-5)
    check_gradient(lambda h: (jc.tikhonov(operator(h), b, 0.1).x ** 2).sum(), [psfs], rng)


@pytest.mark.parametrize("center", [7.5, 8.3])
def test_a_centre_between_samples_blurs_as_the_centred_psf_does(center):
    def gaussian(places):
        return np.exp(-(places**2) / 4.5) / (4.5 * np.pi) ** 0.5

    point, h = np.eye(41)[20], gaussian(np.arange(17) - center)
    eager = jc.convolve(point, h, center=center)
    close(eager, gaussian(np.arange(41) - 20), 0.004)  # Linear interpolation is off by 0.014.
    close(eager @ np.arange(41), h @ (np.arange(17) - center + 20))
    assert jc.Convolution(h, 41, center=center).psf.min() >= 0
    traced = jax.jit(lambda c: jc.convolve(point, h, center=c))
    close(traced(center), eager)
    close(jax.grad(lambda c: traced(c) @ np.arange(41.0))(center), -h.sum(), 1e-9)


def test_an_even_psf_about_its_middle_is_symmetric():
    A = jc.Convolution(np.ones((2, 4)), (8, 8), center=(0.5, 1.5))
    assert "symmetric" in A.structure and A.center == (1, 2)
    with pytest.raises(jc.InputError, match="outside"):
        jc.Convolution([1, 1], 8, center=1.5)
