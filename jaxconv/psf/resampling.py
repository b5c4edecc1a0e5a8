"""Bring a PSF to another pixel size, with its flux kept. It runs on the host."""

import math
from collections.abc import Sequence

import numpy as np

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
    if psf.min() >= 0:  # The spline overshoots at a sharp edge.
        result = np.maximum(result, 0)
        result *= psf.sum() / (result.sum() or 1)
    return result


def _center(slices: np.ndarray) -> float:
    """`n // 2`, or the array's very middle if an even-sized PSF is centred between two pixels."""
    n, energy = len(slices), (slices**2).sum(1)
    middle = (n - 1) / 2
    centroid = energy @ np.arange(n) / (energy.sum() or 1)
    return middle if abs(centroid - middle) < 0.25 else n // 2
