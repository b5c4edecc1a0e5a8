"""Write a plain, ImageJ or OME TIFF: of the input's kind, or the one that holds its metadata."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.files import description, palette
from jaxconv.files.dataset import Dataset, Layout, planes_first
from jaxconv.files.metadata import Optics
from jaxconv.files.raw import RawArray, RawOutput, filling
from jaxconv.files.tiff import imagej, ome_writing, tags
from jaxconv.files.tiff.reading import RESOLUTION_UNITS

_CLASSIC_BYTES = 2**32 - 2**25  # More pixels than this need BigTIFF's 64-bit offsets.
_FINEST = 2**32 - 1  # The largest resolution that the tag can hold.


def _kind(path: Path, dataset: Dataset) -> str:
    native, axes = dataset.native.get("tiff", {}), dataset.axes
    named = ".ome." in path.name.lower()
    if not {"Y", "X"} <= set(axes):
        if named:
            raise InputError(f"OME-TIFF cannot hold the axes {axes}. Write a .npy or .csv file.")
        return "TIFF"
    if "imagej" in native and not named and _fits_imagej(dataset):
        return "ImageJ TIFF"
    described = dataset.channels or dataset.interval or dataset.optics != Optics()
    suits_ome = described and dataset.unit == "um" and re.fullmatch("[TZC]*YXS?", axes)
    return "OME-TIFF" if named or "ome" in native or "imagej" in native or suits_ome else "TIFF"


def layout(path: Path, dataset: Dataset) -> Layout:
    dataset = dataset if "tiff" in dataset.native else dataset.with_colour_guess()
    kind, axes = _kind(path, dataset), dataset.axes
    turned = (kind == "OME-TIFF" or "mat" in dataset.native) and not axes.endswith("SYX")
    return Layout(kind, dataset, planes_first(axes) if turned else None)


def _fits_imagej(dataset: Dataset) -> bool:
    axes = dataset.axes
    ordered = axes == "".join(axis for axis in "TZCYXS" if axis in axes)
    return ordered and dataset.data.dtype.char in ("B" if "S" in axes else "BHhf")


def _samples(dataset: Dataset) -> dict[str, Any]:
    """How the samples of a pixel are to be understood."""
    native, axes = dataset.native.get("tiff", {}), dataset.axes
    grey = "miniswhite" if dataset.native.get("white_is_zero") else "minisblack"
    if not axes.endswith(("YXS", "SYX")):
        table = native.get("colormap")
        fits = table is not None and table.shape[1] == 256**dataset.data.dtype.itemsize
        if fits and dataset.data.dtype.kind == "u":
            return {"photometric": "palette", "colormap": table}
        return {"photometric": grey}
    name, colours = {"rgb": ("rgb", 3), "cmyk": ("separated", 4)}.get(
        dataset.color or "", (grey, 1)
    )
    extra = dataset.data.shape[axes.index("S")] - colours
    kinds = [2 if dataset.alpha and i == extra - 1 else 0 for i in range(extra)]
    return {
        "photometric": name,
        "planarconfig": "contig" if axes[-1] == "S" else "separate",
        "extrasamples": native.get("extrasamples") or kinds or None,
    }


def _resolution(dataset: Dataset) -> dict[str, Any]:
    """In the input's unit, if it had one."""
    resolution, unit = dataset.native.get("tiff", {}).get("resolution", (None, None))
    if dataset.unit == "um" and "X" in dataset.spacing and "Y" in dataset.spacing:
        unit = unit if unit in RESOLUTION_UNITS else 3
        resolution = [RESOLUTION_UNITS[unit] / dataset.spacing[axis] for axis in "XY"]
    usable = resolution and max(resolution) < _FINEST
    return {"resolution": resolution, "resolutionunit": unit} if usable else {}


def _options(path: Path, dataset: Dataset, record: str) -> dict[str, Any]:
    if len(dataset.axes) < 2:
        raise InputError("TIFF cannot hold a 1-D signal. Write a .csv or .npy file.")
    native, kind = dataset.native.get("tiff", {}), _kind(path, dataset)
    extra = list(native.get("tags", []))
    if dataset.no_data is not None:
        extra.append((tags.NO_DATA, "s", 0, f"{dataset.no_data:.17g}", True))
    options = _samples(dataset) | _resolution(dataset)
    options |= {"iccprofile": dataset.profile, "extratags": extra, "ome": False}
    if kind == "ImageJ TIFF":
        return options | imagej.options(dataset, record)
    size = math.prod(dataset.data.shape) * dataset.data.dtype.itemsize
    options["bigtiff"] = size > _CLASSIC_BYTES
    if kind == "OME-TIFF":
        xml = ome_writing.document(dataset, dataset.data.dtype, record)
        return options | {"description": xml, "metadata": None}
    entries = native.get("shaped", {}) | {"axes": dataset.axes, "jaxconv": record}
    if dataset.unit == "um" and "Z" in dataset.spacing:
        entries |= {"spacing": dataset.spacing["Z"], "unit": "um", "zunit": "um"}
    if told := description.describe(dataset, dataset.axes):
        entries[description.KEY] = told
    return options | {"metadata": entries}


def write(path: Path, dataset: Dataset, record: str) -> None:
    import tifffile

    if dataset.axes.endswith("YXS") and (found := palette.indexed(dataset)):
        indices, table = found
        colormap = np.pad(257 * table.T.astype("H"), [(0, 0), (0, 256 - len(table))])
        native = {**dataset.native, "tiff": dataset.native.get("tiff", {}) | {"colormap": colormap}}
        if _kind(path, dataset) == "TIFF":  # Elsewhere the indices would pass for measurements.
            dataset = dataclasses.replace(
                dataset, data=indices, axes=dataset.axes[:-1], color=None, native=native
            )
    tifffile.imwrite(path, dataset.data, **_options(path, dataset, record))


@contextlib.contextmanager
def create(path: Path, dataset: Dataset, chunks: tuple, record: str) -> Iterator[RawOutput]:
    import tifffile

    shape, dtype = dataset.data.shape, dataset.data.dtype
    options = _options(path, dataset, record)
    place: Any = tifffile.imwrite(path, shape=shape, dtype=dtype, returnoffset=True, **options)
    with filling(RawArray(path.absolute(), place[0], shape, dtype)) as output:
        yield output
