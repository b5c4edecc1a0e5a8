"""Zarr: a plain array, or the finest level of an OME-Zarr image."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxconv.core.errors import require
from jaxconv.files.dataset import Dataset, Query, check_size
from jaxconv.files.tiff import MICRONS

_LETTERS = {"t": "T", "time": "T", "c": "C", "channel": "C", "s": "S", "z": "Z", "y": "Y", "x": "X"}


def read(query: Query) -> Dataset:
    zarr = require("zarr", "large", "Zarr")
    node = zarr.open(query.path.absolute(), mode="r")
    names: Any = []
    spacing = {}
    if isinstance(node, zarr.Group):
        images = node.attrs.get("ome", node.attrs).get("multiscales")
        if images and query.name is None:
            axes, level = images[0].get("axes", []), images[0]["datasets"][0]
            names = [axis["name"] if isinstance(axis, dict) else axis for axis in axes]
            scale = (level.get("coordinateTransformations") or [{}])[0].get("scale", [])
            for axis, step in zip(axes, scale, strict=False):
                if axis.get("unit") in MICRONS:
                    spacing[axis["name"].upper()] = step * MICRONS[axis["unit"]]
            node = node[level["path"]]
        else:
            node = node[query.pick({name: array.shape for name, array in node.arrays()})]
    attrs: Any = dict(node.attrs)
    names = names or getattr(node.metadata, "dimension_names", None)
    names = names or attrs.get("_ARRAY_DIMENSIONS", [])
    axes = "".join(_LETTERS.get(str(name).lower(), "Q") for name in names)
    if not query.lazy:
        check_size(node.shape)
    spacing = spacing or attrs.get("spacing_um", {})
    return Dataset(node if query.lazy else node[...], axes, spacing, native={"zarr": attrs})


def create(path: Path, dataset: Dataset, dtype: np.dtype, chunks: Any, record: str) -> Any:
    attrs = dataset.native.get("zarr", {}) | {"jaxconv": record}
    if dataset.spacing and dataset.unit == "um":
        attrs["spacing_um"] = dict(dataset.spacing)
    return require("zarr", "large", "Zarr").create_array(
        path.absolute(),
        shape=dataset.data.shape,
        dtype=dtype,
        chunks=chunks,
        attributes=attrs,
        dimension_names=[None if axis == "Q" else axis.lower() for axis in dataset.axes],
    )


def write(path: Path, dataset: Dataset, record: str) -> None:
    create(path, dataset, dataset.data.dtype, "auto", record)[...] = dataset.data
