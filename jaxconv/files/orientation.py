"""Pictures are turned upright on reading, so that a PSF's angle is as displayed."""

import dataclasses
import re
from typing import Any

from jaxconv.files.dataset import Dataset
from jaxconv.files.windows import flipped, transposed

TAG = 274
_FLIPS = {2: "X", 3: "YX", 4: "Y", 5: "", 6: "X", 7: "YX", 8: "Y"}  # From 5 on, after transposing.
_IN_XMP = re.compile(rb"""(tiff:Orientation(?:=["']|>))([1-8])""")


def from_xmp(xmp: bytes) -> tuple[int, bytes]:
    """The orientation that an XMP packet gives, and the packet for the upright picture."""
    found = _IN_XMP.search(xmp)
    return int(found[2]) if found else 1, _IN_XMP.sub(rb"\g<1>1", xmp)


def upright(dataset: Dataset, orientation: Any) -> Dataset:
    """Apply the value of TIFF's and EXIF's Orientation tag."""
    if orientation not in _FLIPS:
        return dataset
    axes, spacing = dataset.axes, dataset.spacing
    swapped = axes.translate(str.maketrans("XY", "YX")) if orientation >= 5 else axes

    def turn(array: Any) -> Any:
        order = [swapped.index(a) if a in "XY" else i for i, a in enumerate(axes)]
        array = transposed(array, order)
        for axis in _FLIPS[orientation]:
            array = flipped(array, axes.index(axis))
        return array

    if orientation >= 5:
        spacing = {{"X": "Y", "Y": "X"}.get(axis, axis): step for axis, step in spacing.items()}
    flagged = None if dataset.flagged is None else turn(dataset.flagged)
    return dataclasses.replace(dataset, data=turn(dataset.data), spacing=spacing, flagged=flagged)
