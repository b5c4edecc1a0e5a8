"""Whole restorations of emission and absorption spectra."""

import numpy as np
import pytest
from reference import error
from scipy import ndimage

import jaxconv as jc

T = np.arange(900)
PSF = np.exp(-0.5 * (np.arange(-12, 13) / 2.5) ** 2) / (2.5 * np.sqrt(2 * np.pi))
CONTINUUM = 0.9 + 0.02 * np.sin(T / 70)
CENTRES = np.array([150, 162, 300, 420, 560, 700])


def lines(width=1.2):
    strengths = np.array([0.5, 0.9, 0.03, 3, 0.2, 0.06])
    return strengths @ np.exp(-0.5 * ((T - CENTRES[:, None]) / width) ** 2)


def recorded(scene, rng, psf=PSF):
    return (ndimage.convolve1d(scene, psf) + rng.normal(0, 0.001, len(scene))).astype("f")


def test_absorption_lines_deepen_under_their_continuum_and_keep_their_area(rng):
    truth = CONTINUUM * np.exp(-lines())
    found = jc.deblur(b := recorded(truth, rng), PSF)
    x = found.image
    assert found.method == "sparse" and found.findings["background"] == pytest.approx(0.9, 0.05)
    assert error(x, truth) < 0.4 * error(b, truth) and (x[CENTRES] < b[CENTRES]).all()
    assert x.min() >= 0 and (x - CONTINUUM).max() < 0.01
    assert (CONTINUUM - x)[390:450].sum() == pytest.approx((CONTINUUM - b)[390:450].sum(), 0.02)


@pytest.mark.parametrize("continuum", [CONTINUUM, 0.92])
def test_a_given_background_can_be_a_continuum(continuum, rng):
    truth = CONTINUUM * np.exp(-lines())
    b = recorded(truth, rng)
    assert error(jc.deblur(b, PSF, background=continuum).image, truth) < 0.6 * error(b, truth)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_lines_that_are_sharper_than_the_psf_are_neither_lost_nor_split(rng):
    b = recorded(CONTINUUM * np.exp(-lines(1.5)), rng, [0.2, 0.6, 0.2])
    x = jc.deblur(b, PSF).image
    assert (x[CENTRES] < CONTINUUM[CENTRES] - 0.7 * (CONTINUUM - b)[CENTRES]).all()
    assert (x - CONTINUUM).max() < 0.03


def test_a_dent_in_the_psf_changes_neither_the_method_nor_the_result(rng):
    b, dented = recorded(0.1 + lines(), rng), PSF - 1e-4 * (np.arange(25) == 0)
    plain, found = jc.deblur(b, PSF), jc.deblur(b, dented)
    assert found.method == plain.method == "sparse" and error(found.image, plain.image) < 0.02
