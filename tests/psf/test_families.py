import jax
import numpy as np
import pytest
from reference import close, error
from scipy import ndimage

import jaxconv as jc
from jaxconv.psf.names import as_psf

pytestmark = pytest.mark.usefixtures("x64")


def test_a_box_is_a_moving_mean(rng):
    x = rng.random((12, 10))
    close(jc.convolve(x, "box:size=5x3"), ndimage.uniform_filter(x, (5, 3)))
    assert jc.psf.named("box:size=9", ndim=1).shape == (9,)


@pytest.mark.parametrize("text", ["shake:size=15", "shake:size=8", "speckle:size=31,turbulence=4"])
def test_a_seed_picks_one_centred_member(text):
    first, again, second = (np.asarray(jc.psf.named(f"{text},seed={s}")) for s in (1, 1, 2))
    assert (first == again).all() and error(second, first) > 0.3
    assert first.min() >= 0 and first.sum() == pytest.approx(1)
    assert ndimage.center_of_mass(first) == pytest.approx([len(first) // 2] * 2, abs=0.5)


def test_speckle_has_the_strehl_ratio_of_its_turbulence():
    """Without tip and tilt the phase's variance is 0.134 (D/r₀)^(5/3), and the peak e^−that."""
    still = jc.psf.speckle(1e-6, 63).max()
    peaks = [jc.psf.speckle(2, 63, seed)[31, 31] / still for seed in range(24)]
    assert np.mean(peaks) == pytest.approx(np.exp(-0.134 * 2 ** (5 / 3)), 0.1)


def test_rotation_is_the_mean_of_turned_pictures(rng):
    x, inner = ndimage.gaussian_filter(rng.standard_normal((64, 64)), 2), np.s_[12:-12, 12:-12]
    turned = [ndimage.rotate(x, a, reshape=False, order=1) for a in np.linspace(-8, 8, 41)]
    psfs, expected = as_psf("rotation:angle=16,grid=13", 2, x.shape), np.mean(turned, 0)[inner]
    assert error(jc.VaryingConvolution(psfs, x.shape)(x)[inner], expected) < 0.03
    assert error(x[inner], expected) > 0.15


DRAWS = {
    "shake": lambda **drawn: jc.psf.shake(9, **drawn),
    "speckle": lambda **drawn: jc.psf.speckle(3, 15, **drawn),
    "rotation": lambda **drawn: jc.psf.rotation(10, (24, 24), 2, **drawn)[0, 0],
}


@pytest.mark.parametrize("family", DRAWS)
def test_traced_keys_draw_from_the_family_that_seeds_do(family):
    keys = jax.random.split(jax.random.key(0), 150)
    drawn = np.asarray(jax.jit(jax.vmap(lambda key: DRAWS[family](key=key)))(keys))
    seeded = [np.asarray(DRAWS[family](seed=seed)) for seed in range(150)]
    np.testing.assert_allclose(drawn.sum((1, 2)), 1, rtol=1e-5)
    assert drawn.min() >= 0 and abs(drawn[0] - drawn[1]).max() > 0.005
    sharpness = [np.mean([(h**2).sum() for h in psfs]) for psfs in (drawn, seeded)]
    assert sharpness[0] == pytest.approx(sharpness[1], rel=0.15)
