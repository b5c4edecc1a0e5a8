"""The residual that is added back keeps the flux, and digs no hole."""

import numpy as np
import pytest
from stars import pixelated_star

from jaxconv.restore.execution.flux import flux_correction

PSF = pixelated_star((4, 4), 0.7, 9)


def test_a_misfit_beside_a_star_is_taken_from_the_star():
    x, residual = np.zeros((2, 32, 32))
    x[16, 16], residual[15:18, 15:18] = 1e5, -500
    corrected = x + flux_correction(x, residual, PSF, 10.0)
    assert corrected.min() == pytest.approx(-10)
    assert corrected.sum() == pytest.approx(x.sum() + residual.sum())


def test_noise_is_only_smoothed(rng):
    residual = rng.normal(0, 10, (32, 32))
    added = flux_correction(np.zeros((32, 32)), residual, PSF, 10.0)
    assert added.sum() == pytest.approx(residual.sum()) and added.std() < 4
