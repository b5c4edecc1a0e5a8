import numpy as np
import pytest
from scipy import ndimage

from jaxconv.core.host import convolved


@pytest.mark.parametrize("pad, mode", [("constant", "constant"), ("symmetric", "reflect")])
def test_it_matches_scipy(pad, mode, rng):
    x, psf = rng.random((2, 11, 13)), rng.random((3, 4))
    np.testing.assert_allclose(convolved(x, psf, pad), ndimage.convolve(x, psf[None], mode=mode))
