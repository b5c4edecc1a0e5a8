"""How `deblur` picks the boundary, the floor and the parameter from the data alone."""

import numpy as np

from jaxconv.methods.loop import Report
from jaxconv.methods.method import configured
from jaxconv.restore.choosing.boundaries import choose_boundary
from jaxconv.restore.choosing.parameters import choose_parameter
from jaxconv.restore.choosing.request import Asked
from jaxconv.restore.execution.observing import detail
from jaxconv.restore.policy import in_units
from jaxconv.restore.recording.inspection import Inspection
from jaxconv.restore.settings import Sample, Settings

_USUAL_LAM = 1e-3
# Of the data's span. Above it a floor binds nowhere, and only alters the path of a given solve.
_FAR_ABOVE_ZERO = 0.1


def choose(
    inspection: Inspection, sample: Sample, asked: Asked, settings: Settings, report: Report
) -> Settings:
    """Complete settings that hold only the method."""
    method, counted = settings.method, settings.method.parameter == "iterations"
    settings = settings.changed(
        method=in_units(method, inspection.model.scale),
        as_given=asked.as_given,
        # Data that is no larger than a trial shares the trials' code instead.
        shares_code=method.traits.likelihood == "any" and not asked.as_given and sample.is_cut,
        boundary=asked.boundary or ("reflexive",) * len(sample.shape),
        lam=asked.lam,
        iterations=asked.iterations,
        contrast=float(sample.windows.std()) + 1e-3 * sample.span,
        has_sky=inspection.has_sky,
    )
    is_open = asked.iterations is None if counted else asked.lam is None
    if sample.is_blank or (sample.psf.size == 1 and asked.lam == 0 and sample.blur is None):
        settings = (
            _with_floor(inspection, sample, asked, settings) if asked.nonnegative else settings
        )
        if not is_open:
            return settings
        why = f"{'iterations' if counted else 'λ'}: the data is too small or too flat to choose by"
        return settings.changed(why, lam=None if counted else _USUAL_LAM)
    settings = _with_noise(inspection, sample, settings)
    settings = _with_psf_error(sample, settings)
    settings = settings.changed(reviewed=is_open and asked.critic and sample.psf.size > 1)
    if asked.boundary is None:
        settings = choose_boundary(sample, settings)
    if method.traits.takes_floor and asked.nonnegative is not False:
        settings = _with_floor(inspection, sample, asked, settings)
    is_inexact = settings.correlated or settings.psf_error
    if is_inexact and "correlated" in method.options():
        settings = settings.changed(method=configured(settings.method, correlated=True))
    return choose_parameter(sample, settings, asked.rule, report) if is_open else settings


def _with_noise(inspection: Inspection, sample: Sample, settings: Settings) -> Settings:
    """The spectrum gives the noise's mean level, and the curve how it follows the light."""
    noise, curve = sample.spectra.noise_std * sample.span, inspection.model.noise
    correlated, factor = sample.spectra.correlated_noise is not None, 1.0
    if curve and correlated:  # The curve saw only the finest of it.
        factor = max(noise**2 / (float(curve.variance(sample.windows).mean()) or np.inf), 1)
    if curve and (curve.gain or (inspection.has_sky and curve.read_noise)):
        typical = inspection.model.typical_variance if curve.gain else curve.read_noise**2
        noise = (factor * typical) ** 0.5
    return settings.changed(noise=noise, correlated=correlated, curve=curve and curve.times(factor))


def _with_psf_error(sample: Sample, settings: Settings) -> Settings:
    """In a clean picture the PSF's error is most of the noise, and no held-out sample shows it."""
    if not settings.psf_error:
        return settings
    error = settings.psf_error * float(np.median(detail(sample.windows, sample.psf))) ** 0.5
    why = "noise: more is allowed for near strong edges, as the PSF is only an estimate"
    return settings.changed(why, noise=max(settings.noise, error), least_noise=error)


def _with_floor(
    inspection: Inspection, sample: Sample, asked: Asked, settings: Settings
) -> Settings:
    if inspection.has_sky:
        return settings.changed("x ≥ background: light can only add to it", floor=0.0)
    # Zero light, in the terms of a piece, from which a pedestal may have been taken.
    pedestal = inspection.findings.get("pedestal")
    zero = -pedestal.value / inspection.model.scale if pedestal else 0.0
    if asked.nonnegative or settings.method.traits.always_positive:
        return settings.changed(floor=zero)
    light, noise = sample.windows - zero, settings.noise
    if settings.as_given and light.min() > _FAR_ABOVE_ZERO * sample.span:
        return settings
    lowest, low = np.quantile(light, [0.001, 0.1])
    if light.min() >= 0 or (lowest > -3.5 * noise and low > -1.5 * noise and light.mean() > noise):
        return settings.changed(
            "x ≥ 0: the data goes below zero by no more than its noise", floor=zero
        )
    return settings
