"""Bring a PSF to another pixel size or orientation, with its flux kept. It runs on the host."""

import math
from collections.abc import Sequence

import numpy as np

from jaxconv.psf.centring import without_overshoot
from jaxconv.psf.limits import check_psf_size


def resampled(
    psf: np.ndarray, zooms: Sequence[float], data_shape: Sequence[int] | None = None
) -> np.ndarray:
    """The PSF on pixels that are `1 / zoom` times as wide along each axis.

    Each new pixel gets the flux that falls on it, by differences of a spline through the running
    sum. The result has an odd size, with the old centre in the middle of a pixel.
    """
    from scipy.interpolate import CubicSpline

    check_psf_size([n * zoom for n, zoom in zip(psf.shape, zooms, strict=True)], data_shape)
    result = psf = np.asarray(psf, float)
    for axis, (n, zoom) in enumerate(zip(psf.shape, zooms, strict=True)):
        if zoom == 1:
            continue
        center = _center(np.moveaxis(psf, axis, 0).reshape(n, -1))
        reach = math.ceil((center + 0.5) * zoom - 0.5)
        edges = np.clip(center + 0.5 + (np.arange(-reach, reach + 2) - 0.5) / zoom, 0, n)
        running = np.insert(np.cumsum(result, axis), 0, 0, axis)
        result = np.diff(CubicSpline(np.arange(n + 1), running, axis)(edges), axis=axis)
    return without_overshoot(result, psf)


def transformed(psf: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The PSF turned about its centre. `matrix` takes a new (row, column) to the old one."""
    from scipy import ndimage

    psf, whole = np.asarray(psf, float), np.eye(psf.ndim)
    whole[-2:, -2:] = matrix
    center = np.array(psf.shape) // 2
    reach = np.ceil(np.abs(np.linalg.inv(whole)) @ center - 1e-6).astype(int)
    shift = center - whole @ reach
    result = ndimage.affine_transform(psf, whole, shift, 2 * reach + 1, mode="grid-constant")
    return without_overshoot(result, psf)


def _center(slices: np.ndarray) -> float:
    """`n // 2`, or the array's very middle if an even-sized PSF is centred between two pixels."""
    n, energy = len(slices), (slices**2).sum(1)
    middle = (n - 1) / 2
    centroid = energy @ np.arange(n) / (energy.sum() or 1)
    return middle if abs(centroid - middle) < 0.25 else n // 2
