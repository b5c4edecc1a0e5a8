"""Error bars and resolution, as `deblur` and the command give them."""

import json

import dask.array as da
import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage
from skimage import data

import jaxconv as jc
from experiments import errors
from experiments.corpus.samples import blur
from jaxconv.cli import main

LINEAR = {"method": "tikhonov", "boundary": "periodic", "lam": 0.02, "penalty": "identity"}
PSF = np.asarray(jc.psf.gaussian(1.2), float)


def noisy_picture(shape, rng):
    scene = 100 * ndimage.gaussian_filter(rng.normal(size=shape), 3, mode="wrap")
    return (scene + rng.normal(500, 2, shape)).astype("f")


def spread_of_filter(noise_power, shape):
    """Of the periodic Tikhonov filter, under noise of this power at each frequency."""
    power = np.abs(np.fft.fft2(PSF, shape)) ** 2
    return np.mean(noise_power * power / (power + LINEAR["lam"]) ** 2) ** 0.5


def test_a_linear_filters_errors_are_the_closed_form_whole_and_in_tiles(rng):
    b = noisy_picture((96, 400), rng)
    assert jc.deblur(b, PSF, **LINEAR).error is None
    whole = jc.deblur(b, PSF, errors=True, **LINEAR).error
    tiled = jc.deblur(da.from_array(b), PSF, errors=True, memory="1MB", **LINEAR).error
    assert tiled.npartitions > 1
    for error in whole, tiled.compute():
        quartiles = np.quantile(error, [0.25, 0.75])
        np.testing.assert_allclose(quartiles, spread_of_filter(4, b.shape), rtol=0.12)


def test_given_variances_shape_the_errors(rng):
    spread = np.repeat([1.0, 5.0], 48) * np.ones((96, 1))
    b = (500 + spread * rng.normal(size=spread.shape)).astype("f")
    options = {**LINEAR, "lam": 1e-6, "variance": spread**2}
    error = jc.deblur(b, [[0.05, 0.9, 0.05]], errors=True, **options).error
    inverse = np.mean((0.9 + 0.1 * np.cos(np.arange(96) * np.pi / 48)) ** -2) ** 0.5
    halves = [np.median(half) for half in np.split(error, 2, 1)]
    np.testing.assert_allclose(halves, [inverse, 5 * inverse], rtol=0.15)


@pytest.mark.parametrize("has_map", [False, True])
def test_resampled_noise_gets_its_true_errors(has_map, rng):
    scene = 100 * ndimage.gaussian_filter(rng.normal(size=(128, 128)), 3, mode="wrap")
    b = 500 + scene + ndimage.uniform_filter(rng.normal(0, 2, scene.shape), 2, mode="wrap")
    variance = rng.uniform(0.99, 1.01, b.shape) if has_map else None
    error = jc.deblur(b.astype("f"), PSF, errors=True, variance=variance, **LINEAR).error
    noise_power = 4 * np.abs(np.fft.fft2(np.full((2, 2), 0.25), b.shape)) ** 2
    assert np.median(error) == pytest.approx(spread_of_filter(noise_power, b.shape), rel=0.3)


def test_each_frame_gets_the_errors_of_its_own_noise(rng):
    b = np.stack([noisy_picture((64, 64), rng) for _ in range(2)])
    b[1] += rng.normal(0, 96**0.5, b[1].shape)
    error = jc.deblur(b, PSF, errors=True, **LINEAR).error
    expected = [spread_of_filter(level**2, (64, 64)) for level in (2, 10)]
    np.testing.assert_allclose(np.median(error, (1, 2)), expected, rtol=0.12)


def test_a_spectrums_errors_match_the_spread_over_recordings():
    found = list(errors.ratios(errors.spectrum(np.random.default_rng(3)), 12))
    np.testing.assert_allclose(found, 1, atol=0.25)


def test_the_command_prints_draws_and_stores_the_figures(tmp_path, monkeypatch, capsys, rng):
    monkeypatch.chdir(tmp_path)
    scene = errors.star_field(rng)
    cards = fits.Header(
        {"CDELT1": 0.5 / 3600, "CDELT2": 0.5 / 3600, "CUNIT1": "deg", "CUNIT2": "deg"}
    )
    fits.writeto("a.fits", b := scene.record(rng), cards)
    np.save("h.npy", scene.psf)
    line = [
        "deblur",
        "a.fits",
        "--psf",
        "h.npy",
        "--errors",
        "--resolution",
        "--preview",
        "p.png",
        "-o",
    ]
    assert main([*line, "b.fits"]) == 0
    found = jc.deblur(b, scene.psf, errors=True)
    np.testing.assert_allclose(fits.getdata("b.fits", "ERR"), found.error, rtol=1e-3)
    record = json.loads("".join(card.ljust(72) for card in fits.getheader("b.fits")["HISTORY"]))
    figures = record["resolution"]
    width = 2 * np.sqrt((scene.psf > scene.psf.max() / 2).sum() / np.pi)
    np.testing.assert_allclose(figures["fwhm_before"], width, rtol=0.15)
    assert max(figures["fwhm_after"]) < 1.5 and figures["period_after"] < figures["period_before"]
    said = capsys.readouterr().out
    assert f"FWHM {found.resolution.fwhm_before[0] / 2:.3g}×" in said and "arcsec" in said


def test_a_second_file_never_replaces_an_input(tmp_path, monkeypatch, capsys, rng):
    monkeypatch.chdir(tmp_path)
    np.save("a-error.npy", noisy_picture((32, 32), rng))
    assert main(
        ["deblur", "a-error.npy", "--psf", "gaussian:sigma=1", "--errors", "--force", "-o", "a.npy"]
    )
    assert "input" in capsys.readouterr().err and not (tmp_path / "a.npy").exists()


def test_with_no_blur_the_errors_are_the_noise(rng):
    error = jc.deblur(noisy_picture((64, 64), rng), [[1.0]], lam=0, errors=True).error
    assert np.median(error) == pytest.approx(2, rel=0.1)


def test_masked_samples_do_not_pass_for_resolution(rng):
    b = blur(4.0 * data.camera()[100:172, 200:272], PSF)[0]
    b += rng.normal(400, 3, b.shape)
    whole, masked = (
        jc.deblur(b, PSF, mask=rng.random(b.shape) < share, method="tikhonov").resolution
        for share in (0, 0.3)
    )
    assert masked.correlation_before.periods[0] > 0.95 * whole.correlation_before.periods[0]
