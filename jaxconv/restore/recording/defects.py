"""Samples that hold no measurement: how to find a fill value, and how to bridge a gap.

The tests compare differences with each other, so they are blind to the data's scale and offset.
"""

import itertools

import numpy as np

_CLIFF = 3.0  # How much higher than the slopes beside it the rim of a fill must be.


def _lines(a: np.ndarray, axis: int, count: int) -> list[np.ndarray]:
    """`count` views of an array, each one sample further along an axis."""
    a = np.moveaxis(a, axis, -1)
    return [a[..., i : max(a.shape[-1] - count + 1, 0) + i] for i in range(count)]


def inpainted(b: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The data with its unusable samples filled smoothly."""
    if usable.all() or not usable.any():
        return b
    from scipy import ndimage

    nearest = ndimage.distance_transform_edt(~usable, return_distances=False, return_indices=True)
    b = b[tuple(nearest)]
    for _ in range(3):
        b = np.where(usable, b, ndimage.uniform_filter(b, 3, mode="nearest"))
    return b


def fill_values(b: np.ndarray, usable: np.ndarray) -> set[float]:
    """The values that fill areas exactly and end in a cliff, which a blur would have rounded."""
    values = b if usable.all() else b[usable]
    low, high = float(values.min()), float(values.max())
    found = set()
    for value in {0.0, low, high}:
        equal = (b == value) & usable
        if not 8 <= np.count_nonzero(equal) < values.size:
            continue
        # A clipped highlight may end in a cliff too, but other samples come close to it.
        rest = b[usable & ~equal]
        if value == high != 0 and high - rest.max() < 0.05 * np.ptp(rest):
            continue
        between = low < value < high and b.dtype.kind == "f" and (rest != rest.round()).any()
        if _forms_runs(equal) and _stands_apart(b, equal, usable & ~equal, value, between):
            found.add(value)
    return found


def _forms_runs(equal: np.ndarray) -> bool:
    runs = (np.all(_lines(equal, axis, 4), axis=0).sum() for axis in range(equal.ndim))
    return bool(max(runs) > equal.sum() / 4)


def _stands_apart(
    b: np.ndarray, equal: np.ndarray, others: np.ndarray, value: float, between: bool
) -> bool:
    """Walk out of the area. The first sample is skipped, since resampling mixes it with the fill.

    With `between`, the value lies amid real numbers that never repeat, so no cliff is needed.
    """
    heights, slopes, exits = [], [], 0
    for axis, way in itertools.product(range(b.ndim), (1, -1)):
        inside, *_ = _lines(equal, axis, 5)[::way]
        outside = _lines(others, axis, 5)[::way][1:]
        rim = inside & np.all(outside, axis=0)
        exits += int(np.count_nonzero(inside & outside[0]))
        _, _, near, _, far = (line[rim] for line in _lines(b, axis, 5)[::way])
        heights.append(np.abs(near - value))
        slopes.append(np.abs(far - near))
    height, slope = np.concatenate(heights), np.concatenate(slopes)
    if len(height) <= exits / 2 or not slope.any():
        return False
    # In whole numbers most slopes may be 0, and one step is still no cliff.
    usual = max(np.median(slope), slope[slope > 0].min())
    return between or bool(np.mean(height > _CLIFF * np.maximum(slope, usual)) > 0.6)
