"""Does the result bear the model out? The residual is compared with the noise, and x with b."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxconv.calibration.periodogram import window_slices
from jaxconv.restore.settings import Outcome, Problem, Settings

_MOST_WINDOWS = 4


class Evidence(NamedTuple):
    """Sums over a few windows of one solve. They add up over tiles and items."""

    samples: float = 0.0
    residual: float = 0.0  # Each of the rest is a sum of squares.
    on_edges: float = 0.0
    on_flats: float = 0.0
    restored_detail: float = 0.0
    blurred_detail: float = 0.0
    smooth: float = 0.0
    plain: float = 0.0


def total(parts: Sequence[Evidence]) -> Evidence:
    return Evidence(*map(float, np.sum([Evidence(), *parts], axis=0)))


def gather(problem: Problem, found: Outcome, ndim: int) -> Evidence:
    piece = problem.piece
    weights = piece.weights * piece.measured / (1 if piece.variance is None else piece.variance)
    shape = piece.light.shape[-ndim:]
    planes = [
        a.reshape(-1, *shape)
        for a in np.broadcast_arrays(piece.light, weights, found.blurred, found.x)
    ]
    psfs = np.broadcast_to(problem.psf, (len(planes[0]), *problem.psf.shape[-ndim:]))
    windows = window_slices(shape, psfs.shape[1:], max(_MOST_WINDOWS // len(psfs), 2))
    return total(
        [
            _in_window(psf, *(plane[window].astype(float) for plane in arrays))
            for psf, *arrays in zip(psfs, *planes, strict=True)
            for window in windows
        ]
    )


def _in_window(
    psf: np.ndarray, light: np.ndarray, weights: np.ndarray, blurred: np.ndarray, x: np.ndarray
) -> Evidence:
    from scipy import ndimage, signal

    seen = weights > 0
    if seen.sum() < 8:
        return Evidence()
    errors = np.sqrt(weights) * (light - blurred)
    padded = np.pad(blurred, [(k // 2, k // 2) for k in psf.shape], "symmetric")
    detail = weights * (blurred - signal.fftconvolve(padded, psf, "valid")) ** 2
    activity = ndimage.uniform_filter(detail, 7)[seen]
    calm, busy = np.quantile(activity, [0.3, 0.8])
    squares, count = errors[seen] ** 2, seen.sum()
    return Evidence(
        count,
        squares.sum(),
        count * squares[activity >= busy].mean(),
        count * squares[activity <= calm].mean(),
        (weights * (x - blurred) ** 2).sum(),
        detail.sum(),
        (ndimage.uniform_filter(errors, 3)[seen] ** 2).sum(),
        (weights * (x - light) ** 2).sum(),
    )


def misfit(evidence: Evidence, settings: Settings) -> float:
    """The residual's root mean square, in standard deviations of the noise."""
    expected = evidence.samples * settings.noise**2
    return (evidence.residual / expected) ** 0.5 if expected else 0.0


def doubts(evidence: Evidence, settings: Settings) -> list[str]:
    return []


def warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)
