"""ImageJ's description of a hyperstack."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxconv.files.dataset import Dataset
from jaxconv.files.metadata import Channel, number, positive
from jaxconv.files.units import microns, seconds

LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_DRAWN = ("Labels", "LUTs", "ROI", "Overlays", "Properties")
_BINARY = (*_DRAWN, "Info", "Ranges", "Plot")  # Stored in a tag of their own, as UTF-16.


def _units(entries: Mapping[str, Any]) -> dict[str, float | None]:
    """Y and Z are in the unit of X, unless they have their own."""
    keys = {"X": "unit", "Y": "yunit", "Z": "zunit"}
    return {axis: microns(entries.get(key, entries.get("unit"))) for axis, key in keys.items()}


def depth(entries: Mapping[str, Any], default: float | None = None) -> dict[str, float]:
    step = number(entries.get("spacing", default))
    step = positive(step and abs(step), _units(entries)["Z"])
    return {"Z": step} if step else {}


def spacing(entries: Mapping[str, Any], resolution: tuple, axes: str) -> dict[str, float]:
    """ImageJ leaves the spacing out when it is 1."""
    units = _units(entries)
    steps = {a: positive(r and 1 / r, units[a]) for a, r in zip("XY", resolution, strict=True)}
    found = {axis: step for axis, step in steps.items() if step}
    return found | depth(entries, 1 if "Z" in axes else None)


def _channels(entries: Mapping[str, Any], axes: str, shape: tuple) -> tuple[Channel, ...]:
    """Labels belong to planes. They name the channels if each channel's planes share one."""
    labels = np.array(entries.get("Labels", []), ndmin=1)
    planes = [n for axis, n in zip(axes, shape, strict=True) if axis not in "YXS"]
    if "C" not in axes or labels.size not in (np.prod(planes), shape[axes.index("C")]):
        return ()
    labels = labels.reshape(-1, shape[axes.index("C")])
    names = labels[0].tolist()
    numbered = any(re.match(r"c:\d+/\d+", name) for name in names)  # Bio-Formats' own labels.
    if numbered or (labels != labels[:1]).any():
        return ()
    return tuple(Channel(name.partition("\n")[0]) for name in names)


def fields(entries: Mapping[str, Any], axes: str, shape: tuple) -> dict[str, Any]:
    return {
        "channels": _channels(entries, axes, shape),
        "interval": positive(entries.get("finterval"), seconds(entries.get("tunit", "sec"))),
    }


def extras(entries: Mapping[str, Any], named: bool) -> dict[str, tuple[str, ...]]:
    drawn = [key for key in _DRAWN if key in entries and not (key == "Labels" and named)]
    return {f"ImageJ's {', '.join(drawn)}": ("ImageJ TIFF",)} if drawn else {}


def _escaped(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return re.sub(r"[^\0-\x7f]", lambda found: f"\\u{ord(found[0]):04X}", value)


def options(dataset: Dataset, record: str) -> dict[str, Any]:
    """For tifffile: the input's entries, brought up to date and still in the input's units."""
    native, shape = dataset.native["tiff"], dataset.data.shape
    entries = dict(native["imagej"])
    steps = dataset.spacing if dataset.unit == "um" else {}
    found: dict[str, Any] = {"imagej": True}
    if steps and not all(_units(entries)[axis] for axis in steps):
        entries = {k: v for k, v in entries.items() if k not in ("yunit", "zunit")} | {"unit": "um"}
    units: dict[str, Any] = _units(entries)
    if "X" in steps and "Y" in steps:
        found |= {"resolution": [units[a] / steps[a] for a in "XY"], "resolutionunit": 1}
    if "Z" in steps and depth(entries, 1) != {"Z": steps["Z"]}:
        entries["spacing"] = steps["Z"] / units["Z"]
    known = fields(entries, dataset.axes, shape)
    if dataset.interval and dataset.interval != known["interval"]:
        entries |= {"finterval": dataset.interval, "tunit": "sec"}
    names = [channel.name for channel in dataset.channels]
    if any(names) and names != [channel.name for channel in known["channels"]]:
        planes = np.prod(shape[: dataset.axes.index("Y")], dtype=int)
        entries["Labels"] = names * (planes // len(names))
    entries["Info"] = f"{entries.get('Info', '')}\n{record}".strip()
    entries = {k: v if k in _BINARY else _escaped(v) for k, v in entries.items()}
    return found | {"metadata": entries | {"axes": dataset.axes}}
