"""The errors and the resolution of one solved tile, under the noise that was found in it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxconv.methods.poisson.sparse import neighbourhood
from jaxconv.restore.quality.errors import standard_errors
from jaxconv.restore.quality.resolution import Resolution, correlation, point_widths, split_photons
from jaxconv.restore.recording.noise import noise_level
from jaxconv.restore.recording.windows import window_slices
from jaxconv.restore.settings import Outcome, Settings, Subproblem

Solve = Callable[[Subproblem, Settings], Outcome]


class Wanted(NamedTuple):
    """The figures that cost further solves."""

    errors: bool = False
    resolution: bool = False  # That of the result, by Fourier correlation.


def _noise_std(problem: Subproblem, settings: Settings) -> np.ndarray:
    """Each sample's standard deviation. It is 0 where there is no measurement.

    The level is measured in each plane, since frames differ and given weights are only relative.
    """
    piece, ndim = problem.piece, len(settings.boundary)
    variance = 1 / np.where(piece.measured, piece.precision, np.inf)
    spread = np.sqrt(variance).astype(piece.light.dtype)
    for plane in np.ndindex(spread.shape[:-ndim]):
        psf = problem.psf[plane[: problem.psf.ndim - ndim]]
        level = noise_level(piece.light[plane], variance[plane], psf, settings.correlated)
        spread[plane] *= settings.noise if level is None else level
    return spread


def _with_light(problem: Subproblem, light: np.ndarray) -> Subproblem:
    return problem._replace(piece=problem.piece._replace(light=light))


def errors_of(problem: Subproblem, found: Outcome, settings: Settings, solve: Solve) -> np.ndarray:
    """In the shape and the units of `found.x`. Each draw stops by itself, as a recording would."""
    psf = problem.psf.reshape(-1, *problem.psf.shape[-len(settings.boundary) :]).mean(0)
    return standard_errors(
        lambda light: solve(_with_light(problem, light), settings).x,
        problem.piece.light,
        found.x,
        _noise_std(problem, settings),
        neighbourhood(psf),
        [abs(start) for start in problem.origin],
    )


def resolution_of(
    problem: Subproblem, found: Outcome, settings: Settings, solve: Solve | None
) -> Resolution:
    """In the middle of the first plane. With `solve`, the halves of the photons are restored."""
    ndim, piece = len(settings.boundary), problem.piece
    # What fills a gap is the same in both halves, so it must have no detail of its own.
    light = np.where(piece.measured, piece.light, found.blurred)
    noise, shape = _noise_std(problem, settings), light.shape[-ndim:]

    def part(array: np.ndarray, window: tuple[slice, ...] = ()) -> np.ndarray:
        return array[(0,) * (array.ndim - ndim) + window]

    psf, measured = part(problem.psf), Resolution()
    (window,) = window_slices(shape, psf.shape, 1)
    if settings.has_sky:
        usable = np.where(part(piece.measured, window), part(noise, window), np.inf)
        measured = point_widths(part(light, window), part(found.x, window), psf, usable)
    if settings.correlated or not settings.noise:  # Its halves would share their noise.
        return measured
    before = correlation(*split_photons(part(light, window), part(noise, window)))
    if solve is None:
        return measured._replace(correlation_before=before)
    noisier = settings.changed(noise=settings.noise * 2**0.5)
    halves = (solve(_with_light(problem, half), noisier).x for half in split_photons(light, noise))
    after = correlation(*(part(x, window) for x in halves))
    return measured._replace(correlation_before=before, correlation_after=after)
