"""Arguments that are easy to misread: words for switches, wrapping axes, and rarer number types."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import jaxconv as jc
from jaxconv.core.sizes import parse_bytes
from jaxconv.restore.recording.overrides import Overrides

PSF = np.ones((3, 3), "f") / 9
PICTURES = np.random.default_rng(0).random((3, 16, 16), "f")


def test_words_for_switches_mean_what_they_say():
    given = Overrides(hot_pixels="off", correlated="auto")
    assert given.hot_pixels is False and given.correlated is None


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: jc.deblur(PICTURES, PSF, hot_pixels="no"), "hot_pixels must be"),
        (lambda: jc.deblur(PICTURES, [PSF] * 3, joint=True, channel_axis=0), "exposures"),
        (lambda: jc.deblur(PICTURES, jc.Convolution(PSF, (16, 16)), channel_axis=3), "not an axis"),
        (lambda: jc.method("colour", chroma=-1), "chroma"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()


def test_the_colour_prior_does_not_depend_on_the_phase():
    A, phases = jc.Convolution(PSF, (16, 16)), (1 + 0j, 0.6 + 0.8j)
    real, turned = (jc.iterate("colour", A, z * PICTURES, 0.05, steps=10).x for z in phases)
    assert np.allclose(turned, (0.6 + 0.8j) * real, atol=1e-4)


def test_byte_order_does_not_change_the_peak_of_psnr():
    truth = np.arange(64, dtype=">u2").reshape(8, 8)
    assert jc.metrics.psnr(truth + 1.0, truth) == pytest.approx(20 * np.log10(65535))


def test_binary_sizes():
    assert parse_bytes("1TiB") == 1024 * parse_bytes("1GiB") == 2**40


def test_a_sharp_picture_still_gets_its_errors(rng):
    b = ndimage.zoom(data.camera(), 0.25, order=0) + rng.normal(0, 5, (128, 128))
    found = jc.deblur(b.astype("f"), "auto", errors=True)
    assert found.psf.size == 1 and 0 < np.median(found.error) < 8
