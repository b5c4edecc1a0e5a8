"""PSFs as files: one, one for each channel, or grids of them."""

import contextlib
import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxconv.calibration.estimating import estimate, with_warning
from jaxconv.core.errors import InputError
from jaxconv.files.dataset import UNKNOWN, Dataset
from jaxconv.files.formats import read
from jaxconv.psf.beads import count_spots, prepare_bead
from jaxconv.psf.preparing import without_blanks
from jaxconv.psf.varying import PsfGrid, of_one_size
from jaxconv.restore.datasets.channels import Unblurred, blurred_axes, psf_arrays, series_axis
from jaxconv.restore.datasets.psf_orientation import oriented_like
from jaxconv.restore.datasets.psf_spacing import at_spacing_of, spatial_letters
from jaxconv.restore.recording.tone import Tone

NODES = "G"  # The letter of each axis of a grid, in a file.


class Reading(NamedTuple):
    """How to take a PSF's file."""

    bead: bool = False
    decimal: str | None = None
    adapt: bool = True  # Whether it may be resampled, turned and centred to fit the data.


def from_file(text: str, target: Dataset, reading: Reading) -> list[np.ndarray | PsfGrid]:
    """The file's PSF or grid, or one for each channel, in the data's order and pixels."""
    rank = len(spatial_letters(target))
    source = read(text, decimal=reading.decimal, x_column=None if rank == 1 else False)
    if (curve := source.recording.tone) and source.data.dtype.kind == "u":
        light = Tone(curve, np.iinfo(source.data.dtype).max).decode(source.data[...])
        source = dataclasses.replace(source, data=light)
    if (unusable := source.unusable()) is not None and source.no_data != 0:
        source = dataclasses.replace(source, data=np.where(unusable, np.nan, source.data))
    axes = _with_nodes_labelled(source, target)
    if NODES not in axes:
        return list(_prepared(source, target, reading))
    nodes = [i for i, axis in enumerate(axes) if axis == NODES]
    data, rest = np.moveaxis(source.data, nodes, range(len(nodes))), axes.replace(NODES, "")
    counts = data.shape[: len(nodes)]
    each = [
        _prepared(dataclasses.replace(source, data=data[node], axes=rest), target, reading)
        for node in np.ndindex(*counts)
    ]
    if each[0][0].ndim != len(counts):
        raise InputError(
            f"{text} holds a grid of {len(counts)} axes, but its PSFs have {each[0][0].ndim} for "
            "this data. A grid needs one axis for each that is blurred."
        )
    return [PsfGrid.of(psfs, counts) for psfs in zip(*each, strict=True)]


def _with_nodes_labelled(source: Dataset, target: Dataset) -> str:
    """A bare array is a grid if it has twice the data's axes, and is nothing simpler."""
    axes, shape = source.axes, source.data.shape
    rank = len(spatial_letters(target.with_colour_guess()))
    channels = len(axes) - 2 * rank
    if rank < 2 or channels not in (0, 1) or set(axes[:-2]) - set(UNKNOWN):
        return axes
    planes = [n for n in shape[:-rank] if n > 1]
    if not planes or (len(planes) == 1 and series_axis(target, planes[0])):
        return axes
    return "C" * channels + NODES * rank + axes[-rank:]


def _prepared(source: Dataset, target: Dataset, reading: Reading) -> list[np.ndarray]:
    psfs, axes = psf_arrays(source, target)
    psfs = [_from_beads(psf) if reading.bead else psf for psf in map(without_blanks, psfs)]
    psfs = oriented_like(target, source, psfs, axes, reading.adapt)
    return at_spacing_of(target, source, psfs, axes, reading.adapt)


def _from_beads(picture: np.ndarray) -> np.ndarray:
    """One bead as it is, or several combined."""
    if (count := count_spots(picture)) > 1:
        with contextlib.suppress(InputError):  # Then `prepare_bead` warns of them.
            planes, usable = picture[None].astype(float), np.ones(picture.shape, bool)
            found = with_warning(estimate(planes, usable, "beads"))
            warnings.warn(
                f"The bead's picture holds {count} sources or more, so they were sifted and "
                f"combined. {found.reasons[0]}.",
                stacklevel=2,
            )
            return found.psf
    return prepare_bead(picture)


def as_dataset(
    used: Sequence[np.ndarray | PsfGrid],
    given: Sequence[object],
    source: Dataset,
    holds_floats: bool,
) -> Dataset:
    """The PSFs at one size, on a channel axis if they differ, with the data's spacing.

    `used` lacks the channels that `given` lets pass through, which get a single sample. Beside a
    grid, one PSF fills every node.
    """
    rank, psfs = used[0].ndim, list(used)
    for k in (k for k, psf in enumerate(given) if isinstance(psf, Unblurred)):
        psfs.insert(k, np.ones((1,) * rank))
    source = source.with_colour_guess() if rank <= 2 else source
    axes = "".join(source.axes[i] for i in blurred_axes(source, rank))
    spacing = {axis: step for axis, step in source.spacing.items() if axis in axes}
    counts = next((psf.counts for psf in psfs if isinstance(psf, PsfGrid)), ())
    listed = []
    for psf in psfs:
        listed += list(psf.listed) if isinstance(psf, PsfGrid) else [psf] * int(np.prod(counts))
    data = of_one_size(listed)
    data, axes = data.reshape(len(psfs), *counts, *data.shape[1:]), NODES * len(counts) + axes
    if (data == data[:1]).all():
        data = data[0]
    else:
        axes = (series_axis(source, len(psfs)) or "C").replace("S", "C") + axes
    if not holds_floats:
        data = data / data.max()
    return Dataset(data.astype(np.float32), axes, spacing, source.unit)
