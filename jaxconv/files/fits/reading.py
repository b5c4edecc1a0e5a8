"""Find the image in a FITS file, and read it with what the file says about it."""

import gzip
import io
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxconv.core.errors import InputError, require
from jaxconv.files import description
from jaxconv.files.dataset import Dataset, Query, check_size
from jaxconv.files.fits import companions, keywords

DESCRIPTION = "JAXCONV"  # The keyword for description.py's text.
_HELD = 2**28  # A file of up to this many bytes stays in memory, to be copied to an output.
_STRUCTURE = ("SIMPLE", "BITPIX", "NAXIS", "EXTEND", "BSCALE", "BZERO", "CHECKSUM", "DATASUM")


def library() -> Any:
    return require("astropy.io.fits", "fits", "FITS")


class Source(NamedTuple):
    """The file that an image came from, and the image's place in it."""

    content: bytes | Path
    place: int = 0
    errors: tuple[int, ...] = ()  # The places of the extensions with the image's errors.

    def open(self, **options: Any) -> Any:
        held = io.BytesIO(self.content) if isinstance(self.content, bytes) else self.content
        return library().open(held, memmap=False, **options)


def _source(path: Path) -> Source:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    with gzip.open(path) if packed else path.open("rb") as stream:
        content = stream.read(_HELD + 1)
    return Source(_tidied(content) if len(content) <= _HELD else path)


def _tidied(content: bytes) -> bytes:
    """With the final padding that some programs leave out, and without what others append.

    Astropy only warns of a short file, whether it lacks data or mere padding.
    """
    with Source(content).open(disable_image_compression=True) as file:
        for hdu in file:
            place = hdu.fileinfo()
            end = place["datLoc"] + place["datSpan"]
            if place["datLoc"] + hdu.size > len(content):
                break
            if not content.startswith(b"XTENSION", end):
                return content[:end].ljust(end, b"\0")
    raise InputError("It is truncated. Copy or export it again.")


def _choose(images: dict[str, Any], query: Query) -> int:
    if query.name is None:
        science = {key: hdu for key, hdu in images.items() if not companions.is_companion(hdu)}
        named = {key: hdu for key, hdu in science.items() if hdu.name == "SCI"}
        images = next((some for some in (named, science) if len(some) == 1), images)
    elif not query.name.isdigit():
        wanted = query.name.upper().replace(", ", ",")
        named = {k: h for k, h in images.items() if wanted in (h.name, f"{h.name},{h.ver}")}
        images, query = (named, query._replace(name=None)) if named else (images, query)
    try:
        return int(query.pick({key: hdu.shape for key, hdu in images.items()}))
    except InputError as error:
        names = ", ".join(f"{h.name},{h.ver}" for h in images.values())
        raise InputError(f"{error} Their extensions are {names}." if images else error) from None


def _extras(header: Any, count: int) -> dict[str, tuple[str, ...]]:
    if count > 1:
        return {"the FITS header, WCS and other extensions": ("FITS",)}
    told = any(key and not key.startswith((*_STRUCTURE, DESCRIPTION)) for key in header)
    return {"the FITS header and WCS": ("FITS",)} if told else {}


def read(query: Query) -> Dataset:
    with warnings.catch_warnings(action="ignore"), (source := _source(query.path)).open() as file:
        images = {str(i): hdu for i, hdu in enumerate(file) if hdu.is_image and hdu.shape}
        place = _choose(images, query)
        hdu, others = file[place], list(images.values())
        check_size(hdu.shape)
        hdu.verify("silentfix+ignore")
        file[0].verify("silentfix+ignore")
        data, header, primary = np.array(hdu.data), hdu.header.copy(), file[0].header.copy()
        if data.dtype.kind in "iu" and "BLANK" in header:
            data = np.where(data == header["BLANK"] + header.get("BZERO", 0), np.nan, data)
        errors = tuple(sorted(set(map(file.index, companions.errors(others, hdu)))))
        native = {
            "fits": (primary if place else None, header),
            "fits_source": Source(source.content, place, errors) if len(file) > 1 else None,
            "oversampling": keywords.oversampling([header, primary]),
            "extras": _extras(header, len(file)),
        }
        dataset = Dataset(
            data,
            native=native,
            variance=companions.variance(others, hdu),
            flagged=companions.flagged(others, hdu, primary),
            **keywords.fields([header, primary]),
        )
    return description.completed(dataset, header.get(DESCRIPTION))
