"""Match PSFs to a dataset: which axes they blur, and which channel each belongs to."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxconv.core.arrays import Shape
from jaxconv.core.errors import InputError
from jaxconv.files.dataset import SPATIAL, Dataset


def spatial_axes(dataset: Dataset) -> list[int]:
    return [i for i, axis in enumerate(dataset.axes) if axis in SPATIAL]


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
    shape, space = dataset.data.shape, spatial_axes(dataset)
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
