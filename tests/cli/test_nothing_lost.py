"""With no options, a command loses nothing on the way in or out."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.nddata import CCDData, FlagCollection, VarianceUncertainty
from astropy.wcs import WCS
from PIL import Image
from scipy import ndimage

import jaxconv as jc

QUICK = "--method tikhonov --lam 0.01 --boundary reflexive"
BLUR = f"--psf gaussian:sigma=2 {QUICK}"


def spot(shape, centre, sigma=2.0):
    y, x = np.indices(shape)
    return np.exp(-((y - centre[0]) ** 2 + (x - centre[1]) ** 2) / (2 * sigma**2))


def star(peak, sky=9000):
    return np.rint(sky + peak * spot((48, 48), (20, 27)))


@pytest.mark.parametrize("tiles", ["", "--memory 600MB"])
@pytest.mark.parametrize(
    "data, stored",
    [
        (star(5e4), "float32"),
        (star(5e3), "uint16"),
        (np.indices((48, 48)).sum(0) % 3 // 2, "float32"),
    ],
    ids=["clipped", "sound", "rounded"],
)
def test_integers_give_way_to_floats_where_they_would_spoil_the_result(data, stored, tiles, run):
    tifffile.imwrite("a.tif", data.astype("H"))
    said = run(f"deblur a.tif {BLUR} {tiles} -o b.tif")
    run(f"deblur a.tif {BLUR} -o c.npy")
    found = tifffile.imread("b.tif")
    assert found.dtype == stored and ("stored as float32" in said) == (stored == "float32")
    np.testing.assert_allclose(found, np.load("c.npy"), atol=0.51 if stored == "uint16" else 1e-2)
    assert sorted(os.listdir()) == ["a.tif", "b.tif", "c.npy"]


def test_errors_go_through_the_draft_too(run, rng):
    tifffile.imwrite("a.tif", rng.poisson(star(5e3)).astype("H"))
    run(f"deblur a.tif {BLUR} --errors -o b.tif")
    run(f"deblur a.tif {BLUR} --errors -o c.npy")
    np.testing.assert_allclose(tifffile.imread("b-error.tif"), np.load("c-error.npy"), 1e-5)


def test_a_format_without_floats_refuses_unless_told_to_clip(run):
    jc.files.write("a.png", star(6e4, sky=0).astype("H"))
    assert "no floats" in run(f"deblur a.png {BLUR} -o b.png", 1) and os.listdir() == ["a.png"]
    assert "flux" in run(f"deblur a.png {BLUR} -o b.png --output-dtype uint16")


def test_a_photograph_is_clipped_to_white(run):
    Image.fromarray(star(240, sky=0).astype("B")).convert("RGB").save("a.jpg")
    run(f"deblur a.jpg {BLUR} -o b.tif")
    assert tifffile.imread("b.tif").dtype == np.uint8


@pytest.mark.parametrize("size, centre", [(20, (9.5, 9.5)), (31, (16.4, 13)), (41, (9, 30))])
def test_a_star_stays_in_place_wherever_the_psf_lies_in_its_file(size, centre, run):
    np.save("a.npy", star(1e4, sky=0))
    np.save("h.npy", spot((size, size), centre))

    def place(options):
        run(f"deblur a.npy --psf h.npy {QUICK} --force -o b.npy {options}")
        return np.array(ndimage.center_of_mass(np.load("b.npy") ** 2))

    np.testing.assert_allclose(place(""), (20, 27), atol=0.05)
    middle = size // 2
    expected = np.add((20, 27), middle) - centre
    np.testing.assert_allclose(place(f"--center {middle},{middle}"), expected, atol=0.1)


SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 80.0, "CRVAL2": -30.0}
STEP = 1e-4


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": STEP, "CDELT2": STEP},
        {"CDELT1": -STEP, "CDELT2": STEP, "CROTA2": 70.0},
        {"CD1_1": 0.3 * STEP, "CD1_2": 0.4 * STEP, "CD2_1": -0.4 * STEP, "CD2_2": 0.3 * STEP},
        {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": -30.0, "CRVAL2": 80.0}
        | {"CDELT1": STEP, "CDELT2": -STEP},
    ],
    ids=["mirrored", "turned", "turned and finer", "transposed"],
)
def test_a_psf_is_turned_to_the_data_by_their_wcs(cards, run):
    def seen(cards, size):
        """A comet-like PSF on the sky, as these pixels sample it."""
        header = fits.Header(SKY | dict.fromkeys(["CRPIX1", "CRPIX2"], size // 2 + 1) | cards)
        sky = WCS(header).pixel_to_world(*np.indices((size, size))[::-1])
        east, north = (sky.ra.deg - 80) * np.cos(np.pi / 6) / STEP, (sky.dec.deg + 30) / STEP
        h = sum(
            np.exp(-((east - e) ** 2 + (north - n) ** 2) / 8)
            for e, n in [(-2, -1), (-1, 2), (3, -1)]
        )
        return h / h.sum(), header

    expected, header = seen({"CDELT1": -STEP, "CDELT2": STEP, "CROTA2": 20.0}, 41)
    fits.writeto("a.fits", expected, header)
    fits.writeto("h.fits", *seen(cards, 51))
    assert "turned" in run("psf a.fits --psf h.fits -o used.npy")
    used = np.pad(np.load("used.npy"), 20)
    used = used[tuple(slice(n // 2 - 20, n // 2 + 21) for n in used.shape)]
    assert np.abs(used - expected).max() < 0.04 * expected.max()


@pytest.mark.parametrize("errors", ["", "--errors"])
def test_the_errors_of_a_fits_input_are_not_passed_off_as_the_results(errors, run):
    data = star(1e3).astype("f")
    parts = {"SCI": data, "ERR": data**0.5, "VAR_POISSON": data}
    units = [fits.ImageHDU(a, name=name, ver=v) for v in (1, 2) for name, a in parts.items()]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("a.fits")
    run(f"deblur a.fits:SCI,2 {BLUR} {errors} -o b.fits")
    with fits.open("b.fits") as file:
        changed = ["SCI", "ERR" if errors else "INPUT_ERR", "INPUT_VAR_POISSON"]
        assert [hdu.name for hdu in file[1:]] == [*parts, *changed]
        np.testing.assert_array_equal(file["INPUT_VAR_POISSON"].data, data)
    assert (jc.files.read("b.fits:SCI,2").variance is None) == (not errors)
    jc.files.write("copy.fits", jc.files.read("a.fits:SCI,2"))
    np.testing.assert_allclose(jc.files.read("copy.fits:SCI,2").variance, data, 1e-6)


@pytest.mark.parametrize("name, which", [("FLAGS", ""), ("HITS", ":0")])
def test_further_extensions_do_not_hide_a_mask_or_errors(name, which, tmp_path):
    data, bad = np.ones((6, 6)), np.eye(6, dtype=bool)
    flags = FlagCollection(shape=data.shape)
    flags["ray"] = flags["edge"] = bad
    image = CCDData(data, VarianceUncertainty(3 * data), bad, flags=flags, unit="adu")
    image.write(tmp_path / "a.fits", hdu_flags=name)
    found = jc.files.read(f"{tmp_path}/a.fits{which}")
    assert (found.variance == 3).all() and (found.flagged == bad).all()


def test_two_inputs_never_share_a_file_of_errors(run):
    for name in "a.png", "a.jpg":
        Image.fromarray(star(100, sky=50).astype("B")).save(name)
    assert "a-error.tif" in run(f"deblur a.png a.jpg {BLUR} --errors --force -o out", 1)
    assert not Path("out").exists()


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("grey", [False, True])
def test_a_palette_picture_that_is_left_alone_keeps_its_shape(suffix, grey, tmp_path, rng):
    image = Image.fromarray(rng.integers(0, 200, (9, 12), "B"))
    table = rng.integers(0, 256, (200, 1 if grey else 3), "B")
    image.putpalette(np.broadcast_to(table, (200, 3)).tobytes())
    image.save(tmp_path / f"a.{suffix}")
    jc.files.write(tmp_path / f"b.{suffix}", jc.files.read(tmp_path / f"a.{suffix}"))
    with Image.open(tmp_path / f"b.{suffix}") as found:
        assert np.shape(found) == (9, 12)
        np.testing.assert_array_equal(found.convert("RGB"), image.convert("RGB"))


def test_a_damaged_cache_is_replaced(tmp_path):
    np.save(tmp_path / "a.npy", star(100))
    settings = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
    settings["JAXCONV_CACHE"] = str(tmp_path)
    words = f"-m jaxconv deblur {tmp_path}/a.npy {BLUR} --force -o {tmp_path}/b.npy".split()
    subprocess.run([sys.executable, *words], env=settings, check=True)
    assert (entries := list(tmp_path.glob("compiled/*-cache")))
    for entry in entries:
        entry.write_bytes(b"short")
    again = subprocess.run([sys.executable, *words], env=settings, check=True, capture_output=True)
    assert b"cache" not in again.stderr
    assert b"short" not in [entry.read_bytes() for entry in tmp_path.glob("compiled/*-cache")]


def test_the_help_names_every_method(run):
    from jaxconv.methods.table import METHODS

    assert not set(METHODS) - set(run("deblur --help").translate(str.maketrans(",.", "  ")).split())
