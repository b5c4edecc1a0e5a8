"""From a TIFF's samples to grey, RGB or CMYK, as its PhotometricInterpretation tag prescribes."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.files import palette
from jaxconv.files.dataset import Dataset
from jaxconv.files.windows import mapped

JPEG_COMPRESSIONS = (6, 7, 33007, 34892)
_PREMULTIPLIED, _STRAIGHT = 1, 2  # Kinds of alpha, in the ExtraSamples tag.
_YCBCR_COEFFICIENTS, _REFERENCE_LEVELS = 529, 532
_COLORS = {"rgb": "rgb", "ycbcr": "rgb", "separated": "cmyk"}
_GREYS = ("minisblack", "miniswhite", "palette", "mask", "linear_raw")


def photometric(page: Any) -> str:
    """tifffile reports white-is-zero for a page that lacks the tag."""
    if 262 not in page.tags:
        return "minisblack"
    return getattr(page.photometric, "name", "unknown").lower()


def check_supported(page: Any) -> None:
    name = photometric(page)
    if name == "ycbcr" and page.is_subsampled and page.compression not in JPEG_COMPRESSIONS:
        name = "subsampled YCbCr"
    if name not in (*_COLORS, *_GREYS):
        words = {"cfa": "a camera's raw mosaic", "cielab": "CIELab", "icclab": "ICC Lab"}
        raise InputError(
            f"Its pixels are {words.get(name, name)}, which cannot be deblurred as they are. "
            "Convert it to RGB or grey."
        )


def _ratios(page: Any, code: int, default: list[float]) -> np.ndarray:
    pairs = page.tags.valueof(code)
    return np.array(default) if pairs is None else np.divide(pairs[::2], pairs[1::2])


def _like(values: np.ndarray, samples: np.ndarray, white: float) -> np.ndarray:
    if samples.dtype.kind != "f":
        values = np.clip(np.rint(values), 0, white)
    return values.astype(samples.dtype)


def _from_ycbcr(
    samples: np.ndarray, axis: int, luma: np.ndarray, levels: np.ndarray, white: int
) -> np.ndarray:
    """TIFF 6.0, sections 20 and 21."""
    coded = np.moveaxis(samples, axis, 0).astype(float)
    spans = white, white // 2, white // 2
    y, cb, cr = (
        (plane - black) * span / (full - black)
        for plane, (black, full), span in zip(coded, levels.reshape(3, 2), spans, strict=False)
    )
    red, blue = y + cr * (2 - 2 * luma[0]), y + cb * (2 - 2 * luma[2])
    green = (y - luma[0] * red - luma[2] * blue) / luma[1]
    return _like(np.stack([red, green, blue, *coded[3:]], axis), samples, white)


def _straightened(samples: np.ndarray, axis: int, colours: int, white: float) -> np.ndarray:
    """Alpha passes through a restoration unchanged, so it is divided out of the colours."""
    values = np.moveaxis(samples, axis, 0).astype(float)
    alpha = values[colours]
    np.divide(values[:colours] * white, alpha, values[:colours], where=alpha > 0)
    return _like(np.moveaxis(values, 0, axis), samples, white)


def _inverted(samples: np.ndarray, axis: int | None, white: int) -> np.ndarray:
    grey: Any = (...,) if axis is None else (*[slice(None)] * axis, 0)
    samples = samples.copy()
    samples[grey] = white - samples[grey] if samples.dtype.kind == "u" else ~samples[grey]
    return samples


def interpreted(stored: Dataset, page: Any, measured: bool) -> Dataset:
    """For `measured` values, a palette or white-is-zero only says how to show them."""
    name, data, axes = photometric(page), stored.data, stored.axes
    axis = axes.index("S") if "S" in axes else None
    extras = [int(kind) for kind in page.extrasamples]
    bits, kind = int(np.max(page.bitspersample)), data.dtype.kind
    white = 1 if kind == "f" else 2 ** (bits - (kind == "i")) - 1
    color, native = _COLORS.get(name) if axis is not None else None, dict(stored.native)
    if color == "cmyk" and page.samplesperpixel - len(extras) != 4:
        color = None
    if name == "palette" and not measured and axis is None:
        table = page.colormap.T
        shown = palette.looked_up(stored, (table >> 8 if table.max() > 255 else table).astype("B"))
        data, axes, color, native = shown.data, shown.axes, shown.color, dict(shown.native)
    elif name == "palette":
        native["tiff"] = native["tiff"] | {"colormap": page.colormap}
    elif name == "miniswhite" and (measured or kind == "f"):
        native["white_is_zero"] = True
    elif name == "miniswhite":
        data = mapped(data, functools.partial(_inverted, axis=axis, white=white), axis)
    elif name == "ycbcr" and axis is not None and not _decodes_to_rgb(page):
        middle = (white + 1) // 2
        luma = _ratios(page, _YCBCR_COEFFICIENTS, [0.299, 0.587, 0.114])
        levels = _ratios(page, _REFERENCE_LEVELS, [0, white, middle, white, middle, white])
        convert = functools.partial(_from_ycbcr, axis=axis, luma=luma, levels=levels, white=white)
        data = mapped(data, convert, axis)
    if extras[:1] == [_PREMULTIPLIED] and axis is not None:
        colours = data.shape[axis] - len(extras)
        divide = functools.partial(_straightened, axis=axis, colours=colours, white=white)
        data, extras[0] = mapped(data, divide, axis), _STRAIGHT
    if bits in (2, 4) and name != "palette":
        data = mapped(data, functools.partial(np.multiply, np.uint8(255 // white)))
    native["tiff"] = native["tiff"] | {"extrasamples": extras}
    alpha = axis is not None and extras[-1:] in ([_PREMULTIPLIED], [_STRAIGHT])
    return dataclasses.replace(
        stored, data=data, axes=axes, color=color, alpha=alpha, native=native
    )


def _decodes_to_rgb(page: Any) -> bool:
    """libjpeg converts three interleaved samples by itself."""
    return (
        page.compression in JPEG_COMPRESSIONS and page.planarconfig == 1 and not page.extrasamples
    )
