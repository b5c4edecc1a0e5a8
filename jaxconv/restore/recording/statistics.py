"""Statistics of all the data, without its defects: the range, the top values and the skies."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxconv.restore.recording.background import Skies, cells, find_sky
from jaxconv.restore.recording.model import Model
from jaxconv.restore.recording.stack import Item, Stack


@dataclasses.dataclass
class Statistics:
    """Counts and extremes in stored units. They leave out fills and spikes."""

    low: float = np.inf
    high: float = -np.inf
    fills: int = 0
    spikes: int = 0
    tops: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    skies: Skies = dataclasses.field(default_factory=dict)
    continua: Skies = dataclasses.field(default_factory=dict)  # Of −signal.

    @property
    def top_counts(self) -> tuple[int, int]:
        """How many samples have the highest value, and how many the next."""
        first, second, *_ = [self.tops[value] for value in sorted(self.tops)[::-1]] + [0, 0]
        return first, second

    def _count(self, values: np.ndarray) -> None:
        self.low, self.high = (
            min(self.low, float(values.min())),
            max(self.high, float(values.max())),
        )
        for _ in range(2):
            if values.size:
                top = values == values.max()
                self.tops[float(values.max())] += int(np.count_nonzero(top))
                values = values[~top]


def gather_statistics(
    stack: Stack, items: Sequence[Item], model: Model, noise: float
) -> Statistics:
    """Read the items once. `noise` is the standard deviation of the stored values' noise."""
    found = Statistics()
    for item in items:
        rows = []
        for window in stack.blocks():
            raw = stack.load(item, window)
            usable = model.usable(raw)
            found.fills += int(np.count_nonzero(model.empty(raw)))
            found.spikes += int(np.count_nonzero(model.covered(raw) & ~usable))
            if usable.any():
                found._count(raw.values[usable])
            if not model.jpeg:
                rows.append(cells(raw.values, usable, window, stack.shape))
        table = np.concatenate(rows) if rows else np.empty((0, 3))
        found.skies[item] = find_sky(table, stack.shape, noise)
        if len(stack.shape) == 1:
            found.continua[item] = find_sky(table * [-1, -1, 1], stack.shape, noise)
    return found
