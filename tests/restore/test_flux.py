"""The residual that is added back keeps the flux, and digs no hole."""

import numpy as np
import pytest
from stars import pixelated_star

from jaxconv.restore.execution.flux import flux_correction, local_floor

PSF = pixelated_star((4, 4), 0.7, 9)


def test_a_misfit_beside_a_star_is_taken_from_the_star():
    x, residual = np.zeros((2, 32, 32))
    x[16, 16], residual[15:18, 15:18] = 1e5, -500
    corrected = x + flux_correction(x, residual, PSF, -10.0)
    assert corrected.min() == pytest.approx(-10)
    assert corrected.sum() == pytest.approx(x.sum() + residual.sum())


def test_the_floor_follows_a_galaxy_but_not_a_star(rng):
    light = 1e5 * pixelated_star((16, 16), 0.7, 64) + rng.normal(0, 10, (64, 64))
    light[:, 32:] += 1000
    floor = local_floor(light, PSF, 500.0, True)
    assert -15 < floor[:, :28].min() <= floor[:, :28].max() < 0 and floor[:, 40:].min() > 900


def test_noise_is_only_smoothed(rng):
    residual = rng.normal(0, 10, (32, 32))
    added = flux_correction(np.zeros((32, 32)), residual, PSF, -10.0)
    assert added.sum() == pytest.approx(residual.sum()) and added.std() < 4
