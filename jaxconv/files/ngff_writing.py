"""Write OME-Zarr: NGFF 0.5, or 0.4 if the input was no newer."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxconv.core.errors import InputError, require
from jaxconv.files import description
from jaxconv.files.dataset import UNKNOWN, Dataset, is_no_data, planes_first
from jaxconv.files.metadata import Channel
from jaxconv.files.ngff import Axis

_COARSEST = 512  # Levels are added until rows and columns are no longer than this.
_CHUNK = 1024  # Rows and columns in a chunk, unless tiles set it.
_CHUNK_SAMPLES = 2**20  # Small planes share a chunk, up to this, so that there are few files.
_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_COLOURS = {"rgb": ["FF0000", "00FF00", "0000FF"], "cmyk": ["00FFFF", "FF00FF", "FFFF00"]}


def _names(dataset: Dataset) -> str:
    """NGFF's name for each axis. It has one axis for channels, colours or anything else."""
    axes = dataset.axes
    names = "".join("z" if a in UNKNOWN else a.lower() if a in "TZYX" else "c" for a in axes)
    for spare in "tc":  # Further unlabelled axes, from the outermost.
        if names.count("z") > 1 and spare not in names:
            place = next(i for i in planes_first(axes) if names[i] == "z" and axes[i] != "Z")
            names = names[:place] + spare + names[place + 1 :]
    if len(set(names)) < len(names) or not set("yx") <= set(names):
        raise InputError(
            f"OME-Zarr cannot hold the axes {axes}: it has rows, columns, and at most one axis "
            "each of time, channel and depth. Relabel them with --axes, or write a .npy file."
        )
    return names


def order(dataset: Dataset) -> list[int]:
    names = _names(dataset)
    return [names.index(name) for name in _TYPES if name in names]


def _axis(dataset: Dataset, letter: str, name: str) -> Axis:
    """As the input had it, unless the dataset now says otherwise."""
    entry = {"name": name, "type": _TYPES[name]}
    old = dataset.native.get("ngff", {}).get("axes", {}).get(letter)
    if name == "c":
        return Axis(entry)
    spacing = dataset.spacing if dataset.unit == "um" else {}
    step = dataset.interval if name == "t" else spacing.get(name.upper())
    start = dataset.origin.get(name.upper(), 0.0)
    old_step, old_start = old.measured(letter) if old else (None, None)
    if old and old_step == step and (name == "t" or (old_start or 0.0) == start):
        return old._replace(entry=entry | {k: v for k, v in old.entry.items() if k == "unit"})
    if not step:
        return Axis(entry)
    return Axis(entry | {"unit": "second" if name == "t" else "micrometer"}, step, start)


def _level(number: int, axes: list[Axis]) -> dict[str, Any]:
    """A coarse sample lies at the middle of those that it averages."""
    factors = [2**number if axis.entry["name"] in "yx" else 1 for axis in axes]
    pairs = list(zip(axes, factors, strict=True))
    scale = [float(axis.scale * factor) for axis, factor in pairs]
    shift = [float(axis.shift + axis.scale * (factor - 1) / 2) for axis, factor in pairs]
    transforms = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]
    return {"path": str(number), "coordinateTransformations": transforms}


def _boxes(array: Any) -> Iterator[tuple[slice, ...]]:
    lines = [
        [slice(i, min(i + m, n)) for i in range(0, n, m)]
        for n, m in zip(array.shape, array.chunks, strict=True)
    ]
    return itertools.product(*lines)


def _halve(fine: Any, coarse: Any, no_data: float | None) -> None:
    for box in _boxes(coarse):
        block = fine[(*box[:-2], *(slice(2 * part.start, 2 * part.stop) for part in box[-2:]))]
        block = block.reshape(*block.shape[:-2], -1, 2, block.shape[-1] // 2, 2)
        mean = block.mean((-3, -1))
        mean = mean if block.dtype.kind in "fc" else np.rint(mean)
        if no_data is not None:
            mean[is_no_data(block, no_data).any((-3, -1))] = no_data
        coarse[box] = mean.astype(block.dtype)


def _omero(dataset: Dataset, names: str, coarsest: Any) -> dict[str, Any]:
    """How viewers show each channel. The contrast is the input's, or that of a middle plane."""
    old = dataset.native.get("ngff", {}).get("omero", {})
    count = coarsest.shape[names.index("c")] if "c" in names else 1
    colours, shown = _COLOURS.get(dataset.color or "", []), []
    for c in range(count):
        channel = dataset.channels[c] if len(dataset.channels) == count else Channel()
        entry = dict(old["channels"][c]) if len(old.get("channels", [])) == count else {}
        middle = zip(names[:-2], coarsest.shape, strict=False)
        plane = np.real(coarsest[tuple(c if name == "c" else n // 2 for name, n in middle)])
        values = plane[np.isfinite(plane)].astype(float)
        low, high = (values.min(), values.max()) if values.size else (0.0, 1.0)
        entry.setdefault("window", {"min": low, "max": high, "start": low, "end": high})
        entry["color"] = channel.color or (colours[c:] or [entry.get("color", "FFFFFF")])[0]
        shown.append({"active": True, "label": str(c)} | entry)
        if channel.name:
            shown[-1]["label"] = channel.name
    return old | {"channels": shown}


def _chunks(shape: Sequence[int], names: str) -> tuple[int, ...]:
    plane = [min(n, _CHUNK) for n in shape[-2:]]
    depth = max(1, _CHUNK_SAMPLES // math.prod(plane))
    outer = [
        min(n, depth) if name == "z" else 1 for name, n in zip(names, shape[:-2], strict=False)
    ]
    return (*outer, *plane)


@contextlib.contextmanager
def create(path: Path, dataset: Dataset, chunks: Any, record: str) -> Iterator[Any]:
    """Yield the finest level. The others are made from it once it is filled."""
    zarr = require("zarr", "large", "Zarr")
    names, old = _names(dataset), dataset.native.get("ngff")
    legacy = old is not None and str(old["version"] or "0.4") < "0.5"
    group = zarr.open_group(path.absolute(), mode="w", zarr_format=2 if legacy else 3)
    options: dict[str, Any] = {"dtype": dataset.data.dtype, "fill_value": dataset.no_data or 0}
    if legacy:
        options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    else:
        options["dimension_names"] = list(names)
    shape = dataset.data.shape
    levels = [
        group.create_array("0", shape=shape, chunks=chunks or _chunks(shape, names), **options)
    ]
    yield levels[0]
    least = old["levels"] if old else 1
    while min(shape[-2:]) > 1 and (max(shape[-2:]) > _COARSEST or len(levels) < least):
        shape = (*shape[:-2], shape[-2] // 2, shape[-1] // 2)
        name = str(len(levels))
        levels.append(
            group.create_array(name, shape=shape, chunks=_chunks(shape, names), **options)
        )
        _halve(levels[-2], levels[-1], dataset.no_data)
    axes = [_axis(dataset, *pair) for pair in zip(dataset.axes, names, strict=True)]
    image = {
        "name": dataset.native.get("title") or path.name.partition(".")[0],
        "type": "mean",
        "axes": [axis.entry for axis in axes],
        "datasets": [_level(number, axes) for number in range(len(levels))],
    }
    metadata = {
        "multiscales": [image | {"version": "0.4"} if legacy else image],
        "omero": _omero(dataset, names, levels[-1]),
    }
    ours = {"jaxconv": record, description.KEY: description.describe(dataset)}
    group.attrs.update((metadata if legacy else {"ome": {"version": "0.5", **metadata}}) | ours)
