"""Store the tiles of a result in a file, and keep account of what its type costs."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxconv.files.output import Sink
from jaxconv.files.storage import Storage
from jaxconv.restore.execution.jobs import Restored

_NOTICEABLE = 0.01  # The share of a flux, a peak or a variance that integers may cost.


class Account(NamedTuple):
    """What storing one part as integers changes, and the amounts to hold that against."""

    flux: float = 0.0
    source_flux: float = 0.0  # The part above the background.
    lost_by_clipping: float = 0.0
    lost_by_rounding: float = 0.0
    squares: float = 0.0  # About the mean.
    rounding_squares: float = 0.0
    peak: float = 0.0
    deepest_cut: float = 0.0


class Written(NamedTuple):
    clipped: int
    account: Account
    # Where the residual meets the watched box, and its values.
    glimpse: tuple[tuple, np.ndarray] | None


@dataclasses.dataclass(frozen=True)
class Writer:
    """It can be sent to a worker."""

    sink: Sink
    storage: Storage  # Whose cost is reckoned. The sink may be a draft, in floats.
    watched: tuple[slice, ...] | None = None  # The box in which the residual is wanted.
    joint: bool = False  # Whether parts have a first axis of exposures, and only the first is kept.

    def __call__(self, part: Restored) -> Written:
        if self.joint and part.where[0]:
            return Written(0, Account(), None)
        part = part._replace(where=part.where[1:]) if self.joint else part
        clipped = self.sink(part.where, part.image)
        if self.sink.errors and part.error is not None:
            self.sink.errors(part.where, part.error * self.sink.factor)
        return Written(clipped, self._account(part), self._glimpse(part))

    def _account(self, part: Restored) -> Account:
        dtype, factor, missing = self.storage.dtype, self.storage.factor, self.storage.missing
        if dtype.kind not in "iu":
            return Account()
        image = factor * (part.image if missing is None else part.image[~missing[part.where]])
        within = np.clip(image, np.iinfo(dtype).min, np.iinfo(dtype).max)
        cut, rounding, flux = image - within, within - np.rint(within), image.sum(dtype=float)
        return Account(
            flux,
            flux - part.background * factor * image.size,
            cut.sum(dtype=float),
            rounding.sum(dtype=float),
            max(np.square(image - flux / max(image.size, 1)).sum(dtype=float), image.size),
            np.square(rounding).sum(dtype=float),
            np.abs(within).max(initial=0),
            np.abs(cut).max(initial=0),
        )

    def _glimpse(self, part: Restored) -> tuple[tuple, np.ndarray] | None:
        if self.watched is None:
            return None
        box = [i if isinstance(i, slice) else slice(i, i + 1) for i in part.where]
        common = [
            (max(a.start, b.start), min(a.stop, b.stop))
            for a, b in zip(box, self.watched, strict=True)
        ]
        if any(start >= stop for start, stop in common):
            return None

        def within(outer: Sequence[slice]) -> tuple[slice, ...]:
            pairs = zip(common, outer, strict=True)
            return tuple(
                slice(start - side.start, stop - side.start) for (start, stop), side in pairs
            )

        residual = part.residual.reshape([side.stop - side.start for side in box])
        return within(self.watched), residual[within(box)].copy()


def damage(parts: Sequence[Written], dtype: np.dtype, by_sample: bool) -> str:
    """In words, how storing the result as `dtype` spoils it. Nothing if it does not.

    The total flux always counts. `by_sample`, a single clipped peak and coarse steps count too.
    """
    accounts = np.array([part.account for part in parts])
    total, most = Account(*accounts.sum(0)), Account(*accounts.max(0))
    harms = {
        "clipping to {} changes the flux by {:.0%}": (total.lost_by_clipping, total.source_flux),
        "rounding to {} changes the flux by {:.0%}": (total.lost_by_rounding, total.flux),
    }
    if by_sample:
        harms |= {
            "a sample lies {1:.0%} past the range of {0}": (most.deepest_cut, most.peak),
            "rounding to {} adds {:.0%} to the variance": (total.rounding_squares, total.squares),
        }
    found = (
        words.format(dtype, abs(change / whole))
        for words, (change, whole) in harms.items()
        if abs(change) > _NOTICEABLE * abs(whole) > 0
    )
    return next(found, "")
