"""Restore one piece, once the settings are fixed."""

from typing import Any

import jax
import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.methods import runs
from jaxconv.methods.runs import Report
from jaxconv.psf.preparing import without_dents
from jaxconv.restore.execution.flux import flux_correction
from jaxconv.restore.execution.observing import noise_map, observed
from jaxconv.restore.recording.correlation import stopband_level
from jaxconv.restore.settings import Outcome, Settings, Subproblem

_USUAL_STEPS = 16  # For a method that counts its steps, on data too flat to choose by.


def restore(problem: Subproblem, settings: Settings, report: Report = lambda _: None) -> Outcome:
    light, usable, ndim = problem.piece.light, problem.piece.weights > 0, len(settings.boundary)
    joint = problem.psf.ndim > ndim
    lines = light.reshape(*light.shape[: 0 if joint else -ndim], -1)
    flat = not np.ptp(lines, axis=-1).any() and "zero" not in settings.boundary
    if (
        flat
        or not usable.any()
        or (problem.psf.size == 1 and settings.lam == 0 and problem.blur is None)
    ):
        return Outcome(light[0] if joint else light, light, 0, True)
    found = _padded(problem, settings, report)
    if not np.isfinite(found.x).all():
        raise InputError("The result is not finite. Raise lam, or use float64.")
    if settings.has_sky and settings.floor is not None:
        found = _with_flux(problem, found, settings)
    return found._replace(converged=found.converged or settings.settled)


def solved(
    problem: Subproblem,
    settings: Settings,
    report: Report = lambda _: None,
    from_data: bool = False,
) -> Outcome:
    """Run the method's steps."""
    if settings.method.always_positive and not settings.as_given:
        problem = problem._replace(psf=without_dents(problem.psf))
    method, observation = observed(problem, settings)
    if from_data and not method.has_fixed_steps:
        observation = observation._replace(x0=jax.device_put(method.nearest_data(observation)))
    steps, rule = settings.iterations, method.default_rule
    value: Any = settings.lam or 0.0
    if method.parameter == "iterations":
        value = steps = steps or (None if rule in ("discrepancy", "own") else _USUAL_STEPS)
    if rule == "discrepancy" and steps is None:
        observation = observation._replace(noise_std=settings.noise)
    elif rule == "own" and not settings.as_given:
        noise = noise_map(problem.piece, settings)
        if problem.psf.ndim == 1:  # Steps that chase what the PSF cannot fit would split lines.
            noise = np.maximum(noise, stopband_level(problem.piece.light, problem.psf))
        observation = observation._replace(noise_std=noise)
    if settings.as_given or not method.has_steps:
        found = runs.in_one_go(method, observation, value, settings.iterations)
    else:
        found = runs.run(method, observation, value, steps, most=steps, report=report)
    x = jax.block_until_ready(found.x)  # Unlike a plain read, this wait can be interrupted.
    # ADMM's Ax is from before the floor moved x, and on a sky the residual must show that light.
    moved = settings.has_sky and observation.floor is not None
    blurred = observation.A(x) if moved else found.blurred
    return Outcome(
        np.asarray(found.seen), np.asarray(blurred), int(found.iterations), bool(found.converged)
    )


def _padded(problem: Subproblem, settings: Settings, report: Report) -> Outcome:
    """Solve with empty lines around the piece, where its boundary is unknown.

    Those before a tile make a method's blocks those of the whole. Those after it fill the grid that
    the solve has anyway, so that near sizes share their compiled code.
    """
    method, shape, ndim = settings.method, problem.piece.light.shape, len(problem.origin)
    if problem.blur is not None or not (settings.tiled or settings.shares_code):
        return solved(problem, settings, report)
    block, widths = method.block if settings.tiled else 1, [(0, 0)] * (len(shape) - ndim)
    axes = problem.origin, shape[-ndim:], problem.psf.shape[-ndim:], settings.boundary
    for start, n, taps, name in zip(*axes, strict=True):
        length = n + block - 1
        length = (
            method.longest_scene(length + taps - 1) - taps + 1 if settings.shares_code else length
        )
        widths.append((start % block, length - n - start % block) if name == "unknown" else (0, 0))
    piece = jax.tree.map(lambda array: np.pad(array, widths, "edge"), problem.piece)
    piece = piece._replace(weights=np.pad(problem.piece.weights, widths))
    # The empty lines start at the nearest data, as the scene beyond the frame does.
    from_data = settings.shares_code and "unknown" in settings.boundary
    found = solved(problem._replace(piece=piece), settings, report, from_data)
    window = tuple(slice(low, low + n) for (low, _), n in zip(widths, shape, strict=True))
    return found._replace(x=found.x[window[-found.x.ndim :]], blurred=found.blurred[window])


def _with_flux(problem: Subproblem, found: Outcome, settings: Settings) -> Outcome:
    piece, joint = problem.piece, problem.psf.ndim > len(settings.boundary)
    residual = (piece.light - found.blurred) * piece.measured
    residual, psf = (a.mean(0) if joint else a for a in (residual, problem.psf))
    added = flux_correction(found.x, residual, psf, settings.noise)
    # What is added is so smooth that the blur hardly changes it.
    return found._replace(x=found.x + added, blurred=found.blurred + added)
