"""Every picture has at most 132 samples a side, so that only the smallest grid is compiled."""

import io

import jax
import numpy as np
import pytest
from PIL import Image
from scipy import signal
from skimage import data, transform

import jaxconv as jc
from experiments.psf import random_shake

pytestmark = pytest.mark.filterwarnings("error")

CAMERA = transform.downscale_local_mean(data.camera() / 255, 2)[20:, 50:]


def photograph(h, scene=CAMERA):
    b = signal.convolve(scene, np.asarray(h, float), "valid")[:128, :128]
    return b + np.random.default_rng(0).normal(0, 0.003, b.shape)


def correlation(found, true):
    return signal.correlate(found, true).max() / np.linalg.norm(found) / np.linalg.norm(true)


def test_shake_in_a_clipped_colour_jpeg_with_a_hole():
    h, file = random_shake(11, seed=1), io.BytesIO()
    light = photograph(h)[..., None] * np.array([1.3, 1, 0.7])[None, None]
    Image.fromarray((255 * light.clip(0, 1) ** (1 / 2.2)).astype("B")).save(
        file, "JPEG", quality=95
    )
    stored = (np.asarray(Image.open(file)) / 255) ** 2.2
    stored[100:110, 20:30] = np.nan
    fit = jc.estimate_psf(stored)
    assert fit.kind == "shake" and fit.psf.min() >= 0 and fit.psf.sum() == pytest.approx(1)
    assert correlation(fit.psf, h) > 0.9 > correlation(fit.psf, h[::-1, ::-1])


@pytest.mark.parametrize(
    "kind, asked, parameters",
    [("disk", "auto", {"radius": 3.5}), ("motion", "motion", {"length": 9, "angle": 140})],
)
def test_models_are_fitted_whatever_the_units(kind, asked, parameters):
    fit = jc.estimate_psf(1e6 + 4000 * photograph(getattr(jc.psf, kind)(**parameters)), asked)
    assert fit.kind == kind and fit.converged
    assert {name: float(v) for name, v in fit.params.items()} == pytest.approx(parameters, 0.04)


def test_a_sharp_picture_gets_no_blur():
    fit = jc.estimate_psf(photograph([[1]]))
    assert fit.kind == "sharp" and fit.psf.shape == (1, 1)


def test_the_lines_of_a_sharp_scene_are_not_taken_for_shake():
    assert jc.estimate_psf(data.brick()[:160, :160]).kind == "sharp"


def test_edges_that_all_run_one_way_are_doubtful(rng):
    stripes = np.tile(np.repeat(rng.random(20), 9), (180, 1))
    with pytest.warns(UserWarning, match="doubtful.*one way"):
        assert not jc.estimate_psf(photograph(jc.psf.disk(2), stripes), "shake").converged


@pytest.mark.parametrize(
    "picture, message",
    [
        (np.full((64, 64), 7), "flat"),
        (np.full((64, 64), np.nan), "NaN"),
        (CAMERA[:20, :20], "too small"),
        (np.random.default_rng(0).normal(size=(100, 100)), "noise"),
        (np.random.default_rng(0).poisson(0.3, (100, 100, 3)), "noise"),
        (np.add.outer(np.arange(100.0), np.arange(100.0)), "no edges"),
        (np.arange(500.0), "give a model"),
        (np.random.default_rng(0).random((9, 60, 60)), "optics"),
        (np.ones((64, 64), complex), "real numbers"),
    ],
)
def test_data_that_says_nothing_is_refused(picture, message):
    with pytest.raises(jc.InputError, match=message):
        jc.estimate_psf(picture)


def test_bad_arguments():
    with pytest.raises(jc.InputError, match="Did you mean 'stars'"):
        jc.estimate_psf(CAMERA, "star")
    with pytest.raises(jc.InputError, match="mask has shape"):
        jc.estimate_psf(CAMERA, mask=np.ones(3))
    with pytest.raises(jc.InputError, match="traced"):
        jax.jit(jc.estimate_psf)(CAMERA)
