"""The blur of a photograph, from the photograph alone. The pictures are small, to be quick."""

import io

import jax
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, signal
from skimage import data, transform

import jaxconv as jc
from experiments.blind import turned
from experiments.psf import random_shake
from jaxconv.calibration import estimating
from jaxconv.calibration.blind import (
    evidence,
    flaws,
    kernels,
    sharpness,
    spectral,
    streaks,
    turning,
)
from jaxconv.calibration.blind.pyramid import Pyramid, View, Window
from jaxconv.files import Dataset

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


def test_a_sharp_subject_on_a_soft_background_is_sharp_with_no_search(monkeypatch):
    monkeypatch.setattr("jaxconv.calibration.blind.choice.search", None)
    scene = data.astronaut()[::2, ::2, 1] / 255
    depths = [ndimage.gaussian_filter(scene, sigma) for sigma in (2, 3, 4.5)]
    b = np.choose(np.indices(scene.shape)[0] // 86, depths)
    b[150:220, 40:130] = scene[150:220, 40:130]
    assert jc.estimate_psf(b + np.random.default_rng(0).normal(0, 0.003, b.shape)).kind == "sharp"


@pytest.mark.parametrize("text", ["disk:radius=2.5", "motion:length=9,angle=20", "shake:size=11"])
@pytest.mark.parametrize("noise", [0.002, 0.05])
def test_no_blurred_edge_is_steep_whatever_the_noise(text, noise, rng):
    def is_steep(x):
        x = np.float32(x + rng.normal(0, noise, x.shape))
        return sharpness.steepness(Window(x, np.ones(x.shape, bool), noise)) > sharpness.STEEP

    blobs = 1.0 * (ndimage.gaussian_filter(rng.normal(size=(128, 128)), 4) > 0)
    assert is_steep(blobs)
    assert not is_steep(signal.convolve(blobs, np.asarray(jc.psf.named(text), float), "valid"))


def test_a_real_lens_s_defocus_is_a_disk_and_its_rivals_are_listed():
    disk = np.pad(np.asarray(jc.psf.disk(6), float), 2)
    rim = np.exp(((np.indices(disk.shape) - len(disk) // 2) ** 2).sum(0) / 50)
    b = photograph(kernels.unit(ndimage.gaussian_filter(disk * rim, 0.7)))
    b = ndimage.median_filter(b, 3)  # The camera denoises, and then sharpens.
    b += b - ndimage.gaussian_filter(b, 1.2)
    found = estimating.estimate(b[None], np.ones(b.shape, bool), "auto")
    best, *others = found.candidates
    assert found.kind == "disk" and found.params["radius"] == pytest.approx(6.3, 0.08)
    assert correlation(np.asarray(jc.psf.named(best.text)), found.psf) > 0.999
    assert {other.kind for other in others} == {"shake", "gaussian", "motion"}


def test_the_lines_of_a_sharp_scene_are_not_taken_for_shake():
    assert jc.estimate_psf(data.brick()[:160, :160]).kind == "sharp"


def test_bars_and_hot_pixels_do_not_mislead():
    h = random_shake(11, seed=1)
    b = photograph(h)
    b[20::25, 20::25] = 3
    framed = np.pad(np.pad(b, [(14, 14), (0, 0)], constant_values=0.06), [(0, 0), (9, 9)])
    assert kernels.likeness(np.asarray(jc.estimate_psf(framed).psf), h) > 0.95


def test_the_spectrum_of_a_texture_gives_its_shake(rng):
    h, scene = random_shake(15, seed=2), data.grass()[:300, :300] / 255
    b = signal.fftconvolve(scene, h, "valid").astype("f4")
    guesses = spectral.guesses(Window(b, np.ones(b.shape, bool), 1e-3), 3)
    assert max(kernels.likeness(guess, h) for guess in guesses) > 0.9


def test_clipped_lamps_draw_the_psf():
    h, scene = random_shake(21, seed=3), 0.05 * CAMERA[:200, :200]
    scene[40::55, 40::55] = 200
    trail, _ = streaks.trails(streaks.thin_light(ndimage.convolve(scene, h).clip(0, 1)), 60)
    assert trail.is_repeated and kernels.likeness(trail.psf, h) > 0.9


def test_jpeg_s_blocks_count_as_noise():
    soft, file = ndimage.gaussian_filter(255 * CAMERA, 3), io.BytesIO()
    Image.fromarray(soft.round().astype("B")).save(file, "JPEG", quality=70)
    packed, known = np.asarray(Image.open(file), float), np.ones(soft.shape, bool)
    error = (packed - soft).std()
    assert flaws.block_noise(soft, known) < 0.2 * error < error < flaws.block_noise(packed, known)


def test_the_score_prefers_the_true_psf_to_its_mirror_image_and_to_other_sizes():
    h = kernels.unit(random_shake(13, seed=1))
    b = photograph(h).astype("f4")
    view = View.of(Window(b, np.ones(b.shape, bool), 0.003), 24)
    rivals = h[::-1, ::-1], kernels.zoomed(h, 0.7), kernels.zoomed(h, 1.4), kernels.POINT
    true, *others = (evidence.cost(view, psf, evidence.CLOSE) for psf in (h, *rivals))
    assert true < min(others)


def view_of(h, scene=CAMERA, noise=0.01):
    b = signal.convolve(scene, h, "valid")
    b = (b + np.random.default_rng(0).normal(0, noise, b.shape)).astype("f4")
    return View.of(Window(b, np.ones(b.shape, bool), noise), 32, even=False)


def test_a_fence_does_not_give_the_psf_a_tail_along_it(rng):
    h = kernels.boxed(kernels.unit(random_shake(11, seed=1)), 25)
    view = view_of(h, CAMERA + rng.normal(0, 0.4, (1, CAMERA.shape[1])))
    tailed = 0.6 * h
    tailed[:, 12] += 0.4 / 25

    def lead(error):
        false, true = (evidence.cost(view, psf, evidence.CLOSE, error) for psf in (tailed, h))
        return false - true

    assert lead(0.0) < 0 < lead(0.5)


def test_refining_mends_how_the_light_is_shared_along_the_path():
    h = kernels.unit(random_shake(21, seed=2))
    start = kernels.unit(h * np.geomspace(0.3, 3, len(h))[:, None])
    found = evidence.refined(view_of(h), start)
    assert kernels.likeness(start, h, 1.5) < 0.95 < 0.985 < kernels.likeness(found, h, 1.5)


def test_a_grid_follows_a_camera_that_turned(rng):
    scene, points = data.astronaut()[:400, :400, 1] / 255, np.zeros((400, 400))
    motion = 2.5, (4, 8), (8, -6)
    b = turned(scene, *motion) + rng.normal(0, 0.003, scene.shape)
    turn = turning.find_turn(Pyramid(b[None], np.ones(b.shape, bool)), None)
    assert np.rad2deg(turn.span) == pytest.approx(2.5, 0.1)
    nodes = turn.on_grid(b.shape, (5, 5))
    A = jc.VaryingConvolution(nodes, scene.shape)
    points[40::160, 40::160] = 1
    true, found, middle = turned(points, *motion), A(points), jc.convolve(points, nodes[2, 2])
    errors = [np.linalg.norm(ndimage.gaussian_filter(x - true, 1)) for x in (found, middle)]
    assert errors[0] < 0.6 * errors[1]


def test_plain_shake_is_not_taken_for_a_turn_though_its_psf_is_too_thin(rng):
    h = random_shake(15, seed=2)
    soft = ndimage.gaussian_filter(data.astronaut()[:300, :300, 1] / 255, 0.8)
    b = signal.fftconvolve(soft, h, "valid")
    b += rng.normal(0, 0.003, b.shape)
    assert turning.find_turn(Pyramid(b[None], np.ones(b.shape, bool)), kernels.unit(h)) is None


def test_shake_that_a_program_applied_to_stored_values_is_found():
    h = random_shake(11, seed=1)
    stored = (255 * photograph(h).clip(0, 1)).round().astype("B")
    found = jc.deblur(stored, "auto", tone="srgb", method="tikhonov", lam=0.01)
    assert kernels.likeness(found.psf, h) > 0.95


def test_a_sharp_part_is_spared_and_a_grid_shows_it(rng):
    scene = data.astronaut()[:200, 100:360, 1] / 255
    b = ndimage.convolve(scene, np.asarray(jc.psf.disk(3.5), float))
    b[:, :90] = scene[:, :90]
    b += rng.normal(0, 0.003, b.shape)
    fit = jc.estimate_psf(b)
    assert float(fit.params["radius"]) == pytest.approx(3.5, 0.05) and "sharp" in fit.reasons[1]
    ((left, right),) = np.asarray(jc.estimate_psf(b, "disk", grid=(1, 2)).psf)
    assert left.max() > 4 * right.max()


def test_an_instrument_s_frame_gets_no_shake():
    b = photograph(random_shake(5, seed=1)).astype("f4")
    with pytest.warns(UserWarning, match="measurement with no stars|held back"):
        found = jc.deblur(Dataset(b, spacing={"Y": 0.1, "X": 0.1}), "auto", method="tikhonov")
    np.testing.assert_allclose(found.psf, found.psf.T, atol=1e-6)


def test_a_drawing_with_no_noise_is_sharp():
    y, x = np.indices((108, 108)) % 27 - 13
    assert jc.estimate_psf(np.where(y**2 + x**2 <= 8, 220, 20)).kind == "sharp"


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
