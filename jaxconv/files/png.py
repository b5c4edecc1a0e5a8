"""PNG. libpng does the pixels, because Pillow would read 16-bit colour as 8-bit."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.files.dataset import Dataset, Query, as_picture, check_size

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER_END = 33
_KEPT = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt", b"eXIf")
_RECORD = b"jaxconv\0"
_MAX_PROFILE = 2**24


def _chunks(raw: bytes) -> Iterator[tuple[bytes, bytes]]:
    position, kind = len(_SIGNATURE), b""
    while kind != b"IEND":
        if position + 12 > len(raw):
            raise InputError("It is truncated. Copy or export it again.")
        length, kind = struct.unpack_from(">I4s", raw, position)
        yield kind, raw[position + 8 : position + 8 + length]
        position += length + 12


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
    samples = data.shape[2] if data.ndim == 3 else 1
    across, down, metric = struct.unpack(">IIB", named.get(b"pHYs", bytes(9)))
    packed = named.get(b"iCCP", b"").partition(b"\0")[2][1:]
    return Dataset(
        data > 0 if (bits, kind, samples) == (1, 0, 1) else data,
        "YXS"[: data.ndim],
        {"X": 1e6 / across, "Y": 1e6 / down} if metric and across and down else {},
        color="rgb" if samples > 2 else None,
        alpha=samples in (2, 4),
        profile=zlib.decompressobj().decompress(packed, _MAX_PROFILE) or None,
        native={"png": [c for c in chunks if c[0] in _KEPT and not c[1].startswith(_RECORD)]},
    )


def write(path: Path, dataset: Dataset, record: str) -> None:
    import imagecodecs

    if dataset.color == "cmyk":
        raise InputError("PNG cannot hold CMYK. Write a .tif or .jpg file.")
    data = np.ascontiguousarray(as_picture(dataset, "PNG", (1, 2, 3, 4)))
    if data.dtype == bool:
        from PIL import Image

        Image.fromarray(data).save(buffer := io.BytesIO(), "PNG")
        raw = buffer.getvalue()
    else:
        raw = bytes(imagecodecs.png_encode(data, level=3))
    chunks = [
        *dataset.native.get("png", []),
        *[(b"tEXt", _RECORD + record.encode())] * bool(record),
    ]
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
