"""The distance between a dataset's samples, and PSF files whose pixels differ from it."""

import dataclasses
import warnings

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.files.dataset import Dataset
from jaxconv.files.losses import is_nominal
from jaxconv.psf.resampling import resampled
from jaxconv.psf.units import Quantity, read_quantity
from jaxconv.restore.datasets.channels import spatial_axes

_SAME = 0.01  # Pixel sizes that differ by less are taken as equal.
# Past this ratio one of the two sizes is surely a placeholder, or in another unit.
_CREDIBLE_ZOOM = 32


def spatial_letters(dataset: Dataset) -> list[str]:
    """The axes in space that have more than one sample, with Y and X last."""
    letters = [dataset.axes[i] for i in spatial_axes(dataset) if dataset.data.shape[i] > 1]
    return sorted(letters, key="YX".find) or [dataset.axes[-1]]


def spatial_shape(dataset: Dataset) -> tuple[int, ...]:
    """The sizes of those axes, in that order."""
    axes = sorted(spatial_axes(dataset), key=lambda i: "YX".find(dataset.axes[i]))
    return tuple(n for i in axes if (n := dataset.data.shape[i]) > 1) or (1,)


def _step(dataset: Dataset, axis: str) -> float | None:
    step = dataset.spacing.get(axis)
    nominal = step and dataset.unit == "um" and is_nominal(step)
    return None if nominal or not step else abs(step)


def known_spacing(dataset: Dataset) -> Quantity | None:
    """The steps along as many of the last spatial axes as the dataset gives, in (z, y, x) order."""
    steps: list[float] = []
    for axis in reversed(spatial_letters(dataset)):
        if (step := _step(dataset, axis)) is None:
            break
        steps.insert(0, step)
    return Quantity(tuple(steps), dataset.unit or dataset.x_unit) if steps else None


def read_spacing(text: str) -> Quantity:
    spacing = read_quantity("--spacing", text).converted()
    if spacing.unit == "px" or not all(0 < step < np.inf for step in spacing.values):
        raise InputError(f"--spacing takes positive lengths, as in 0.3x0.13x0.13, not {text}.")
    return spacing


def with_spacing(dataset: Dataset, spacing: Quantity) -> Dataset:
    """The dataset with these (z, y, x) steps. One value stands for both y and x."""
    letters, steps = spatial_letters(dataset), spacing.values
    if len(steps) > len(letters):
        raise InputError(
            f"--spacing has {len(steps)} values, but the data ({dataset.axes}) has {len(letters)} "
            "axes in space. Give one each, or relabel the axes with --axes."
        )
    if len(steps) == 1:
        steps *= min(len(letters), 2)
    unit = spacing.unit or ("um" if len(letters) > 1 else dataset.unit)
    kept = dataset.spacing if unit == dataset.unit else {}
    given = dict(zip(letters[-len(steps) :], steps, strict=True))
    return dataclasses.replace(dataset, spacing={**kept, **given}, unit=unit)


def at_spacing_of(
    target: Dataset, source: Dataset, psfs: list[np.ndarray], axes: str, allowed: bool
) -> list[np.ndarray]:
    """The PSFs of `source`, whose axes these are, resampled to the target's pixels if `allowed`."""
    zooms = [_zoom(source, target, axis) for axis in axes]
    if all(zoom == 1 for zoom in zooms):
        return psfs
    axis, zoom = [(a, zoom) for a, zoom in zip(axes, zooms, strict=True) if zoom != 1][-1]
    step, unit = abs(source.spacing.get(axis, zoom)), source.unit
    if unit == "deg":
        step, unit = step * 3600, "arcsec"
    fact = (
        f"The PSF's pixel size along {axis} is {step:.4g}{unit}, "
        f"but the data's is {step / zoom:.4g}{unit}."
    )
    if not allowed or not all(1 / _CREDIBLE_ZOOM < zoom < _CREDIBLE_ZOOM for zoom in zooms):
        warnings.warn(f"{fact} It was used as it is: if both are right, resample it.", stacklevel=2)
        return psfs
    warnings.warn(
        f"{fact} It was resampled, with its flux kept. If the data's is wrong, give --spacing.",
        stacklevel=2,
    )
    shape = [target.data.shape[i] for i in spatial_axes(target)]
    return [resampled(psf, zooms, shape) for psf in psfs]


def _zoom(source: Dataset, target: Dataset, axis: str) -> float:
    """The PSF's pixel size along an axis, over the data's. It is 1 where either is not known."""
    mine, theirs = _step(source, axis), 1.0 if source.unit == "px" else _step(target, axis)
    if mine and theirs and source.unit in ("px", target.unit):
        zoom = mine / theirs
    else:
        zoom = 1 / (source.native.get("oversampling") or 1) if axis in "YX" else 1
    return zoom if abs(zoom - 1) > _SAME else 1.0
