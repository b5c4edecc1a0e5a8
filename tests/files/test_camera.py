"""The DNG files are built here: a 12-bit RGGB sensor whose primaries are sRGB's."""

import sys

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import jaxconv as jc
from jaxconv.cli import main
from jaxconv.files import read
from jaxconv.files.formats import output_name

BLACK, WHITE, NEUTRAL = 128, 4095, (0.5, 1.0, 0.8)
XYZ_TO_SRGB = [3.2406, -1.5372, -0.4986, -0.9689, 1.8758, 0.0415, 0.0557, -0.2040, 1.0570]


def write_dng(path, light, orientation=1, top=WHITE):
    def ratios(values):
        return [n for value in values for n in (round(value * 10000), 10000)]

    y, x = np.indices(light.shape[:2])
    mosaic = (light * NEUTRAL)[y, x, y % 2 + x % 2].clip(0, 1)
    tags = [
        (274, "H", 1, orientation),
        (33421, "H", 2, (2, 2)),  # The pattern's size, and then its colours.
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),  # The version of DNG.
        (50708, "s", 0, "Test camera"),
        (50714, "H", 1, BLACK),
        (50717, "H", 1, WHITE),
        (50721, "2i", 9, ratios(XYZ_TO_SRGB)),
        (50728, "2I", 3, ratios(NEUTRAL)),
        (50778, "H", 1, 21),  # The matrix is for D65.
    ]
    stored = np.rint(BLACK + (WHITE - BLACK) * mosaic).clip(0, top).astype("H")
    tifffile.imwrite(path, stored, photometric="cfa", extratags=tags, metadata=None)


def test_raw_is_linear_balanced_and_upright(tmp_path):
    patches = np.array(
        [[[0.02] * 3, [0.2] * 3, [0.8] * 3], [[0.5, 0.2, 0.1], [0.1, 0.3, 0.6], [3] * 3]]
    )
    write_dng(tmp_path / "é.DNG", patches.repeat(24, 0).repeat(24, 1), orientation=6)
    found = read(tmp_path / "é.DNG")
    assert (found.axes, found.data.dtype, found.recording.tone) == ("YXS", np.uint16, 1.0)
    expected = np.rot90(patches.clip(0, 1), -1)
    np.testing.assert_allclose(found.data[12::24, 12::24] / 65535, expected, atol=2e-3)
    assert output_name("é.DNG") == "é.tif"


def test_raw_is_restored_in_light_and_shown_right(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sharp = np.where(np.indices((64, 64))[1] % 32 < 16, 0.05, 0.6)[..., None].repeat(3, -1)
    blurred = ndimage.gaussian_filter(sharp, (2, 2, 0))
    write_dng("a.dng", blurred)
    for name in "b.png", "b.jpg":
        words = "--psf gaussian:sigma=2 --method tikhonov --boundary reflexive --lam 0.003"
        assert main(["deblur", "a.dng", *words.split(), "-o", name]) == 0
    linear = read("b.png")
    assert linear.recording.tone == 1.0
    light = linear.data / 65535
    assert np.linalg.norm(light - sharp) < 0.8 * np.linalg.norm(blurred - sharp)
    shown = ((np.asarray(Image.open("b.jpg")) / 255 + 0.055) / 1.055) ** 2.4
    np.testing.assert_allclose(shown, light, atol=0.02)


@pytest.mark.parametrize("glare", [1.3, 6])  # At the first, only green is clipped.
@pytest.mark.parametrize("top", [3000, 3700])
def test_a_sensor_that_clips_early_has_white_highlights(top, glare, tmp_path, rng):
    light = np.where(np.arange(96) < 48, 0.3, glare)[:, None] + rng.normal(0, 0.003, (48, 96, 1))
    write_dng(tmp_path / "a.dng", light.repeat(3, -1), top=top)
    data = read(tmp_path / "a.dng").data / 65535
    assert data[8:-8, 56:-8].min() > 0.99
    assert np.ptp(data[8:-8, 8:40].mean((0, 1))) < 0.003


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_bright_wall_is_not_taken_for_white(noise, tmp_path, rng):
    write_dng(tmp_path / "a.dng", rng.normal(0.8, noise, (48, 48, 3)))
    assert read(tmp_path / "a.dng").data.mean() / 65535 == pytest.approx(0.8, abs=0.003)


def test_refusals(tmp_path, monkeypatch):
    (tmp_path / "a.nef").write_bytes(bytes(range(256)) * 64)
    with pytest.raises(jc.InputError, match="Camera RAW.*damaged"):
        read(tmp_path / "a.nef")
    with pytest.raises(jc.InputError, match="only read.*.tif or .jpg"):
        jc.files.write(tmp_path / "b.dng", np.ones((4, 4)))
    monkeypatch.setitem(sys.modules, "rawpy", None)
    with pytest.raises(jc.InputError, match=r"jaxconv\[raw\]"):
        read(tmp_path / "a.nef")
