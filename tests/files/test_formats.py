import io
import struct
import zlib

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from PIL import Image, ImageCms
from reference import error

import jaxconv as jc
from jaxconv.files import Dataset, read, write

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def png(width, height, bits, kind, interlaced, rows):
    header = struct.pack(">IIBBBBB", width, height, bits, kind, 0, 0, interlaced)
    body = zlib.compress(b"".join(b"\0" + row for row in rows))
    return (
        b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", body) + chunk(b"IEND", b"")
    )


def test_interlaced_16_bit_colour_keeps_its_low_bits(tmp_path, rng):
    data = rng.integers(0, 2**16, (2, 2, 3)).astype(">u2")
    passes = [data[0, 0].tobytes(), data[0, 1].tobytes(), data[1].tobytes()]
    (tmp_path / "a.PNG").write_bytes(png(2, 2, 16, 2, 1, passes))
    write(tmp_path / "b.png", read(tmp_path / "a.PNG"))
    np.testing.assert_array_equal(imagecodecs.imread(tmp_path / "b.png"), data)


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGBA"])
def test_png_modes_and_metadata(mode, tmp_path, rng):
    image = (
        Image.fromarray(rng.integers(0, 256, (5, 6, 4), "B"))
        .convert("RGB" if mode == "P" else mode)
        .convert(mode)
    )
    image.save(tmp_path / "a.png", dpi=(300, 150), icc_profile=PROFILE)
    found = read(tmp_path / "a.png")
    write(tmp_path / "b.png", found)
    again = Image.open(tmp_path / "b.png")
    np.testing.assert_array_equal(again.convert("RGBA"), image.convert("RGBA"))
    assert again.mode == mode
    assert found.alpha == ("A" in mode) and again.info["icc_profile"] == PROFILE
    assert again.info["dpi"] == pytest.approx((300, 150), 1e-3)


def test_jpeg_is_turned_upright_once_and_cmyk_stays(tmp_path):
    data = np.kron(np.array([[0, 100, 200], [50, 150, 250]], "B"), np.ones((8, 8), "B"))
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(data).convert("CMYK").save(tmp_path / "a.jpg", exif=exif, quality=100)
    write(tmp_path / "b.JPEG", read(tmp_path / "a.jpg"))
    again = read(tmp_path / "b.JPEG")
    assert again.color == "cmyk"
    np.testing.assert_allclose(
        255 - again.data[..., 3].astype(int) - again.data[..., 0], np.rot90(data, -1), atol=2
    )
    with pytest.raises(jc.InputError, match="CMYK"):
        write(tmp_path / "c.png", again)


@pytest.mark.parametrize(
    "options",
    [
        {
            "imagej": True,
            "resolution": (4, 2),
            "metadata": {"axes": "ZCYX", "unit": "um", "spacing": 3},
        },
        {
            "ome": True,
            "byteorder": ">",
            "compression": "zlib",
            "tile": (16, 16),
            "metadata": {
                "axes": "ZCYX",
                "PhysicalSizeX": 250,
                "PhysicalSizeXUnit": "nm",
                "PhysicalSizeY": 0.5,
                "PhysicalSizeZ": 3,
                "Channel": {"Name": ["<b>x</b>", "a&b"]},
            },
        },
    ],
    ids=["imagej", "ome"],
)
@pytest.mark.parametrize("suffix", [".tif", ".zarr"])
def test_tiff_axes_and_pixel_sizes_survive(options, suffix, tmp_path, rng):
    data = rng.integers(0, 2**16, (5, 2, 16, 32)).astype("H")
    tifffile.imwrite(tmp_path / "a.tif", data, **options)
    write(tmp_path / f"b{suffix}", read(tmp_path / "a.tif"))
    again = read(tmp_path / f"b{suffix}")
    np.testing.assert_array_equal(again.data, data)
    assert again.axes == "ZCYX" and again.spacing == pytest.approx({"X": 0.25, "Y": 0.5, "Z": 3})
    if suffix == ".tif" and "ome" in options:
        assert again.native["tiff"]["ome"]["Channel"]["Name"] == ["<b>x</b>", "a&b"]


def test_fits_scaling_extensions_and_header(tmp_path):
    data = np.arange(12.0).reshape(3, 4)
    scaled = fits.ImageHDU(data / 2 + 10, fits.Header({"CRVAL1": 12.5, "CDELT1": 1e-4}), "SCI")
    scaled.scale("int16", bscale=0.5, bzero=10)
    units = [fits.PrimaryHDU(header=fits.Header({"OBSERVER": "x"})), scaled]
    fits.HDUList([*units, fits.CompImageHDU(data.astype("i4"), name="DQ")]).writeto(
        tmp_path / "a.fits"
    )
    with pytest.raises(jc.InputError, match="no array 'ERR'.*SCI,1, DQ,1"):
        read(f"{tmp_path}/a.fits:ERR")
    np.testing.assert_array_equal(read(f"{tmp_path}/a.fits:2").data, data)
    write(tmp_path / "b.fits", read(f"{tmp_path}/a.fits:sci"))
    with fits.open(tmp_path / "b.fits") as file:
        np.testing.assert_array_equal(file["SCI"].data, data / 2 + 10)
        assert (file[0].header["OBSERVER"], file["SCI"].header["CRVAL1"]) == ("x", 12.5)


def test_named_arrays(tmp_path):
    data = np.arange(6.0).reshape(2, 3)
    np.savez(tmp_path / "a.npz", b=data, psf=[1], note="text")
    scipy.io.savemat(tmp_path / "a.mat", {"b": data, "psf": [1], "note": "text"})
    with h5py.File(tmp_path / "h.mat", "w", userblock_size=512) as file:
        file["b"], file["psf"] = data.T, [[1.0]]
    with open(tmp_path / "h.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    for name in ("a.npz", "a.mat", "h.mat"):
        np.testing.assert_array_equal(read(f"{tmp_path / name}:b").data, data)
        with pytest.raises(jc.InputError, match=r"several arrays.* b \(2x3\), psf \(1(x1)?\)\.$"):
            read(tmp_path / name)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".fits", ".npy", ".npz", ".mat"])
def test_truncated_files_are_refused(suffix, tmp_path, rng):
    path = tmp_path / f"a{suffix}"
    write(path, rng.integers(0, 255, (64, 64), "B"))
    whole = path.read_bytes()
    for size in (0, 20, len(whole) * 2 // 3):
        path.write_bytes(whole[:size])
        with pytest.raises(jc.InputError, match=f"a{suffix}"):
            read(path)


def test_a_stack_cut_between_pages_is_refused(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for _ in range(4):
            file.write(np.ones((32, 32), "B"), metadata=None)
    whole = (tmp_path / "a.tif").read_bytes()
    (tmp_path / "a.tif").write_bytes(whole[: len(whole) // 2 + 4])
    with pytest.raises(jc.InputError, match="truncated"):
        read(tmp_path / "a.tif")


def test_declared_sizes_and_pickles_are_refused(tmp_path):
    (tmp_path / "a.png").write_bytes(png(10**5, 10**5, 8, 0, 0, [b""]))
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    (tmp_path / "a.npy").write_bytes(buffer.getvalue())
    np.save(tmp_path / "b.npy", np.array([{}]))
    for name, message in ("a.png", "limit"), ("a.npy", "limit"), ("b.npy", "pickled"):
        with pytest.raises(jc.InputError, match=message):
            read(tmp_path / name)


def test_integers_are_rounded_and_clipping_is_counted(tmp_path):
    with pytest.warns(UserWarning, match="Clipped 2"):
        assert write(tmp_path / "a.tif", Dataset(np.array([[-3, 999.6, 7e4]])), dtype="uint16") == 2
    np.testing.assert_array_equal(read(tmp_path / "a.tif").data, [[0, 1000, 65535]])
    with pytest.raises(jc.InputError, match="exists"):
        write(tmp_path / "a.tif", np.ones((2, 2)))


def test_a_bead_becomes_a_centred_psf(rng):
    h = np.asarray(jc.psf.gaussian(1.5, 21))
    bead = 5000 * np.pad(h, [(2, 20), (15, 4)]) + rng.normal(100, 1, (43, 40))
    psf = jc.files.prepare_bead(bead)
    assert max(psf.shape) < 21
    assert error(np.pad(psf, [((21 - n) // 2,) * 2 for n in psf.shape]), h) < 0.03
