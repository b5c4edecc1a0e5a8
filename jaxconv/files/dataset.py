"""An array with its meaning, and the rules that every reader shares."""

import dataclasses
import functools
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.files.metadata import Channel, Optics, Recording
from jaxconv.files.windows import Box, OnDemand, transposed

UNKNOWN = "QI"  # TIFF's names for an axis of unknown meaning.
SPATIAL = "XYZ" + UNKNOWN
MAX_SAMPLES = 2**28
_UNEVEN = 0.1  # How far x may stray from an even grid, in steps. Printed values are rounded.
_SCIENTIFIC_FORMATS = ("fits", "mat", "ome", "ngff", "zarr", "text")  # Keys of `Dataset.native`.
_FINEST_PRINT = 5.0  # In µm. A picture's dots per inch give a coarser spacing, and mean nothing.


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """An array as a file holds it.

    Attributes:
        data: The values as stored, not rescaled.
        axes: A letter per axis: X, Y and Z for space, C for channels, S for colour samples, T for
            time, E for wavelength, and Q where the file does not say.
        spacing: The distance between samples, by axis, in `unit`.
        unit: "um", "deg", "px" for an oversampled PSF, or "" for a signal's own x.
        color: "rgb" or "cmyk" if the S axis starts with those, or "mosaic" if neighbouring
            samples lay under different colour filters.
        alpha: Whether the last sample of the S axis is opacity.
        profile: The ICC colour profile.
        native: What only one format can hold, such as a FITS header, under that format's name.
        channels: One per entry of the C axis, or one if there is no such axis, or none if unknown.
        optics: The microscope's aperture and media.
        recording: The detector's gain and limits, and the tone curve.
        no_data: The stored value that the file declares to mean "no measurement". It may be NaN.
        flagged: Where the file's own quality array marks a sample as bad, in the data's shape.
        variance: The file's own variance of each sample, in the data's shape. It is infinite
            where the file gives none.
        origin: The position of the first sample, by axis, in `unit`.
        interval: The time between entries of the T axis, in seconds.
        positions: A signal's x, such as a spectrum's wavelengths, for each sample along X.
        x_unit: The unit of `positions`, as the file spells it.
        wavelengths: The wavelength detected at each entry of the E axis, in µm.
        error: The standard error of each sample, for writing: ERR in FITS, and columns in text.

    >>> jc.files.Dataset(np.zeros((4, 5))).axes
    'YX'
    """

    data: Any
    axes: str = ""
    spacing: Mapping[str, float] = dataclasses.field(default_factory=dict)
    unit: str = "um"
    color: str | None = None
    alpha: bool = False
    profile: bytes | None = None
    native: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    channels: tuple[Channel, ...] = ()
    optics: Optics = Optics()
    recording: Recording = Recording()
    no_data: float | None = None
    flagged: Any = None
    variance: Any = None
    origin: Mapping[str, float] = dataclasses.field(default_factory=dict)
    interval: float | None = None
    positions: Any = None
    x_unit: str = ""
    wavelengths: tuple[float, ...] = ()
    error: Any = None

    def __post_init__(self) -> None:
        ndim = len(self.data.shape)
        axes = self.axes.upper() or ("Q" * ndim + "YX")[-ndim:]
        if ndim == 0 or 0 in self.data.shape:
            raise InputError(f"The array is empty or a single number (shape {self.data.shape}).")
        if len(axes) != ndim or not axes.isalpha():
            raise InputError(
                f"The axes {axes!r} do not fit the shape {self.data.shape}. Give a letter for each."
            )
        if self.data.dtype.kind not in "biufc":
            raise InputError(f"The array holds {self.data.dtype}, not numbers.")
        object.__setattr__(self, "axes", axes)
        object.__setattr__(self, "wavelengths", tuple(self.wavelengths))

    def unusable(self, mask: Any = None) -> Any:
        """Where samples are no-data, flagged, or non-zero in `mask`. None if none can be.

        `mask` has the data's shape. If the data is read on demand, so is the result.
        """
        if self.no_data is None and self.flagged is None:
            return mask
        read = functools.partial(_read_unusable, self.data, self.no_data, (self.flagged, mask))
        found = OnDemand(read, self.data.shape, np.dtype(bool))
        return found[...] if isinstance(self.data, np.ndarray) else found

    def with_transparent(self, mask: Any) -> Any:
        """`mask`, and the pixels with no opacity at all: the colour under those is arbitrary."""
        if not self.alpha or not isinstance(self.data, np.ndarray):
            return mask
        hidden = self.data.take([-1], self.axes.index("S")) == 0
        if hidden.all() or not hidden.any():
            return mask
        hidden = np.broadcast_to(hidden, self.data.shape)
        return hidden if mask is None else hidden | (mask[...] != 0)

    def x_range(self) -> list[float] | None:
        """A signal's first and last x, if its samples are evenly spaced between them."""
        x = self.positions
        if x is None or len(x) < 2:
            return None
        stray = np.abs(x - np.linspace(x[0], x[-1], len(x))).max()
        even = stray < _UNEVEN * abs(x[-1] - x[0]) / (len(x) - 1)
        return [float(x[0]), float(x[-1])] if even else None

    def transposed(self, order: Sequence[int]) -> "Dataset":
        """The same dataset, with its axes stored in another order."""
        if list(order) == sorted(order):
            return self
        arrays = {name: getattr(self, name) for name in ("data", "flagged", "variance", "error")}
        turned = {name: transposed(a, order) for name, a in arrays.items() if a is not None}
        return dataclasses.replace(self, axes="".join(self.axes[i] for i in order), **turned)

    def with_colour_guess(self) -> "Dataset":
        """Take an unlabelled last axis of 3 or 4 for colour, as `deblur` does."""
        axes, shape = self.axes, self.data.shape
        if axes in ("YXQ", "YXQQ") and shape[2] == 3:  # As in MATLAB.
            return dataclasses.replace(self, axes="YXS" + axes[3:], color="rgb")
        if set(axes[:-2]) == {"Q"} and axes[-2:] == "YX" and shape[-1] in (3, 4):
            return dataclasses.replace(self, axes=axes[1:] + "S", color="rgb")
        return self


class Layout(NamedTuple):
    """How a dataset goes into a file."""

    kind: str  # Such as "OME-TIFF".
    dataset: Dataset  # With any guess at its axes made.
    order: Sequence[int] | None = None  # Of the stored axes, if that is not the dataset's.

    def stored(self) -> Dataset:
        return self.dataset.transposed(self.order) if self.order else self.dataset


def is_from_an_instrument(dataset: Dataset) -> bool:
    """Whether it has what no camera writes: a scientific format, optics, or a true scale."""
    return (
        any(key in dataset.native for key in _SCIENTIFIC_FORMATS)
        or "imagej" in dataset.native.get("tiff", {})
        or bool(dataset.channels)
        or dataset.optics != Optics()
        or dataset.no_data is not None
        or any(step < _FINEST_PRINT for step in dataset.spacing.values())
    )


def is_from_a_camera(dataset: Dataset) -> bool:
    """Whether it has a sign of a photograph: JPEG, camera RAW, a tone curve or 8-bit colour."""
    return not is_from_an_instrument(dataset) and (
        dataset.recording.jpeg
        or "camera_raw" in dataset.native
        or dataset.recording.tone not in (None, 1.0)
        or (dataset.color in ("rgb", "cmyk") and dataset.data.dtype == np.uint8)
    )


def planes_first(axes: str) -> list[int]:
    """The order of these axes that ends in rows, columns and colours.

    Axes stored after the columns, as MATLAB's are, change more slowly the later they come.
    """
    later = range(len(axes) - 1, axes.rfind("X"), -1) if "X" in axes else range(0)
    order = [*later, *(i for i in range(len(axes)) if i not in later)]
    return sorted(order, key=lambda i: "YXS".find(axes[i]))


def is_no_data(values: np.ndarray, no_data: float) -> np.ndarray:
    """Compare in the stored precision, as a header gives -3.4e38 with digits to spare."""
    if math.isnan(no_data):
        return np.isnan(values)
    with np.errstate(over="ignore"):
        return values == (values.dtype.type(no_data) if values.dtype.kind == "f" else no_data)


def _read_unusable(data: Any, no_data: float | None, masks: tuple, box: Box) -> np.ndarray:
    parts = [np.asarray(mask[box]) != 0 for mask in masks if mask is not None]
    if no_data is not None:
        parts.append(is_no_data(data[box], no_data))
    return np.any(parts, axis=0)


class Query(NamedTuple):
    """What a reader is asked for."""

    path: Path
    name: str | None = None  # The array inside the file.
    lazy: bool = False  # Whether an array-like that reads on demand will do.
    decimal: str | None = None
    x_column: bool | None = None
    resample: bool = False

    def pick(self, shapes: Mapping[str, Sequence[int]], titles: Mapping[str, str] = {}) -> str:
        """The key of the array that is meant. It may be named by its key or by its title."""
        if not shapes:
            raise InputError("It holds no image or numeric array.")
        if self.name in shapes or (self.name is None and len(shapes) == 1):
            return self.name or next(iter(shapes))
        titled = [key for key in shapes if self.name and titles.get(key) == self.name]
        if len(titled) == 1:
            return titled[0]
        listing = ", ".join(
            f"{key} {titles.get(key, '')}".strip() + f" ({'x'.join(map(str, shape))})"
            for key, shape in shapes.items()
        )
        several = self.name is None or titled
        problem = "holds several arrays" if several else f"has no array {self.name!r}"
        raise InputError(
            f"It {problem}. Name one, as in {self.path.name}:{next(iter(shapes))}, of: {listing}."
        )


def check_size(shape: Sequence[int]) -> None:
    """Refuse a declared size before anything is allocated for it."""
    limit = os.environ.get("JAXCONV_MAX_SAMPLES", str(MAX_SAMPLES))
    if not limit.isdigit():
        raise InputError(f"JAXCONV_MAX_SAMPLES must be a whole number, not {limit!r}.")
    if math.prod(map(int, shape)) > int(limit):
        raise InputError(
            f"It declares a shape of {tuple(shape)}, past the limit of {limit} samples. Work on "
            "TIFF, Zarr, NPY, ND2, CZI or LIF in tiles with --memory, or raise JAXCONV_MAX_SAMPLES."
        )


def as_picture(dataset: Dataset, name: str, samples: Sequence[int]) -> Any:
    """The data as rows × columns (× samples), for a format that holds one picture."""
    dataset = dataset.with_colour_guess()
    data, axes = dataset.data, dataset.axes
    if data.ndim > 2 and set("YX") <= set(axes):
        single = [i for i, axis in enumerate(axes) if data.shape[i] == 1 and axis not in "YX"]
        axes = "".join(axis for i, axis in enumerate(axes) if i not in single)
        data = data.squeeze(tuple(single))
    if axes == "SYX":
        data, axes = data.transpose(1, 2, 0), "YXS"
    count = data.shape[-1] if axes == "YXS" else 1
    if data.ndim != 2 + (axes == "YXS") or count not in samples:
        raise InputError(
            f"{name} cannot hold axes {axes} of shape {data.shape}. Write a .tif file."
        )
    return ~data if dataset.native.get("white_is_zero") else data
