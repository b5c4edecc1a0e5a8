"""Leica's LIF, through liffile. Each series of a project is a scene."""

import functools
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from jaxconv.core.errors import InputError, require
from jaxconv.files.dataset import Dataset, Query
from jaxconv.files.metadata import Channel, Optics, Recording, immersion_index, number, positive
from jaxconv.files.units import microns, seconds
from jaxconv.files.windows import Box, OnDemand, gather

_LETTERS = {"λ": "E", "Λ": "F", "M": "R", "N": "N", "Q": "B"}  # R is OME's letter for tiles.
_DIMENSIONS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_DESCRIPTION = "Data/Image/ImageDescription/"
_SETTING = "Data/Image/Attachment/"
_CONFOCAL = "ATLConfocalSettingDefinition"
_COLOURS = {"Red": "FF0000", "Green": "00FF00", "Blue": "0000FF", "Gray": "FFFFFF"}
_COLOURS |= {"Cyan": "00FFFF", "Magenta": "FF00FF", "Yellow": "FFFF00"}


def _open(path: Path) -> Any:
    return require("liffile", "microscopes", "LIF").LifFile(path)


def _read_box(path: Path, place: int, box: Box) -> np.ndarray:
    with _open(path) as file:
        image = file.images[place]
        outer = image.dims[: max(0, len(image.dims) - 2 - ("S" in image.dims))]

        def window(index: tuple[int, ...]) -> np.ndarray:
            return image.frame(**dict(zip(outer, index, strict=True)))[box[len(outer) :]]

        return gather(window, box, len(outer), image.dtype)


def _steps(element: Element) -> dict[str, float]:
    """In µm or seconds. An axis's length runs from its first sample to its last."""
    steps = {}
    for axis in element.iterfind(_DESCRIPTION + "Dimensions/DimensionDescription"):
        letter, count = _DIMENSIONS.get(axis.get("DimID", "")), int(axis.get("NumberOfElements", 1))
        size = (seconds if letter == "T" else microns)(axis.get("Unit"))
        length = positive(abs(number(axis.get("Length")) or 0), size)
        if letter and length and count > 1:
            steps[letter] = length / (count - 1)
    return steps


def _detected(setting: Element, main: Element) -> list[dict[str, Any]]:
    """For each active detector: its band's middle, and the longest laser line short of its band."""
    bands = main.findall("Spectro/MultiBand") + setting.findall("Spectro/MultiBand")
    by_detector = {band.get("Channel"): band for band in bands}
    lasers = setting.iterfind("AotfList/Aotf/LaserLineSetting")
    lines = [number(k.get("LaserLine")) or 0 for k in lasers if positive(k.get("IntensityDev"))]
    found = []
    for detector in setting.iterfind("DetectorList/Detector[@IsActive='1']"):
        band = by_detector.get(detector.get("Channel"), Element("none"))
        low, high = (positive(band.get(end)) or 0 for end in ("LeftWorld", "RightWorld"))
        found.append(
            {
                "name": (band.get("DyeName") or detector.get("DyeName", "")).removeprefix("Leica/"),
                "emission": positive((low + high) / 2, 1e-3),
                "excitation": positive(max((k for k in lines if k <= low), default=0), 1e-3),
                "pinhole": positive(setting.get("PinholeAiry") or main.get("PinholeAiry")),
                "pinhole_diameter": positive(setting.get("Pinhole") or main.get("Pinhole"), 1e6),
            }
        )
    return found


def _channels(element: Element, main: Element, count: int) -> tuple[Channel, ...]:
    listed = element.findall(_DESCRIPTION + "Channels/ChannelDescription")
    if len(listed) != count:
        return ()
    passes = element.findall(
        f"{_SETTING}LDM_Block_Sequential/LDM_Block_Sequential_List/{_CONFOCAL}"
    )
    detected = [entry for setting in passes for entry in _detected(setting, main)]
    detected = detected if len(detected) == count else _detected(main, main)
    if len(detected) != count:
        cameras = main.iterfind("WideFieldChannelConfigurator/WideFieldChannelInfo")
        detected = [
            {
                "name": camera.get("UserDefName") or camera.get("FluoCubeName", ""),
                "emission": positive(camera.get("EmissionWavelength"), 1e-3),
            }
            for camera in cameras
        ]
    channels = []
    for entry, known in zip(
        listed, detected if len(detected) == count else [{}] * count, strict=True
    ):
        table = entry.get("LUTName", "")
        fields: dict[str, Any] = known | {"name": known.get("name") or table}
        channels.append(Channel(**fields, color=_COLOURS.get(table)))
    return tuple(channels)


def _optics(element: Element, main: Element) -> Optics:
    """LAS AF's older files list their settings as records."""
    records = {
        record.get("Attribute", ""): record.get("Variant")
        for record in element.iterfind(_SETTING + "HardwareSetting/FilterSetting/*")
    }
    get = (records | main.attrib).get
    kinds = {_CONFOCAL: "confocal", "ATLCameraSettingDefinition": "widefield"}
    return Optics(
        na=positive(get("NumericalAperture")),
        index=positive(get("RefractionIndex")) or immersion_index(get("Immersion")),
        sample_index=positive(get("MountingMediumRefractionIndex")),
        magnification=positive(get("Magnification")),
        modality=kinds.get(main.tag),
    )


def read(query: Query) -> Dataset:
    with _open(query.path) as file:
        images = {
            str(place): image
            for place, image in enumerate(file.images)
            if not image.is_flim and image.shape
        }
        titles = {key: image.path for key, image in images.items()}
        key = query.pick({key: image.shape for key, image in images.items()}, titles)
        image, element = images[key], images[key].xml_element
        block = file.memory_blocks.get(element.find("Memory").get("MemoryBlockID"))
        if block is None or block.offset + block.size > query.path.stat().st_size:
            raise InputError("It is truncated. Copy or export it again.")
        axes = "".join(_LETTERS.get(name, name[0]) for name in image.dims)
        data = OnDemand(
            functools.partial(_read_box, query.path, int(key)), image.shape, image.dtype
        )
    settings = element.findall(_SETTING + _CONFOCAL) + element.findall(
        _SETTING + "ATLCameraSettingDefinition"
    )
    main, steps = (settings or [Element("none")])[0], _steps(element)
    depths = element.iterfind(_DESCRIPTION + "Channels/ChannelDescription")
    bits = max(int(channel.attrib["Resolution"]) for channel in depths)
    return Dataset(
        data,
        axes,
        {axis: step for axis, step in steps.items() if axis != "T"},
        color="rgb" if image.sizes.get("S") == 3 else None,
        native={"title": image.name, "extras": {"Leica's other settings": ()}},
        channels=_channels(element, main, image.sizes.get("C", 1)),
        optics=_optics(element, main),
        recording=Recording(bits=bits if data.dtype.kind == "u" else None),
        interval=steps.get("T"),
    )
