"""Restore one piece, once the settings are fixed."""

import dataclasses

import jax
import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.core.solution import checkpoint_of
from jaxconv.methods.loop import Report, run
from jaxconv.methods.poisson.sparse import Sparse
from jaxconv.methods.schedule import Stop, Watch
from jaxconv.psf.preparing import without_dents
from jaxconv.restore.execution.flux import flux_correction, local_floor
from jaxconv.restore.execution.observing import nearest_data, noise_map, observed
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
    if settings.method.traits.always_positive:
        problem = problem._replace(psf=without_dents(problem.psf))
    method, observation = observed(problem, settings)
    traits, steps = method.traits, settings.iterations
    if from_data and not traits.has_fixed_steps:
        observation = observation._replace(x0=jax.device_put(nearest_data(observation)))
    counted, noise = method.parameter == "iterations", None
    if isinstance(settings.method, Sparse):
        if settings.noise and not settings.method.knows_noise:
            noise = noise_map(problem.piece, settings)
        # Steps that chase what the PSF cannot fit would split lines.
        if noise is not None and problem.psf.ndim == 1:
            noise = np.maximum(noise, stopband_level(problem.piece.light, problem.psf))
    elif counted and steps is None and settings.noise:
        noise = settings.noise
    elif counted and steps is None:
        steps = _USUAL_STEPS
    value = steps if counted else settings.lam or 0.0
    stop = Stop.of(method, value, steps)
    if stop.tol is None or not (settings.as_given or traits.tol is not None):
        stop = dataclasses.replace(Stop.early(method, value, steps), warms_up=not settings.as_given)
    observation = observation._replace(noise_std=noise)
    found = run(method, observation, value, stop, Watch(checkpoint=True), report=report)
    x = jax.block_until_ready(found.x)  # Unlike a plain read, this wait can be interrupted.
    # ADMM's Ax is from before the floor moved x, and on a sky the residual must show that light.
    moved = settings.has_sky and observation.floor is not None
    last = checkpoint_of(found)
    blurred = np.asarray(observation.A(x) if moved else last.predicted)
    return Outcome(np.asarray(last.seen), blurred, int(found.iterations), bool(found.converged))


def _padded(problem: Subproblem, settings: Settings, report: Report) -> Outcome:
    """Solve with empty lines around the piece, where its boundary is unknown.

    Those before a tile make a method's blocks those of the whole. Those after it fill the grid that
    the solve has anyway, so that near sizes share their compiled code.
    """
    policy, shape, ndim = settings.policy, problem.piece.light.shape, len(problem.origin)
    if problem.blur is not None or not (settings.tiled or settings.shares_code):
        return solved(problem, settings, report)
    block, widths = policy.block if settings.tiled else 1, [(0, 0)] * (len(shape) - ndim)
    axes = problem.origin, shape[-ndim:], problem.psf.shape[-ndim:], settings.boundary
    for start, n, taps, name in zip(*axes, strict=True):
        length = n + block - 1
        length = (
            policy.longest_scene(length + taps - 1) - taps + 1 if settings.shares_code else length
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
    light, residual, psf = (a.mean(0) if joint else a for a in (piece.light, residual, problem.psf))
    of_stars = psf.ndim == 2 and settings.policy.expects_points
    floor = local_floor(light, psf, settings.noise, of_stars)
    added = flux_correction(found.x, residual, psf, floor)
    # What is added is so smooth that the blur hardly changes it.
    return found._replace(x=found.x + added, blurred=found.blurred + added)
