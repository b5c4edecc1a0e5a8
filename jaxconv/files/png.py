"""PNG. libpng does the pixels, because Pillow would read 16-bit colour as 8-bit."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.files import exif, palette, tone
from jaxconv.files.dataset import Dataset, Query, as_picture, check_size
from jaxconv.files.metadata import Recording
from jaxconv.files.orientation import upright

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER_END = 33
_INDEXED = 3  # The colour type of a picture with a palette.
_COLOUR = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
TEXT = (b"tEXt", b"zTXt", b"iTXt")
_RECORD, _XMP = b"jaxconv\0", b"XML:com.adobe.xmp\0"
_HEX_EXIF = (b"Raw profile type exif\0", b"Raw profile type APP1\0")  # ImageMagick's and GIMP's.
_MAX_INFLATED = 2**24


def _chunks(raw: bytes) -> Iterator[tuple[bytes, bytes]]:
    position, kind = len(_SIGNATURE), b""
    while kind != b"IEND":
        if position + 12 > len(raw):
            raise InputError("It is truncated. Copy or export it again.")
        length, kind = struct.unpack_from(">I4s", raw, position)
        yield kind, raw[position + 8 : position + 8 + length]
        position += length + 12


def _inflated(packed: bytes) -> bytes:
    return zlib.decompressobj().decompress(packed, _MAX_INFLATED)


def text_of(kind: bytes, body: bytes) -> bytes:
    rest = body.partition(b"\0")[2]
    if kind == b"iTXt":  # Two bytes of compression, a language and a translated keyword come first.
        text = rest[2:].split(b"\0", 2)[-1]
        return _inflated(text) if rest[0] else text
    return _inflated(rest[1:]) if kind == b"zTXt" else rest


def _annotations(chunks: list[tuple[bytes, bytes]]) -> exif.Annotations:
    block, xmp = dict(chunks).get(b"eXIf", b""), b""
    for kind, body in chunks:
        if kind in TEXT and body.startswith(_XMP):
            xmp = text_of(kind, body)
        elif kind in TEXT and body.startswith(_HEX_EXIF) and not block:
            block = bytes.fromhex(b"".join(text_of(kind, body).split()[2:]).decode())
    return exif.annotations(block, xmp)


def read(query: Query) -> Dataset:
    import imagecodecs

    raw = query.path.read_bytes()
    if not raw.startswith(_SIGNATURE):
        raise InputError("It is not a PNG file. Give it the extension of its real format.")
    width, height, bits, kind = struct.unpack_from(">IIBB", raw, 16)
    check_size((height, width, {0: 1, 4: 2, 2: 3}.get(kind, 4)))
    chunks = list(_chunks(raw))
    named = dict(chunks)
    if b"acTL" in named:
        raise InputError("It is animated. Export its frames, or a multi-page TIFF.")
    data = imagecodecs.png_decode(raw)
    own: dict[str, np.ndarray] = {}
    if kind == _INDEXED and data.shape[2] == 3:
        table = np.frombuffer(named[b"PLTE"], np.uint8).reshape(-1, 3)
        data, own = (data[..., 0], {}) if palette.is_grey(table) else (data, {"palette": table})
    samples = data.shape[2] if data.ndim == 3 else 1
    across, down, metric = struct.unpack(">IIB", named.get(b"pHYs", bytes(9)))
    profile = _inflated(named.get(b"iCCP", b"").partition(b"\0")[2][1:]) or None
    notes = _annotations(chunks)
    apart = (_RECORD, _XMP, *_HEX_EXIF)
    texts = [(kind, body) for kind, body in chunks if kind in TEXT and not body.startswith(apart)]
    stored = Dataset(
        data > 0 if (bits, kind, samples) == (1, 0, 1) else data,
        "YXS"[: data.ndim],
        {"X": 1e6 / across, "Y": 1e6 / down} if metric and across and down else {},
        color="rgb" if samples > 2 else None,
        alpha=samples in (2, 4),
        profile=profile,
        native={
            **own,
            "png": [chunk for chunk in chunks if chunk[0] in _COLOUR] + texts,
            "jpeg": notes.native,
            "extras": notes.extras | ({"the PNG's text": ("PNG",)} if texts else {}),
        },
        # sBIT is left out: PNG scales such samples up to its full range.
        recording=Recording(**(tone.from_png(named, profile) or notes.tone)),
    )
    return upright(stored, notes.orientation)


def write(path: Path, dataset: Dataset, record: str) -> None:
    import imagecodecs

    if dataset.color == "cmyk":
        raise InputError("PNG cannot hold CMYK. Write a .tif or .jpg file.")
    data = np.ascontiguousarray(as_picture(dataset, "PNG", (1, 2, 3, 4)))
    if (indexed := data.ndim == 3 and palette.indexed(dataset)) or data.dtype == bool:
        from PIL import Image

        image = Image.fromarray(indexed[0].reshape(data.shape[:2]) if indexed else data)
        if indexed:
            image.putpalette(indexed[1].tobytes())
        image.save(buffer := io.BytesIO(), "PNG")
        raw = buffer.getvalue()
    else:
        raw = bytes(imagecodecs.png_encode(data, level=3))
    chunks, notes = list(dataset.native.get("png", [])), dataset.native.get("jpeg", {})
    if record:
        chunks.append((b"tEXt", _RECORD + record.encode()))
    if "exif" in notes:
        chunks.append((b"eXIf", notes["exif"].removeprefix(exif.PREFIX)))
    if "xmp" in notes:
        chunks.append((b"iTXt", _XMP + bytes(4) + notes["xmp"]))
    if dataset.profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(dataset.profile)))
    density = [round(1e6 / dataset.spacing.get(axis, np.inf)) for axis in "XY"]
    if dataset.unit == "um" and all(0 < d < 2**31 for d in density):
        chunks.append((b"pHYs", struct.pack(">IIB", *density, 1)))
    extra = b"".join(
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        for kind, body in chunks
    )
    path.write_bytes(raw[:_HEADER_END] + extra + raw[_HEADER_END:])
