"""Write an image into a copy of the FITS file that it came from, or into a new one."""

import contextlib
import gzip
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.files import description
from jaxconv.files.dataset import Dataset, Layout, planes_first
from jaxconv.files.fits.companions import INPUT_PREFIX
from jaxconv.files.fits.reading import DESCRIPTION, Source, library

_STALE = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", DESCRIPTION)


def layout(path: Path, dataset: Dataset) -> Layout:
    return Layout("FITS", dataset, planes_first(dataset.axes) if "mat" in dataset.native else None)


def _coordinates(dataset: Dataset) -> dict[str, Any]:
    """WCS keywords for a dataset that came from another format."""
    cards: dict[str, Any] = {}
    for i, axis in enumerate(reversed(dataset.axes), 1):
        found: dict[str, Any] = {}
        if axis == "X" and (ends := dataset.x_range()):
            step = (ends[1] - ends[0]) / (len(dataset.positions) - 1)
            found = {"CRPIX": 1.0, "CRVAL": ends[0], "CDELT": step}
            if dataset.x_unit.isascii() and dataset.x_unit:
                found["CUNIT"] = dataset.x_unit
        elif axis == "T" and dataset.interval:
            found = {"CTYPE": "TIME", "CDELT": dataset.interval, "CUNIT": "s"}
        elif axis in dataset.spacing and dataset.unit == "px":
            cards["OVERSAMP"] = 1 / dataset.spacing[axis]
        elif axis in dataset.spacing and dataset.unit:
            found = {"CDELT": dataset.spacing[axis], "CUNIT": dataset.unit}
            if axis in dataset.origin:
                found |= {"CRPIX": 1.0, "CRVAL": dataset.origin[axis]}
        cards |= {f"{key}{i}": value for key, value in found.items()}
    return cards


def _header(dataset: Dataset, record: str) -> Any:
    own = dataset.native.get("fits", (None, None))[1]
    header = library().Header(_coordinates(dataset)) if own is None else own.copy()
    if told := description.describe(dataset) if own is None or DESCRIPTION in own else "":
        header["LONGSTRN"] = "OGIP 1.0"
    for key in _STALE:
        header.remove(key, ignore_missing=True, remove_all=True)
    if told:
        header[DESCRIPTION] = told
    if record:
        header.add_history(record)
    return header


def _image(path: Path, data: np.ndarray, header: Any, is_primary: bool) -> list[Any]:
    fits = library()
    if not path.name.lower().endswith(".fz"):
        return [(fits.PrimaryHDU if is_primary else fits.ImageHDU)(data, header)]
    # Rice's code is exact only for short integers. Floats are quantised unless that is turned off.
    method = "RICE_1" if data.dtype.kind in "iu" and data.itemsize <= 4 else "GZIP_2"
    header = fits.ImageHDU(data, header).header
    packed = fits.CompImageHDU(data, header, compression_type=method, quantize_level=0)
    return [fits.PrimaryHDU(), packed] if is_primary else [packed]


def _error_extension(path: Path, error: np.ndarray, header: Any) -> Any:
    version = header.get("EXTVER", 1)
    cards = {"EXTNAME": "ERR", "EXTVER": version, "HDUCLAS2": "ERROR", "HDUCLAS3": "RMSE"}
    cards |= {"BUNIT": header["BUNIT"]} if "BUNIT" in header else {}
    return _image(path, np.ascontiguousarray(error), library().Header(cards), is_primary=False)[0]


def _stale_errors(source: Source | None, dataset: Dataset) -> list[int]:
    """The places of the input's errors, if they no longer describe the image."""
    if source is None or not source.errors:
        return []
    with source.open() as file:
        same = np.array_equal(file[source.place].data, dataset.data, equal_nan=True)
    return [] if same and dataset.error is None else list(source.errors)


def write(path: Path, dataset: Dataset, record: str) -> None:
    fits, data = library(), np.ascontiguousarray(dataset.data)
    if data.dtype.kind == "c":
        raise InputError("FITS cannot hold complex images. Write a .npy file.")
    data = data.astype("f4") if data.dtype == "f2" else data
    source, header = dataset.native.get("fits_source"), _header(dataset, record)
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        units: list[Any] = [None]  # The image's own place.
        place = source.place if source else 0
        if source:  # As stored, so that no other extension is scaled or compressed again.
            as_stored = source.open(do_not_scale_image_data=True, disable_image_compression=True)
            units = list(stack.enter_context(as_stored))
        stale = _stale_errors(source, dataset)
        if dataset.error is not None:  # It takes the place of one that it makes needless.
            needless = [i for i in stale if i and (len(stale) == 1 or units[i].name == "ERR")]
            at = needless[0] if needless else len(units)
            units[at : at + 1] = [_error_extension(path, dataset.error, header)]
            stale = [i for i in stale if i != at]
            header["ERRDATA"] = "ERR", "The extension with the standard errors"
        elif stale:
            header.remove("ERRDATA", ignore_missing=True)
        for i in stale:
            units[i].name = INPUT_PREFIX + units[i].name
            units[i].header.remove("HDUCLAS2", ignore_missing=True)
        units[place : place + 1] = _image(path, data, header, place == 0)
        packed = path.name.lower().endswith(".gz")
        with gzip.open(path, "wb", 6) if packed else path.open("wb") as stream:
            fits.HDUList(units).writeto(stream, output_verify="silentfix+ignore", checksum=True)
