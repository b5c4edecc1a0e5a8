import numpy as np
import pytest
from scipy import ndimage

import jaxconv as jc

SHARP = np.random.default_rng(0).random((32, 32))
OBSERVED = ndimage.gaussian_filter(SHARP, 1)


@pytest.mark.parametrize("iterations", [0, 1])
def test_a_fit_that_was_cut_short_says_so(iterations):
    assert not jc.fit_psf(SHARP, OBSERVED, 9, iterations=iterations).converged


@pytest.mark.parametrize(
    "options, message",
    [
        ({"model": "gaussian", "init": {"sigm": 1}}, "Did you mean 'sigma'"),
        ({"model": "gaussian", "init": {"sigma": -1}}, "positive"),
        ({"model": "gaussian", "init": 2}, "map names"),
        ({"model": "motion", "init": {"angle": 10}}, "length"),
        ({"model": "widefield"}, "needs init"),
        ({"model": lambda width, size: None, "init": {"widht": 1}}, "Did you mean 'width'"),
        ({"init": {"sigma": 1}}, "Give model"),
        ({"iterations": 10**20}, "iterations"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit_psf(SHARP, OBSERVED, 9, **options)
