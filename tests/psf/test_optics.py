import jax
import numpy as np
import pytest
from scipy import signal, special

import jaxconv as jc
from jaxconv.psf.bessel import bessels

pytestmark = pytest.mark.usefixtures("x64")


def close(actual, expected, share_of_peak):
    np.testing.assert_allclose(actual, expected, 0, share_of_peak * np.abs(expected).max())


def test_traced_bessel_functions_match_scipy():
    x = np.r_[0, np.geomspace(1e-3, 500, 300)]
    found = jax.jit(bessels)(x)
    np.testing.assert_allclose(found, special.jv(np.arange(3)[:, None], x), atol=1e-10)


def test_a_low_aperture_gives_the_airy_pattern_and_sinc_squared():
    h = np.asarray(jc.psf.widefield(0.1, 0.5, 1.0, (5, 0.2, 0.2), (61, 61, 61)))
    steps = np.arange(1, 31)
    v = 2 * np.pi * 0.1 / 0.5 * 0.2 * steps
    assert np.abs(h[30, 30, 31:] / h.max() - (2 * special.j1(v) / v) ** 2).max() < 0.01
    assert (
        np.abs(h[31:, 30, 30] / h.max() - np.sinc(0.1**2 / (2 * 0.5) * 5 * steps) ** 2).max() < 0.01
    )


def dipoles_by_fft(na, wavelength, index, z, step, n):
    """Three dipoles' fields on a square grid over the pupil. It uses no Bessel function."""
    ky, kx = np.meshgrid(*[np.fft.fftfreq(512, step) * wavelength / index] * 2, indexing="ij")
    inside = np.hypot(kx, ky) <= na / index
    kz = np.sqrt(np.where(inside, 1 - kx**2 - ky**2, 1))
    pupil = inside / np.sqrt(kz) * np.exp(2j * np.pi * index / wavelength * z * kz)
    skew = kx * ky / (1 + kz)
    parts = 1 - kx**2 / (1 + kz), 1 - ky**2 / (1 + kz), skew, skew, kx, ky
    h = np.fft.fftshift(sum(np.abs(np.fft.fft2(pupil * part)) ** 2 for part in parts))
    return h[256 - n // 2 : 257 + n // 2, 256 - n // 2 : 257 + n // 2]


def test_a_high_aperture_matches_a_sum_over_the_pupil():
    h = np.stack([dipoles_by_fft(1.4, 0.5, 1.515, z, 0.08, 21) for z in (-0.25, 0, 0.25)])
    found = jc.psf.widefield(1.4, 0.5, 1.515, (0.25, 0.08, 0.08), h.shape, oversample=1)
    close(found, h / h.sum(), 5e-3)


def test_a_voxel_is_the_mean_of_its_parts():
    fine = jc.psf.widefield(1.2, 0.5, 1.33, (0.3 / 7, 0.1 / 7, 0.1 / 7), (35, 63, 63), oversample=1)
    coarse = jc.psf.widefield(1.2, 0.5, 1.33, (0.3, 0.1, 0.1), (5, 9, 9))
    close(coarse, np.asarray(fine).reshape(5, 7, 9, 7, 9, 7).sum((1, 3, 5)), 5e-3)


def test_confocal_is_the_product_of_excitation_and_detection():
    lit, seen = (
        np.asarray(jc.psf.widefield(1.2, w, 1.33, (0.3, 0.02, 0.02), (3, 81, 81), oversample=1))
        for w in (0.45, 0.55)
    )
    hole = np.asarray(jc.psf.disk(0.61 * 0.55 / 1.2 / 0.02))
    h = (lit * signal.fftconvolve(seen, hole[None], "same"))[:, 20:61, 20:61]
    found = jc.psf.confocal(1.2, 0.55, 1.33, (0.3, 0.02, 0.02), h.shape, 0.45, oversample=1)
    close(found, h / h.sum(), 5e-3)


def test_depth_aberrates_only_a_mismatched_sample():
    def psf(**sample):
        return np.asarray(
            jc.psf.widefield(1.3, 0.5, 1.515, (0.2, 0.09, 0.09), (31, 41, 41), **sample)
        )

    perfect, deep = psf(), psf(sample_index=1.4, depth=10)
    close(psf(depth=10), perfect, 1e-6)
    assert deep.max() < 0.6 * perfect.max() and np.abs(deep - deep[::-1]).max() > 0.1 * deep.max()
    assert abs(deep[:, 20, 20].argmax() - 15) <= 2


def test_gradients_match_finite_differences(rng):
    weights = rng.normal(size=(3, 7, 7))

    def score(p):
        h = jc.psf.confocal(
            p[0],
            p[1],
            p[2],
            p[3:6],
            (3, 7, 7),
            p[6],
            p[7],
            sample_index=p[8],
            depth=p[9],
            oversample=1,
        )
        return (h * weights).sum()

    point = np.array([1.4, 0.52, 1.515, 0.2, 0.08, 0.07, 0.488, 0.83, 1.35, 2.0])
    both = jax.jit(jax.value_and_grad(score))
    value, gradient = both(point)
    step = 1e-7 * rng.normal(size=10)
    close(gradient @ step, (both(point + step)[0] - both(point - step)[0]) / 2, 1e-4)
    close(value, score(point), 1e-2)


def test_undersampling_draws_a_warning():
    with pytest.warns(UserWarning, match="undersampled.*0.0893"):
        jc.psf.widefield(1.4, 0.5, 1.515, 0.2, 9)
