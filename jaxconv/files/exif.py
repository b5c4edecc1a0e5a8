"""EXIF and XMP, which JPEG and PNG share."""

import contextlib
import struct
import warnings
from typing import Any, NamedTuple

from jaxconv.files import orientation, tone

PREFIX = b"Exif\0\0"
DAMAGE = (SyntaxError, ValueError, TypeError, OSError, struct.error)  # As Pillow reports it.
_PICTURES = ("JPEG", "PNG")


class Annotations(NamedTuple):
    orientation: int
    tone: tone.Tone
    native: dict[str, Any]  # As they should be written for the upright picture.
    extras: dict[str, tuple[str, ...]]


def annotations(exif: bytes, xmp: bytes) -> Annotations:
    from PIL import Image

    turn, xmp = orientation.from_xmp(xmp)
    curve, tags = {}, Image.Exif()
    exif = exif and PREFIX + exif.removeprefix(PREFIX)
    # Damaged EXIF is common, and no reason to refuse the pixels.
    with contextlib.suppress(*DAMAGE), warnings.catch_warnings(action="ignore"):
        tags.load(exif)
        turn = tags.get(orientation.TAG, turn)
        if turn != 1 and orientation.TAG in tags:
            del tags[orientation.TAG]
            exif = b""  # Should it fail to be written again, it must not turn the picture twice.
            exif = tags.tobytes() if len(tags) else b""
        curve = tone.from_exif(tags)
    native = {key: value for key, value in (("exif", exif), ("xmp", xmp)) if value}
    return Annotations(turn, curve, native, {key.upper(): _PICTURES for key in native})
