"""Remove the place where a photograph was taken from its metadata.

It may stand in EXIF's GPS block, in a maker's private notes, in IPTC, in XMP, and in the text into
which converters spell all of those. The coordinates of a map or of the sky are data, and stay.
"""

import contextlib
import dataclasses
import re
import warnings
from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

from jaxconv.files import exif, png
from jaxconv.files.dataset import Dataset
from jaxconv.files.tiff import tags

_WORDS = r"gps|latitude|longt?itude|location|geotag|\b(city|state|province|country)(code|name)?\b"
_IN_A_NAME = re.compile(_WORDS, re.IGNORECASE)
_LINE = re.compile(r"^.*(\bgps|_gps|latitude|longitude).*\n?", re.IGNORECASE | re.MULTILINE)
_EXIF_BLOCK, _XMP, _ASCII = 0x8769, 700, 2
_GPS = 0x8825
_UNSEARCHED = (_XMP, 0x83BB, 0x8649, 0x927C, 0xC634)  # And IPTC, Photoshop's, and makers' notes.


def _text(value: Any) -> Any:
    """A string, or a list of them, without the lines that give a position. The rest is kept."""
    if isinstance(value, list):
        return list(map(_text, value))
    return _LINE.sub("", value) if isinstance(value, str) else value


def _stored_text(value: Any) -> Any:
    """The same where bytes are known to be text, in whatever code page."""
    return (
        _text(value.decode("latin-1")).encode("latin-1")
        if isinstance(value, bytes)
        else _text(value)
    )


def _xmp(packet: bytes) -> bytes:
    if not _IN_A_NAME.search(packet.replace(b"\0", b"").decode("latin-1")):
        return packet
    try:
        document = minidom.parseString(packet.rstrip(b"\0"))
    except (ExpatError, ValueError, LookupError):
        return b""
    original = document.toxml()
    for element in document.getElementsByTagName("*"):
        for name in list(element.attributes.keys()):
            if _IN_A_NAME.search(name) and not name.startswith("xmlns"):
                element.removeAttribute(name)
        if _IN_A_NAME.search(element.localName or "") and element.parentNode:
            element.parentNode.removeChild(element)
    if document.toxml() == original:
        return packet
    return "".join(node.toxml() for node in document.childNodes).encode()


def _exif(block: bytes) -> tuple[bytes, bool]:
    """The block written anew, so without its thumbnail, and whether it had a GPS position."""
    from PIL import Image

    entries = Image.Exif()
    with contextlib.suppress(*exif.DAMAGE), warnings.catch_warnings(action="ignore"):
        entries.load(block)
        had_position = entries.pop(_GPS, None) is not None
        for part in (
            (entries, entries.get_ifd(_EXIF_BLOCK)) if _EXIF_BLOCK in entries else [entries]
        ):
            for tag, value in list(part.items()):
                if tag in (_GPS, *_UNSEARCHED) or _stored_text(value) != value:
                    del part[tag]
        return entries.tobytes() if len(entries) else b"", had_position
    return b"", False  # What cannot be read cannot be cleared.


def _holds_position(kind: bytes, body: bytes) -> bool:
    """Of a PNG's chunk. ImageMagick keeps whole blocks of metadata as raw profiles, in hex."""
    if kind not in png.TEXT:
        return False
    keyword, text = body.partition(b"\0")[0].decode("latin-1"), png.text_of(kind, body)
    return (
        keyword.startswith("Raw profile")
        or bool(_IN_A_NAME.search(keyword))
        or _stored_text(text) != text
    )


def _tiff(own: dict[str, Any]) -> dict[str, Any]:
    is_map, kept = any(tag[0] in tags.GEOREFERENCING for tag in own.get("tags", ())), []
    for code, kind, count, value, once in own.get("tags", ()):
        if code == _XMP or (kind == _ASCII and not is_map):
            value = _xmp(value) if code == _XMP else _stored_text(value)
            count = len(value)
        kept += [(code, kind, count, value, once)] if count else []
    texts = {
        name: {key: _text(value) for key, value in own[name].items() if not _LINE.match(key)}
        for name in ("imagej", "shaped")
        if name in own and not is_map
    }
    return own | texts | ({"tags": kept} if "tags" in own else {})


def without_location(dataset: Dataset) -> tuple[Dataset, bool]:
    """The dataset to write, and whether a position was found in it."""
    native, found = dict(dataset.native), False
    if notes := native.get("jpeg"):
        block, found = _exif(notes["exif"]) if "exif" in notes else (b"", False)
        packet = _xmp(notes.get("xmp", b""))
        found |= packet != notes.get("xmp", b"")
        native["jpeg"] = {key: value for key, value in (("exif", block), ("xmp", packet)) if value}
    if chunks := native.get("png"):
        native["png"] = [chunk for chunk in chunks if not _holds_position(*chunk)]
        found |= native["png"] != chunks
    if own := native.get("tiff"):
        native["tiff"] = _tiff(own)
        found |= native["tiff"] != own
    return dataclasses.replace(dataset, native=native), found
