"""What an estimator is shown, and what `deblur` makes of its answers."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import jaxconv as jc
from jaxconv.calibration.estimating import Estimator, with_warning
from jaxconv.calibration.result import Estimate
from jaxconv.files import Dataset, Recording
from jaxconv.restore import checks
from jaxconv.restore.choosing import photographs
from jaxconv.restore.settings import Settings

PICTURE = data.camera()[100:148, 200:248]
JPEG = Dataset(PICTURE, recording=Recording(jpeg=True))
QUICK = {"method": "tikhonov", "boundary": "reflexive", "lam": 0.01}
SHARP = Estimate(np.ones((1, 1)), "sharp", {}, 0.0, ())
BOX = Estimate(np.ones((3, 3)) / 9, "disk", {}, 0.0, ())


def answering(answer, seen=None):
    class Scripted(Estimator):
        def __call__(self, planes, usable, stored=None):
            if seen is not None:
                seen.append(planes[0])
            return answer

    return Scripted("auto", 2)


def test_a_sharp_jpeg_is_searched_once_in_its_light_and_comes_back_as_it_was(monkeypatch):
    monkeypatch.setattr("jaxconv.restore.planning.inspect", None)
    monkeypatch.setattr("jaxconv.restore.choosing.estimation.inspect", None)
    seen = []
    found = jc.deblur(JPEG, answering(SHARP, seen))
    np.testing.assert_array_equal(found.image, PICTURE)
    np.testing.assert_allclose(seen, [((PICTURE / 255 + 0.055) / 1.055) ** 2.4], atol=1e-3)
    assert found.iterations == 0 and not found.warnings


def test_the_region_is_what_the_estimator_sees():
    seen = []
    jc.deblur(PICTURE, answering(SHARP, seen), region=np.s_[5:30, -20:])
    np.testing.assert_array_equal(seen, [PICTURE[5:30, -20:]])


@pytest.mark.parametrize(
    "psf, region, message",
    [
        ("disk:radius=2", np.s_[:9, :9], "is given"),
        ("auto", np.s_[:9], "each of the 2"),
        ("auto", np.s_[::2, :], "range of samples"),
        ("auto", np.s_[90:99, :], "holds none"),
    ],
)
def test_bad_regions(psf, region, message):
    with pytest.raises(jc.InputError, match=message):
        jc.deblur(PICTURE, psf, region=region)


def test_a_large_frame_is_seen_in_its_middle():
    rows, columns = Estimator("auto", 2).window((1000, 9000))
    assert rows == slice(0, 1000) and abs(columns.start + columns.stop - 9000) <= 1
    assert 0.95 * 2**22 < 1000 * (columns.stop - columns.start) <= 2**22


@pytest.mark.filterwarnings("ignore:The PSF does not fit")
def test_a_sharp_part_is_returned_as_it_was():
    part = np.indices(PICTURE.shape)[1] < 16
    b = np.where(part, PICTURE, ndimage.uniform_filter(PICTURE.astype("f4"), 3))
    image = jc.deblur(b, answering(BOX._replace(sharp_part=part)), **QUICK).image
    np.testing.assert_array_equal(image[part], b[part])
    before, after = (np.abs(x - PICTURE)[4:-4, 28:-4].mean() for x in (b, image))
    assert after < 0.9 * before


def test_advice_is_never_what_was_run():
    with pytest.warns(UserWarning) as said:
        with_warning(BOX._replace(doubt="it is odd"), "disk", np.s_[:9, :9])
    assert "--region" not in str(said[0].message)
    settings = Settings(jc.method("tv"), ("unknown",) * 2)
    (given,), (found,) = (
        checks.of_the_critic(1, settings.changed(psf_estimated=each)) for each in (False, True)
    )
    assert "--psf auto" in given and "--psf auto" not in found and "as it was" in found


def test_lamps_in_the_dark_rule_the_learned_prior_out_under_an_estimated_psf(rng, monkeypatch):
    # So small a night scene would pass for a star field.
    monkeypatch.setattr(photographs, "_sign_of_measurement", lambda *_: None)
    scene = (0.2 * data.astronaut()[100:196, 200:296] / 255) ** 2.2
    scene[40:46, 40:46] = 0.8
    stored = 255 * ndimage.uniform_filter(scene, (3, 3, 1)).clip(0) ** (1 / 2.2)
    b = (stored + rng.normal(0, 1, scene.shape)).round().clip(0).astype("B")
    found = jc.deblur(b, answering(BOX), tone="srgb", background="off")
    assert found.method != "learned" and "lamps in the dark" in " ".join(found.reasons)
