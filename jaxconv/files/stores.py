"""Zarr: a plain array, or the finest level of an OME-Zarr image."""

import base64
import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxconv.core.errors import require
from jaxconv.files import description, ngff, ngff_writing
from jaxconv.files.dataset import Dataset, Layout, Query

_NO_DATA = ("_FillValue", "missing_value", "nodata", "no_data")
_DIMENSIONS = "_ARRAY_DIMENSIONS"  # Where xarray names the axes in Zarr's format 2.
_OURS = ("jaxconv", "spacing_um", description.KEY, _DIMENSIONS)


def _dimensions(array: Any) -> list[Any]:
    named = getattr(array.metadata, "dimension_names", None)
    return list(named or array.attrs.get(_DIMENSIONS, []))


def _no_data(array: Any) -> float | None:
    """Zarr's own fill value is 0 unless it was set, so only another value declares anything."""
    declared = [array.attrs[key] for key in _NO_DATA if key in array.attrs]
    if array.dtype.kind in "iuf" and array.fill_value:
        declared.append(array.fill_value)
    for value in declared:
        with contextlib.suppress(TypeError, ValueError):
            return _decoded(value)
    return None


def _decoded(value: Any) -> float:
    """In Zarr's format 3, xarray writes a float's bytes in base 64."""
    if isinstance(value, str) and value.endswith("="):
        return float(np.frombuffer(base64.b64decode(value), "<f8")[0])
    return float(value)


def _plain(array: Any, siblings: int) -> Dataset:
    attrs = dict(array.attrs)
    axes = "".join(ngff.LETTERS.get(str(name).lower(), "Q") for name in _dimensions(array))
    if axes and not set(axes) & set("XY"):
        axes = axes[:-2] + "YX"[-len(axes) :] if axes.endswith("QQ"[: len(axes)]) else axes
    extras: dict[str, tuple[str, ...]] = {"the input's other arrays": ()} if siblings else {}
    if set(attrs) - {*_OURS, *_NO_DATA}:
        extras["the array's attributes"] = ("Zarr",)
    native = {"zarr": attrs, "extras": extras}
    dataset = Dataset(
        array, axes, attrs.get("spacing_um", {}), native=native, no_data=_no_data(array)
    )
    return description.completed(dataset, attrs.get(description.KEY))


def read(query: Query) -> Dataset:
    with warnings.catch_warnings():  # Other files may lie in a store, such as OME's XML.
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        return _read(query)


def _read(query: Query) -> Dataset:
    zarr = require("zarr", "large", "Zarr")
    node = zarr.open(query.path, mode="r")
    if not isinstance(node, zarr.Group):
        return _plain(node, 0)
    if image := ngff.read(node, query):
        fill = _no_data(image.data)  # A positive one is a slide's white background.
        return dataclasses.replace(image, no_data=fill) if fill and fill < 0 else image
    members = dict(sorted(node.members(max_depth=None)))
    arrays = {name: array for name, array in members.items() if isinstance(array, zarr.Array)}
    # xarray stores an axis's coordinates as an array of that axis's name.
    shapes = {
        name: array.shape
        for name, array in arrays.items()
        if name == query.name or (array.shape and _dimensions(array) != [name])
    }
    return _plain(arrays[query.pick(shapes)], len(arrays) - 1)


def _is_ome(path: Path, dataset: Dataset) -> bool:
    return path.name.lower().endswith(".ome.zarr") or "ngff" in dataset.native


def layout(path: Path, dataset: Dataset) -> Layout:
    if not _is_ome(path, dataset):
        return Layout("Zarr", dataset)
    dataset = dataset.with_colour_guess()
    return Layout("OME-Zarr", dataset, ngff_writing.order(dataset))


@contextlib.contextmanager
def create(path: Path, dataset: Dataset, chunks: Any, record: str) -> Iterator[Any]:
    """Each chunk is a file of its own, so workers that keep to their chunks share none."""
    zarr = require("zarr", "large", "Zarr")
    if _is_ome(path, dataset):
        with ngff_writing.create(path, dataset, chunks, record) as array:
            yield array
        return
    attrs = {k: v for k, v in dataset.native.get("zarr", {}).items() if k not in _OURS}
    attrs["jaxconv"] = record
    if dataset.spacing and dataset.unit == "um":
        attrs["spacing_um"] = {axis: float(step) for axis, step in dataset.spacing.items()}
    if told := description.describe(dataset):
        attrs[description.KEY] = told
    yield zarr.create_array(
        path.absolute(),
        shape=dataset.data.shape,
        dtype=dataset.data.dtype,
        chunks=chunks or "auto",
        fill_value=dataset.no_data,
        attributes=attrs,
        dimension_names=[None if axis == "Q" else axis.lower() for axis in dataset.axes],
    )


def write(path: Path, dataset: Dataset, record: str) -> None:
    with create(path, dataset, None, record) as array:
        array[...] = dataset.data
