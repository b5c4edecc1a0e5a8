"""Pixels mean what the file says. Pillow is the reference for how a picture is shown."""

import struct

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

import jaxconv as jc
from jaxconv.files import read, write
from jaxconv.files.formats import load

BLOCKS = np.kron(np.array([[0, 100, 200], [50, 150, 250]], "B"), np.ones((8, 8), "B"))
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def shown(path):
    with Image.open(path) as image:
        return np.asarray(ImageOps.exif_transpose(image))


def both_ways(path):
    """The data, which must be the same when it is read in windows."""
    whole = read(path).data
    np.testing.assert_array_equal(load(path, lazy=True).data[1:5, 2:], whole[1:5, 2:])
    return whole


@pytest.mark.filterwarnings("ignore:.*cannot hold")
@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
def test_pictures_are_turned_upright_once(suffix, orientation, tmp_path):
    exif = Image.Exif()
    exif[274], exif[315] = orientation, "someone"
    Image.fromarray(BLOCKS).save(tmp_path / "reference.png", exif=exif)
    expected, path = shown(tmp_path / "reference.png"), tmp_path / f"a{suffix}"
    Image.fromarray(BLOCKS).save(path, exif=exif, quality=100, dpi=(100, 200))
    np.testing.assert_allclose(both_ways(path), expected, atol=1)
    assert read(path).spacing["XY"[orientation > 4]] == pytest.approx(254, 1e-3)
    for target in (tmp_path / f"b{ending}" for ending in (".png", ".jpg", ".tif")):
        write(target, read(path))
        np.testing.assert_allclose(shown(target), expected, atol=2)
    assert Image.open(tmp_path / f"b{suffix}").getexif()[315] == "someone"


@pytest.mark.parametrize("keyword", ["XML:com.adobe.xmp", "Raw profile type exif"])
def test_orientation_in_a_pngs_text(keyword, tmp_path):
    exif, text = Image.Exif(), PngImagePlugin.PngInfo()
    exif[274] = 6
    block = f"\nexif\n{len(exif.tobytes())}\n{exif.tobytes().hex()}\n"
    text.add_itxt(keyword, block if "exif" in keyword else '<a tiff:Orientation="6"/>', zip=True)
    Image.fromarray(BLOCKS).save(tmp_path / "a.png", pnginfo=text)
    write(tmp_path / "b.png", read(tmp_path / "a.png"))
    np.testing.assert_array_equal(Image.open(tmp_path / "b.png"), np.rot90(BLOCKS, -1))
    np.testing.assert_array_equal(shown(tmp_path / "b.png"), np.rot90(BLOCKS, -1))


@pytest.mark.parametrize(
    "data, options, stays",
    [
        (BLOCKS, {}, False),
        (BLOCKS > 99, {"metadata": None}, False),
        (BLOCKS > 99, {}, True),  # A mask, which tifffile marks like this unasked.
        (BLOCKS, {"imagej": True}, True),  # Measurements, shown through an inverting table.
    ],
)
def test_white_is_zero(data, options, stays, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="miniswhite", **options)
    np.testing.assert_array_equal(both_ways(tmp_path / "a.tif"), data if stays else ~data)
    for name in "b.png", "b.tif":
        write(tmp_path / name, read(tmp_path / "a.tif"))
        looks = np.asarray(Image.open(tmp_path / name).convert("L"))
        np.testing.assert_array_equal(looks > 0, ~data > 0)


def test_ycbcr_with_video_levels_and_as_jpeg(tmp_path):
    levels = (532, "2I", 6, (16, 1, 235, 1, 128, 1, 240, 1, 128, 1, 240, 1), True)
    red = np.full((16, 16, 3), (81, 90, 240), "B")  # BT.601's pure red.
    tifffile.imwrite(tmp_path / "a.tif", red, photometric="ycbcr", subsampling=(1, 1))
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages[0].tags[532].overwrite(levels[3])
    np.testing.assert_allclose(both_ways(tmp_path / "a.tif")[3, 3], (255, 0, 0), atol=1)
    tifffile.imwrite(tmp_path / "b.tif", red, photometric="rgb", compression="jpeg")
    np.testing.assert_allclose(both_ways(tmp_path / "b.tif"), red, atol=2)
    assert read(tmp_path / "b.tif").recording.jpeg


def test_lab_is_refused(tmp_path):
    Image.new("LAB", (8, 8)).save(tmp_path / "a.tif")
    with pytest.raises(jc.InputError, match="CIELab.*Convert it to RGB"):
        read(tmp_path / "a.tif")


@pytest.mark.parametrize("planes", ["contig", "separate"])
def test_premultiplied_alpha_is_divided_out(planes, tmp_path):
    data = np.full((8, 8, 4), (40, 20, 10, 51), "B")
    data = data if planes == "contig" else data.transpose(2, 0, 1)
    tifffile.imwrite(
        tmp_path / "a.tif", data, photometric="rgb", planarconfig=planes, extrasamples=[1]
    )
    both_ways(tmp_path / "a.tif")
    for name in "b.png", "b.tif":
        write(tmp_path / name, read(tmp_path / "a.tif"))
        assert Image.open(tmp_path / name).getpixel((1, 1)) == (200, 100, 50, 51)


def test_an_indexed_stack_is_read_in_windows(tmp_path, rng):
    indices, table = rng.integers(0, 256, (5, 8, 9), "B"), rng.integers(0, 256, (3, 256), "H")
    tifffile.imwrite(tmp_path / "a.tif", indices, photometric="palette", colormap=table * 257)
    np.testing.assert_array_equal(both_ways(tmp_path / "a.tif"), table.T[indices])
    assert not isinstance(load(tmp_path / "a.tif", lazy=True).data, np.ndarray)


def profile_with(curve):
    return bytes(128) + struct.pack(">I4sII", 1, b"kTRC", 144, len(curve)) + curve


@pytest.mark.parametrize(
    "chunks, profile, tone",
    [
        ({}, None, None),
        ({b"gAMA": struct.pack(">I", 45455)}, None, 2.2),
        ({b"gAMA": struct.pack(">I", 45455), b"sRGB": b"\0"}, None, "srgb"),
        ({b"gAMA": struct.pack(">I", 100000)}, SRGB, "srgb"),
        ({}, profile_with(b"curv" + bytes(8)), 1.0),
        ({}, profile_with(b"curv" + struct.pack(">IIH", 0, 1, 461)), 1.8),
        ({}, b"damaged", None),
    ],
)
def test_a_declared_tone_curve(chunks, profile, tone, tmp_path):
    info = PngImagePlugin.PngInfo()
    for chunk in chunks.items():
        info.add(*chunk)
    Image.fromarray(BLOCKS).save(tmp_path / "a.png", pnginfo=info, icc_profile=profile)
    assert read(tmp_path / "a.png").recording.tone == tone


def test_exif_declares_srgb_and_damaged_exif_nothing(tmp_path):
    exif = Image.Exif()
    exif[0x8769] = {0xA001: 1}
    for block, tone in (exif.tobytes(), "srgb"), (b"Exif\0\0rubbish!", None):
        Image.fromarray(BLOCKS).save(tmp_path / "a.jpg", exif=block)
        recording = read(tmp_path / "a.jpg").recording
        assert (recording.tone, recording.jpeg) == (tone, True)
