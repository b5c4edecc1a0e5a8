import numpy as np
import pytest
from reference import close
from scipy import special

import jaxconv as jc
from jaxconv.psf.centring import exact_offset, moved
from jaxconv.psf.preparing import normalised, without_blanks
from jaxconv.psf.resampling import resampled

pytestmark = pytest.mark.filterwarnings("error")


def prepared(h):
    h = np.asarray(h, float)
    return normalised(h, None)[0]


def cone():
    return np.asarray(jc.psf.widefield(1.4, 0.52, 1.515, (0.2, 0.08, 0.08), (31, 47, 47)), float)


@pytest.mark.parametrize(
    "text, margin",
    [
        ("gaussian:sigma=2", (8, 7)),
        ("gaussian:sigma=1.5,ndim=1", 0),
        ("gaussian:sigma=1x2x2", 1),
        ("disk:radius=4", 1),
        ("motion:length=9", 2),
        ("motion:length=9,angle=60", 2),
    ],
)
def test_a_wrapped_psf_is_moved_to_the_middle(text, margin):
    h = np.pad(jc.psf.named(text), margin)
    with pytest.warns(UserWarning, match="wrapped"):
        found = prepared(np.fft.ifftshift(h))
    close(found, prepared(h))


@pytest.mark.parametrize(
    "h",
    [
        [1, 0, 0, 0, 0, 0, 1],
        [5, 2, 1.5, 1.3, 1.5, 2, 5],
        np.ones((5, 5)),
        np.eye(9),
        np.eye(9)[::-1],
    ],
)
def test_echoes_and_vibrations_are_left_alone(h):
    close(prepared(h), h / np.sum(h))


def test_a_widefield_cone_is_no_pedestal_but_an_offset_under_it_is():
    h = cone()
    close(prepared(h), h / h.sum())
    with pytest.warns(UserWarning, match="pedestal"):
        prepared(h + 1e-3 * h.max())


def test_blanks_outside_the_aperture_are_zeros_and_others_are_not():
    h = np.asarray(jc.psf.moffat(3, size=15))
    outside = np.hypot(*np.mgrid[-7:8, -7:8]) > 7
    close(without_blanks(np.where(outside, np.nan, h)), np.where(outside, 0, h))
    for blank in h == h.max(), h < h.max() / 3, np.mgrid[:15, :15][0] > 11:
        assert np.isnan(without_blanks(np.where(blank, np.nan, h))).sum() == blank.sum()


def binned_gaussian(sigma, n, shift=0.0):
    return np.diff(special.ndtr((np.arange(n + 1) - n / 2 - shift) / sigma))


@pytest.mark.parametrize("sigma, within", [(0.8, 0.03), (1.5, 0.01), (3, 0.01)])
@pytest.mark.parametrize("n, shift", [(32, 0), (33, 1), (41, -6.3)])
def test_a_star_is_centred_to_a_fraction_of_a_sample(sigma, within, n, shift):
    h = np.outer(binned_gaussian(sigma, n, shift), binned_gaussian(sigma, 31))
    found = moved(h, exact_offset(h))
    expected = np.outer(binned_gaussian(sigma, len(found)), binned_gaussian(sigma, 31))
    assert np.abs(found - expected).max() < within * expected.max()
    assert found.sum() == pytest.approx(h.sum()) and found.min() >= 0


def test_a_noisy_star_on_its_sky_is_found_in_a_wide_frame(rng):
    star = np.outer(binned_gaussian(2, 101, 17), binned_gaussian(2, 101, -4))
    h = rng.poisson(100 + 3e4 * star).astype(float)
    np.testing.assert_allclose(exact_offset(h), (17, -4), atol=0.1)


def test_boxes_and_streaks_keep_their_place():
    streak = np.zeros((9, 9))
    streak[2, 1:6], streak[3:8, 5] = (9, 4, 2, 1, 1), 2
    for h in np.ones((4, 6)), np.pad(np.ones((1, 4)), 2), streak, cone():
        assert not exact_offset(h).any()


def test_a_psf_far_off_the_middle_is_moved_unless_its_centre_is_given():
    h = np.asarray(jc.psf.disk(2), float)
    aside = np.pad(h, [(0, 10), (14, 0)])
    with pytest.warns(UserWarning, match=r"off centre by \(-5, 7\)"):
        close(prepared(aside), prepared(h))
    kept = normalised(aside, [n // 2 for n in aside.shape])[0]
    assert kept[tuple(n // 2 for n in kept.shape)] == 0


def test_a_sum_that_would_invert_the_scene_is_refused():
    beam = np.array([-0.3, -0.4, 1, -0.4, -0.3])
    with pytest.raises(jc.InputError, match="sum, -0.4, and its peak differ in sign"):
        prepared(beam)
    close(prepared([-1, -2, -1]), np.array([0.25, 0.5, 0.25]))


@pytest.mark.parametrize("zoom, n", [(0.25, 81), (0.25, 80), (0.37, 61), (2.0, 15)])
def test_resampling_gives_each_pixel_its_flux(zoom, n):
    h = 7 * np.outer(binned_gaussian(2.5 / zoom, n), [1, 2, 1])
    found = resampled(h, [zoom, 1])
    assert found.sum() == pytest.approx(h.sum())
    expected = 7 * np.outer(binned_gaussian(2.5, len(found)), [1, 2, 1])
    assert np.abs(found - expected).max() < 0.01 * expected.max()
