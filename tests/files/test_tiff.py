import dataclasses

import numpy as np
import ome_types
import pytest
import tifffile
from ome_types import model

import jaxconv as jc
from jaxconv.files import Channel, Optics, read, write
from jaxconv.files.formats import load

STACK = np.arange(2 * 3 * 2 * 6 * 7, dtype="H").reshape(2, 3, 2, 6, 7)


@pytest.mark.parametrize(
    "entries, expected",
    [
        ({"unit": "micron"}, {"X": 0.1, "Y": 0.2, "Z": 1}),
        ({"unit": "\\u00B5m", "zunit": "nm", "spacing": -300}, {"X": 0.1, "Y": 0.2, "Z": 0.3}),
        ({"unit": "mm", "yunit": "nm", "spacing": 2}, {"X": 100, "Y": 2e-4, "Z": 2000}),
        ({"unit": "pixel", "spacing": 2}, {}),
    ],
)
def test_imagej_units(entries, expected, tmp_path):
    metadata = {"axes": "TZCYX", "finterval": 20, "tunit": "ms", "Labels": ["a", "ü"] * 6} | entries
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, resolution=(10, 5), metadata=metadata)
    for name in "b.tif", "b.ome.tif":
        write(tmp_path / name, read(tmp_path / "a.tif"))
        again = read(tmp_path / name)
        assert again.spacing == pytest.approx(expected) and again.interval == pytest.approx(0.02)
        assert [channel.name for channel in again.channels] == ["a", "ü"]
    assert tifffile.TiffFile(tmp_path / "b.tif").imagej_metadata["unit"] == entries["unit"]


def test_a_changed_spacing_replaces_the_files_own(tmp_path):
    metadata = {"axes": "TZCYX", "unit": "nm", "spacing": 5}
    for i, kind in enumerate([{"imagej": True}, {"ome": True}, {}]):
        tifffile.imwrite(tmp_path / "a.tif", STACK, resolution=(9, 9), metadata=metadata, **kind)
        spacing = {"X": 0.25, "Y": 0.5, "Z": 2}
        write(tmp_path / f"{i}.tif", dataclasses.replace(read(tmp_path / "a.tif"), spacing=spacing))
        assert read(tmp_path / f"{i}.tif").spacing == pytest.approx(spacing)


def test_ome_keeps_one_images_planes_channels_and_instrument(tmp_path):
    planes = [
        model.Plane(
            the_t=t, the_z=z, the_c=c, delta_t=9 * t + z, position_x=7, position_x_unit="mm"
        )
        for t, z, c in np.ndindex(2, 3, 2)
    ]
    channels = [
        model.Channel(name="bright"),
        model.Channel(name="GFP µ", emission_wavelength=510, acquisition_mode="WideField"),
    ]
    lens = model.Objective(id="Objective:1", lens_na=1.4, immersion="Oil")
    sizes = {"size_t": 2, "size_z": 3, "size_c": 2, "size_y": 6, "size_x": 7}
    images = [
        model.Image(
            name=name,
            objective_settings=model.ObjectiveSettings(id=lens.id, refractive_index=1.33),
            pixels=model.Pixels(
                **sizes,
                dimension_order="XYCZT",
                type="uint16",
                channels=channels,
                planes=planes,
                tiff_data_blocks=[model.TiffData(ifd=12 * i, plane_count=12)],
            ),
        )
        for i, name in enumerate(["left", "right"])
    ]
    xml = model.OME(images=images, instruments=[model.Instrument(objectives=[lens])]).to_xml()
    xml = b'<?xml version="1.0" encoding="UTF-8"?>' + xml.strip().encode()
    tifffile.imwrite(tmp_path / "a.tif", [0 * STACK, STACK], description=xml, metadata=None)
    found = read(f"{tmp_path}/a.tif:right")
    assert found.optics == Optics(1.4, 1.515, 1.33, None, "widefield")
    assert found.channels == (Channel("bright"), Channel("GFP µ", 0.51))
    assert found.origin == {"X": 7000}
    write(tmp_path / "b.tif", found, dtype="float32")
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        np.testing.assert_array_equal(file.asarray(), STACK)
        again = ome_types.from_xml(file.ome_metadata, validate=False)
    (image,) = again.images
    assert (image.name, image.pixels.type.value) == ("right", "float")
    assert (image.pixels.planes, image.pixels.channels) == (planes, channels)
    assert again.instruments[0].objectives == [lens]
    with pytest.warns(UserWarning, match="OME-Zarr cannot hold: the planes' times and positions"):
        write(tmp_path / "b.ome.zarr", found)


@pytest.mark.parametrize("ome, compression", [(False, None), (True, "zlib")])
def test_a_stack_written_page_by_page(ome, compression, tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=ome) as file:
        for page in STACK[0, :, 0]:
            file.write(page, compression=compression)
    np.testing.assert_array_equal(read(tmp_path / "a.tif").data, STACK[0, :, 0])
    np.testing.assert_array_equal(
        load(tmp_path / "a.tif", lazy=True).data[1:, 2], STACK[0, 1:, 0, 2]
    )
    np.testing.assert_array_equal(read(f"{tmp_path}/a.tif:2").data, STACK[0, 2, 0])
    for side in 2, 3:
        tifffile.imwrite(tmp_path / "b.tif", np.ones((side, side)), append=True)
    with pytest.raises(jc.InputError, match="several arrays"):
        read(tmp_path / "b.tif")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("description", ["Größe", "ImageJ=1.54\nunit=µm\n"])
def test_text_that_is_not_ascii(description, encoding, tmp_path):
    owner = (33432, "s", 0, "© Müller".encode(encoding), True)
    options = {"description": description.encode(encoding), "extratags": [owner], "metadata": None}
    tifffile.imwrite(tmp_path / "a.tif", STACK[0, 0, 0], resolution=(2, 2), **options)
    for name in "b.tif", "b.ome.tif":
        write(tmp_path / name, read(tmp_path / "a.tif"))
        assert tifffile.TiffFile(tmp_path / name).pages[0].tags[33432].value == "© Müller"
        assert read(tmp_path / name).spacing == pytest.approx(read(tmp_path / "a.tif").spacing)


def test_geotiff_keeps_its_tags_and_declares_no_data(tmp_path):
    data = np.ones((6, 7), "f")
    data[1, 2] = np.finfo("f").min
    items = (
        '<GDALMetadata><Item name="STATISTICS_MEAN">3</Item><Item name="a">b</Item></GDALMetadata>'
    )
    geo = {33550: (30.0, 30.0, 0.0), 33922: (0.0, 0.0, 0.0, 5e5, 4e6, 0.0)}
    tags = [(code, "d", len(value), value, True) for code, value in geo.items()]
    geo |= {34735: (1, 1, 0, 1, 1026, 34737, 4, 0), 34737: "UTM|"}
    tags += [(34735, "H", 8, geo[34735], True), (34737, "s", 0, "UTM|", True)]
    tags += [(42112, "s", 0, items, True), (42113, "s", 0, "-3.40282346638529e+38", True)]
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(data, metadata=None, extratags=tags)
        file.write(~np.eye(6, 7, dtype=bool), photometric="mask", subfiletype=4, metadata=None)
    for lazy in False, True:
        unusable = load(tmp_path / "a.tif", lazy=lazy).unusable()[...]
        np.testing.assert_array_equal(unusable, np.eye(6, 7, dtype=bool) | (data < 0))
    with pytest.warns(UserWarning, match="TIFF cannot hold: the mask"):
        write(tmp_path / "b.tif", read(tmp_path / "a.tif"), dtype="int16")
    page = tifffile.TiffFile(tmp_path / "b.tif").pages[0]
    assert {code: page.tags[code].value for code in geo} == geo
    assert page.tags[42112].value == '<GDALMetadata><Item name="a">b</Item></GDALMetadata>'
    assert page.nodata == page.asarray()[1, 2] == -32768
    with pytest.warns(UserWarning, match="NPY cannot hold: the mark of no-data .*georeferencing"):
        write(tmp_path / "b.npy", read(tmp_path / "a.tif"))


def test_one_mask_holds_for_all_bands(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(np.ones((6, 7, 3), "B"), metadata=None)
        file.write(~np.eye(6, 7, dtype=bool), photometric="mask", subfiletype=4, metadata=None)
    np.testing.assert_array_equal(read(tmp_path / "a.tif").flagged, np.dstack([np.eye(6, 7)] * 3))
