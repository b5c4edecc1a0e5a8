"""`zernike`, against Airy's pattern and a pupil written out from Noll's table."""

import jax
import numpy as np
import pytest
from reference import check_gradient

import jaxconv as jc


@pytest.mark.parametrize("radius", [0.8, 2.5, 9])
def test_with_no_aberration_it_is_airys_pattern(radius):
    clear, airy = jc.psf.zernike([0], radius), jc.psf.airy(radius)
    assert abs(clear - airy).sum() < 0.01


def test_the_polynomials_are_in_nolls_order(rng):
    y, x = (np.indices((512, 512)) - 255.5) / 128
    r2, c = x**2 + y**2, rng.normal(0, 0.3, 11)
    table = [1, 2 * x, 2 * y, 3**0.5 * (2 * r2 - 1), 6**0.5 * 2 * x * y, 6**0.5 * (x**2 - y**2)]
    table += [8**0.5 * z for z in ((3 * r2 - 2) * y, (3 * r2 - 2) * x)]
    table += [8**0.5 * z for z in ((3 * x**2 - y**2) * y, (x**2 - 3 * y**2) * x)]
    table += [5**0.5 * (6 * r2**2 - 6 * r2 + 1)]
    pupil = (r2 <= 1) * np.exp(1j * sum(a * z for a, z in zip(c, table, strict=True)))
    light = np.roll(abs(np.fft.fft2(pupil)) ** 2, (8, 10), (0, 1))[:17, :21]
    assert abs(jc.psf.zernike(c, 2 * 1.21967, (17, 21)) - light / light.sum()).sum() < 0.01


def test_it_is_differentiable_and_has_a_text(rng, x64):
    weights = rng.random((7, 7))
    loss = jax.jit(lambda c, radius: (weights * jc.psf.zernike(c, radius, 7)).sum())
    check_gradient(loss, [rng.normal(0, 0.3, 6), 1.5], rng)
    named = jc.psf.named("zernike:coefficients=0x0x0x-0.5,radius=2")
    np.testing.assert_array_equal(named, jc.psf.zernike([0, 0, 0, -0.5], 2))
