"""TIFF, with ImageJ's and OME's axes and pixel sizes."""

import contextlib
import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxconv.core.errors import InputError, require
from jaxconv.files.dataset import Dataset, Query, check_size
from jaxconv.files.raw import RawArray

MICRONS = {
    **dict.fromkeys(["um", "µm", "μm", "\\u00B5m", "micron", "microns", "micrometer"], 1.0),
    **{"nm": 1e-3, "nanometer": 1e-3, "mm": 1e3, "millimeter": 1e3, "cm": 1e4, "m": 1e6},
    "inch": 25400.0,
}
_KEPT_TAGS = (269, 271, 272, 274, 315, 700, 33432)  # Names, orientation, XMP and copyright.
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_OME_PIXELS = ("PhysicalSize", "TimeIncrement")
_OME_CHANNEL = ("Name", "Color", "Fluor", "Emission", "Excitation", "PinholeSize")


@dataclasses.dataclass(frozen=True)
class _Segments:
    """Windows of a compressed or scattered series, decoded a strip or tile at a time."""

    path: Path
    series: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: tuple) -> np.ndarray:
        import tifffile

        zarr = require("zarr", "large", "Reading a compressed TIFF in tiles")
        with tifffile.imread(self.path, series=self.series, level=0, aszarr=True) as store:
            return zarr.open(store, mode="r")[index]


@contextlib.contextmanager
def _strict() -> Iterator[None]:
    """tifffile logs a damaged file and goes on with the pages that it has. Refuse it."""
    damage = []

    def note(entry: logging.LogRecord) -> bool:
        text = entry.getMessage()
        lost = (
            "page offset",
            "corrupt",
            "missing",
            "failed to read",
            "failed to reshape",
            "not match",
        )
        if any(word in text for word in lost):
            damage.append(text.rpartition("> ")[2])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if damage:
        raise InputError(f"It is truncated or damaged ({damage[0]}). Copy or export it again.")


def _ome(xml: str, series: int) -> dict[str, Any]:
    image = ElementTree.fromstring(xml).findall("{*}Image")[series]
    pixels = image.findall("{*}Pixels")[0]
    found: dict[str, Any] = {k: v for k, v in pixels.items() if k.startswith(_OME_PIXELS)}
    found["Name"] = image.get("Name", "")
    for key in ("AcquisitionDate", "Description"):
        if text := image.findtext("{*}" + key):
            found[key] = text
    channels = [channel.attrib for channel in pixels.findall("{*}Channel")]
    shared = [
        k
        for k in (channels or [{}])[0]
        if k.startswith(_OME_CHANNEL) and all(k in c for c in channels)
    ]
    return found | {"Channel": {key: [c[key] for c in channels] for key in shared}}


def _spacing(page: Any, native: dict[str, Any]) -> dict[str, float]:
    described = native.get("imagej") or native.get("shaped") or {}
    per_unit = MICRONS.get(str(described.get("unit")))
    unit = {2: 25400.0, 3: 1e4}.get(page.resolutionunit) if 282 in page.tags else None
    unit = per_unit if per_unit and (unit is None or "imagej" in native) else unit
    spacing = {a: unit / r for a, r in zip("XY", page.resolution, strict=True) if unit and r}
    if per_unit and isinstance(described.get("spacing"), int | float):
        spacing["Z"] = per_unit * described["spacing"]
    for axis in "XYZ":
        ome, key = native.get("ome", {}), f"PhysicalSize{axis}"
        if key in ome and (factor := MICRONS.get(ome.get(key + "Unit", "um"))):
            spacing[axis] = factor * float(ome[key])
    return {axis: step for axis, step in spacing.items() if step > 0}


def read(query: Query) -> Dataset:
    import tifffile

    file: Any
    data: Any
    with _strict(), tifffile.TiffFile(query.path) as file:
        shapes = {
            str(i): s.shape
            for i, s in enumerate(file.series)
            if i == 0 or not s.keyframe.is_reduced
        }
        number = int(query.pick(shapes))
        series, page = file.series[number], file.series[number].keyframe
        photometric, data = page.photometric.name.lower(), None
        if query.lazy and photometric != "palette":
            whole = series.dataoffset is not None and page.is_memmappable
            dtype = np.dtype(file.byteorder + series.dtype.char)
            data = RawArray(query.path, series.dataoffset, series.shape, dtype) if whole else None
            data = data or _Segments(query.path, number, series.shape, series.dtype)
        else:
            check_size(series.shape)
            data = series.asarray()
        axes = series.axes
        if photometric == "palette" and not file.is_imagej:
            table = page.colormap.T
            data, axes = (table >> 8 if table.max() > 255 else table).astype("B")[data], axes + "S"
            photometric = "rgb"
        native: dict[str, Any] = {
            "photometric": {"ycbcr": "rgb", "palette": "minisblack"}.get(photometric, photometric),
            "extrasamples": [int(kind) for kind in page.extrasamples],
            "resolution": (page.resolution, int(page.resolutionunit)) if 282 in page.tags else None,
            "tags": [
                (t.code, t.dtype, t.count, t.value, True) for t in page.tags if t.code in _KEPT_TAGS
            ],
        }
        if series.kind == "ome":
            native["ome"] = _ome(file.ome_metadata, number)
        elif series.kind == "imagej":
            native["imagej"] = {
                k: v for k, v in file.imagej_metadata.items() if k not in _IMAGEJ_LAYOUT
            }
        elif series.kind == "shaped":
            native["shaped"] = {
                k: v
                for k, v in file.shaped_metadata[number].items()
                if k not in ("shape", "truncated")
            }
        elif page.description:
            native["shaped"] = {"description": page.description}
        return Dataset(
            data,
            axes,
            _spacing(page, native),
            color={"rgb": "rgb", "separated": "cmyk"}.get(native["photometric"]),
            alpha=native["extrasamples"][-1:] in ([1], [2]),
            profile=page.iccprofile,
            native={"tiff": native},
        )


def _options(path: Path, dataset: Dataset, dtype: np.dtype, record: str) -> dict[str, Any]:
    if len(dataset.axes) < 2:
        raise InputError("TIFF cannot hold a 1-D signal. Write a .csv or .npy file.")
    native = dataset.native.get("tiff", {})
    dataset = dataset if native else dataset.with_colour_guess()
    axes, spacing = dataset.axes, dataset.spacing if dataset.unit == "um" else {}
    photometric = {"rgb": "rgb", "cmyk": "separated"}.get(dataset.color or "", "minisblack")
    options: dict[str, Any] = {
        "photometric": photometric if dataset.color else native.get("photometric", photometric),
        "iccprofile": dataset.profile,
        "extratags": native.get("tags", []),
    }
    if "S" in axes and axes.endswith(("YXS", "SYX")):
        extra = dataset.data.shape[axes.index("S")] - {"rgb": 3, "cmyk": 4}.get(
            dataset.color or "", 1
        )
        options["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
        kinds = [2 * (dataset.alpha and i == extra - 1) for i in range(extra)]
        options["extrasamples"] = native.get("extrasamples") or kinds or None
    elif options["photometric"] in ("rgb", "separated"):
        options["photometric"] = "minisblack"
    if native.get("resolution"):
        options["resolution"], options["resolutionunit"] = native["resolution"]
    elif "X" in spacing and "Y" in spacing:
        options |= {"resolution": (1e4 / spacing["X"], 1e4 / spacing["Y"]), "resolutionunit": 3}

    def joined(metadata: dict[str, Any], key: str) -> dict[str, Any]:
        return metadata | {key: f"{metadata.get(key, '')}\n{record}".strip(), "axes": axes}

    named = ".ome." in path.name.lower()
    ordered = axes == "".join(axis for axis in "TZCYXS" if axis in axes)
    if (
        "imagej" in native
        and not named
        and ordered
        and dtype.char in ("B" if "S" in axes else "BHhf")
    ):
        return options | {"imagej": True, "metadata": joined(native["imagej"], "Info")}
    if named or "ome" in native or "imagej" in native:
        if "Z" not in axes:
            axes = axes.replace("I", "Q").replace("Q", "Z", 1)
        sizes = {f"PhysicalSize{axis}": step for axis, step in spacing.items()}
        return options | {
            "ome": True,
            "metadata": joined(sizes | native.get("ome", {}), "Description"),
        }
    depth = {"spacing": spacing["Z"], "unit": "um"} if "Z" in spacing else {}
    return options | {
        "metadata": depth | native.get("shaped", {}) | {"axes": axes, "jaxconv": record}
    }


def write(path: Path, dataset: Dataset, record: str) -> None:
    import tifffile

    tifffile.imwrite(path, dataset.data, **_options(path, dataset, dataset.data.dtype, record))


def create(path: Path, dataset: Dataset, dtype: np.dtype, chunks: tuple, record: str) -> RawArray:
    import tifffile

    shape, options = dataset.data.shape, _options(path, dataset, dtype, record)
    options["bigtiff"] = np.prod(shape) * dtype.itemsize > 2**32 - 2**25 and "imagej" not in options
    place: Any = tifffile.imwrite(path, shape=shape, dtype=dtype, returnoffset=True, **options)
    return RawArray(path.absolute(), place[0], shape, dtype)
