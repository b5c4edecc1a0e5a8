"""Whether the data is periodic, as a simulation by FFT is."""

import math

import numpy as np

from jaxconv.restore.recording.defects import inpainted
from jaxconv.restore.recording.model import Model
from jaxconv.restore.recording.stack import Item, Stack
from jaxconv.restore.recording.windows import window_slices


def wraps_around(stack: Stack, model: Model, item: Item) -> bool:
    """Whether an item is smooth across its opposite edges."""
    shape = stack.shape
    for axis, n in enumerate(shape):
        if n < 16 or math.prod(shape) // n < 32:
            return False
        (middle,) = window_slices((*shape[:axis], 16, *shape[axis + 1 :]), (1,) * len(shape), 1)
        raw = stack.load(item, (*middle[:axis], slice(-8, 8), *middle[axis + 1 :]))
        usable = model.usable(raw)
        seam = inpainted(raw.values.astype(float) / model.scale, usable)
        if usable.mean() < 0.9 or not _is_smooth_across(np.moveaxis(seam, axis, 0)):
            return False
    return True


def _is_smooth_across(seam: np.ndarray) -> bool:
    """Whether 16 lines, the last 8 of an axis and its first 8, join as smoothly as they run."""
    seam = seam.reshape(16, -1).astype(float)
    # Averaging along the edge keeps noise from hiding a step.
    for lines in (seam, seam[:, : seam.shape[1] // 8 * 8].reshape(16, -1, 8).mean(2)):
        bend = (np.diff(lines, 2, axis=0) ** 2).mean(1)
        nearby = np.delete(bend, [6, 7])
        if bend[6:8].mean() > max(2 * nearby[3:-3].mean(), 1.3 * nearby.max()):
            return False
    return True
