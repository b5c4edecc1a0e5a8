"""OME-XML: what it declares about one image."""

from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from jaxconv.files.metadata import Channel, Optics, immersion_index, modality, number, positive
from jaxconv.files.units import microns, seconds

# For each field of a Channel: the attribute, and the unit that the schema assumes for it.
LENGTHS = {
    "emission": ("EmissionWavelength", "nm"),
    "excitation": ("ExcitationWavelength", "nm"),
    "pinhole_diameter": ("PinholeSize", "µm"),
}
_SAME_MEDIUM = 0.04  # Oils range from 1.50 to 1.53. Glycerol, at 1.47, is another medium.
_NOTHING = Element("nothing")


def first(element: Element, *path: str) -> Element:
    found = element.find("/".join("{*}" + name for name in path))
    return _NOTHING if found is None else found


def parse(xml: str | bytes, index: int) -> tuple[Element, Element]:
    """The document and one of its images."""
    root = ElementTree.fromstring(xml)
    return root, root.findall("{*}Image")[index]


def _length(element: Element, key: str, unit: str) -> float | None:
    return positive(element.get(key), microns(element.get(key + "Unit", unit)))


def channel(element: Element) -> Channel:
    rgba = number(element.get("Color"))
    return Channel(
        element.get("Name") or element.get("Fluor", ""),
        color=None if rgba is None else f"{int(rgba) % 2**32 >> 8:06X}",
        **{field: _length(element, *attribute) for field, attribute in LENGTHS.items()},
    )


def _optics(root: Element, image: Element) -> Optics:
    settings = first(image, "ObjectiveSettings")
    objectives = root.findall("{*}Instrument/{*}Objective")
    used = [lens for lens in objectives if lens.get("ID") == settings.get("ID")] or objectives
    lens = used[0] if len(used) == 1 else _NOTHING
    stated, nominal = positive(settings.get("RefractiveIndex")), lens.get("Immersion")
    index = immersion_index(nominal)
    # Most programs store the immersion's index there. One that cannot be is the sample's.
    is_immersion = stated and (index is None or abs(stated - index) < _SAME_MEDIUM)
    modes = [element.get("AcquisitionMode") for element in image.iterfind("{*}Pixels/{*}Channel")]
    return Optics(
        na=positive(lens.get("LensNA")),
        index=stated if is_immersion else index,
        sample_index=None if is_immersion else stated,
        magnification=positive(lens.get("NominalMagnification")),
        modality=modality(*modes),
    )


def _origin(plane: Element) -> dict[str, float]:
    units = {axis: microns(plane.get(f"Position{axis}Unit")) for axis in "XYZ"}
    places = {axis: number(plane.get(f"Position{axis}")) for axis in "XYZ"}
    return {a: x * unit for a, x in places.items() if x is not None and (unit := units[a])}


def fields(root: Element, image: Element) -> dict[str, Any]:
    """Those of a Dataset."""
    pixels = first(image, "Pixels")
    steps = {axis: _length(pixels, f"PhysicalSize{axis}", "µm") for axis in "XYZ"}
    channels = tuple(map(channel, pixels.findall("{*}Channel")))
    unit = seconds(pixels.get("TimeIncrementUnit", "s"))
    return {
        "spacing": {axis: step for axis, step in steps.items() if step},
        "channels": channels if set(channels) - {Channel()} else (),
        "optics": _optics(root, image),
        "interval": positive(pixels.get("TimeIncrement"), unit),
        "origin": _origin(first(pixels, "Plane")),
    }


def attributes(image: Element) -> dict[str, Any]:
    """The image's attributes as the file spells them, for `Dataset.native`."""
    pixels = first(image, "Pixels")
    channels = pixels.findall("{*}Channel")
    keys = {key for element in channels for key in element.attrib}
    listed = {key: [element.get(key) for element in channels] for key in sorted(keys)}
    return {**pixels.attrib, "Name": image.get("Name", ""), "Channel": listed}


def extras(root: Element, image: Element) -> dict[str, tuple[str, ...]]:
    topics = {
        "the planes' times and positions": first(image, "Pixels", "Plane"),
        "OME's annotations": first(root, "StructuredAnnotations", "*"),
        "OME's regions": first(root, "ROI"),
    }
    return {words: ("OME-TIFF",) for words, element in topics.items() if element is not _NOTHING}
