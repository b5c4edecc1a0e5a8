"""FITS. The header, and with it the WCS, goes through unchanged."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxconv.core.errors import InputError, require
from jaxconv.files.dataset import Dataset, Query, check_size

_STALE = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")
_NOT_SPACE = ("FREQ", "WAVE", "AWAV", "VELO", "VRAD", "VOPT", "ENER", "STOKES", "TIME", "UTC")


def _library() -> Any:
    return require("astropy.io.fits", "fits", "FITS")


def _spacing(header: Any) -> tuple[dict[str, float], str]:
    unit = "um" if header.get("CUNIT1") == "um" else "deg"
    steps = {}
    for i, axis in enumerate("XY", 1):
        column = np.hypot(header.get(f"CD1_{i}", 0), header.get(f"CD2_{i}", 0))
        scaled = np.hypot(
            *(header.get(f"PC{j}_{i}", i == j) * header.get(f"CDELT{j}", 0) for j in (1, 2))
        )
        if step := float(column or scaled or header.get("PIXSCALE", 0) / 3600):
            steps[axis] = step
    return steps, unit


def read(query: Query) -> Dataset:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*truncated")
        with _library().open(query.path, memmap=False) as file:
            images = {str(i): hdu for i, hdu in enumerate(file) if hdu.is_image and hdu.shape}
            if query.name and not query.name.isdigit():
                wanted = query.name.upper()
                named = {k: h for k, h in images.items() if wanted in (h.name, f"{h.name},{h.ver}")}
                images, query = (named, query._replace(name=None)) if named else (images, query)
            try:
                hdu = images[query.pick({key: hdu.shape for key, hdu in images.items()})]
            except InputError as error:
                names = ", ".join(f"{h.name},{h.ver}" for h in images.values())
                raise InputError(
                    f"{error} Their extensions are {names}." if images else error
                ) from None
            check_size(hdu.shape)
            data, header = np.array(hdu.data), hdu.header.copy()
            if data.dtype.kind in "iu" and "BLANK" in header:
                data = np.where(data == header["BLANK"] + header.get("BZERO", 0), np.nan, data)
            primary = None if hdu is file[0] else file[0].header.copy()
    kinds = [str(header.get(f"CTYPE{i}", "")) for i in range(data.ndim, 2, -1)]
    axes = "".join("E" if kind.startswith(_NOT_SPACE) else "Q" for kind in kinds) + "YX"
    return Dataset(data, axes[-data.ndim :], *_spacing(header), native={"fits": (primary, header)})


def write(path: Path, dataset: Dataset, record: str) -> None:
    fits = _library()
    primary, header = dataset.native.get("fits", (None, fits.Header()))
    header = header.copy()
    for key in _STALE:
        header.remove(key, ignore_missing=True)
    if "fits" not in dataset.native and dataset.unit:
        for i, axis in enumerate(reversed(dataset.axes), 1):
            if axis in dataset.spacing:
                header[f"CDELT{i}"], header[f"CUNIT{i}"] = dataset.spacing[axis], dataset.unit
    if record:
        header.add_history(record)
    if primary is None:
        units = [fits.PrimaryHDU(dataset.data, header)]
    else:
        units = [fits.PrimaryHDU(header=primary), fits.ImageHDU(dataset.data, header)]
    fits.HDUList(units).writeto(path, output_verify="silentfix+ignore")
