"""What an estimator is shown, and what `deblur` makes of its answers."""

import numpy as np
import pytest
from skimage import data

import jaxconv as jc
from jaxconv.calibration.estimating import Estimator
from jaxconv.calibration.result import Estimate
from jaxconv.files import Dataset, Recording

PICTURE = data.camera()[100:124, 200:224]
JPEG = Dataset(PICTURE, recording=Recording(jpeg=True))
QUICK = {"method": "tikhonov", "boundary": "reflexive", "lam": 0.1}


@pytest.mark.filterwarnings("error:The estimated PSF", "ignore:The PSF does not fit")
@pytest.mark.parametrize("second, taps, tone", [("shake", 9, None), ("motion", 1, "srgb")])
def test_a_jpeg_that_seems_sharp_gets_a_second_look(second, taps, tone):
    """Only free-form shake is taken from it, and an answer that is dropped draws no warning."""
    doubt, seen = "" if second == "shake" else "it is odd", []
    answers = [
        Estimate(np.ones((1, 1)), "sharp", {}, 0.0, ()),
        Estimate(np.ones((3, 3)) / 9, second, {}, 0.0, (), doubt),
    ]

    class Scripted(Estimator):
        def __call__(self, planes, usable):
            seen.append(planes[0] / planes.max())
            return answers.pop(0)

    found = jc.deblur(JPEG, Scripted("auto", 2), **QUICK)
    assert (found.psf.size, found.findings.get("tone")) == (taps, tone)
    light = ((PICTURE / 255 + 0.055) / 1.055) ** 2.4
    np.testing.assert_allclose(seen, [light / light.max(), PICTURE / PICTURE.max()], atol=1e-3)
