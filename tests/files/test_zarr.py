import base64

import numpy as np
import pytest
import tifffile
import zarr

import jaxconv as jc
from jaxconv.files import Channel, Dataset, read, write

DATA = np.arange(2 * 2 * 3 * 6 * 8, dtype="H").reshape(2, 2, 3, 6, 8)
AXES = [
    {"name": "frame", "type": "time", "unit": "millisecond"},
    {"name": "stain", "type": "channel"},
    *({"name": name, "type": "space", "unit": "nanometer"} for name in ("depth", "row", "column")),
]
OWN = [
    {"type": "scale", "scale": [1, 1, 4, 1, 1]},
    {"type": "translation", "translation": [0, 0, 0, 0, 10]},
]
SHARED = {"type": "scale", "scale": [50, 1, 100, 100, 100]}


def image(path, version, shared=SHARED):
    group = zarr.open_group(path, mode="w", zarr_format=2 if version == "0.4" else 3)
    group.create_array("s0", data=DATA)
    entry = {"axes": AXES, "datasets": [{"path": "s0", "coordinateTransformations": OWN}]}
    if version == "0.6":
        unitless = [{"name": axis["name"], "type": axis["type"]} for axis in AXES]
        own = {"type": "sequence", "transformations": OWN, "output": {"name": "intrinsic"}}
        shared = shared | {"input": {"name": "intrinsic"}, "output": {"name": "stage"}}
        entry = {
            "coordinateSystems": [
                {"name": "stage", "axes": AXES},
                {"name": "intrinsic", "axes": unitless},
            ],
            "datasets": [{"path": "s0", "coordinateTransformations": [own]}],
        }
    metadata = {
        "multiscales": [entry | {"coordinateTransformations": [shared], "name": path.name}],
        "omero": {"channels": [{"label": "DAPI", "color": "0000FF"}, {"label": "GFP"}]},
    }
    group.attrs.update(metadata if version == "0.4" else {"ome": metadata | {"version": version}})


@pytest.mark.parametrize("version", ["0.4", "0.5", "0.6"])
def test_ngff_transforms_types_and_units(version, tmp_path):
    image(tmp_path / "a.zarr", version)
    write(tmp_path / "b.zarr", read(tmp_path / "a.zarr"))
    for found in map(read, [tmp_path / "a.zarr", tmp_path / "b.zarr"]):
        np.testing.assert_array_equal(found.data, DATA)
        assert found.axes == "TCZYX" and found.interval == pytest.approx(0.05)
        assert found.spacing == pytest.approx({"Z": 0.4, "Y": 0.1, "X": 0.1})
        assert found.origin == {"X": 1.0}
        assert found.channels == (Channel("DAPI", color="0000FF"), Channel("GFP"))
    assert (tmp_path / "b.zarr" / ".zattrs").exists() == (version == "0.4")


def test_a_rotation_is_named_as_lost(tmp_path):
    image(tmp_path / "a.zarr", "0.6", {"type": "rotation", "rotation": np.eye(5)[::-1].tolist()})
    with pytest.warns(UserWarning, match="transforms that turn"):
        write(tmp_path / "b.zarr", read(tmp_path / "a.zarr"))


def test_output_is_a_pyramid_in_ngffs_order(tmp_path, rng):
    data = rng.random((3, 2, 7, 1030))
    channels = Channel("DAPI"), Channel("GFP")
    spacing = {"Z": 2.0, "Y": 0.5, "X": 0.5}
    write(
        tmp_path / "a.ome.zarr", Dataset(data, "ZCYX", spacing, channels=channels, origin={"X": 8})
    )
    group = zarr.open_group(tmp_path / "a.ome.zarr")
    (entry,), omero = group.attrs["ome"]["multiscales"], group.attrs["ome"]["omero"]
    assert [axis["name"] for axis in entry["axes"]] == list(group["0"].metadata.dimension_names)
    assert [axis["type"] for axis in entry["axes"]] == ["channel", "space", "space", "space"]
    assert [channel["label"] for channel in omero["channels"]] == ["DAPI", "GFP"]
    assert entry["datasets"][2]["coordinateTransformations"] == [
        {"type": "scale", "scale": [1, 2, 2, 2]},
        {"type": "translation", "translation": [0, 0, 0.75, 8.75]},
    ]
    np.testing.assert_array_equal(group["0"][...], data.swapaxes(0, 1))
    assert group["2"][1, 2, 0, 5] == pytest.approx(data[2, 1, :4, 20:24].mean())
    assert read(f"{tmp_path}/a.ome.zarr:1").spacing["X"] == 1
    write(tmp_path / "a.ome.zarr", data[0, 0], force=True)
    with pytest.raises(jc.InputError, match="OME-Zarr cannot hold the axes X"):
        write(tmp_path / "b.ome.zarr", np.ones(4))


def test_bioformats2raws_layout(tmp_path):
    root = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    root.attrs["bioformats2raw.layout"] = 3
    root.create_group("OME")
    xml = tifffile.OmeXml()
    for wavelength in 461, 510:
        channel = {"Name": ["a", "b"], "EmissionWavelength": [wavelength, 600]}
        xml.addimage("H", DATA.shape, (12, 1, 1, 6, 8, 1), axes="TCZYX", Channel=channel)
    (tmp_path / "a.zarr" / "OME" / "METADATA.ome.xml").write_text(xml.tostring())
    image(tmp_path / "a.zarr" / "0", "0.4")
    assert read(tmp_path / "a.zarr").channels[0].emission == pytest.approx(0.461)
    image(tmp_path / "a.zarr" / "1", "0.4")
    with pytest.raises(jc.InputError, match="several arrays.*a.zarr:0"):
        read(tmp_path / "a.zarr")
    for location in f"{tmp_path}/a.zarr:1", tmp_path / "a.zarr" / "1":
        assert read(location).channels[0].emission == pytest.approx(0.51)


@pytest.mark.parametrize(
    "options, no_data",
    [
        ({}, None),
        ({"fill_value": -9999}, -9999),
        ({"attributes": {"missing_value": 0}}, 0),
        ({"attributes": {"_FillValue": base64.b64encode(np.float64(-1)).decode()}}, -1),
    ],
)
def test_declared_no_data(options, no_data, tmp_path):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w")
    group.create_array("height", data=np.eye(5), dimension_names=["lat", "lon"], **options)
    group.create_array("lat", data=np.arange(5), dimension_names=["lat"])
    found = read(tmp_path / "a.zarr")
    assert (found.axes, found.no_data) == ("YX", no_data)
