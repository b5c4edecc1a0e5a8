"""JPEG. Pictures are turned upright on reading, so that a PSF's angle is as displayed."""

from pathlib import Path

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.files import tone
from jaxconv.files.dataset import Dataset, Query, as_picture, check_size
from jaxconv.files.metadata import Recording

_MICRONS_PER_INCH = 25400


def read(query: Query) -> Dataset:
    from PIL import ImageOps, JpegImagePlugin

    with JpegImagePlugin.JpegImageFile(query.path) as stored:
        check_size((*stored.size, len(stored.mode)))
        image = ImageOps.exif_transpose(stored)
        dpi = stored.info.get("dpi", (0, 0))[:: 1 if image.size == stored.size else -1]
    data, profile = np.asarray(image), image.info.get("icc_profile")
    curve = tone.from_profile(profile) or tone.from_exif(image.getexif())
    return Dataset(
        data,
        "YXS"[: data.ndim],
        {axis: _MICRONS_PER_INCH / float(d) for axis, d in zip("XY", dpi, strict=True) if d > 0},
        color={"RGB": "rgb", "CMYK": "cmyk"}.get(image.mode),
        profile=profile,
        native={"jpeg": {key: image.info[key] for key in ("exif", "xmp") if key in image.info}},
        recording=Recording(jpeg=True, **curve),
    )


def write(path: Path, dataset: Dataset, record: str) -> None:
    from PIL import Image

    if dataset.alpha:
        raise InputError("JPEG cannot hold an alpha channel. Write a .png or .tif file.")
    data = as_picture(dataset, "JPEG", (4,) if dataset.color == "cmyk" else (1, 3))
    mode = {1: "L", 3: "RGB", 4: "CMYK"}[data[0, 0].size]
    options = {**dataset.native.get("jpeg", {}), "icc_profile": dataset.profile, "comment": record}
    dpi = [round(_MICRONS_PER_INCH / dataset.spacing.get(axis, np.inf)) for axis in "XY"]
    if dataset.unit == "um" and all(0 < d < 2**16 for d in dpi):
        options["dpi"] = dpi
    image = Image.frombytes(mode, data.shape[1::-1], data.tobytes())
    image.save(path, "JPEG", quality=98, subsampling=0, **options)
