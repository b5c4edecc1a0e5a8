"""Turn a PSF whose WCS says that its rows and columns are not the data's."""

import warnings

import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.files.dataset import Dataset
from jaxconv.files.fits.keywords import sky_steps
from jaxconv.psf.resampling import transformed


def oriented_like(
    target: Dataset, source: Dataset, psfs: list[np.ndarray], axes: str, allowed: bool
) -> list[np.ndarray]:
    """The PSFs of `source`, whose axes these are, turned to the target's angle if `allowed`."""
    mine, theirs = ("fits" in d.native and sky_steps(d.native["fits"][1]) for d in (source, target))
    if not (mine and theirs and axes.endswith("YX")):
        return psfs
    if mine.system != theirs.system:
        raise InputError(
            f"The PSF's WCS is in {mine.system} and the data's in {theirs.system}, so their "
            "orientations cannot be compared. Reproject the PSF, or remove its CTYPE keywords."
        )
    sizes = np.linalg.norm(mine.steps, axis=0) / np.linalg.norm(theirs.steps, axis=0)
    matrix = np.linalg.solve(mine.steps, theirs.steps * sizes)[::-1, ::-1]
    if np.allclose(matrix, np.eye(2), atol=np.radians(1)):
        return psfs
    done = "It was turned to match." if allowed else "It was used as it is, as its centre is given."
    warnings.warn(f"By their WCS, the PSF is not oriented as the data is. {done}", stacklevel=2)
    return [transformed(psf, matrix) for psf in psfs] if allowed else psfs
