"""Match PSFs to a dataset: which axes they blur, and which channel each belongs to."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxconv.errors import InputError
from jaxconv.files.beads import prepare_bead
from jaxconv.files.dataset import SPATIAL, Dataset
from jaxconv.files.formats import read
from jaxconv.operators.arrays import Shape
from jaxconv.operators.named import FILTERS, as_psf, is_named

_SCREEN_SPACINGS = (25400 / 72, 25400 / 96)  # What programs write when they know no pixel size.


def is_psf_file(text: str) -> bool:
    return (
        text.upper() not in FILTERS
        and not text.startswith("sample:")
        and (os.path.isfile(text) or not is_named(text))
    )


def _space(dataset: Dataset) -> list[int]:
    return [i for i, axis in enumerate(dataset.axes) if axis in SPATIAL]


def read_psfs(
    text: str, target: Dataset, bead: bool = False, decimal: str | None = None
) -> list[np.ndarray]:
    """The PSF that a file, model or name gives for this data. A file may hold one per channel."""
    rank = max(1, sum(target.data.shape[i] > 1 for i in _space(target)))
    if not is_psf_file(text):
        return [np.asarray(as_psf(text, min(rank, 2)))]
    source = read(text, decimal=decimal, x_column=None if rank == 1 else False)
    _compare_spacing(source, target)
    data, axes = source.data, source.axes
    if source.native.get("text", {}).get("row") is False and rank > 1:
        data, axes = data.reshape(len(data), -1), "YX"
    if source.alpha:
        data = np.delete(data, -1, axes.index("S"))
    channel = next((i for i, axis in enumerate(axes) if axis in "CS"), None)
    psfs = [data] if channel is None else list(np.moveaxis(data, channel, 0))
    psfs = psfs[:1] if all(np.array_equal(psf, psfs[0]) for psf in psfs) else psfs
    if psfs[0].ndim > rank:  # MATLAB's vectors have two axes.
        psfs = [psf.reshape([n for n in psf.shape if n > 1] or [1]) for psf in psfs]
    return [prepare_bead(psf) if bead else psf for psf in psfs]


def _compare_spacing(psf: Dataset, target: Dataset) -> None:
    for axis in sorted(set(psf.spacing) & set(target.spacing)):
        steps = psf.spacing[axis], target.spacing[axis]
        nominal = np.isclose(np.array(steps)[:, None], _SCREEN_SPACINGS, 1e-3).any()
        if psf.unit == target.unit and not nominal and not np.isclose(*steps, 0.01, 0):
            warnings.warn(
                f"The PSF's pixel size along {axis} is {steps[0]:.4g}{psf.unit}, but the data's is "
                f"{steps[1]:.4g}{psf.unit}. Resample the PSF, or its width will be wrong.",
                stacklevel=2,
            )
            return


class Group(NamedTuple):
    """Items that share a PSF and one set of choices. Without a PSF they pass through."""

    label: str
    items: list[tuple[int, ...]]
    psf: Any


def arrange(dataset: Dataset, psfs: Sequence[np.ndarray]) -> tuple[Dataset, Shape, list[Group]]:
    """The dataset with any colour axis labelled, its blurred axes, and its groups."""
    rank = psfs[0].ndim
    if any(psf.ndim != rank for psf in psfs):
        raise InputError("The PSFs differ in rank. Give them all the same number of axes.")
    dataset = dataset.with_colour_guess() if rank <= 2 else dataset
    shape, space = dataset.data.shape, _space(dataset)
    long = [i for i in space if shape[i] > 1]
    axes = tuple((long if len(long) >= rank else space)[-rank:])
    if len(axes) < rank:
        raise InputError(
            f"The PSF has {rank} axes, but the data ({dataset.axes}, {shape}) has {len(axes)} in "
            "space. Use a PSF of lower rank, or relabel the axes with --axes."
        )
    others = [i for i in range(len(shape)) if i not in axes]
    items = list(np.ndindex(*(shape[i] for i in others)))
    letters = [dataset.axes[i] for i in others]
    groups = []
    if dataset.alpha and "S" in letters:
        sample, last = letters.index("S"), shape[dataset.axes.index("S")] - 1
        groups.append(Group("alpha", [item for item in items if item[sample] == last], None))
        items = [item for item in items if item[sample] != last]
    # Colours share their choices, so that they stay in register. Channels differ too much.
    letter = (
        "C"
        if "C" in letters
        else "S"
        if "S" in letters and (len(psfs) > 1 or not dataset.color)
        else None
    )
    channels = sorted({item[letters.index(letter)] for item in items}) if letter else [0]
    if len(psfs) not in (1, len(channels)):
        raise InputError(
            f"Got {len(psfs)} PSFs for {len(channels)} channel(s). Give one, or one each."
        )
    for c in channels:
        mine = [item for item in items if not letter or item[letters.index(letter)] == c]
        groups.append(Group(f"channel {c}" if len(channels) > 1 else "", mine, psfs[c % len(psfs)]))
    return dataset, axes, groups


def relabel(dataset: Dataset, axes: str | None) -> Dataset:
    if axes is None:
        return dataset
    kept = "S" in axes.upper() and "S" in dataset.axes
    return dataclasses.replace(
        dataset, axes=axes, alpha=dataset.alpha and kept, color=dataset.color if kept else None
    )
