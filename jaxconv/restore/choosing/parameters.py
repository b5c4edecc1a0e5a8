"""How `deblur` sets a method's parameter: its policy's rule, with safeguards for real data.

Under white noise it holds out one sample in ten, of about 100,000, and takes the λ that predicts
them best. `learned` takes the noise's level from the spectrum, and checks it on held-out samples
only under a mild blur. `tikhonov` uses GCV on a tapered spectrum, and raises λ to allow for the
boundary's error. A user's method gets GCV with a random trace.

Under correlated noise the neighbours would give held-out samples away. So λ follows from the level
of the noise at frequencies that the PSF removes. A JPEG has at least 1.2 grey levels of noise.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxconv.kernels.boundaries import BOUNDARIES
from jaxconv.methods.admm.variational import TVHessian
from jaxconv.methods.loop import Report
from jaxconv.methods.method import Method
from jaxconv.methods.observation import Observation
from jaxconv.methods.rules.base import Rule
from jaxconv.methods.rules.classical import GCV
from jaxconv.methods.rules.held_out import HeldOut
from jaxconv.methods.rules.twin import Twin
from jaxconv.restore.choosing.boundaries import best_edges, penalty_power
from jaxconv.restore.execution.observing import noise_map, observed
from jaxconv.restore.execution.running import solved
from jaxconv.restore.settings import Sample, Settings

_TRIALS = 9  # The most values to try, from a start that the spectrum has placed well.
_LEAST_START = 1e-6  # Of the span. Far below its best λ the score is flat, and gives no direction.
# On N samples λ is at least this over N, since the rules go wrong on few:
# for a filter, and in units of the contrast for a prior.
_FILTER_CAUTION, _PRIOR_CAUTION = 20.0, 4.0
# What a denoiser is told of correlated noise, over its estimate. Less leaves ringing on real
# shaken photographs, and more softens the picture. Both are flat between 1 and 1.6.
_CORRELATED_FACTOR = 1.3
_CORRELATED = "the noise is correlated, so λ follows its level where the PSF passes nothing"


def choose_parameter(
    sample: Sample, settings: Settings, rule: Rule | None, report: Report
) -> Settings:
    """By the user's rule, or else by the method's policy."""
    choose = _RULES[settings.policy.rule] if rule is None else functools.partial(_by_rule, rule)
    return choose(sample, settings, report)


def _trials(sample: Sample, settings: Settings) -> tuple[Method, Sequence[Observation]]:
    inside = sample.for_trials(settings)
    methods, observations = zip(*(observed(trial, inside) for trial in sample.trials), strict=True)
    return methods[0], observations


def _by_rule(rule: Rule, sample: Sample, settings: Settings, report: Report) -> Settings:
    method, (observation, *_) = _trials(sample, settings)
    noisy = observation._replace(noise_std=settings.noise or None)
    value, noise = rule.choice_for(method, noisy, report)
    settings = settings.changed(noise=settings.noise or (0.0 if noise is None else float(noise)))
    if method.parameter == "iterations":
        why = f"iterations: by the {rule.name} rule"
        return settings.changed(why, iterations=value, settled=value is not None)
    return settings.changed(f"λ: by the {rule.name} rule", lam=float(value))


def _by_spectrum(sample: Sample, settings: Settings, report: Report) -> Settings:
    names, power = set(settings.boundary), penalty_power(settings.method)
    exact = names == {"unknown"} or (sample.periodic and names == {"periodic"})
    if exact or not names <= set(BOUNDARIES):
        lam = sample.spectra.tikhonov_lambda(power)
    else:
        _, lam = best_edges(sample, [settings.boundary], power, None)
    lam = max(lam, sample.caution * _FILTER_CAUTION)
    if settings.method.parameter == "threshold":
        lam = min(math.sqrt(lam), 0.5)  # Where Tikhonov's filter factor is one half.
    why = "cross-validation on the tapered spectrum, allowing for the boundary's error"
    return settings.changed(f"λ: {_CORRELATED if settings.correlated else why}", lam=lam)


def _by_twin(sample: Sample, settings: Settings, report: Report) -> Settings:
    method, observations = _trials(sample, settings)
    noisy = [
        observation._replace(noise_std=noise_map(trial.piece, settings))
        for trial, observation in zip(sample.trials, observations, strict=True)
    ]
    steps = Twin().choose(method, noisy, None, report).value
    why = "iterations: further ones would change mostly the noise"
    return settings.changed(why, iterations=steps, settled=steps < method.traits.default_steps)


def _spectral_guess(sample: Sample, settings: Settings) -> float:
    """The λ of total variation that the spectrum suggests, scaled for this method."""
    return sample.spectra.tv_lambda() * sample.span * getattr(settings.method, "lam_factor", 1)


def _held_out(sample: Sample, settings: Settings, report: Report) -> tuple[float, float]:
    """λ and the noise."""
    start = max(_spectral_guess(sample, settings), _LEAST_START * sample.span)
    method, observations = _trials(sample, settings)
    rule = HeldOut(_TRIALS, [trial.piece.precision for trial in sample.trials])
    lam, noise = rule.choose(method, observations, np.float32(start), report)
    # This estimate and the spectrum's both err upwards, where the scene passes for noise.
    noise = min(float(noise or 0), settings.noise)
    raised = max(settings.least_noise / (noise or np.inf), 1)
    return float(lam) * raised**2, noise * raised


def _by_held_out(sample: Sample, settings: Settings, report: Report) -> Settings:
    why, lam, noise = _CORRELATED, _spectral_guess(sample, settings), settings.noise
    if not settings.correlated:
        why, (lam, noise) = "it predicts held-out samples best", _held_out(sample, settings, report)
    lam = max(lam, _PRIOR_CAUTION * sample.caution * settings.contrast)
    return settings.changed(f"λ: {why}", lam=lam, noise=noise)


def _by_noise_level(sample: Sample, settings: Settings, report: Report) -> Settings:
    if settings.correlated:
        why = "λ: the level of the noise, which is correlated, where the PSF passes nothing"
        return settings.changed(why, lam=_CORRELATED_FACTOR * settings.noise)
    if sample.spectra.shows_noise_alone:
        return settings.changed("λ: the level of the noise, from the spectrum", lam=settings.noise)
    # Under a mild blur the spectrum takes some of the scene for noise. A denoiser fills gaps too
    # roughly to measure it on held-out samples, so total variation does that.
    _, noise = _held_out(sample, settings.changed(method=TVHessian(), as_given=False), report)
    why = "λ: the level of the noise, from the spectrum and from held-out samples"
    return settings.changed(why, lam=noise, noise=noise)


def _left_to_the_loop(why: str) -> Callable[[Sample, Settings, Report], Settings]:
    return lambda sample, settings, report: settings.changed(f"iterations: {why}")


_RULES: dict[str, Callable[[Sample, Settings, Report], Settings]] = {
    "gcv": functools.partial(_by_rule, GCV(_TRIALS)),
    "spectral": _by_spectrum,
    "twin": _by_twin,
    "held_out": _by_held_out,
    "noise_level": _by_noise_level,
    "discrepancy": _left_to_the_loop("it stops when the residual has fallen to the noise"),
    "own": _left_to_the_loop("each part stops when its changes are mostly noise"),
}


def with_fixed_steps(sample: Sample, settings: Settings) -> Settings:
    """As many steps as the trials need, so that every tile takes the same."""
    runs = [solved(trial, sample.for_trials(settings)) for trial in sample.trials]
    steps, met = max(run.iterations for run in runs), all(run.converged for run in runs)
    return settings.changed(iterations=steps, settled=met)
