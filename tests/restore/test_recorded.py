"""Whole restorations of data that was recorded in the ways that `deblur` must work out."""

import json

import dask.array as da
import jax.numpy as jnp
import numpy as np
import pytest
import skimage.data
import tifffile
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.utils.masked import Masked
from PIL import Image
from reference import close, error

import jaxconv as jc
from experiments.corpus import samples
from experiments.corpus.psfs import microscope_psf, shaped
from experiments.corpus.recordings import draw
from experiments.corpus.samples import blur
from experiments.corpus.tone import to_light
from jaxconv.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DISK, MOFFAT = shaped("disk", 7), shaped("moffat", 3.5)
SCENE = 4.0 * skimage.data.camera()[80:176, 200:296] + 400
QUICK = {"method": "tikhonov", "boundary": "reflexive", "lam": 0.01}
STARS = {(20, 20): 3e5, (20, 60): 3e4, (60, 20): 6e3, (60, 60): 6e3}


def frame(psf=DISK, noise=3, seed=0):
    b, truth = blur(SCENE, psf)
    return b + np.random.default_rng(seed).normal(0, noise, b.shape), truth


def star_field(seed=0):
    """On a sky that slopes. It returns the counts and the sky."""
    points, sky = np.zeros((96, 96)), 200 + np.arange(80.0) + np.zeros((80, 1))
    for (y, x), flux in STARS.items():
        points[y + 8, x + 8] = flux
    return np.random.default_rng(seed).poisson(blur(points, MOFFAT)[0].clip(0) + sky), sky


def fluxes(image):
    return np.array([image[y - 10 : y + 11, x - 10 : x + 11].sum() for y, x in STARS])


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("disk.npy", DISK)
    np.save("moffat.npy", MOFFAT)

    def run(line):
        assert main(["deblur", "--force", *line.split()]) == 0, capsys.readouterr().err
        return capsys.readouterr()

    return run


def test_the_residual_is_the_noise_and_defects_cost_nothing():
    b, truth = frame()
    clean = jc.deblur(b, DISK)
    assert 0.7 < clean.misfit < 1.3 and clean.residual.std() == pytest.approx(3, rel=0.25)
    assert np.corrcoef(clean.residual.ravel(), (b - frame(noise=0)[0]).ravel())[0, 1] > 0.8
    b[:, :6], b[30, 40] = 0, 65535
    found = jc.deblur(b, DISK)
    assert found.findings == {"no_data": (0,), "hot_pixels": 1} and not found.image[:, :6].any()
    assert error(found.image[:, 12:], truth[:, 12:]) < 1.1 * error(
        clean.image[:, 12:], truth[:, 12:]
    )


@pytest.mark.parametrize("unit, pedestal", [(1e-300, 0), (1, 1e10), (1, -1e10)])
def test_float64_keeps_its_range_and_precision(unit, pedestal):
    b = frame()[0]
    moved = jc.deblur(b * unit + pedestal, DISK, **QUICK).image
    close((moved - pedestal) / unit, jc.deblur(b, DISK, **QUICK).image, 1e-4)


def test_tiny_data_is_not_made_worse():
    b, truth = (a[30:38, 30:38] for a in frame())
    with pytest.warns(UserWarning, match="held back"):
        found = jc.deblur(b, DISK, method="tikhonov")
    assert error(found.image, truth) < 1.05 * error(b, truth)


@pytest.mark.parametrize("subtracted, top", [(False, None), (True, None), (False, 8000)])
def test_stars_keep_their_flux_and_get_no_rings(subtracted, top):
    counts, sky = star_field()
    found = jc.deblur(counts.clip(0, top) - sky * subtracted, MOFFAT)
    x = found.image - sky * (not subtracted)
    assert found.method == "sparse" and found.converged and x.min() > -2 * 200**0.5
    np.testing.assert_allclose(fluxes(x), fluxes(counts - sky), rtol=0.04)
    assert x[20, 20] > 0.5 * STARS[20, 20]


def test_a_stack_keeps_its_offset_and_flux_and_has_a_preview(command):
    case = draw(4, (), "stack", ())
    tifffile.imwrite("a.ome.tif", case.observed, metadata={"axes": "ZYX"})
    np.save("h.npy", case.psf)
    assert "method sparse" in command("a.ome.tif --psf h.npy -o b.npy --preview p.png").out
    x, b, truth = (a - case.truth.min() for a in (np.load("b.npy"), case.observed, case.truth))
    assert error(x, truth) < 0.4 * error(b, truth) and x.sum() == pytest.approx(truth.sum(), 0.02)


def test_richardson_lucy_gets_the_sky():
    counts, sky = star_field()
    x = jc.deblur(counts, MOFFAT, method="richardson_lucy").image - sky
    assert x.min() > -2 * 200**0.5 and x[20, 20] > 3 * counts[20, 20]


def test_sparse_is_a_pure_method_too(rng):
    points = np.zeros(64, "f")
    points[[20, 24, 45]] = 4000, 3000, 500
    A = jc.Convolution(jc.psf.gaussian(2.0, ndim=1), 64)
    b = rng.poisson(np.asarray(A(points)).clip(0)).astype("f")
    x = np.asarray(jc.iterate("sparse", A, b, 100).x)
    assert x.sum() == pytest.approx(b.sum(), rel=0.03) and x[22] < 0.3 * min(x[20], x[24])


def test_a_jpeg_with_highlights(command):
    light = to_light(skimage.data.coffee()[140:236, 220:316] / 255)
    light[40:44, 50:54] = 12
    blurred, truth = (samples.to_bytes(a) for a in blur(light, DISK))
    Image.fromarray(blurred.round().astype("B")).save("a.jpg", quality=93)
    said = command("a.jpg --psf disk.npy -o b.png --preview p.png")
    before, after = (np.asarray(Image.open(name), float) for name in ("a.jpg", "b.png"))
    assert error(after, truth) < 0.6 * error(before, truth) and "warning" not in said.err
    assert after[33:35, 43:45].min() == 255  # The lamp is white.
    record = json.loads(Image.open("b.png").info["jaxconv"])
    assert record["findings"] == {"saturation": 254, "tone": "srgb", "correlated": True}
    assert record["method"] == "colour" and record["converged"] and record["iterations"] > 0
    assert all(reason in said.out for reason in record["reasons"])


def test_variance_weights_and_background_files(command, rng):
    b, truth = frame()
    variance = np.where(np.indices(b.shape).sum(0) % 2, 9.0, 1e4)
    b = (b + rng.normal(size=b.shape) * (variance - 9) ** 0.5).astype("f")
    errors = fits.ImageHDU(variance**0.5, name="ERR")
    fits.HDUList([fits.PrimaryHDU(b), errors]).writeto("a.fits")
    for name, array in {"a": b, "v": variance, "w": 7 / variance}.items():
        np.save(name, array)
    lines = ["a.npy", "a.npy --variance v.npy", "a.npy --weights w.npy", "a.fits"]
    plain, *weighted = (
        command(f"{line} --psf disk.npy -o b.npy") and np.load("b.npy") for line in lines
    )
    assert error(weighted[0], truth) < 0.75 * error(plain, truth)
    close(weighted[1], weighted[0], 1e-3)
    close(weighted[2], weighted[0], 1e-3)
    counts, sky = star_field()
    bumps = 300 * rng.random(sky.shape)
    np.save("a.npy", (counts + bumps).astype("f"))
    np.save("sky.npy", sky + bumps)
    command("a.npy --psf moffat.npy --background sky.npy --gain 1 -o b.npy")
    np.testing.assert_allclose(fluxes(np.load("b.npy") - sky - bumps), fluxes(counts - sky), 0.03)


def test_exposures_together_beat_each_alone(command):
    psfs = [shaped("motion", 9, 0.2), shaped("motion", 9, 1.7)]
    (first, truth), (second, _) = (frame(psf, 8, seed) for seed, psf in enumerate(psfs))
    frames = np.stack([first, 2.5 * second - 300]).astype("f")
    found = jc.deblur(frames, psfs, joint=True)
    alone = min(
        error(jc.deblur(b, psf).image, truth) for b, psf in zip((first, second), psfs, strict=True)
    )
    assert error(found.image, truth) < 0.85 * alone and found.residual.shape == frames.shape
    assert found.findings["exposures"][1].factor == pytest.approx(2.5, rel=0.01)
    for name, array in zip(("a", "b", "g", "h"), (*frames, *psfs), strict=True):
        np.save(name, array)
    command("a.npy b.npy --joint --psf g.npy --psf h.npy -o c.npy --preview p.png")
    close(np.load("c.npy"), found.image, 1e-4)
    with pytest.raises(jc.InputError, match="same scene"):
        jc.deblur([first, second[::-1, ::-1].T % 7], psfs, joint=True)


def test_tiles_of_a_star_field_share_one_model(rng):
    points, psf = np.zeros((136, 616)), shaped("gaussian", 4)
    points[tuple(rng.integers((136, 616), size=(60, 2)).T)] = 10 ** rng.uniform(3, 4.5, 60)
    b = rng.poisson(blur(points, psf)[0] + 100 + np.arange(600) / 4).astype("f")
    b[50, 299] = 1e6
    whole = jc.deblur(b, psf, iterations=24)
    tiled = jc.deblur(da.from_array(b, 100), psf, iterations=24, memory="20MB")
    assert tiled.converged is None and tiled.findings == whole.findings
    assert tiled.image.npartitions > 1 and whole.method == "sparse"
    assert error(tiled.image.compute(), whole.image) < 2e-3


def test_masks_combine_and_half_precision_is_taken():
    b = np.ones((16, 16), "f")
    b[8, 8], b[3, 3], other = -9999, 7777, np.arange(256).reshape(16, 16) == 51
    for data in (np.ma.masked_equal(b, -9999), da.ma.masked_equal(da.from_array(b), -9999)):
        close(np.asarray(jc.deblur(data, "BOX", mask=other, hot_pixels=False).image), b * 0 + 1)
    half = jnp.asarray(frame()[0], jnp.bfloat16)
    close(
        jc.deblur(half, DISK, **QUICK).image, jc.deblur(np.asarray(half, "f"), DISK, **QUICK).image
    )


def test_a_function_serves_as_a_method():
    b, truth = frame()
    found = jc.deblur(b, DISK, method=lambda A, b, lam: jc.tikhonov(A, b, lam, "gradient"))
    assert error(found.image, truth) < 0.8 * error(b, truth)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "cgls", "penalty": "laplacian"}, "has no penalty"),
        ({"method": "tsvd", "iterations": 5}, "no steps"),
        ({"method": "richardson_lucy", "nonnegative": False}, "signed"),
        ({"method": "cgls", "iterations": 10**20}, "iterations"),
        ({"lam": 1e300}, "lam=1e.300"),
        ({"joint": True}, "a PSF for each"),
        ({"tone": "srgb"}, "8-bit"),
    ],
)
def test_no_option_is_ignored(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.deblur(frame()[0], DISK, **options)


def test_stars_on_a_nebula_get_no_dark_rings(rng):
    case, nebula = samples.stars_on_nebula(rng)
    x = jc.deblur(case.observed, case.psf).image
    inner = ((x - nebula) / nebula**0.5)[6:-6, 6:-6]  # A star that an edge cuts does ring.
    assert inner.min() > -5 and error(x, case.truth) < 0.15


def test_texture_under_a_psf_that_is_too_wide_draws_a_warning(rng):
    b = blur(4.0 * skimage.data.gravel()[:96, :96], shaped("gaussian", 3))[0]
    with pytest.warns(UserWarning, match="PSF"):
        jc.deblur((b + rng.normal(400, 5, b.shape)).astype("H"), shaped("gaussian", 9))


def test_a_stack_says_how_much_light_lies_past_its_faces(rng):
    psf, scene = microscope_psf(1.2, (9, 13, 13), False), np.zeros((20, 44, 44))
    scene[10, 14, 14], scene[2, 28, 28] = 1e5, 2e5  # The second lies two planes outside.
    b = 100 + rng.poisson(blur(scene, psf)[0].clip(0)) + rng.normal(0, 1, (12, 32, 32))
    with pytest.warns(UserWarning, match="beyond its faces") as caught:
        x = jc.deblur(b, psf, background=100).image
    assert f"{1 - (x - 100).sum() / (b - 100).sum():.0%}" in str(caught[0].message)


def test_astropys_arrays_bring_their_mask_and_uncertainty(rng):
    b, spread = frame()[0], rng.uniform(1, 9, (80, 80))
    mask = rng.random(b.shape) < 0.05
    b[mask] = -9999
    options = {**QUICK, "hot_pixels": False}
    held = CCDData(b, unit="adu", mask=mask, uncertainty=StdDevUncertainty(spread))
    expected = jc.deblur(b, DISK, mask=mask, variance=spread**2, **options).image
    close(jc.deblur(held, DISK, **options).image, expected)
    masked = jc.deblur(Masked(b, mask), DISK, variance=spread**2, **options).image
    close(masked, expected)


def test_a_given_filter_skips_what_only_a_choice_needs(monkeypatch, rng):
    counts = rng.poisson(blur(SCENE - 400, MOFFAT)[0])
    assert "gain" in jc.deblur(counts, MOFFAT, **{**QUICK, "lam": "auto"}).findings
    for name in "measure_noise", "wraps_around", "has_glow":
        monkeypatch.setattr(f"jaxconv.restore.recording.inspection.{name}", None)
    assert not jc.deblur(counts, MOFFAT, saturation="off", **QUICK).findings
