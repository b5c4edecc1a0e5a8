"""What a result leaves unexplained, and the warnings that a user must act on."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxconv.restore.settings import Outcome, Settings, Subproblem

_LOST_LIGHT = 0.1  # The share of a stack's light that may leave its frame without a warning.
_MOST_HELD_BACK = 0.5  # Sound recordings lose less to the critic, but for a few in a hundred.


class Sums(NamedTuple):
    """Over one piece. They add up over tiles and items."""

    samples: float = 0.0
    residual: float = 0.0  # Its weighted squares.
    light: float = 0.0  # Of the data above its background,
    restored_light: float = 0.0  # and of the result.

    @classmethod
    def of(cls, problem: Subproblem, found: Outcome) -> "Sums":
        piece = problem.piece
        squares = piece.precision * piece.measured * (piece.light - found.blurred) ** 2
        arrays = piece.measured, squares, piece.light, np.broadcast_to(found.x, piece.light.shape)
        return cls(*(float(array.sum(dtype=float)) for array in arrays))


def total(parts: Sequence[Sums]) -> Sums:
    return Sums(*map(float, np.sum([Sums(), *parts], axis=0)))


def misfit(sums: Sums, settings: Settings) -> float:
    """The residual's root mean square, in standard deviations of the noise."""
    expected = sums.samples * settings.noise**2
    return (sums.residual / expected) ** 0.5 if expected else 0.0


def of_the_critic(held_back: float, settings: Settings) -> list[str]:
    """A warning if the critic kept little, with what to try."""
    if held_back < _MOST_HELD_BACK:
        return []
    what = f"{held_back:.0%} of the change was held back, as it would probably do harm"
    what = what if held_back < 1 else "The data is returned as it was, as no gain is expected"
    remedy = "Check the PSF's width, angle and pixel size, or try --psf auto"
    if settings.psf_estimated:
        remedy = "The PSF was estimated: give one, or try those that --preview shows, or --region"
    return [f"{what}. {remedy}. If it is right, look for flaws to --mask, or pass --no-critic."]


def light_past_the_faces(sums: Sums, settings: Settings) -> list[str]:
    """A warning, if much of a stack's light was put down to sources outside it."""
    if len(settings.boundary) < 3 or not settings.has_sky or sums.light <= 0:
        return []
    lost = 1 - sums.restored_light / sums.light
    if lost < _LOST_LIGHT or "unknown" not in settings.boundary:
        return []
    return [
        f"The result has lost {lost:.0%} of the stack's light, which seems to come from beyond its "
        "faces. To measure flux there, record more planes. --boundary reflexive keeps the total."
    ]


def warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)
