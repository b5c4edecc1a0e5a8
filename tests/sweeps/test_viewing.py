"""A scene is the picture that a viewer shows, whatever its file stores."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import jaxconv as jc
from jaxconv.sweeps.viewing import as_shown


def shown(path, colour=True):
    picture = as_shown(jc.files.read(path).with_colour_guess(), str(path), colour)
    return np.moveaxis(picture.samples, 0, -1) if picture.colour else picture.samples


@pytest.mark.parametrize("name", ["inks.tif", "inks.jpg"])
def test_inks(name, tmp_path, rng):
    Image.frombytes("CMYK", (9, 8), rng.bytes(4 * 72)).save(tmp_path / name)
    expected = np.asarray(Image.open(tmp_path / name).convert("RGB")) / 255
    np.testing.assert_allclose(shown(tmp_path / name), expected, atol=1 / 255)
    grey = expected @ [0.2125, 0.7154, 0.0721]
    np.testing.assert_allclose(shown(tmp_path / name, colour=False), grey, atol=1 / 255)


@pytest.mark.parametrize("mode", ["RGBA", "LA"])
def test_what_is_transparent_shows_white(mode, tmp_path, rng):
    image = Image.frombytes(mode, (9, 8), rng.bytes(len(mode) * 72))
    image.save(tmp_path / "x.png")
    expected = Image.alpha_composite(Image.new("RGBA", (9, 8), "white"), image.convert("RGBA"))
    expected = np.asarray(expected.convert(mode[:-1])) / 255
    np.testing.assert_allclose(shown(tmp_path / "x.png"), expected, atol=1 / 255)


@pytest.mark.parametrize("dtype, white", [("B", 255), ("f", 1)])
def test_white_is_zero(dtype, white, tmp_path, rng):
    stored = (white * rng.random((8, 9))).astype(dtype)
    tifffile.imwrite(tmp_path / "x.tif", stored, photometric="miniswhite")
    np.testing.assert_allclose(shown(tmp_path / "x.tif"), 1 - stored / white, atol=1e-6)


def test_a_raw_mosaic_is_refused():
    with pytest.raises(jc.InputError, match="raw mosaic"):
        as_shown(jc.files.Dataset(np.ones((4, 4)), color="mosaic"), "x.dng", False)
