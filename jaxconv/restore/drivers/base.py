"""The driver that suits any method, because it only calls `Method.solve`."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from jaxconv.core.errors import InputError
from jaxconv.core.solution import Solution
from jaxconv.methods.base import Method
from jaxconv.operators.base import LinearOperator
from jaxconv.operators.convolution import Convolution
from jaxconv.restore.settings import Outcome, Problem, Report, Sample, Settings

USUAL_LAM = 1e-3
_STRIDE = 0.35  # Decades between the trial values of a parameter.
_MAX_TRIALS = 9
_USUAL_STEPS = 16


class Driver:
    can_be_positive: ClassVar[bool] = False  # Whether it can keep the scene above a floor,
    can_be_signed: ClassVar[bool] = True  # and whether it can do without one.
    takes_clipping: ClassVar[bool] = False
    wraps_in_tiles: ClassVar[bool] = False  # Whether a tile may keep a periodic boundary.

    def choose_boundary(self, sample: Sample, settings: Settings) -> Settings:
        ndim = len(sample.shape)
        if sample.periodic:
            why = "boundary: the data is smooth across its opposite edges"
            return settings.changed(why, boundary=("periodic",) * ndim)
        try:
            settings.method.resolve(Convolution(sample.psf, sample.shape, "unknown"))
        except InputError:
            return self.choose_extension(sample, settings)
        why = "boundary: the scene goes on past the frame, so that part is solved for"
        return settings.changed(why, boundary=("unknown",) * ndim)

    def choose_extension(self, sample: Sample, settings: Settings) -> Settings:
        """For a method that needs x to have the shape of b."""
        why = "boundary: the method cannot solve for the scene past the frame"
        return settings.changed(why, boundary=("reflexive",) * len(sample.shape))

    def choose_parameter(self, sample: Sample, settings: Settings, report: Report) -> Settings:
        """By generalised cross-validation, with the trace taken from a second, noisier solve."""
        counted, trial = settings.method.parameter == "iterations", sample.trials[0]
        light, inside = trial.piece.light, sample.for_trials(settings)
        noise = np.random.default_rng(0).normal(0, settings.noise, light.shape).astype(light.dtype)
        twin = trial._replace(piece=trial.piece._replace(light=light + noise))

        def value(factor: float) -> dict[str, Any]:
            if counted:
                return {"iterations": math.ceil(_USUAL_STEPS * factor), "settled": True}
            return {"lam": USUAL_LAM * factor}

        def score(factor: float) -> float:
            tried = inside.changed(**value(factor))
            one, other = (self.run(p, tried, lambda _: None).blurred for p in (trial, twin))
            freedom = 1 - np.vdot(noise, other - one) / np.vdot(noise, noise)
            return math.log(np.mean((one - light) ** 2) / max(freedom, 1e-3) ** 2 + 1e-30)

        why = f"{'iterations' if counted else 'λ'}: generalised cross-validation"
        return settings.changed(why, **value(best_factor(score, report)))

    def fix_steps(self, sample: Sample, settings: Settings) -> Settings:
        """Make the number of steps the same in every tile."""
        return settings

    def run(self, problem: Problem, settings: Settings, report: Report) -> Outcome:
        A, method = problem.operator(settings.boundary), settings.method
        value = settings.lam
        if method.parameter == "iterations":
            value = settings.iterations or _USUAL_STEPS
        weights, light = given_weights(method, problem), jax.device_put(problem.piece.light)
        found = method.resolve(A).solve(A, light, value, weights=weights, steps=settings.iterations)
        return outcome(A, found)


def given_weights(method: Method, problem: Problem) -> Any:
    """None if all are 1. A method that takes none gets the data with its gaps filled in."""
    piece = problem.piece
    if piece.is_weighted:
        return piece.precision
    return None if piece.weights.all() or not method.takes_weights else piece.weights


def outcome(A: LinearOperator, found: Solution) -> Outcome:
    x = jax.block_until_ready(found.x)  # Unlike a plain read, this wait can be interrupted.
    return Outcome(
        np.asarray(A.crop(x)), np.asarray(A(x)), int(found.iterations), bool(found.converged)
    )


def steps_of_trials(driver: Driver, sample: Sample, settings: Settings) -> Settings:
    runs = [
        driver.run(trial, sample.for_trials(settings), lambda _: None) for trial in sample.trials
    ]
    steps, met = max(run.iterations for run in runs), all(run.converged for run in runs)
    return settings.changed(iterations=steps, settled=met)


def best_factor(score: Callable[[float], float], report: Report) -> float:
    """Walk downhill in equal ratios from just above 1, then fit a parabola to the lowest three."""
    scores: dict[int, float] = {}
    missing = [1, 0]
    while missing and len(scores) < _MAX_TRIALS:
        scores[missing[0]] = score(10 ** (_STRIDE * missing[0]))
        report(len(scores) / (len(scores) + 2))
        best = min(scores, key=scores.__getitem__)
        missing = [step for step in (best - 1, best + 1) if step not in scores]
    if missing:
        return 10 ** (_STRIDE * best)
    before, here, after = (scores[best + step] for step in (-1, 0, 1))
    return 10 ** (_STRIDE * (best + (before - after) / (2 * (before - 2 * here + after) + 1e-12)))
