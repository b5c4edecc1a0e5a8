"""The PSFs that a file, a model or a name gives for a dataset."""

import os
import warnings

import numpy as np

from jaxconv.files.dataset import Dataset
from jaxconv.files.formats import read
from jaxconv.psf.beads import prepare_bead
from jaxconv.psf.names import FILTERS, as_psf, is_named
from jaxconv.restore.channels import spatial_axes

_SCREEN_SPACINGS = (25400 / 72, 25400 / 96)  # What programs write when they know no pixel size.


def is_psf_file(text: str) -> bool:
    return (
        text.upper() not in FILTERS
        and not text.startswith("sample:")
        and (os.path.isfile(text) or not is_named(text))
    )


def read_psfs(
    text: str, target: Dataset, bead: bool = False, decimal: str | None = None
) -> list[np.ndarray]:
    """The PSF that a file, model or name gives for this data. A file may hold one per channel."""
    rank = max(1, sum(target.data.shape[i] > 1 for i in spatial_axes(target)))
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
