"""The TIFF tags that go through to a TIFF output, and what they declare."""

import re
from typing import Any

from jaxconv.files import orientation, tone
from jaxconv.files.metadata import Recording
from jaxconv.files.tiff.pixels import JPEG_COMPRESSIONS

TIFFS = ("TIFF", "OME-TIFF", "ImageJ TIFF")
NO_DATA = 42113  # GDAL's.
_XMP, _EXIF, _GDAL_METADATA = 700, 34665, 42112
_NAMES = (269, 271, 272, 285, 306, 315, 33432)  # Of the document, camera, date, artist and owner.
GEOREFERENCING = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_STATISTICS = re.compile(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>')
_BYTE, _ASCII, _UNDEFINED = 1, 2, 7

Tag = tuple[int, int, int, Any, bool]  # As tifffile's `extratags` takes it.


def _raw(page: Any, code: int) -> bytes:
    """Programs write text in any encoding, so it is copied as bytes."""
    if code not in page.tags:
        return b""
    handle, tag = page.parent.filehandle, page.tags[code]
    handle.seek(tag.valueoffset)
    return handle.read(tag.valuebytecount)


def _is_georeferenced(page: Any) -> bool:
    return any(code in page.tags for code in GEOREFERENCING)


def turn(page: Any) -> int:
    """The page's orientation. Map coordinates refer to the stored rows, so maps are not turned."""
    if _is_georeferenced(page):
        return 1
    return int(page.tags.valueof(orientation.TAG, orientation.from_xmp(_raw(page, _XMP))[0]))


def kept(page: Any) -> list[Tag]:
    codes = [*_NAMES, _XMP, _GDAL_METADATA, *GEOREFERENCING]
    if _is_georeferenced(page):
        codes.append(orientation.TAG)
    found = []
    for tag in (page.tags[code] for code in codes if code in page.tags):
        value, count = tag.value, tag.count
        if tag.dtype in (_BYTE, _ASCII, _UNDEFINED):
            value = _STATISTICS.sub(b"", _raw(page, tag.code))  # They no longer hold.
            value = orientation.from_xmp(value)[1] if tag.code == _XMP else value
            count = len(value)
        found.append((tag.code, int(tag.dtype), count, value, True))
    return found


def extras(page: Any) -> dict[str, tuple[str, ...]]:
    topics = {
        "the georeferencing": (GEOREFERENCING, TIFFS),
        "the TIFF's descriptive tags": ((*_NAMES, _XMP, _GDAL_METADATA), TIFFS),
        "EXIF": ((_EXIF,), ()),
    }
    return {k: kinds for k, (codes, kinds) in topics.items() if any(c in page.tags for c in codes)}


def no_data(page: Any) -> float | None:
    try:
        return float(_raw(page, NO_DATA).strip(b"\0").replace(b",", b"."))
    except ValueError:
        return None


def recording(page: Any, significant_bits: int | None) -> Recording:
    exif = page.tags.valueof(_EXIF, {})
    gamma = exif.get("Gamma")
    gamma = gamma[0] / gamma[1] if isinstance(gamma, tuple) and gamma[1] else None
    curve = tone.from_profile(page.iccprofile) or tone.from_exif_tags(exif.get("ColorSpace"), gamma)
    packed = page.bitspersample if page.bitspersample in (10, 12, 14) else None
    bits = (significant_bits or packed) if page.dtype.kind == "u" else None
    return Recording(bits=bits, jpeg=page.compression in JPEG_COMPRESSIONS, **curve)
