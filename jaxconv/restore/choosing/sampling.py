"""The windows that choices are tried on, and the planes that a PSF is estimated from."""

import math
from collections.abc import Sequence

import numpy as np

from jaxconv.core.arrays import Shape
from jaxconv.operators.base import LinearOperator
from jaxconv.restore.choosing.operators import has_windows
from jaxconv.restore.execution.jobs import Bundle
from jaxconv.restore.recording.inspection import Inspection
from jaxconv.restore.recording.model import Model, Piece, stacked
from jaxconv.restore.recording.stack import Item, Stack, Window
from jaxconv.restore.recording.windows import window_slices
from jaxconv.restore.settings import Subproblem

# Samples in all the trial windows together. More choose λ more surely, and take longer.
_TRIAL_SAMPLES = 3 * 2**15


def bundles(items: Sequence[Item], position: int | None) -> list[Bundle]:
    """The items that differ only at this position of their index. Without one, each alone."""
    groups: dict[Item, list[Item]] = {}
    for item in items:
        key = item if position is None else item[:position] + item[position + 1 :]
        groups.setdefault(key, []).append(item)
    return list(map(tuple, groups.values()))


def load_piece(stack: Stack, model: Model, bundle: Bundle, window: Window) -> Piece:
    return stacked([model.piece(stack.load(i, window), i, window, stack.dtype) for i in bundle])


def middle(window: Window, taps: Shape, samples: int) -> Window:
    """The middle of a window, with about this many samples unless the PSF needs more."""
    (inner,) = window_slices([side.stop - side.start for side in window], taps, 1, samples)
    return tuple(
        slice(w.start + i.start, w.start + i.stop) for w, i in zip(window, inner, strict=True)
    )


def trials(
    stack: Stack,
    inspection: Inspection,
    groups: Sequence[Bundle],
    psf: np.ndarray,
    blur: LinearOperator | None = None,
) -> list[Subproblem]:
    """A part of each inspected window, in all the planes of its bundle."""
    bundle_of = {item: bundle for bundle in groups for item in bundle}
    places = []
    for item, window in inspection.places:
        if (bundle_of[item], window) not in places:
            places.append((bundle_of[item], window))
    while True:
        share = _TRIAL_SAMPLES // (len(places) * len(groups[0]))
        cut = [
            (bundle, middle(window, psf.shape[-len(window) :], share)) for bundle, window in places
        ]
        if len(places) == 1 or math.prod(side.stop - side.start for side in cut[0][1]) < 2 * share:
            break
        places = places[::2]  # The PSF needs larger windows, so there are fewer.
    if blur is not None and not has_windows(blur):
        places = cut = [(places[0][0], stack.whole)]

    def problem(bundle: Bundle, window: Window) -> Subproblem:
        return Subproblem.at(window, load_piece(stack, inspection.model, bundle, window), psf, blur)

    found = [problem(*place) for place in cut]
    lively = [trial for trial in found if trial.piece.measured.any() and np.ptp(trial.piece.light)]
    return lively or [problem(*places[0])]


def for_the_critic(
    stack: Stack,
    inspection: Inspection,
    groups: Sequence[Bundle],
    blur: LinearOperator | None,
) -> tuple[Bundle, Window]:
    """The liveliest inspected window. A trial is too small, as a wide PSF makes it mostly rim."""
    item, window = inspection.places[np.argmax([piece.light.std() for piece in inspection.pieces])]
    is_whole = blur is not None and not has_windows(blur)
    return next(bundle for bundle in groups if item in bundle), stack.whole if is_whole else window
