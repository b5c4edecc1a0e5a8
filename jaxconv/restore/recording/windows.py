"""Windows of bounded size that stand for a large array."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

WINDOW_SAMPLES = 2**17  # The size of one window, unless the PSF needs more.


def window_slices(
    shape: Sequence[int], taps: Sequence[int], most: int, samples: int = WINDOW_SAMPLES
) -> list[tuple[slice, ...]]:
    """At most `most` equal windows of bounded size, spread evenly over an array."""
    longest = [max(2 * k, 1) for k in taps]
    size, budget = list(shape), samples
    for rank, axis in enumerate(np.argsort(shape)):
        side = max(round(budget ** (1 / (len(shape) - rank))), longest[axis])
        size[axis] = shape[axis] if shape[axis] < 1.5 * side else side
        budget = max(budget // size[axis], 1)
    counts = [math.ceil(n / m) for n, m in zip(shape, size, strict=True)]
    while math.prod(counts) > most:
        counts[int(np.argmax(counts))] -= 1
    starts = [
        np.clip((np.arange(count) + 0.5) * n / count - m / 2, 0, n - m).astype(int)
        for n, m, count in zip(shape, size, counts, strict=True)
    ]
    return [
        tuple(slice(int(s), int(s) + m) for s, m in zip(corner, size, strict=True))
        for corner in itertools.product(*starts)
    ]


def outer(lines: Sequence[np.ndarray], how: np.ufunc = np.multiply) -> np.ndarray:
    """An array with one axis for each line, such as a separable taper."""
    return functools.reduce(how.outer, lines)
