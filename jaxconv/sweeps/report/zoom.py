"""Which part of a picture is enlarged, unless `report.zoom` says."""

import numpy as np
from scipy import ndimage

_ZOOM = 4  # How many times a picture is enlarged. A signal has room for twice that.


def detailed_border(truth: np.ndarray) -> list[slice]:
    """The window along the border in which the truth varies most, as that is where methods differ.

    The truth is a signal or a picture, with any colours on a third axis.
    """
    grey = truth.mean(-1) if truth.ndim == 3 else truth
    sizes = [min(max(-(-n * grey.ndim // (2 * _ZOOM)), 2), n) for n in grey.shape]
    detail = sum(abs(np.diff(grey, axis=i, append=grey.take([-1], i))) for i in range(grey.ndim))
    centres = (slice(k // 2, n - (k - 1) // 2) for n, k in zip(grey.shape, sizes, strict=True))
    by_start = ndimage.uniform_filter(detail, sizes)[tuple(centres)]
    by_start[(slice(1, -1),) * grey.ndim] = -np.inf  # These touch no edge.
    starts = np.unravel_index(by_start.argmax(), by_start.shape)
    return [slice(int(start), int(start) + k) for start, k in zip(starts, sizes, strict=True)]
